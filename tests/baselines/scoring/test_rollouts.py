"""`rollout_cost` behind each kind of wrapper, against costs that are known exactly."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from dos_power_agents import Agent, to_sb3
from dos_power_baselines import ConstantPower, Greedy, as_predictor, expected_cost, rollout_cost, simulate
from dos_power_benchmark import benchmark
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import ATTACKS, MARKOV, assert_mean, solved

QUICK = Scenario.load("scalar", gamma=0.7, lam=0.05)  # 27 steps an episode
GREEDY = as_predictor(QUICK, Greedy(QUICK))
make = partial(gym.make, "DoSPower-v0", scenario=QUICK)
make_vec = partial(gym.make_vec, "DoSPower-v0", scenario=QUICK)


def greedy(observations):
    return GREEDY.predict(observations)[0]


def assert_is_greedys(cost):
    exact = expected_cost(QUICK, Greedy(QUICK), optimum=solved(QUICK))
    assert cost.value == pytest.approx(exact.value, abs=2 * cost.error)
    assert cost.gap.value == pytest.approx(exact.gap.value, abs=2 * cost.gap.error)
    assert (cost.method, cost.diverged) == ("regret", 0)
    assert cost.gap.error < 0.3 * exact.gap.value


class EndsEarly(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, _ = self.env.step(action)
        return observation, reward, bool(abs(observation[0]) > 0.15), truncated, {}


def doubled(env):
    return wrappers.TransformObservation(env, lambda x: 2 * x, None)


WRAPPED = {
    "observations": (doubled, lambda x: greedy(x / 2)),
    "actions": (
        lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(10)),
        lambda x: 5 * greedy(x) + 5,
    ),
    "rewards": (lambda env: wrappers.ClipReward(wrappers.NormalizeReward(env), -0.01, 0), greedy),
    "frame stack": (lambda env: wrappers.FrameStackObservation(env, 3), lambda x: greedy(x[..., -1, :])),
    "two short limits": (lambda env: wrappers.TimeLimit(wrappers.TimeLimit(env, 2), 3), greedy),
    "early ends": (EndsEarly, greedy),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrappers_of_a_single_environment(name):
    wrap, agent = WRAPPED[name]
    assert_is_greedys(rollout_cost(wrap(make()), agent, episodes=60))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["sync", "async"])
def test_vector_environments_of_single_ones(kind, mode):
    stack = [EndsEarly, doubled, partial(wrappers.TimeLimit, max_episode_steps=4)]
    envs = make_vec(2 if kind == "async" else 20, kind, {"autoreset_mode": mode}, stack)
    assert_is_greedys(rollout_cost(envs, lambda x: greedy(x / 2), episodes=40))
    envs.close()


def test_the_time_limit_does_not_bias_a_long_horizon_and_comes_back():
    s = Scenario.load("scalar", gamma=0.99)
    envs = gym.make_vec("DoSPower-v0", 100, scenario=s)
    cost, exact = rollout_cost(envs, as_predictor(s, Greedy(s)), episodes=100), expected_cost(s, Greedy(s))
    assert abs(cost.value - exact.value) < 2 * cost.error < 0.02 * exact.value
    envs.reset()
    assert [envs.step(np.ones(100))[3].all() for _ in range(100)] == [False] * 99 + [True]


def test_running_statistics_are_used_and_not_updated():
    env = wrappers.NormalizeReward(inner := wrappers.NormalizeObservation(make()))
    envs = wrappers.vector.NormalizeObservation(make_vec(100))
    for one, normaliser in ((env, inner), (envs, envs)):
        one.reset(seed=0)
        for _ in range(20):
            one.step(one.action_space.sample())
        before = copy.deepcopy(normaliser.obs_rms)
        assert_is_greedys(rollout_cost(one, lambda x, r=before: greedy(x * np.sqrt(r.var) + r.mean), 60))
        np.testing.assert_equal(vars(normaliser.obs_rms), vars(before))
        assert normaliser.update_running_mean
    assert env.return_rms.count < 21


@pytest.mark.parametrize("kind", ["dummy", "subprocess", "batched"])
def test_stable_baselines_vector_environments(kind):
    vec = pytest.importorskip("stable_baselines3.common.vec_env")
    builders = {
        "dummy": lambda: vec.DummyVecEnv([make] * 20),
        "subprocess": lambda: vec.SubprocVecEnv([partial(make, max_episode_steps=3)] * 2, "fork"),
        "batched": lambda: to_sb3(make_vec(50)),
    }
    env = vec.VecFrameStack(normaliser := vec.VecNormalize(builders[kind](), clip_obs=1e9), 2)
    normaliser.obs_rms.update(np.array([[0.3, 0.0], [-0.1, 1.0]]))
    count = normaliser.obs_rms.count
    assert_is_greedys(rollout_cost(env, lambda x: greedy(normaliser.unnormalize_obs(x[:, 2:])), episodes=40))
    assert (normaliser.obs_rms.count, normaliser.training) == (count, True)
    env.close()


def waits_three_steps(e, a, step):
    return np.full(len(a), 0.0 if step < 3 else 1.0)


class Recurrent:
    def predict(self, observations, state=None, episode_start=None, deterministic=False):
        steps = np.where(episode_start, 0, 0 if state is None else state + 1)
        return np.where(steps < 3, 0.0, 1.0), steps


class Counting:
    calls = 0

    def __call__(self, observations):
        self.calls += 1
        return 0.0 if self.calls <= 3 else 1.0


@pytest.mark.parametrize(
    "agent",
    [Recurrent(), Counting(), waits_three_steps, as_predictor(QUICK, waits_three_steps, action_mode="power")],
    ids=["predict", "object", "policy", "predictor"],
)
def test_an_agents_state_is_carried_and_reset(agent):
    cost = rollout_cost(make_vec(500, action_mode="power"), agent, episodes=2_000)
    exact = expected_cost(QUICK, waits_three_steps, episodes=5_000)
    assert abs(cost.value - exact.value) < 1.5 * (cost.error + exact.error) < 0.2 * exact.value


@pytest.mark.filterwarnings("ignore:heavy tail")
def test_torch_modules():
    torch = pytest.importorskip("torch")
    module = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Dropout(0.9))
    module[0].weight.data[:], module[0].bias.data[:] = 0, 0.5
    for env in (make(action_mode="power"), make_vec(50, action_mode="power")):
        assert rollout_cost(env, module, episodes=30).mean_power == pytest.approx(0.5)
    assert module.training
    q_values = torch.nn.Linear(2, 3)
    q_values.weight.data[:], q_values.bias.data[:] = 0, torch.tensor([0.0, 1.0, 0.0])
    discrete = wrappers.DiscretizeAction(make(action_mode="power"), 3)
    assert rollout_cost(discrete, q_values, episodes=30).mean_power == pytest.approx(1.5)
    with pytest.raises(InputError, match="rollout_cost"):
        expected_cost(QUICK, module)


@pytest.mark.parametrize(
    "s",
    [
        Scenario(horizon=10),
        Scenario(observe_attack=False),
        Scenario(attack=MARKOV),
        Scenario.load("batch-reactor"),
    ],
    ids=["finite", "blind", "markov", "four states"],
)
def test_other_scenarios(s):
    def policy(e, a, step):
        return 1.2 * solved(s)(e, a, step)

    cost = rollout_cost(gym.make_vec("DoSPower-v0", 300, scenario=s), as_predictor(s, policy), episodes=300)
    exact = expected_cost(s, policy, optimum=solved(s), episodes=300).gap
    assert abs(cost.gap.value - exact.value) < 1.5 * (cost.gap.error + exact.error) < 0.5 * exact.value


@pytest.mark.slow
def test_intervals_hold_the_exact_cost_at_their_rate():
    envs, exact = make_vec(200), expected_cost(QUICK, Greedy(QUICK)).value
    costs = [rollout_cost(envs, GREEDY, episodes=200, seed=seed) for seed in range(100)]
    assert 89 <= sum(abs(cost.value - exact) <= cost.error for cost in costs) <= 99


def test_the_shipped_agent_is_measured_to_a_hundredth_of_a_percent():
    s, agent = Scenario(), Agent.load("ppo")
    gap, exact = (
        rollout_cost(gym.make_vec("DoSPower-v0", 1_000), agent).gap,
        solved(s).gap(expected_cost(s, agent)),
    )
    assert abs(gap.value - exact.value) < 2 * gap.error < 2e-4


def test_with_no_optimum_it_uses_returns():
    s = QUICK.replace(attack={"kind": "trace", "values": np.resize(ATTACKS["trace"]["values"], 500)})
    cost = rollout_cost(gym.make_vec("DoSPower-v0", 2_000, scenario=s), as_predictor(s, Greedy(s)))
    assert (cost.method, cost.gap, cost.episodes) == ("returns", None, 2_000)
    assert_mean(simulate(s, Greedy(s), steps=30, episodes=4_000).scheduling_cost, cost.value, cost.error)


@pytest.mark.parametrize(
    ("agent", "note"),
    [
        (lambda x: np.zeros(len(x)), "100 of 100 episodes diverged"),
        (lambda x: np.where(x[:, 0] > -3, 1.0, 0.0), "gives up at large errors"),
        (lambda x: ConstantPower(Scenario(), 0.258).power, "heavy tail"),
    ],
)
def test_doubtful_costs_say_so(agent, note):
    with pytest.warns(ModelWarning, match=note):
        assert note in rollout_cost(gym.make_vec("DoSPower-v0", 100, action_mode="power"), agent, 100).note


def test_an_agent_in_its_environment_is_a_row_of_the_benchmark():
    envs = wrappers.vector.TransformObservation(make_vec(500), np.negative)
    report = benchmark(QUICK, {"mine": (envs, lambda x: greedy(-x))})
    assert report["mine"].gap == pytest.approx(report["greedy"].gap, abs=2 * report["mine"].gap_error)
    with pytest.raises(InputError, match="mine: its environment holds another scenario"):
        benchmark("scalar", {"mine": (envs, greedy)})


@pytest.mark.parametrize(
    ("env", "agent", "message"),
    [
        (lambda: QUICK, greedy, "takes a Gymnasium environment"),
        (lambda: gym.make("CartPole-v1"), greedy, "DoSPower-v0"),
        (lambda: gym.make_vec("CartPole-v1", 2, "sync"), greedy, "DoSPower-v0"),
        (make, 0.5, "a function of the observation"),
        (make, lambda x: x, r"actions of shape \(1,\)"),
        (make, lambda x: (0.0, 1.0), "returned 2 values"),
        (
            lambda: gym.make("DoSPowerScaled-v0", scenario=QUICK),
            GREEDY,
            "wrappers that the agent was trained",
        ),
    ],
)
def test_bad_input_is_refused(env, agent, message):
    with pytest.raises(InputError, match=message):
        rollout_cost(env(), agent)


def test_episodes_go_on_while_the_cost_is_still_growing():
    s = Scenario(objective="estimation", A=1.35, W=1, X0=1, lam=5, gamma=0.5, horizon=24)
    steps = np.arange(24)
    exact = 0.5**steps @ np.cumsum(1.35 ** (2 * steps))  # the first 15 steps hold under 85% of it
    cost = rollout_cost(make_vec(5_000, scenario=s, action_mode="power"), lambda observations: 0.0, 5_000)
    assert abs(cost.value - exact) < 1.5 * cost.error < 0.08 * exact
