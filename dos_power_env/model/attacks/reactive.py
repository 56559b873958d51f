"""A jammer that listens."""

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Lanes
from dos_power_env.model.attacks.base import Attack, Machine, require_few_modes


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

    def machine(self, most_modes: int) -> Machine:
        """Follow every sequence of quiet and loud steps from the start, until no new mode appears."""
        unit = self.capacity or 1.0

        def mode(attack: float, store: float) -> tuple[float, float]:
            """Rounded, so that sums which differ only by rounding are one mode."""
            return round(attack / unit, 10), round(store / unit, 10)

        found = [(self.low, self.capacity)]
        numbers = {mode(*found[0]): 0}
        following = []
        for _, store in found:  # the list grows as the loop goes on
            reached = [self.step(store, power, 0.0) for power in (0.0, np.inf)]
            for attack, left in reached:
                if numbers.setdefault(mode(attack, left), len(found)) == len(found):
                    found.append((attack, left))
            following.append([numbers[mode(*each)] for each in reached])
            cause = "its store takes few values only if budget, capacity and high − low share a large divisor"
            require_few_modes(len(found), most_modes, cause)
        attacks, stores = np.array(found).T
        _, first, state_of = np.unique(
            [store for _, store in numbers], return_index=True, return_inverse=True
        )
        one_hot = np.eye(len(found))
        transitions = one_hot[np.array(following)[first].T]
        edges = np.array([self.threshold])
        return Machine(stores[first], attacks, state_of, one_hot[0], edges, transitions, True)
