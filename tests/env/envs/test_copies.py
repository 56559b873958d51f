"""A planner's copy of an environment: it has the real future until it is reseeded."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest

import dos_power_env  # noqa: F401

IDS = "DoSPower-v0", "DoSPowerScaled-v0", "DoSPowerNetwork-v0"


def future(env, action, seed=None):
    """The observations of a copy's next steps."""
    twin = deepcopy(env)
    if seed is not None:
        twin.np_random = np.random.default_rng(seed)
    return np.array([twin.step(action)[0] for _ in range(80)])


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 3)])
def test_setting_the_generator_reseeds_the_running_episode(name, make):
    env = make(name)
    action = np.ones(env.action_space.shape, np.float32)
    env.reset(seed=0)
    for _ in range(5):
        env.step(action)
    real = future(env, action)
    one, same, other = (future(env, action, seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(one, same)
    for step in (0, -1):
        assert not np.array_equal(one[step], real[step])
        assert not np.array_equal(one[step], other[step])
    np.testing.assert_array_equal([env.step(action)[0] for _ in real], real)


def test_a_reseeded_copy_goes_on_from_the_same_state():
    env = gym.make("DoSPower-v0", action_mode="power")
    env.reset(seed=0, options={"error": [5.0, 0.0]})
    twin = deepcopy(env)
    twin.np_random = np.random.default_rng(1)
    assert twin.step([0.5])[1] == env.step([0.5])[1]


def test_reading_the_generator_changes_nothing():
    env = gym.make("DoSPower-v0")
    env.reset(seed=0)
    expected = future(env, [0.5])
    env.np_random.random()
    np.testing.assert_array_equal(future(env, [0.5]), expected)
