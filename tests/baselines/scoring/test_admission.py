"""The exact evaluators score the policy that the user meant, or refuse."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import Greedy, expected_cost, from_predictor, rollout_cost, simulate
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env.wrappers import ScaleObservation
from helpers import assert_mean

sb3 = pytest.importorskip("stable_baselines3")
vec = pytest.importorskip("stable_baselines3.common.vec_env")

SCALAR = Scenario.load("scalar")
make = partial(gym.make, "DoSPower-v0", scenario=SCALAR)
ppo = partial(sb3.PPO, "MlpPolicy", n_steps=8, batch_size=8, policy_kwargs={"net_arch": [4]}, seed=0)


def sensitive(model):
    """Make an untrained network's power depend on what it sees, and stay high enough for a finite cost."""
    model.policy.action_net.weight.data *= 20
    model.policy.action_net.bias.data[:] = 0.3
    return model


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: vec.VecNormalize(vec.DummyVecEnv([lambda: env])), "behind VecNormalize.*rollout_cost"),
        (gym.wrappers.NormalizeObservation, "behind a wrapper.*rollout_cost"),
        (lambda env: vec.VecFrameStack(vec.DummyVecEnv([lambda: env]), 3), "frame stack.*rollout_cost"),
        (lambda env: gym.wrappers.DiscretizeAction(env, 4), "acts in Discrete.*rollout_cost"),
        (lambda _: make(history=2), r"history=2\)"),
        (
            lambda _: gym.wrappers.RescaleAction(make(action_mode="power"), *np.float32([-1, 1])),
            "rollout_cost",
        ),
    ],
)
def test_models_that_need_their_wrappers_are_refused(wrap, message):
    with pytest.raises(InputError, match=message):
        expected_cost(SCALAR, ppo(wrap(make())))


def test_a_frame_stack_cannot_pass_for_a_history():
    model = ppo(vec.VecFrameStack(vec.DummyVecEnv([make]), 3))
    with pytest.raises(InputError, match="frame stack"):
        from_predictor(SCALAR, model, history=2)


def test_wrappers_that_leave_the_spaces_alone_and_other_scenarios_are_flagged():
    with pytest.warns(ModelWarning, match="behind a wrapper of its observations"):
        from_predictor(SCALAR, ppo(gym.wrappers.TransformObservation(make(), np.tanh, None)))
    with pytest.warns(ModelWarning, match="another scenario"):
        from_predictor(SCALAR, ppo(make(W=0.02)))


@pytest.mark.parametrize("scaled", [False, True])
def test_a_function_of_the_observation_costs_the_same_as_a_policy(scaled):
    def agent(observations):
        return 0.5 * np.abs(observations[:, 0]) - 0.5

    envs = gym.make_vec("DoSPowerScaled-v0" if scaled else "DoSPower-v0", 500, scenario=SCALAR)
    sampled = rollout_cost(envs, agent, 500)
    exact = expected_cost(SCALAR, from_predictor(SCALAR, agent, scaled=scaled))
    assert abs(sampled.value - exact.value) < 2 * sampled.error < 0.05 * exact.value
    for mistake in (agent, (envs, agent)):
        with pytest.raises(InputError, match="from_predictor"):
            expected_cost(SCALAR, mistake)


def test_an_unscaled_model_is_not_given_scaled_observations():
    with pytest.raises(InputError, match="takes the unscaled observations"):
        from_predictor(SCALAR, ppo(make()), scaled=True)


def test_our_scaling_is_recognised_even_where_the_sizes_agree():
    s = Scenario(A=np.diag([1.1, 0.5, 0.4, 0.3, 0.2, 0.1]), B=1, W=0.01, X0=0.01, gamma=0.7)
    model = sensitive(ppo(ScaleObservation(gym.make("DoSPower-v0", scenario=s))))
    envs, cost = gym.make_vec("DoSPowerScaled-v0", 1_000, scenario=s), expected_cost(s, model, episodes=1_000)
    observations, powers = envs.reset(seed=0)[0], 0
    for step in range(25):
        observations, *_, info = envs.step(model.predict(observations, deterministic=True)[0])
        powers += 0.3 * 0.7**step * info["power"]
    assert_mean(powers, cost.mean_power, 0.005 * cost.mean_power)


def test_a_zip_gets_its_statistics_or_is_refused(cli, tmp_path):
    env = vec.VecNormalize(vec.DummyVecEnv([make] * 20))
    model = sensitive(ppo(env).learn(160))
    model.save("model.zip")
    arguments = "benchmark", "scalar", "--agent", "model.zip", "--allow-pickle", "--json"
    assert "needs its statistics" in cli(*arguments, code=2).err
    with pytest.raises(InputError, match="this environment is not"):
        rollout_cost(make(), sb3.PPO.load("model.zip"))
    env.save("vecnormalize.pkl")
    row, cost = cli(*arguments).rows["model.zip"], rollout_cost(env, model, episodes=100)
    assert row["cost"] == pytest.approx(cost.value, abs=1.5 * (row["error"] + cost.error))


@pytest.mark.parametrize("seed", range(4))
def test_a_saved_off_policy_model_betrays_its_normalisation(seed, tmp_path):
    def reloaded(env):
        options = {
            "learning_starts": 10**6,
            "buffer_size": 10,
            "policy_kwargs": {"net_arch": [2]},
            "seed": seed,
        }
        sb3.TD3("MlpPolicy", env, **options).learn(530).save(tmp_path / "model")
        return sb3.TD3.load(tmp_path / "model")

    with warnings.catch_warnings(action="error", category=ModelWarning):
        from_predictor(SCALAR, reloaded(make()))
        with pytest.raises((InputError, ModelWarning), match="VecNormalize"):
            from_predictor(SCALAR, reloaded(vec.VecNormalize(vec.DummyVecEnv([make]))))


class MovingAverage:
    def __call__(self, e, a, step):
        fresh = step == 0 or self.mean.shape != e.shape
        self.mean = e if fresh else 0.7 * self.mean + 0.3 * e
        return Greedy(SCALAR)(self.mean, a) + 0.3


class Remembers:
    def predict(self, observations, state=None):
        return np.zeros(len(observations)), observations


def test_a_policy_with_a_state_is_refused_and_can_be_rolled_out():
    for policy in (MovingAverage(), Remembers()):
        with pytest.raises(InputError, match=r"state.*rollout_cost"):
            expected_cost(SCALAR, policy)
    cost = rollout_cost(make(), MovingAverage(), episodes=2_000)
    assert_mean(simulate(SCALAR, MovingAverage(), episodes=2_000).scheduling_cost, cost.value, cost.error)


def test_a_policy_that_counts_its_calls_is_refused_and_one_draw_for_all_rows_is_flagged():
    calls = iter(range(10**9))
    with pytest.raises(InputError, match="counts its calls"):
        expected_cost(SCALAR, lambda e, a, step: 3.0 * (next(calls) % 3 > 0), episodes=100)
    rng = np.random.default_rng(0)
    with pytest.warns(ModelWarning, match="draw a number for each row"):
        expected_cost(SCALAR, lambda e, a, step: rng.uniform(1, 3), episodes=100)
