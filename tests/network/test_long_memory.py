"""A discount so near 1 that no episode outlasts it."""

import gymnasium as gym
import pytest

from dos_power_baselines import OldestFirst, expected_cost, rollout_cost
from dos_power_env import Network


@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
def test_rollouts_end_once_the_cost_has_settled():
    loop = {"objective": "estimation", "A": 0.5, "W": 1, "X0": 1, "power_levels": [0, 1], "lam": 0}
    network = Network([loop] * 2, channels=1, gamma=0.99999, observe="age")
    envs, policy = gym.make_vec("DoSPowerNetwork-v0", 50, scenario=network), OldestFirst(network)
    played = rollout_cost(envs, policy, 100, accuracy="quick")
    computed = expected_cost(network, policy, accuracy="quick")
    assert abs(played.value - computed.value) < 2 * (played.error + computed.error) < 0.01 * computed.value
