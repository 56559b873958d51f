"""A loaded model is checked against what it earned in training."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import to_sb3
from dos_power_baselines import from_predictor, rollout_cost
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env.wrappers import ScaleObservation, ScaleReward

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
vec = pytest.importorskip("stable_baselines3.common.vec_env")
monitor = pytest.importorskip("stable_baselines3.common.monitor")

pytestmark = pytest.mark.filterwarnings("error::dos_power_env.ModelWarning")

QUICK = Scenario.load("scalar", gamma=0.7, lam=0.05)


def make(**arguments):
    return gym.make("DoSPower-v0", scenario=QUICK, max_episode_steps=40, **arguments)


def reloaded(model, folder):
    model.save(folder / "model")
    return type(model).load(folder / "model")


def steady(env, amplitude, folder):
    """A model that kept to one action, with a little noise, through 20 episodes of training."""
    options = {"net_arch": [], "log_std_init": -3}
    model = sb3.PPO("MlpPolicy", env, 0.0, 800, 800, 1, policy_kwargs=options, seed=0)
    model.policy.action_net.bias.data[:] = amplitude
    return reloaded(model.learn(800), folder)


def test_any_missing_wrapper_shows_in_what_the_model_earns(tmp_path):
    def mirrored(env):
        return gym.wrappers.TransformAction(env, np.negative, None)

    model = steady(mirrored(make()), 0.3, tmp_path)
    envs = gym.make_vec("DoSPower-v0", 30, scenario=QUICK)
    for call in (
        lambda: rollout_cost(envs, model, 30, accuracy="quick"),
        lambda: from_predictor(QUICK, model),
        lambda: from_predictor(QUICK, type(model).load(tmp_path / "model", make())),
    ):
        with pytest.warns(ModelWarning, match="at the end of its training.*missing here"):
            call()
    assert not rollout_cost(mirrored(make()), model, 30, accuracy="quick").note


@pytest.mark.parametrize(
    "wrap", [ScaleReward, ScaleObservation, lambda env: ScaleReward(ScaleObservation(env))]
)
@pytest.mark.parametrize("lam", [0.05, 50])
def test_our_scalings_raise_no_note(wrap, lam, tmp_path):
    scenario = QUICK.replace(lam=lam, Q=20 * lam)
    model = steady(wrap(gym.make("DoSPower-v0", scenario=scenario, max_episode_steps=40)), 0.3, tmp_path)
    assert not from_predictor(scenario, model).doubts


def test_the_check_leaves_the_generators_alone(tmp_path):
    model = steady(make(), 0.3, tmp_path)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    from_predictor(QUICK, model)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


def test_to_sb3_reports_episodes_as_a_monitor_does():
    runs = []
    for wrap in (lambda envs: envs, vec.VecMonitor):
        envs = wrap(to_sb3(gym.make_vec("DoSPower-v0", 2, max_episode_steps=3)))
        envs.reset()
        envs.step(np.zeros((2, 1)))
        envs.seed(0)
        envs.reset()
        infos = [info for _ in range(7) for info in envs.step(np.zeros((2, 1)))[3]]
        runs.append([(info["episode"]["r"], info["episode"]["l"]) for info in infos if "episode" in info])
    assert len(runs[0]) == 4
    np.testing.assert_allclose(*runs, rtol=1e-5)


def test_a_model_with_no_record_cannot_be_cleared(tmp_path):
    env = vec.DummyVecEnv([lambda: make(observe_attack=False)])
    model = sb3.SAC("MlpPolicy", env, learning_starts=99, policy_kwargs={"net_arch": [2]}, buffer_size=9)
    with pytest.warns(ModelWarning, match="no record of its training"):
        from_predictor(QUICK.replace(observe_attack=False), reloaded(model.learn(50), tmp_path))


def test_stacked_frames_are_no_sign_of_normalisation(tmp_path):
    envs = vec.VecFrameStack(to_sb3(gym.make_vec("DoSPower-v0", 30, scenario=QUICK)), 3)
    model = sb3.SAC("MlpPolicy", envs, learning_starts=999, policy_kwargs={"net_arch": [2]}, buffer_size=99)
    model = reloaded(model.learn(150), tmp_path)
    model.actor.mu.weight.data[:] = 0
    model.actor.mu.bias.data[:] = 0.5
    assert not rollout_cost(envs, model, 30, accuracy="quick").note


@pytest.mark.parametrize("seed", range(2))
def test_a_loaded_sac_shows_its_normalisation_against_a_hidden_jammer(seed, tmp_path):
    def trained(env):
        options = {"train_freq": 10, "batch_size": 32, "policy_kwargs": {"net_arch": [8]}}
        return reloaded(sb3.SAC("MlpPolicy", env, seed=seed, **options).learn(400), tmp_path)

    def plain():
        return vec.DummyVecEnv([lambda: gym.make("DoSPower-v0", scenario="hidden-jammer")])

    assert not from_predictor("hidden-jammer", trained(plain())).doubts
    with pytest.warns(ModelWarning, match="may have been trained on observations from VecNormalize"):
        from_predictor("hidden-jammer", trained(vec.VecNormalize(plain())))


@pytest.mark.slow
@pytest.mark.parametrize("normalised", [True, False])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("DoSPowerScaled-v0", {"power_levels": [0, 0.25, 1, 3]}),
        ("DoSPowerNetworkScaled-v0", {"action_mode": "discrete", "lam": 0}),
        ("DoSPower-v0", {"scenario": "hidden-jammer", "power_levels": [0, 0.25, 1, 3]}),
    ],
)
def test_a_loaded_dqn_is_flagged_only_without_its_normalisation(name, arguments, normalised, tmp_path):
    env = vec.DummyVecEnv([lambda: monitor.Monitor(gym.make(name, **arguments))])
    if normalised:
        env = vec.VecNormalize(env, gamma=0.9)
    model = sb3.DQN("MlpPolicy", env, 1e-3, gamma=0.9, target_update_interval=250, seed=0)
    model = reloaded(model.learn(6_000), tmp_path)
    envs = gym.make_vec(name, 100, **arguments)
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            said = rollout_cost(envs, model, 100, accuracy="quick").note
    except InputError as refusal:
        said = str(refusal)
    assert ("VecNormalize" in said) == normalised
