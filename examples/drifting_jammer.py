"""A jammer of one's own, and greedy's cost against it."""

import numpy as np

from dos_power_baselines import Greedy, expected_cost
from dos_power_env import Attack, Scenario


class Drifting(Attack):
    """A random walk between 0 and `high`."""

    kind = "drifting"

    def __init__(self, high):
        self.high, self.mean, self.peak = high, high / 2, high

    def start(self, u):
        return self.high * u, u

    def step(self, state, power, u):
        state = np.clip(state + 0.2 * (u - 0.5), 0, 1)
        return self.high * state, state


scenario = Scenario(attack={"kind": "drifting", "high": 2})
print(expected_cost(scenario, Greedy(scenario), episodes=200))
