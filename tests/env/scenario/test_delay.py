"""`delay=0`: a control packet counts in the step in which it is sent."""

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import CEController, ConstantPower, expected_cost, simulate
from dos_power_env import InputError, Scenario
from helpers import SKEWED, assert_mean


@pytest.mark.parametrize(
    "fields", [{}, {"horizon": 4, "Q_N": 9}, {"C": [[1, 0.5]], "V": 0.02}], ids=["plain", "finite", "filter"]
)
def test_the_whole_loop_gives_the_total_cost(fields):
    s = Scenario(**SKEWED | fields | {"delay": 0, "x0_mean": 0})
    policy = ConstantPower(s, 0.1)
    cost = expected_cost(s, policy)
    run = simulate(s, policy, steps=s.horizon or 45, episodes=20_000)
    assert_mean(run.total_cost, cost.total)
    delayed = expected_cost(s.replace(delay=1), policy)
    assert delayed.total > cost.total + 8 * run.total_cost.std() / np.sqrt(20_000)


def test_the_controller_acts_on_the_packet_of_the_same_step():
    s = Scenario(**SKEWED, delay=0)
    env, gain, fates = gym.make("DoSPower-v0", scenario=s, action_mode="power"), CEController(s).L, set()
    _, before = env.reset(seed=0)
    for _ in range(30):
        *_, info = env.step(0.3)
        known = before["state"] if info["delivered"] else before["estimate"]
        np.testing.assert_allclose(info["control"], -gain @ known)
        before, fates = info, fates | {info["delivered"]}
    assert fates == {True, False}


def test_the_usual_delay_leaves_the_fingerprint_alone():
    assert Scenario(delay=1) == Scenario() != Scenario(delay=0)
    assert Scenario(objective="estimation", delay=0) == Scenario(objective="estimation")
    assert "delay" not in Scenario(delay=1).to_dict()
    assert Scenario(**Scenario(delay=0).to_dict()).replace(lam=2).delay == 0


@pytest.mark.parametrize("fields", [{"delay": 2}, {"delay": True}, {"delay": 1, "objective": "estimation"}])
def test_any_other_delay_is_refused(fields):
    with pytest.raises(InputError, match="delay must be"):
        Scenario(**fields)
