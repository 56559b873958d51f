import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from dos_power_env import InputError, Scenario
from dos_power_env.wrappers import VectorScaleObservation, VectorScaleReward
from helpers import MARKOV, SKEWED


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("DoSPower-v0", {"max_episode_steps": 3}),
        ("DoSPower-v0", {}),
        ("DoSPower-v0", {"max_episode_steps": -1}),
        ("DoSPowerFinite-v0", {"horizon": 4}),
    ],
)
def test_flags_match_the_sync_environment_call_for_call(name, fields, mode):
    ours = gym.make_vec(name, 2, autoreset_mode=mode, **fields)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(name, **fields)] * 2, autoreset_mode=mode)
    assert ours.metadata["autoreset_mode"] is mode
    ours.reset(seed=0)
    theirs.reset(seed=0)
    for _ in range(205):
        mine, expected = ours.step(np.ones((2, 1))), theirs.step(np.ones((2, 1)))
        np.testing.assert_equal(mine[2:4], expected[2:4])
        np.testing.assert_equal(mine[1] == 0, expected[1] == 0)
        assert ("final_obs" in mine[4]) == ("final_obs" in expected[4])
        np.testing.assert_equal(mine[4]["_power"], expected[4]["power"] > 0)  # a reset reports no power
        if mode is AutoresetMode.DISABLED and (ended := mine[2] | mine[3]).any():
            ours.reset(options={"reset_mask": ended})
            theirs.reset(options={"reset_mask": ended})


def test_the_mode_belongs_to_the_instance():
    first = gym.make_vec("DoSPower-v0", 2, max_episode_steps=None)
    gym.make_vec("DoSPower-v0", 2, autoreset_mode=AutoresetMode.SAME_STEP)
    assert first.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def test_final_observations_are_those_that_next_step_mode_returns():
    plain, same = (
        gym.make_vec("DoSPower-v0", 3, max_episode_steps=1, autoreset_mode=mode)
        for mode in ("NextStep", "SameStep")
    )
    plain.reset(seed=0)
    same.reset(seed=0)
    np.testing.assert_equal(np.stack(same.step(np.zeros(3))[4]["final_obs"]), plain.step(np.zeros(3))[0])


def test_a_reset_mask_is_read_and_not_popped():
    envs = gym.make_vec("DoSPower-v0", 3, autoreset_mode=AutoresetMode.DISABLED)
    envs.reset(seed=0)
    before, options = envs.step(np.zeros(3))[0], {"reset_mask": np.array([False, True, False])}
    after, _ = envs.reset(options=options)
    assert "reset_mask" in options
    assert (before != after).any(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_restarts_follow_the_starting_law(mode):
    s = Scenario(**SKEWED, attack=MARKOV)
    envs = gym.make_vec("DoSPower-v0", 40_000, scenario=s, max_episode_steps=1, autoreset_mode=mode)
    envs.reset(seed=0, options={"attack": 6, "error": [1, 1]})
    for _ in range(2):
        observations = envs.step(np.zeros(40_000))[0]
    np.testing.assert_allclose(np.cov(observations[:, :2].T), s.X0, rtol=0.05)
    assert np.mean(observations[:, 2] == 6) == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("shape", [(2,), (2, 1)])
def test_two_lanes_of_two_states_do_not_broadcast(shape):
    envs, single = gym.make_vec("DoSPower-v0", 2, **SKEWED), gym.make("DoSPower-v0", **SKEWED)
    errors, attacks, actions = [[0.1, 0.2], [-0.3, 0.05]], [0.2, 0.9], [-0.5, 0.4]
    envs.reset(seed=0, options={"error": errors, "attack": attacks})
    rewards = envs.step(np.reshape(actions, shape))[1]
    assert rewards.shape == (2,)
    for lane in range(2):
        single.reset(options={"error": errors[lane], "attack": attacks[lane]})
        assert rewards[lane] == pytest.approx(single.step(actions[lane])[1])


def test_one_lane_diverging_changes_no_other_lane():
    def others(first_action):
        envs = gym.make_vec("DoSPower-v0", 3, A=2.5, B=1, W=0.01, X0=0.1, max_episode_steps=20)
        envs.reset(seed=0)
        steps = [envs.step([first_action, 1, 1]) for _ in range(60)]
        assert all(step[0] in envs.observation_space for step in steps)
        return np.array([step[0][1:] for step in steps]), any(step[4]["diverged"][0] for step in steps)

    (quiet, diverged), (loud, _) = others(-1), others(1)
    assert diverged
    np.testing.assert_equal(quiet, loud)


@pytest.mark.parametrize(("actions", "message"), [([0, np.nan], "NaN in lane 1"), ([0, 0, 0], "shape")])
def test_bad_actions_change_nothing(actions, message):
    envs = gym.make_vec("DoSPower-v0", 2)
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    with pytest.raises(InputError, match=message):
        envs.step(actions)
    np.testing.assert_equal(envs.step([0, 0]), twin.step([0, 0]))


def test_returned_arrays_are_fresh():
    envs = gym.make_vec("DoSPower-v0", 2, max_episode_steps=2, history=1)
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    for _ in range(7):
        *arrays, info = step = envs.step([0, 0])
        np.testing.assert_equal(step, twin.step([0, 0]))
        assert all(f"_{key}" in info for key in info if not key.startswith("_"))
        for array in (*arrays, *info.values()):
            array[:] = 1


def test_gymnasiums_wrappers():
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec("DoSPower-v0", 2, max_episode_steps=3))
    envs = wrappers.DictInfoToList(wrappers.NormalizeObservation(envs))
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((2, 1))) for _ in range(3)]
    assert steps[-1][4][1]["episode"]["r"] == pytest.approx(sum(step[1][1] for step in steps))
    assert steps[0][4][0]["power"] == 0.75


def test_our_wrappers_scale_final_observations_too():
    envs = gym.make_vec("DoSPower-v0", 2, max_episode_steps=1, autoreset_mode="SameStep")
    envs = VectorScaleReward(VectorScaleObservation(envs))
    envs.reset(seed=0)
    observations, *_, info = envs.step([0, 0])
    assert observations in envs.observation_space
    assert info["final_obs"][1] in envs.single_observation_space


def test_too_many_lanes_are_refused():
    with pytest.raises(InputError, match=r"num_envs must be .* 1,000,000"):
        gym.make_vec("DoSPower-v0", 10**9)
