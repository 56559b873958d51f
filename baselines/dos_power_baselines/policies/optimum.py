"""The optimal scheduler (the paper's Theorems 1 and 2), and the bracket on its cost J*."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.cost import Cost, Estimate
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.core.unseen import is_unseen_chain
from dos_power_baselines.dp.bellman import Prices
from dos_power_baselines.dp.bound import estimate_ends
from dos_power_baselines.network.dispatch import or_for_networks
from dos_power_baselines.network.policies import NetworkValueIteration
from dos_power_baselines.policies.known import best_policy, informed_optimum
from dos_power_baselines.policies.schedulers import lanes_last
from dos_power_baselines.solvers.optimum import Optimum, rule_for_law
from dos_power_env import Scenario
from dos_power_env.model import State


@or_for_networks(NetworkValueIteration)
class ValueIteration:
    """The optimal policy, wherever one is known, for any horizon. It is solved on construction.

    The attack may be i.i.d., Markov or reactive. Against a reactive one the policy also takes `attack_state`,
    the jammer's store, which a sensor can work out from its own powers. Against a hidden Markov one it takes
    `belief`. The evaluators pass both. If a hidden attack has more than two levels, or the plant more than
    two states, it weights the prices of a sensor that sees the attack late. Gaps are then "at most".

    With one or two states it runs on a grid, and `cost` is J* itself. With more it fits the price of a lost
    packet: `cost` is then the cost of that policy, an upper bound on J*.

    Given a `Network` whose joint state is small, it returns a scheduler with the `cost`, `bracket` and
    `regret` of `IndexPolicy`. For any other network it raises `InputError`.

    Parameters
    ----------
    scenario : Scenario
    method : {"auto", "grid", "fit"}
        `"auto"` takes the grid where it fits, converges and passes its check.
    seed : int
        For the fit and the lower bound, which sample.
    max_iterations : int
        A grid that needs more raises `ConvergenceError`. A fit only warns, since its bracket stays valid.
    accuracy : {"standard", "quick"}
        `"quick"` takes less time, and has wider errors.

    Attributes
    ----------
    method : str
        `"grid"` or `"fit"`.
    iterations : int
    converged : bool

    Examples
    --------
    >>> optimum = ValueIteration(Scenario())
    >>> round(optimum.cost.value, 4), optimum([[0.1, 0.0]], [0.0], 0).round(4)
    (2.195, array([0.3191]))
    >>> optimum.regret([[0.1, 0.0]], 0.5, power=[0.0, 1.0]).round(3)
    array([0.441, 0.329])
    """

    _has_no_clock = True

    def __init__(
        self,
        scenario: Scenario,
        *,
        method: str = "auto",
        seed: int = 0,
        max_iterations: int = 5_000,
        accuracy: str = "standard",
    ) -> None:
        self.scenario = Scenario.load(scenario)
        chosen = accuracy_named(accuracy)
        model = self.scenario.error_model
        seed = checks.integer("seed", seed, 0, 2**63)
        limit = checks.integer("max_iterations", max_iterations, 1, 10**9)
        checks.choice("method", method, ("auto", "grid", "fit"))
        require_enough_power(model)
        self._adopt(best_policy(self.scenario, chosen, method, seed, limit))

    def _adopt(self, policy: Optimum) -> None:
        self._policy = policy
        self.solution = policy.answer_key
        self.method = policy.method
        self._asks_for = policy.rule.asks_for
        self._filter = policy.model.filter
        _, self.iterations, _, self.converged = policy.solved.outcome
        if not self.converged:
            warnings.warn(
                f"the fitted price did not converge in {self.iterations} iterations: "
                "the bracket shows how far the policy may be from the optimum",
                ModelWarning,
                stacklevel=3,
            )

    def price(self, e: Any, step: int = 0) -> Array:
        """The price of a lost packet: all the cost that it adds, now and later.

        Parameters
        ----------
        e : array_like
            Errors, shaped [N, states].
        step : int

        Returns
        -------
        ndarray
            Shaped [N], or [N, levels] under a Markov attack.
        """
        if self._policy.rule.asks_for:
            raise InputError("against this jammer the price depends on the power too: use q_value")
        price, _ = self._policy.solved.prices(lanes_last(self.scenario, e, step), step)
        prices = price.reshape(-1, price.shape[-1])
        return prices[0] if len(prices) == 1 else prices.T

    def __call__(self, e: Any, a: Any, step: int = 0, attack_state: Any = None, belief: Any = None) -> Array:
        return self._policy.best_power(self._state(e, a, step, attack_state, belief), step)

    def value(self, e: Any, a: Any, step: int = 0, attack_state: Any = None, belief: Any = None) -> Array:
        """The least cost from here on, V*. A critic that learns returns should find minus this.

        Parameters
        ----------
        e : array_like
            Errors, shaped [N, states].
        a : array_like
            The attack's power for each error. It is that of the step before if the scenario shows it late,
            and is ignored if the scenario hides it.
        step : int
        attack_state : array_like, optional
            A reactive jammer's store, for each error.
        belief : array_like, optional
            Against a hidden Markov attack, the probability of each level, shaped [N, levels].

        Returns
        -------
        ndarray
            Shaped [N]. With more than two states it is approximate, as the fitted price is. For an average
            cost it is relative: the cost to come above the average, up to a constant.
        """
        return self._policy.value(self._state(e, a, step, attack_state, belief), step)

    def q_value(
        self, e: Any, a: Any, power: Any, step: int = 0, attack_state: Any = None, belief: Any = None
    ) -> Array:
        """The cost Q* of sending this power now and the best power from then on.

        Parameters
        ----------
        e, a, attack_state, belief
            As for `value`.
        power : array_like
            One for each error. It is clipped, or rounded to a level, as in the environment.
        step : int
            It matters only on a finite horizon.

        Returns
        -------
        ndarray
            Shaped [N].
        """
        known = (step, attack_state) if belief is None else (step, attack_state, belief)
        return self.value(e, a, *known) + self.regret(e, a, power, *known)

    def regret(
        self, e: Any, a: Any, power: Any, step: int = 0, attack_state: Any = None, belief: Any = None
    ) -> Array:
        """Q* − V*: what sending this power costs above the best. Its discounted sum has the mean J − J*.

        Parameters
        ----------
        e, a, power, attack_state, belief
            As for `q_value`.
        step : int
            It matters only on a finite horizon.

        Returns
        -------
        ndarray
            Shaped [N], and never negative.
        """
        powers = self.scenario.channel.allowed(checks.array("power", power).ravel())
        state = self._state(e, a, step, attack_state, belief, len(powers))
        return self._policy.regret(state, np.broadcast_to(powers, state.attack.shape), step)

    def _state(self, e: Any, a: Any, step: int, attack_state: Any, belief: Any, lanes: int = 1) -> State:
        """A user's errors and attacks as a state. One row of any serves all lanes."""
        if attack_state is None and "attack_state" in self._policy.rule.asks_for:
            raise InputError("against this jammer the optimum needs attack_state, the jammer's state")
        error = lanes_last(self.scenario, e, step)
        attack = np.asarray(a, dtype=float).ravel()
        memory = checks.array("attack_state", 0 if attack_state is None else attack_state).ravel()
        belief = self._checked_belief(belief)
        sizes = {error.shape[1], len(attack), len(memory), belief.shape[1], lanes}
        if len(sizes - {1}) > 1:
            raise InputError(f"e, a and power must have one row each, or equally many, got {sorted(sizes)}")
        lanes = max(sizes - {1}, default=1)
        state = State.of(np.broadcast_to(error, (len(error), lanes)), np.broadcast_to(attack, lanes))
        belief = np.broadcast_to(belief, (len(belief), lanes))
        return state._replace(attack_state=np.broadcast_to(memory, lanes), belief=belief)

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
        """This policy's cost. A warning says if it is unsure."""
        if (cost := self._policy.cost).note:
            warnings.warn(cost.note, ModelWarning, stacklevel=2)
        return cost

    @property
    def lower_bound(self) -> Estimate:
        """A bound on J* from below, with its 95% half-width."""
        return self._policy.ends[0]

    @property
    def bracket(self) -> tuple[float, float]:
        """(low, high): J* lies between, to the grid's error or with 95% confidence."""
        _ = self.cost  # which warns of an unsure figure
        return self._policy.bracket

    def gap(self, cost: Cost) -> Estimate | None:
        """How far a cost is above the optimum.

        Parameters
        ----------
        cost : Cost
            Of any policy on this scenario.

        Returns
        -------
        Estimate or None
            J / J* − 1, measured from this policy's cost, with an error that covers the whole bracket. None if
            J* may be zero.
        """
        return self.solution.gap_to_optimum(cost)


class InformedValueIteration(ValueIteration):
    """The optimum that knows the jammer's state, for a reactive, periodic or Markov jammer.

    It is solved on construction, for a plant with one or two states, and has the methods of `ValueIteration`.

    As a policy it takes that state as a fourth argument, `(e, a, step, attack_state) -> power`, and
    `expected_cost`, `rollout_cost` and `simulate` pass it. It is the reactive jammer's store of energy, the
    periodic one's phase, or the index of the Markov one's level.

    Parameters
    ----------
    scenario : Scenario
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    exact : bool
        Whether `cost` is J* itself. It is for the reactive jammer, whose state a sensor can work out from its
        own powers. Otherwise it is a lower bound on J*.

    Examples
    --------
    >>> jammer = {"kind": "periodic", "period": 10, "duty": 0.4, "high": 6}
    >>> informed = InformedValueIteration(Scenario(attack=jammer))
    >>> round(informed.cost.value, 3), informed.exact
    (2.689, False)
    """

    def __init__(self, scenario: Scenario, *, accuracy: str = "standard") -> None:
        self.scenario = Scenario.load(scenario)
        require_enough_power(self.scenario.error_model)
        self._adopt(informed_optimum(self.scenario, accuracy_named(accuracy)))
        self.exact = self.solution.side.known_to_sensor

    def __call__(self, e: Any, a: Any, step: int, attack_state: Any) -> Array:  # type: ignore[override]
        return super().__call__(e, a, step, attack_state)

    def value(self, e: Any, a: Any, step: int, attack_state: Any) -> Array:  # type: ignore[override]
        """The least cost from here on, V*, as `ValueIteration.value` gives it."""
        return super().value(e, a, step, attack_state)

    def regret(self, e: Any, a: Any, power: Any, step: int, attack_state: Any) -> Array:  # type: ignore[override]
        """Q* − V*, as `ValueIteration.regret` gives it."""
        return super().regret(e, a, power, step, attack_state)


def lower_bound(
    scenario: Scenario, price: Callable[..., Any] | None = None, *, seed: int = 0, accuracy: str = "standard"
) -> Estimate:
    """Bound the optimum J* from below, in any number of states.

    Parameters
    ----------
    scenario : Scenario
    price : callable, optional
        `price(e[N, n], step)` guesses the price of a lost packet, as `Greedy.price` does. The bound is valid
        for any guess, and tight for a good one. By default it is `ValueIteration.price`.
    seed : int
    accuracy : {"standard", "quick"}

    Returns
    -------
    Estimate
        The bound and its 95% half-width.
    """
    scenario = Scenario.load(scenario)
    chosen = accuracy_named(accuracy)
    if price is None and is_unseen_chain(scenario.error_model):
        return ValueIteration(scenario, seed=seed, accuracy=accuracy).lower_bound
    rule = rule_for_law(scenario.error_model, chosen)
    seed = checks.integer("seed", seed, 0, 2**63)
    guess = price or ValueIteration(scenario, seed=seed, accuracy=accuracy).price
    states = rule.side.size
    require_enough_power(scenario.error_model)

    def prices(error: Array, step: int) -> Prices:
        lanes = error.shape[1]
        values = np.asarray(guess(error.T.copy(order="F"), step), dtype=float)
        if values.shape not in ((lanes,), (lanes, states)) or not np.isfinite(values).all():
            raise InputError(f"price must return one finite number per error, got shape {values.shape}")
        return Prices(np.broadcast_to(values.T, (1, states, lanes)), np.zeros((1, states, 1)))

    (bound,) = estimate_ends(rule, prices, chosen, chosen.bracket, seed, upper=False)
    return bound
