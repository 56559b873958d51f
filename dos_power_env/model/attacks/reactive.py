"""A jammer that listens."""

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Lanes
from dos_power_env.model.attacks.base import Attack


class Reactive(Attack):
    """After a transmission above `threshold`, it raises its power from `low` to `high` for one step.

    The extra power comes out of a store of energy, its state. The store starts full, gains `budget` at each
    step and holds at most `capacity` (by default five full strikes). With too little left, the jammer spends
    what it has. So over k steps it spends at most capacity + k · budget above `low`.
    """

    kind = "reactive"

    def __init__(
        self, threshold: float, high: float, budget: float, low: float = 0.0, capacity: float | None = None
    ) -> None:
        self.threshold = checks.number("attack.threshold", threshold, least=0)
        self.low = checks.number("attack.low", low, least=0)
        self.high = self.peak = checks.number("attack.high", high, least=self.low)
        self.budget = checks.number("attack.budget", budget, least=0)
        default = 5 * (self.high - self.low)
        self.capacity = checks.number("attack.capacity", default if capacity is None else capacity, least=0)
        # The true mean depends on the policy. This is the mean against a sensor that it always hears.
        self.mean = self.low + min(self.budget, self.capacity, self.high - self.low)

    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        return np.full_like(u, self.low), np.full_like(u, self.capacity)

    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        store = np.minimum(state + self.budget, self.capacity)
        strike = np.minimum(store, self.high - self.low) * (power > self.threshold)
        return self.low + strike, store - strike
