import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from scipy.stats import norm

from dos_power_baselines import CEController
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env.wrappers import ScaleObservation, ScaleReward
from helpers import ATTACKS, SKEWED

IDS = ("DoSPower-v0", "DoSPowerFinite-v0", "DoSPowerBlind-v0")


def rollout(env, actions, seed=0):
    env.reset(seed=seed)
    return [env.step(action) for action in actions]


@pytest.mark.parametrize("attack", [None, ATTACKS["constant"], {"kind": "constant", "value": 0}])
@pytest.mark.parametrize("name", IDS)
def test_both_checkers_pass_in_silence(name, attack):
    sb3_checker = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(name, attack=attack).unwrapped, skip_render_check=True)
        sb3_checker.check_env(gym.make(name, attack=attack))


def test_the_checker_passes_with_rendering():
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("DoSPower-v0").unwrapped)
    _, reward, terminated, truncated, info = rollout(gym.make("DoSPower-v0"), [0.3])[0]
    assert [type(x) for x in (reward, terminated, truncated, info["delivered"])] == [float, bool, bool, bool]


def test_a_step_follows_the_papers_equations():
    s = Scenario(**SKEWED)
    env, controller, e = (
        gym.make("DoSPower-v0", scenario=s, action_mode="power"),
        CEController(s),
        [0.2, -0.1],
    )
    for seed in range(10):
        _, before = env.reset(seed=seed, options={"error": e, "attack": 0.7})
        observation, reward, _, _, info = env.step(0.2)
        q = 2 * norm.sf(np.sqrt(3 * 0.2 / 1.7))
        assert reward == pytest.approx(
            -(s.lam * 0.2 + s.gamma * q * (s.A @ e) @ controller.Sigma @ (s.A @ e))
        )
        np.testing.assert_allclose(info["control"], -controller.L @ before["estimate"])
        known = before["state"] if info["delivered"] else before["estimate"]
        np.testing.assert_allclose(info["estimate"], s.A @ known + s.B @ info["control"])
        np.testing.assert_allclose(observation[:2], info["state"] - info["estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("mode", "action", "key", "expected"),
    [
        ("amplitude", 0.0, "power", 0.75),
        ("amplitude", 7.0, "power", 3.0),
        ("amplitude", -np.inf, "power", 0.0),
        ("power", 1.5, "power", 1.5),
        ("q", 0.3, "drop_probability", 0.3),
        ("q", 0.0, "power", 3.0),
    ],
)
def test_action_modes_and_clipping(mode, action, key, expected):
    assert rollout(gym.make("DoSPower-v0", action_mode=mode), [action])[0][4][key] == pytest.approx(expected)


def test_every_form_of_an_action_gives_the_same_step():
    env = gym.make("DoSPower-v0")
    forms = 0.25, [0.25], [[0.25]], np.array([0.25]), np.float32([0.25])
    assert len({rollout(env, [action])[0][1] for action in forms}) == 1


@pytest.mark.parametrize("action", [np.nan, [0.1, 0.2], "high", None])
def test_a_bad_action_changes_nothing(action):
    env = gym.make("DoSPower-v0").unwrapped
    expected = rollout(env, [0.3])[0]
    env.reset(seed=0)
    with pytest.raises(InputError, match="action must be one number"):
        env.step(action)
    np.testing.assert_equal(env.step(0.3), expected)


def test_a_neglected_plant_is_truncated_inside_the_space():
    env = gym.make("DoSPower-v0", A=[[2.5]], B=1, W=0.01, X0=0.1)
    steps = rollout(env, [-1] * 100)
    first = next(k for k, step in enumerate(steps) if step[3])
    assert first < 30
    assert steps[first][4]["diverged"]
    for observation, reward, terminated, _, info in steps:
        assert observation in env.observation_space
        assert not terminated
        assert all(np.isfinite(value).all() for value in (reward, *info.values()))


def test_returned_arrays_belong_to_the_caller():
    env = gym.make("DoSPower-v0")
    expected = rollout(env, [0.0] * 5)
    observation, info = env.reset(seed=0)
    for wanted in copy.deepcopy(expected):
        for array in (observation, *(value for value in info.values() if isinstance(value, np.ndarray))):
            array[:] = 99
        np.random.random()  # noqa: NPY002  (the global generator must not matter)
        observation, *_, info = step = env.step(0.0)
        np.testing.assert_equal(step, wanted)
    assert all(step[0].max() < 99 for step in expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(duplicate):
    env = gym.make("DoSPower-v0", attack=ATTACKS["reactive"], history=2, max_episode_steps=500)
    rollout(env, [0.0] * 10)
    twin = duplicate(env)
    np.testing.assert_equal([twin.step(0.1) for _ in range(200)], [env.step(0.1) for _ in range(200)])


def test_luck_does_not_depend_on_the_actions():
    env, A = gym.make("DoSPower-v0"), Scenario().A

    def luck(action):
        steps = rollout(env, [action] * 30)
        errors = [info["state"] - info["estimate"] for *_, info in steps]
        noise = [errors[k] - (not steps[k][4]["delivered"]) * A @ errors[k - 1] for k in range(1, 30)]
        return [step[0][2] for step in steps], noise, [step[4]["delivered"] for step in steps]

    weak, strong = luck(-0.3), luck(0.5)
    assert weak[0] == strong[0]
    np.testing.assert_allclose(weak[1], strong[1], atol=1e-12)
    assert set(zip(weak[2], strong[2], strict=True)) == {(False, False), (False, True), (True, True)}


@pytest.mark.parametrize("limit", [5, 100, 500])
def test_the_time_limit_is_the_only_one(limit):
    env = gym.make("DoSPower-v0", **({} if limit == 100 else {"max_episode_steps": limit}))
    assert [step[2:4] for step in rollout(env, [1] * limit)] == [(False, False)] * (limit - 1) + [
        (False, True)
    ]


def test_the_finite_problem_terminates_at_its_horizon():
    env = gym.make("DoSPowerFinite-v0", horizon=4, gamma=1)
    steps = rollout(env, [0] * 4)
    assert [(step[0][-1], *step[2:4]) for step in steps] == [(x, x == 0, False) for x in (0.75, 0.5, 0.25, 0)]
    assert steps[-1][1] == -0.75  # the last packet is useless, so only its power costs
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    assert gym.make("DoSPowerFinite-v0").unwrapped.scenario.horizon == 100


def test_a_horizon_beyond_the_time_limit_warns():
    with pytest.warns(ModelWarning, match="use DoSPowerFinite-v0"):
        gym.make("DoSPower-v0", horizon=200).reset()


def test_the_blind_problem_hides_the_attack():
    assert gym.make("DoSPowerBlind-v0").observation_space.shape == (2,)
    assert gym.make("DoSPowerBlind-v0", history=3).observation_space.shape == (5,)
    with pytest.raises(InputError, match="cannot see the attack"):
        gym.make("DoSPowerBlind-v0", action_mode="q")


def test_history_lists_attacks_and_powers_newest_first():
    steps = rollout(gym.make("DoSPower-v0", history=2, action_mode="power"), [0.5, 1.0, 2.0])
    np.testing.assert_allclose(steps[2][0][3:], [steps[1][0][2], steps[0][0][2], 2.0, 1.0])


def test_the_spec_round_trips():
    env = gym.make("DoSPower-v0", lam=0.1, attack=ATTACKS["poisson"], action_mode="power")
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_equal(rollout(again, [0.3] * 3), rollout(env, [0.3] * 3))


def test_a_fresh_process_and_a_spawned_worker_need_only_the_long_id():
    code = (
        "import sys, gymnasium as gym\n"
        "gym.make('dos_power_env:DoSPower-v0').reset()\n"
        "assert not {'torch', 'matplotlib'} & set(sys.modules)\n"
        "make = lambda: gym.make('dos_power_env:DoSPower-v0')\n"
        "envs = gym.vector.AsyncVectorEnv([make], context='spawn')\n"
        "print(envs.reset(seed=0)[0].shape)\n"
        "envs.close()\n"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert result.stdout == "(1, 3)\n"


def test_sb3_builds_its_own_vector_environment():
    make_vec_env = pytest.importorskip("stable_baselines3.common.env_util").make_vec_env
    assert make_vec_env("DoSPower-v0", 2).reset().shape == (2, 3)


def test_the_scalings_do_not_depend_on_units():
    def scaled(**fields):
        steps = rollout(ScaleReward(ScaleObservation(gym.make("DoSPower-v0", **fields))), [-0.3] * 20)
        return np.array([[*observation, reward] for observation, reward, *_ in steps])

    other_units = scaled(W=1e3, X0=1e4, B=[100, 100], Q=7e-6, R=7, lam=7)
    np.testing.assert_allclose(other_units, scaled(), atol=1e-5)
    assert np.abs(other_units).max() < 20
