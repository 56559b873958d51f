"""The network's environments."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

from dos_power_env import InputError, Network, Scenario
from helpers import ATTACKS, SKEWED, assert_mean
from networks import MIXED, reference_network, scalar_loop

ID, SCALED = "DoSPowerNetwork-v0", "DoSPowerNetworkScaled-v0"
VARIANTS = {
    "mixed": {"scenario": MIXED},
    "ages": {"scenario": MIXED, "observe": "age"},
    "discrete": {"scenario": reference_network(3, 2), "action_mode": "discrete"},
}


def started(name=ID, seed=0, **arguments):
    env = gym.make(name, **{"scenario": MIXED} | arguments)
    env.reset(seed=seed)
    return env


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
@pytest.mark.parametrize("name", [ID, SCALED])
@pytest.mark.parametrize("variant", VARIANTS)
def test_both_checkers_accept_it(name, variant):
    theirs = pytest.importorskip("stable_baselines3.common.env_checker")
    env = gym.make(name, **VARIANTS[variant])
    check_env(env.unwrapped if name == ID else env, skip_render_check=(name, variant) != (ID, "mixed"))
    theirs.check_env(env)


@pytest.mark.slow
@pytest.mark.parametrize("name", [ID, SCALED])
def test_stock_ppo_runs_with_only_the_id_changed(name):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env

    model = sb3.PPO("MlpPolicy", make_vec_env(name), n_steps=128, n_epochs=1, seed=0).learn(128)
    assert [episode["l"] <= 100 for episode in model.ep_info_buffer][:1] == [True]


def test_one_step_by_hand():
    single = Scenario(**SKEWED, attack=ATTACKS["constant"])
    env = gym.make(ID, loops=[scalar_loop(1.2, 0.25, Q=2, gamma=0.8), single, single], channels=2)
    errors = [[3, 0], [0.1, -0.2], [0.3, 0.1]]
    observation, _ = env.reset(seed=0, options={"error": errors})
    np.testing.assert_allclose(observation.reshape(3, -1), np.column_stack([errors, [0, 0.5, 0.5]]))
    _, reward, _, _, info = env.step([[0.3, -1], [0.2, 1], [0.9, 0]])
    alone = gym.make("DoSPower-v0", scenario=single)
    rewards = [-0.25 * 2 * 3**2]
    for error, amplitude in ((errors[1], -1), (errors[2], 0)):
        alone.reset(options={"error": error})
        rewards.append(alone.step(amplitude)[1])
    np.testing.assert_allclose(info["power"], [1, 0, 0.75])
    np.testing.assert_allclose([reward, *-info["cost"]], [sum(rewards), *rewards])


@pytest.mark.parametrize(
    ("priorities", "served"),
    [
        ([1, 1, 1, 1], [0, 1]),
        ([0.5, 0.5, 0.9, 0.5], [0, 2]),
        ([0, -1, 0.1, 0], [2]),
        ([2, 3, 50, np.inf], [2, 3]),
        ([0, 0, 0, 0], []),
    ],
)
def test_the_largest_priorities_above_zero_send(priorities, served):
    info = started(scenario=reference_network(4, 2)).step(priorities)[4]
    assert np.flatnonzero(info["power"]).tolist() == served


def test_the_discrete_action_lists_each_use_of_the_channels_once():
    loops = [{"power_levels": [0, 1, 3]}, {"lam": 0}, {"power_levels": [0, 2]}]
    env = started(scenario=Network(loops, 2), action_mode="discrete")
    sent = [tuple(env.step(action)[4]["power"]) for action in range(env.action_space.n)]
    every = {(a, b, c) for a in (0, 1, 3) for b in (0, 3) for c in (0, 2) if not (a and b and c)}
    assert sorted(sent) == sorted(every)
    assert sent[-1] == (0, 0, 0)
    with pytest.raises(InputError, match="needs power_levels"):
        started(action_mode="discrete")
    with pytest.raises(InputError, match="4,096 choices"):
        started(scenario=reference_network(100, 25), action_mode="discrete")


def test_an_action_may_take_any_usual_form_and_a_bad_one_changes_nothing():
    action = np.array([[0.5, 1], [0.25, -0.5], [0.75, 0], [-1, 1]])
    expected, beyond = started().step(action.ravel().astype(np.float32)), action.copy()
    beyond[0, 1] = 7
    for form in (action, action.tolist(), beyond):
        env = started()
        for bad in (action * np.nan, action[:, 0], action.T, "all"):
            with pytest.raises(InputError, match="action must"):
                env.step(bad)
        np.testing.assert_equal(env.step(form), expected)


@pytest.mark.parametrize("observe", ["error", "age"])
def test_silence_ends_in_divergence_inside_the_space(observe):
    env = started(loops=[scalar_loop(0.5, 0), scalar_loop(2.5, 0)], observe=observe, attack=None)
    for _ in range(20):
        observation, reward, terminated, truncated, info = env.step([0, 0])
        assert observation in env.observation_space and np.isfinite(reward) and not terminated
        if truncated:
            break
    assert truncated and info["diverged"]


def test_the_cost_by_ages_is_the_mean_of_the_cost_by_errors():
    costs = {}
    for observe in ("error", "age"):
        envs = gym.make_vec(ID, 20_000, scenario=MIXED, observe=observe)
        envs.reset(seed=0)
        actions = np.zeros((5, 20_000, 4, 2))
        actions[2, :, [0, 2], 0] = 1
        costs[observe] = sum(envs.step(action)[4]["cost"] for action in actions)
    for loop in range(4):
        assert_mean(costs["error"][:, loop], costs["age"][:, loop].mean())


@pytest.mark.parametrize("attack", ["uniform", "markov"])
def test_only_a_shared_jammer_hits_all_loops_alike(attack):
    shared = Network.load(MIXED, attack=ATTACKS[attack])
    for network, alike in ((shared, True), (shared.replace(attack=None), False)):
        envs = gym.make_vec(ID, 4_000, scenario=network)
        envs.reset(seed=0)
        attacks = envs.step(envs.action_space.sample())[0].reshape(4_000, 4, -1)[..., -1]
        assert (np.ptp(attacks, axis=1).max() == 0) == alike
        assert_mean(attacks[:, 3], shared.attack.mean)


def test_copies_and_seeds_repeat_a_run_and_returned_arrays_are_the_callers():
    env, action = started(), np.full(8, 0.3)
    for _ in range(10):
        observation, *_, info = env.step(action)
        for values in (observation, *(x for x in info.values() if isinstance(x, np.ndarray))):
            values[:] = 0
    replayed = started()
    for _ in range(10):
        np.random.random()  # noqa: NPY002
        replayed.step(action)
    others = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), replayed]
    expected = [env.step(action) for _ in range(5)]
    for other in others:
        np.testing.assert_equal([other.step(action) for _ in range(5)], expected)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("name", [ID, SCALED])
def test_lanes_end_and_restart_as_gymnasiums_own_do(name, mode):
    arguments = {"scenario": reference_network(2, 2, observe="age", channel={"drop": [1, 0]})}
    arguments["max_episode_steps"] = 3
    ours = gym.make_vec(name, 2, autoreset_mode=mode, **arguments)
    theirs = gym.make_vec(name, 2, "sync", vector_kwargs={"autoreset_mode": mode}, **arguments)
    np.testing.assert_equal(ours.reset(seed=0)[0], theirs.reset(seed=0)[0])
    for step in range(9):
        actions = np.array([[1, -1], [step % 2, 1]], np.float32)
        (*got, info), (*expected, their_info) = ours.step(actions), theirs.step(actions)
        for one, other in zip(got, expected, strict=True):
            np.testing.assert_allclose(one, other)
        if "final_obs" in their_info:
            np.testing.assert_equal(np.stack(info["final_obs"]), np.stack(their_info["final_obs"]))
        if mode is AutoresetMode.DISABLED and got[3].any():
            np.testing.assert_equal(*(x.reset(options={"reset_mask": got[3]})[0] for x in (ours, theirs)))


def test_stock_vector_wrappers_work():
    wrappers = gym.wrappers.vector
    envs = gym.make_vec(ID, 2, scenario=MIXED, max_episode_steps=4)
    envs = wrappers.DictInfoToList(wrappers.RecordEpisodeStatistics(wrappers.NormalizeObservation(envs)))
    envs.reset(seed=0)
    infos = [envs.step(envs.action_space.sample())[4] for _ in range(4)][-1]
    assert [(info["episode"]["l"], info["power"].shape) for info in infos] == [(4, (4,))] * 2


@pytest.mark.parametrize("limit", [5, 500])
def test_the_time_limit_is_the_only_one(limit):
    env = started(scenario=reference_network(2, 2), max_episode_steps=limit)
    assert [env.step([1, 1])[2:4] for _ in range(limit)] == [(False, False)] * (limit - 1) + [(False, True)]


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("name", [ID, SCALED])
def test_the_spec_round_trips_and_an_unknown_argument_is_a_type_error(make, name):
    for arguments in ({"channels": 2}, {"scenario": Network.load(MIXED), "W": np.float32(0.5)}):
        env = make(name, **arguments)
        assert make(EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario == env.unwrapped.scenario
    for unknown in ("frameskip", "history"):
        with pytest.raises(TypeError, match=f"unexpected keyword argument '{unknown}'"):
            make(name, **{unknown: 1})


def test_the_scaled_form_does_not_depend_on_units_or_on_the_number_of_loops():
    def run(scale, copies):
        loops = [scalar_loop(A, 0.1, Q=scale**-2, W=scale**2, X0=scale**2) for A in (1.0, 1.3)]
        env = gym.make(SCALED, loops=loops * copies, channels=copies)
        observation, _ = env.reset(options={"error": np.tile([2 * scale, -scale], copies)})
        return [*observation.reshape(2 * copies, -1)[:2].ravel(), env.step([1, 0] * copies)[1]]

    for other in (run(1e6, 1), run(1e-6, 1), run(1, 50)):
        np.testing.assert_allclose(other, run(1, 1), atol=1e-5)


def test_a_frame_shows_the_steps():
    env = started(render_mode="rgb_array")
    empty = env.render()
    env.step(np.ones(8))
    frame = env.render()
    assert frame.dtype == np.uint8 and frame.shape == empty.shape and (frame != empty).any()
    env.close()
    env.close()


@pytest.mark.slow
def test_a_fresh_process_makes_it_by_name():
    code = f"import gymnasium as gym; print(gym.make('dos_power_env:{ID}').reset()[0].ndim)"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"1"
