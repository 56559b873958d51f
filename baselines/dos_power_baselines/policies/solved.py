"""A policy that comes from a solver, with its cost, its bracket and its answer key."""

import math
import warnings
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks, progress_lines
from dos_power_baselines.core.arguments import common_lanes, lanes_last, state_from
from dos_power_baselines.core.cost import INDEX_POLICY, Cost, Estimate, gap_to_optimum, warned
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.policies.base import StatePolicy
from dos_power_env.model import State


def solving() -> AbstractContextManager[None]:
    """A solver that takes long says so."""
    return progress_lines(lambda: "still solving")


class SolvedPolicy(StatePolicy):
    """On a network, the argument after the step is the `age`."""

    _has_no_clock = True

    def _adopt(self, solved: Reference) -> None:
        self._solved = solved
        self.solution = solved.reference
        self._filter = getattr(solved.model, "filter", None)

    @property
    def _asks_for(self) -> list[str]:
        return self._solved.rule.asks_for or super()._asks_for

    def send(self, state: State, step: int) -> Array:
        return self._solved.best_power(state, step)

    def __call__(  # type: ignore[override]
        self, e: Any, a: Any, step: int = 0, attack_state: Any = None, belief: Any = None, age: Any = None
    ) -> Array:
        return self.send(self._state(e, a, step, attack_state, belief, age), step).T

    def value(
        self, e: Any, a: Any, step: int = 0, attack_state: Any = None, belief: Any = None, age: Any = None
    ) -> Array:
        """The least cost from here on, V*. A critic that learns returns should find minus this.

        Parameters
        ----------
        e : array_like
            Errors, shaped [N, states] or, in a network, [N, loops, states].
        a : array_like
            The attack's power for each error. It is that of the step before if the scenario shows it late,
            and is ignored if the scenario hides it.
        step : int
        attack_state : array_like, optional
            A reactive jammer's store, for each error.
        belief : array_like, optional
            Against a hidden Markov attack, the probability of each level, shaped [N, levels].
        age : array_like, optional
            In a network that shows only the ages, those ages, shaped [N, loops].

        Returns
        -------
        ndarray
            Shaped [N]. With more than two states it is approximate, as the fitted price is. For an average
            cost it is relative: the cost to come above the average, up to a constant. For `IndexPolicy` it is
            the relaxed network's, which is a lower bound.
        """
        return self._solved.value(self._state(e, a, step, attack_state, belief, age), step)

    def q_value(
        self,
        e: Any,
        a: Any,
        power: Any,
        step: int = 0,
        attack_state: Any = None,
        belief: Any = None,
        age: Any = None,
    ) -> Array:
        """The cost Q* of sending this power now and the best power from then on.

        Parameters
        ----------
        e, a, step, attack_state, belief, age
            As for `value`.
        power : array_like
            One for each error. It is clipped, or rounded to a level, as in the environment.

        Returns
        -------
        ndarray
            Shaped [N].
        """
        known = step, attack_state, belief, age
        return SolvedPolicy.value(self, e, a, *known) + SolvedPolicy.regret(self, e, a, power, *known)

    def regret(
        self,
        e: Any,
        a: Any,
        power: Any,
        step: int = 0,
        attack_state: Any = None,
        belief: Any = None,
        age: Any = None,
    ) -> Array:
        """Q* − V*: what sending this power costs above the best.

        Its discounted sum has the mean J − J* or, for `IndexPolicy`, J − L(ν).

        Parameters
        ----------
        e, a, power, step, attack_state, belief, age
            As for `q_value`.

        Returns
        -------
        ndarray
            Shaped [N], and never negative.
        """
        model = self._model
        powers = model.allowed(lanes_last("powers", checks.array("power", power), model.shape))
        state = self._state(e, a, step, attack_state, belief, age)
        lanes = common_lanes(powers, state.attack)
        if state.lanes < lanes:
            state = state.take(np.zeros(lanes, int))
        return self._solved.regret(state, np.broadcast_to(powers, state.attack.shape), step)

    def _state(self, e: Any, a: Any, step: int, attack_state: Any, belief: Any, age: Any) -> State:
        model = self._model
        if "attack_state" not in model.extras:
            return state_from(model, e, a, step, attack_state if age is None else age)
        if attack_state is None and "attack_state" in self._asks_for:
            raise InputError("against this jammer the optimum needs attack_state, the jammer's state")
        memory = checks.array("attack_state", 0 if attack_state is None else attack_state).ravel()
        return state_from(model, e, a, step, attack_state=memory, belief=self._checked_belief(belief))

    def _checked_belief(self, belief: Any) -> Array:
        if self._filter is None:
            return np.zeros((0, 1))
        given = np.atleast_2d(checks.array("belief", 0 if belief is None else belief))
        is_law = given.min() >= 0 and np.allclose(given.sum(axis=-1), 1, atol=1e-4)
        if given.shape[1:] != self._filter.levels.shape or not is_law:
            needs = f"the probabilities of the attack's {len(self._filter.levels)} levels, shaped [N, levels]"
            raise checks.refusal("against a hidden attack, belief", needs, belief)
        return (given / given.sum(axis=1, keepdims=True)).T

    @property
    def cost(self) -> Cost:
        """This policy's cost, with the bracket on J*. A warning says if it is unsure."""
        with solving():
            return warned(self.solution.with_gap(self._solved.cost))

    @property
    def lower_bound(self) -> Estimate:
        """A bound on J* from below, with its error."""
        with solving():
            return self._solved.sampled_bound

    @property
    def bracket(self) -> tuple[float, float]:
        """(low, high): J* lies between, to the grid's error or with 95% confidence."""
        solved = self._solved
        with solving():
            warned(solved.cost)
            bracket = solved.bracket
        if solved.name == INDEX_POLICY and solved.wide < solved.width < math.inf:
            text = str(Kind.WIDE_BRACKET(policy=INDEX_POLICY, share=solved.width))
            warnings.warn(text, ModelWarning, stacklevel=2)
        return bracket

    def gap(self, cost: Cost) -> Estimate | None:
        """How far a cost is above the optimum.

        Parameters
        ----------
        cost : Cost
            Of any policy on this problem.

        Returns
        -------
        Estimate or None
            J / J* − 1, measured from this policy's cost, with an error that covers the whole bracket. None if
            J* may be zero.
        """
        solution = self.solution
        has_gaps = solution.gives_gaps and math.isfinite(solution.width)
        return gap_to_optimum(solution.with_gap(cost)) if has_gaps else None
