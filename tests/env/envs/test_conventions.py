"""What other libraries expect of an environment, checked without them."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from scipy import stats

from dos_power_agents import to_sb3
from dos_power_env import InputError, ModelWarning, Scenario, Trace
from dos_power_env.wrappers import ScaleObservation, ScaleReward, VectorScaleObservation, VectorScaleReward


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_argument_is_a_type_error_too(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make("DoSPower-v0", frameskip=1)
    assert isinstance(caught.value, InputError)


@pytest.mark.parametrize("name", ["DoSPower-v0", "DoSPowerScaled-v0"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"scenario": Scenario(lam=0.1)},
        {"W": 0.002 * np.eye(2), "lam": np.float32(0.5)},
        {"attack": stats.expon(scale=0.5)},
        {"attack": Trace(values=[1, 2, 3])},
    ],
)
def test_the_spec_round_trips_whatever_the_arguments_were(name, arguments):
    for make in (gym.make, gym.make_vec):
        env = make(name, **arguments)
        again = make(EnvSpec.from_json(env.spec.to_json()))
        assert again.unwrapped.scenario == env.unwrapped.scenario
        np.testing.assert_equal(again.reset(seed=0)[0], env.reset(seed=0)[0])


def test_reset_and_step_give_the_same_keys():
    env = gym.make("DoSPower-v0")
    first, later = env.reset(seed=0)[1], env.step(0.0)[4]
    assert {key: (type(x), np.shape(x)) for key, x in first.items()} == {
        key: (type(x), np.shape(x)) for key, x in later.items()
    }


def test_the_scaled_id_is_both_scalings():
    by_hand = ScaleReward(ScaleObservation(gym.make("DoSPower-v0", lam=0.1)))
    lanes_by_hand = VectorScaleReward(VectorScaleObservation(gym.make_vec("DoSPower-v0", 1, lam=0.1)))
    for theirs, make in ((by_hand, gym.make), (lanes_by_hand, gym.make_vec)):
        ours = make("DoSPowerScaled-v0", lam=0.1)
        np.testing.assert_equal(ours.reset(seed=0), theirs.reset(seed=0))
        np.testing.assert_equal(
            [ours.step([0.1]) for _ in range(100)], [theirs.step([0.1]) for _ in range(100)]
        )


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"history": 2, "horizon": 30},
        {"history": 1, "observe_attack": False},
        {"scenario": "batch-reactor"},
        {"noise_power": 1e-40},  # the attack's ratio to it overflows float32
    ],
)
def test_many_lanes_are_scaled_as_a_few_are(fields):
    raw, scaled = (gym.make_vec(name, 2_000, **fields) for name in ("DoSPower-v0", "DoSPowerScaled-v0"))
    for envs in (raw, scaled):
        envs.reset(seed=0)
    actions = np.linspace(-1, 0, 2_000)  # the silent lanes reach very large errors
    for _ in range(40):
        observations, features = raw.step(actions)[0], scaled.step(actions)[0]
        in_parts = [scaled.env.observations(part) for part in np.split(observations, 4)]
        np.testing.assert_allclose(features, np.concatenate(in_parts), rtol=1e-6, atol=1e-5)
        assert features in scaled.observation_space


def test_both_checkers_accept_the_scaled_id():
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings(action="error"):
        checker.check_env(gym.make("DoSPowerScaled-v0"))
    assert to_sb3(gym.make_vec("DoSPowerScaled-v0", 2)).reset().shape == (2, 7)


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_our_vector_wrappers_take_any_vector_environment(kind):
    options = {"vector_kwargs": {"autoreset_mode": "SameStep"}, "max_episode_steps": 1}
    envs = VectorScaleReward(VectorScaleObservation(gym.make_vec("DoSPower-v0", 2, kind, **options)))
    single = gym.make("DoSPowerScaled-v0")
    np.testing.assert_equal(envs.reset(seed=0)[0][0], single.reset(seed=0)[0])
    (_, rewards, *_, info), (observation, reward, *_) = envs.step(np.zeros((2, 1))), single.step(0.0)
    np.testing.assert_equal((info["final_obs"][0], rewards[0]), (observation, reward))
    envs.close()


def test_repeated_masked_resets_give_new_starts_and_leave_the_other_lane_alone():
    envs, twin = (gym.make_vec("DoSPower-v0", 2, autoreset_mode="Disabled") for _ in range(2))
    starts, mask = [envs.reset(seed=0)[0][0, 0]], {"reset_mask": np.array([True, False])}
    twin.reset(seed=0)
    starts += [envs.reset(options=mask)[0][0, 0] for _ in range(3)]
    assert len(set(starts)) == 4
    np.testing.assert_equal(envs.step([0, 0])[0][1], twin.step([0, 0])[0][1])
    with pytest.raises(InputError, match="share one random stream"):
        envs.reset(seed=[7, None], options=mask)
    with pytest.raises(InputError, match="one per lane"):
        envs.reset(seed=[5])


def test_the_sb3_adapter_passes_on_what_wrappers_add():
    pytest.importorskip("stable_baselines3")
    envs = gym.make_vec("DoSPower-v0", 2, max_episode_steps=2, autoreset_mode="SameStep")
    envs = to_sb3(gym.wrappers.vector.RecordEpisodeStatistics(envs))
    envs.reset()
    (_, first, _, early), (_, second, _, late) = envs.step(np.zeros((2, 1))), envs.step(np.zeros((2, 1)))
    assert "episode" not in early[1]
    assert (late[1]["episode"]["r"], late[1]["episode"]["l"]) == (pytest.approx(first[1] + second[1]), 2)
    with pytest.raises(InputError, match="fixed when the environment is made"):
        envs.set_attr("scenario", Scenario(lam=0.1))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("name", "options", "short"),
    [
        ("DoSPower-v0", {"horizon": 150}, True),
        ("DoSPower-v0", {"horizon": 150, "max_episode_steps": 150}, False),
        ("DoSPower-v0", {"horizon": 150, "max_episode_steps": -1}, False),
        ("DoSPowerScaled-v0", {"horizon": 101}, True),
        ("DoSPowerFinite-v0", {"horizon": 150}, False),
        ("DoSPowerFinite-v0", {"horizon": 50, "max_episode_steps": 20}, True),
    ],
)
def test_a_warning_exactly_when_the_limit_is_short_of_the_horizon(make, name, options, short):
    with warnings.catch_warnings(record=True, action="always") as caught:
        make(name, **options).reset()
    assert [warning.category for warning in caught] == ([ModelWarning] if short else [])
