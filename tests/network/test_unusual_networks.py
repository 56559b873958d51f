"""Networks far from the presets, against figures that are known by another route."""

import math

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import IndexPolicy, RoundRobin, ValueIteration, expected_cost, rollout_cost
from dos_power_env import ModelWarning, Network
from networks import scalar_loop


def test_an_average_cost_by_ages_under_a_jammer_that_alternates():
    """The figure is from relative value iteration on the jammer's state and two ages of up to 40."""
    loops = [
        {"objective": "estimation", "A": A, "W": 1, "X0": 1, "lam": lam} for A, lam in ((1.1, 0.2), (1.0, 30))
    ]
    jammer = {"kind": "markov", "levels": [0, 9], "transition": [[0, 1], [1, 0]]}
    network = Network(loops, 1, gamma=1, observe="age", attack=jammer, power_levels=[0, 1, 3])
    cost = ValueIteration(network, accuracy="quick").cost
    assert cost.value == pytest.approx(8.480843, abs=cost.error)


def test_episodes_do_not_end_between_two_peaks_of_a_loop_that_is_served_seldom():
    network = Network([scalar_loop(2.0, 0)], 1, gamma=0.7, observe="age")
    cost = expected_cost(network, lambda e, a, step, age: 1.0 * (age >= 15), accuracy="quick")
    exact = sum(0.7**age * (4 ** (age + 1) - 1) / 3 for age in range(15)) / (1 - 0.7**16)
    assert cost.value == pytest.approx(exact, abs=cost.error)
    assert cost.error < 1e-3 * exact


def test_a_loop_of_little_weight_that_leaves_its_box_is_not_called_starved():
    network = Network([scalar_loop(1.1, 0.1), scalar_loop(3.0, 0, Q=1e-12)], 1, gamma=0.6, observe="age")
    envs = gym.make_vec("DoSPowerNetwork-v0", 50, scenario=network)
    with pytest.warns(ModelWarning, match="in loop 1, .* diverged"):
        cost = rollout_cost(envs, IndexPolicy(network, accuracy="quick"), 50, accuracy="quick")
    assert math.isfinite(cost.value)


@pytest.mark.parametrize("lam", [1, 5, 8])
def test_the_best_common_power_is_the_best_of_several_valleys(lam):
    loops = [{"A": 0.8}, {"A": 0.8, "noise_power": 1e-3}]
    radio = {
        "p_max": 20,
        "channel": {"kind": "qam", "symbols": 128},
        "attack": {"kind": "constant", "value": 0},
    }
    network = Network(loops, 1, objective="estimation", W=1, X0=1, Q=10, lam=lam, **radio)
    scanned = min(expected_cost(network, RoundRobin(network, p)).value for p in np.geomspace(1e-3, 20, 40))
    assert expected_cost(network, RoundRobin(network, "best")).value < 1.005 * scanned


def test_alpha_holds_on_the_channels_that_use_it():
    table = {"kind": "table", "sinr": [0, 1], "drop": [1, 0.25]}
    quiet = {"kind": "constant", "value": 0}
    network = Network(["scalar"] * 2, [{}, {"channel": table}], alpha=2, power_levels=[0, 1], attack=quiet)
    env = gym.make("DoSPowerNetwork-v0", scenario=network, action_mode="discrete")
    env.reset(seed=0)
    action = [np.array_equal(powers, np.eye(2)) for powers in env.unwrapped.action_powers].index(True)
    assert env.step(action)[-1]["drop_probability"] == pytest.approx([math.erfc(1), 0.25])
