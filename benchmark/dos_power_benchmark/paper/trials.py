"""The paper's Monte Carlo trials, on the error alone and with common random numbers.

The plotted costs depend on the error and the power, so the plant and the controller are not simulated. Every
policy meets the random numbers that `simulate` gives it for the same seed, and they are drawn only once.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from dos_power_baselines.api import Policy, Rule, play
from dos_power_benchmark._lib import Array
from dos_power_env import Scenario
from dos_power_env.envs.ids import EPISODE_STEPS


class Sums(NamedTuple):
    """Discounted sums over the steps, one for each trial."""

    error_cost: Array
    power: Array


class Trials:
    """`count` episodes of 100 steps, on which any number of policies can be run."""

    def __init__(self, count: int, seed: int) -> None:
        self.count = count
        self.seed = seed
        self.method = f"mean of {count} trials"
        self._draws = _RecordedDraws(seed)

    def sums(self, scenario: Scenario, policy: Policy, weight: Array, gamma: float) -> Sums:
        """Σ γᵏ eᵀ weight e and Σ γᵏ p under this policy."""
        rule = Rule(scenario.error_model, policy)
        error_cost, power = np.zeros((2, self.count))
        for k, step in enumerate(play(rule, self.count, EPISODE_STEPS, self._draws.rewound())):
            error = step.state.error
            error_cost += gamma**k * np.einsum("il,il->l", error, weight @ error)
            power += gamma**k * step.power
        return Sums(error_cost, power)


class _RecordedDraws:
    """Stands in for a seeded generator that is asked for the same arrays in the same order, many times."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._record: list[Array] = []
        self._position = 0

    def rewound(self) -> np.random.Generator:
        self._position = 0
        return cast(np.random.Generator, self)

    def standard_normal(self, size: int | tuple[int, ...]) -> Array:
        return self._next(self._rng.standard_normal, size)

    def random(self, size: int | tuple[int, ...]) -> Array:
        return self._next(self._rng.random, size)

    def _next(self, draw: Callable[..., Array], size: int | tuple[int, ...]) -> Array:
        if self._position == len(self._record):
            self._record.append(draw(size))
        numbers = self._record[self._position].reshape(size)
        numbers.flags.writeable = False
        self._position += 1
        return numbers
