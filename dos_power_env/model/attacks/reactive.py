"""A jammer that listens to the sensor, and strikes after it hears a transmission."""

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Lanes
from dos_power_env.model.attacks.base import Attack, Machine, require_few_modes


class Reactive(Attack):
    """After a transmission above `threshold`, the jammer raises its power from `low` to `high` for one step.

    The extra power comes out of a store of energy, which is the jammer's state. The store starts full, gains
    `budget` at each step and holds at most `capacity` (by default five full strikes). With too little left,
    the jammer spends what it has. So k steps use at most capacity + k · budget above `low`.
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
        # The true mean depends on the policy. This is the mean against a sensor that is heard at every step.
        self.mean = self.low + min(self.budget, self.capacity, self.high - self.low)

    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        return np.full_like(u, self.low), np.full_like(u, self.capacity)

    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        store = np.minimum(state + self.budget, self.capacity)
        # The product masks the lanes in which nothing was heard. On one lane it is quicker than np.where.
        strike = np.minimum(store, self.high - self.low) * (power > self.threshold)
        return self.low + strike, store - strike

    def machine(self, most_modes: int) -> Machine:
        """Follow every sequence of quiet and loud steps from the start, until no new mode appears."""
        unit = self.capacity or 1.0

        def rounded(attack: float, store: float) -> tuple[float, float]:
            """The key of a mode. Sums that differ only by rounding get the same key."""
            return round(attack / unit, 10), round(store / unit, 10)

        modes = [(self.low, self.capacity)]  # Each mode is an attack power and the energy left in the store.
        index_of = {rounded(self.low, self.capacity): 0}
        successors = []  # [modes, (after a quiet step, after a loud step)]
        for _, store in modes:  # The list grows as the loop goes on.
            reached = [self.step(store, power, 0.0) for power in (0.0, np.inf)]
            for mode in reached:
                if rounded(*mode) not in index_of:
                    index_of[rounded(*mode)] = len(modes)
                    modes.append(mode)
            successors.append([index_of[rounded(*mode)] for mode in reached])
            cause = "its store takes few values only if budget, capacity and high − low share a large divisor"
            require_few_modes(len(modes), most_modes, cause)
        attacks, stores = np.array(modes).T
        # Modes with the same store are one state, and have the same successors.
        _, first_mode, state_of = np.unique(
            [store for _, store in index_of], return_index=True, return_inverse=True
        )
        one_hot = np.eye(len(modes))
        return Machine(
            states=stores[first_mode],
            attacks=attacks,
            state_of=state_of,
            start=one_hot[0],
            edges=np.array([self.threshold]),
            transitions=one_hot[np.array(successors)[first_mode].T],
            known_to_sensor=True,
        )
