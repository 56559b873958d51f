import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import to_sb3
from dos_power_env import InputError

pytest.importorskip("stable_baselines3")


@pytest.mark.parametrize(
    ("name", "fields", "cut"),
    [("DoSPower-v0", {"max_episode_steps": 2}, True), ("DoSPowerFinite-v0", {"horizon": 2}, False)],
)
def test_lanes_reset_in_the_same_step(name, fields, cut):
    envs = to_sb3(gym.make_vec(name, 3, **fields))
    envs.reset()
    for ending in (False, True, False, True):
        observations, rewards, dones, infos = envs.step(np.zeros((3, 1)))
        assert dones.tolist() == [ending] * 3
        assert (rewards < 0).all()
        assert len({id(info) for info in infos}) == 3
        for observation, info in zip(observations, infos, strict=True):
            assert info["TimeLimit.truncated"] == (ending and cut)
            assert info["power"] == 0.75
            assert ("terminal_observation" in info) == ending
            assert not np.array_equal(info.get("terminal_observation"), observation)


def test_queued_seeds_and_options_are_used_once():
    envs = to_sb3(gym.make_vec("DoSPower-v0", 2))
    envs.seed(4)
    first, second = envs.reset(), envs.reset()
    envs.seed(4)
    assert (envs.reset() == first).all()
    assert (first != second).all()
    envs.set_options([{"attack": 0.25}, {"attack": 0.5}])
    assert envs.reset()[:, 2].tolist() == [0.25, 0.5]
    assert envs.reset()[0, 2] != 0.25


def test_indices_are_honoured():
    envs = to_sb3(gym.make_vec("DoSPower-v0", 4))
    assert [len(envs.get_attr("scenario", indices)) for indices in (None, 1, [0, 3])] == [4, 1, 2]
    assert envs.env_is_wrapped(gym.Wrapper, [2]) == [False]
    with pytest.raises(InputError, match="all of them or none"):
        envs.set_attr("scenario", None, indices=0)
