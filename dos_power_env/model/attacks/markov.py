"""An attack that moves between levels as a Markov chain."""

from typing import Any

import numpy as np
import scipy.linalg

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model.attacks.base import Attack, Chain, Machine, require_few_modes
from dos_power_env.model.attacks.iid import distribution
from dos_power_env.model.criterion import long_run


class Markov(Attack):
    """`transition[i][j]` is the probability that level j follows level i.

    `start` is the law of the first level, by default the stationary one.
    """

    kind = "markov"

    def __init__(self, levels: Any, transition: Any, start: Any = None) -> None:
        self.levels = checks.powers("attack.levels", levels)
        count = checks.integer("the number of attack.levels", len(self.levels), 1, checks.MAX_MARKOV_LEVELS)
        if len(set(self.levels)) < count:
            raise checks.refusal("attack.levels", "distinct, so that the level tells the state", levels)
        given = checks.square("attack.transition", transition, count, "level")
        self.transition = distribution("each row of attack.transition", given)
        self._start = None
        if start is None:
            self._first = self._stationary = _stationary_law(self.transition)
        else:
            first = checks.array("attack.start", start)
            if first.shape != (count,):
                raise checks.refusal("attack.start", f"a probability for each of the {count} levels", start)
            self._first = self._start = distribution("attack.start", first)
            self._stationary = self._first @ long_run(self.transition)
        # Column i cuts [0, 1) into one interval for each level that may follow level i.
        self._edges = np.cumsum(self.transition, axis=1)[:, :-1].T
        self.mean = float(self._stationary @ self.levels)
        self.peak = float(self.levels.max())

    def to_dict(self) -> dict[str, Any]:
        # The inherited method would look for the argument `start` in `self.start`, which is a method.
        fields = {"kind": self.kind, "levels": self.levels.tolist(), "transition": self.transition.tolist()}
        return fields if self._start is None else fields | {"start": self._start.tolist()}

    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        state = np.cumsum(self._first)[:-1].searchsorted(u, side="right")
        return self.levels[state], state

    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        state = (self._edges[:, state] <= u).sum(axis=0)  # Counting the edges up to u finds u's interval.
        return self.levels[state], state

    def chain(self, panels: int = 64) -> Chain:
        weights = np.ones((len(self.levels), 1))
        return Chain(self.levels[:, None], weights, self.transition, self._stationary, self._start)

    def machine(self, most_modes: int) -> Machine:
        modes = np.arange(len(self.levels))
        require_few_modes(len(modes), most_modes, "each level is one")
        return Machine(
            states=modes,
            attacks=self.levels,
            state_of=modes,
            start=self._first,
            edges=np.zeros(0),
            transitions=self.transition[None],
            known_to_sensor=False,
        )

    def state_for_attack(self, attack: Array, state: Array) -> Array:
        nearest = np.abs(attack[:, None] - self.levels).argmin(axis=1)
        if not np.allclose(self.levels[nearest], attack, rtol=1e-6, atol=0):
            raise checks.refusal("options['attack']", f"one of the levels {self.levels.tolist()}", attack)
        return nearest


def _stationary_law(transition: Array) -> Array:
    """The π with πᵀ transition = πᵀ."""
    balance = transition.T - np.eye(len(transition))
    groups = scipy.linalg.null_space(balance, rcond=1e-11).shape[1]
    if groups > 1:
        raise InputError(
            "attack.transition must have one stationary law, got a chain that falls apart into "
            f"{groups} groups of levels that never reach each other. Or give attack.start"
        )
    _, _, right_vectors = np.linalg.svd(balance)
    law = np.abs(right_vectors[-1])  # The vector of the least singular value spans the null space.
    law[law < 1e-14] = 0  # A transient level has probability zero, apart from rounding.
    return law / law.sum()
