"""Behind any stack of wrappers, `rollout_cost` agrees with a plain loop, and leaves no trace."""

import random
import warnings
from functools import partial, reduce

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from dos_power_baselines import rollout_cost
from dos_power_env import ModelWarning, Scenario

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
vec = pytest.importorskip("stable_baselines3.common.vec_env")
Monitor = pytest.importorskip("stable_baselines3.common.monitor").Monitor

STEPS = 6
SHORT = Scenario.load("scalar", horizon=STEPS, lam=0.5)


class Meter(gym.Wrapper):
    """Innermost. It keeps the true discounted cost of each episode that ends."""

    def __init__(self, env):
        super().__init__(env)
        self.costs, self.sum, self.weight = [], 0.0, 1.0

    def reset(self, **arguments):
        self.sum, self.weight = 0.0, 1.0
        return self.env.reset(**arguments)

    def step(self, action):
        outcome = self.env.step(action)
        self.sum, self.weight = self.sum - self.weight * outcome[1], self.weight * SHORT.gamma
        self.costs += [self.sum] if outcome[2] else []
        return outcome


class StartsFar(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"error": [0.8]})


def normalised(wrapper, env):
    """With statistics that are so settled that the plain loop does not move them."""
    env = wrapper(env)
    env.obs_rms.mean[:], env.obs_rms.var[:], env.obs_rms.count = 0.05, 0.3, 1e9
    return env


def halved(env):
    return wrappers.TransformAction(env, lambda action: action / 2, None)


OF_A_LANE = [
    StartsFar,
    halved,
    Monitor,
    wrappers.FlattenObservation,
    wrappers.NormalizeReward,
    partial(wrappers.RecordEpisodeStatistics, stats_key="inner"),
    partial(wrappers.TimeLimit, max_episode_steps=STEPS),
    partial(wrappers.DelayObservation, delay=1),
    partial(wrappers.FrameStackObservation, stack_size=2),
    partial(wrappers.StickyAction, repeat_action_probability=0.5),
    partial(wrappers.RescaleAction, min_action=np.float32(0), max_action=np.float32(6)),
    partial(normalised, wrappers.NormalizeObservation),
    *([partial(wrappers.RepeatAction, num_repeats=4)] if hasattr(wrappers, "RepeatAction") else []),
]
OF_A_VECTOR = [
    partial(wrappers.vector.RecordEpisodeStatistics, stats_key="outer"),
    wrappers.vector.NormalizeReward,
    wrappers.vector.FlattenObservation,
    partial(normalised, wrappers.vector.NormalizeObservation),
]
OF_A_VEC_ENV = [vec.VecMonitor, vec.VecCheckNan, partial(normalised, vec.VecNormalize)]
KINDS = {
    "single": (lambda make: make(), []),
    "sync": (lambda make: gym.vector.SyncVectorEnv([make] * 3), OF_A_VECTOR),
    "async": (lambda make: gym.vector.AsyncVectorEnv([make] * 2, context="fork"), OF_A_VECTOR),
    "dummy": (
        lambda make: vec.DummyVecEnv([make] * 3),
        [*OF_A_VEC_ENV, partial(vec.VecFrameStack, n_stack=2)],
    ),
    "subprocess": (lambda make: vec.SubprocVecEnv([make] * 2, "fork"), OF_A_VEC_ENV),
}


def random_stack(kind, seed):
    rng, (gather, outer) = random.Random(f"{kind} {seed}"), KINDS[kind]
    inner = rng.sample(OF_A_LANE, 5)

    def make():
        env = Meter(gym.make("DoSPowerFinite-v0", scenario=SHORT, action_mode="power"))
        return reduce(lambda env, wrap: wrap(env), inner, env)

    return reduce(lambda env, wrap: wrap(env), rng.sample(outer, min(2, len(outer))), gather(make))


class Loop:
    """A user's own loop, with a rule that reads the first number of its observation."""

    def __init__(self, env):
        self.env, self.is_single = env, isinstance(env, gym.Env)
        if isinstance(env, vec.VecEnv):
            env.seed(1)
        self.seen = env.reset() if isinstance(env, vec.VecEnv) else env.reset(seed=1)[0]

    def rule(self, x):
        first = np.ravel(x)[:1] if self.is_single else np.reshape(x, (len(x), -1))[:, :1]
        return (2 + np.tanh(abs(first))).astype(np.float32)

    def run(self, steps):
        """Every observation and reward."""
        history = []
        for _ in range(steps):
            self.seen, reward, *ends, _ = self.env.step(self.rule(self.seen))
            if self.is_single and any(ends):
                self.seen, _ = self.env.reset()
            history.append(np.append(self.seen, reward))
        return np.array(history)

    def costs(self):
        if self.is_single:
            return self.env.get_wrapper_attr("costs")
        return np.concatenate(self.env.unwrapped.get_attr("costs"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_stack_costs_what_a_plain_loop_finds_and_goes_on_unchanged(kind, seed):
    scored, plain = Loop(random_stack(kind, seed)), Loop(random_stack(kind, seed))
    np.testing.assert_array_equal(scored.run(1), plain.run(1))
    cost = rollout_cost(scored.env, scored.rule, 60)
    np.testing.assert_array_equal(scored.run(20), plain.run(20))
    plain.run(400 if plain.is_single else 200)
    costs = plain.costs()
    error = 3 * np.std(costs) / np.sqrt(len(costs)) + 1.5 * cost.error
    assert cost.method == "regret"
    assert abs(cost.value - np.mean(costs)) < error < 0.2 * cost.value
    scored.env.close(), plain.env.close()


def training_env(log, counted=True):
    """Its limit is so short that training ends episodes, and the scoring would end many more."""

    def make(lane):
        env = gym.make("DoSPower-v0", scenario="scalar", gamma=0.8, max_episode_steps=5)
        env = wrappers.RecordEpisodeStatistics(env, stats_key="own") if counted else env
        env = wrappers.NormalizeReward(env)
        return Monitor(env, f"{log}-{lane}", allow_early_resets=False)

    return [partial(make, lane) for lane in range(2)]


@pytest.mark.parametrize(
    "where", ["its own", "training", pytest.param("subprocesses", marks=pytest.mark.slow)]
)
def test_training_goes_on_as_if_it_had_not_been_scored(where, tmp_path):
    def train(name, is_scored):
        gather = (
            partial(vec.SubprocVecEnv, start_method="fork") if where == "subprocesses" else vec.DummyVecEnv
        )
        env = vec.VecNormalize(gather(training_env(tmp_path / name, where != "subprocesses")))
        options = {"n_steps": 8, "batch_size": 16, "n_epochs": 1, "policy_kwargs": {"net_arch": [4]}}
        model = sb3.PPO("MlpPolicy", env, seed=0, **options).learn(32)
        if is_scored:
            stage = env
            if where == "its own":
                stage = vec.VecNormalize(vec.DummyVecEnv(training_env(tmp_path / "other")))
                vec.sync_envs_normalization(env, stage)
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                cost = rollout_cost(
                    stage, lambda x: model.predict(x)[0], 30
                )  # it draws from torch's generator
            assert cost.episodes == 30
        model.learn(32, reset_num_timesteps=False)
        queues = [
            list(x) for x in env.get_attr("episode_returns" if where == "subprocesses" else "return_queue")
        ]
        env.close()
        rows = [line.split(",")[:2] for line in (tmp_path / f"{name}-0.monitor.csv").read_text().split()[-7:]]
        return model.policy.parameters_to_vector(), vars(env.obs_rms), vars(env.ret_rms), queues, rows

    np.testing.assert_equal(train("scored", True), train("plain", False))
    assert len((tmp_path / "scored-0.monitor.csv").read_text().splitlines()) == 2 + 32 // 5


def test_wrappers_that_cannot_be_reached_in_a_subprocess_are_named():
    def make():
        return wrappers.TimeLimit(gym.make("DoSPower-v0", scenario=SHORT), 50)

    envs = gym.vector.AsyncVectorEnv([make], context="fork")
    with pytest.warns(ModelWarning, match="cannot be reached"):
        rollout_cost(envs, lambda x: 0.5, 30)
    envs.close()


class Counts(gym.Wrapper):
    def __init__(self, env, log):
        super().__init__(env)
        self.log, self.steps, self.rng = log, 0, np.random.default_rng(0)

    def step(self, action):
        self.steps += 1
        self.log.append(self.rng.random())
        return self.env.step(action)


def test_a_users_wrapper_and_the_generators_are_restored_even_after_an_error():
    def fails(observation):
        random.random(), np.random.random(), torch.rand(1)  # noqa: NPY002
        return 1 / (10 - len(log))

    def next_draws():
        return random.random(), np.random.random(), torch.rand(1).item()  # noqa: NPY002

    def seed_all():
        random.seed(0), np.random.seed(0), torch.manual_seed(0)  # noqa: NPY002

    env = Counts(gym.make("DoSPower-v0", scenario="scalar"), log := [])
    seed_all()
    with pytest.raises(ZeroDivisionError):
        rollout_cost(env, fails)
    after = next_draws()
    seed_all()
    assert (after, log, env.steps) == (next_draws(), [], 0)
    assert env.rng.random() == np.random.default_rng(0).random()
    assert env.get_wrapper_attr("_max_episode_steps") == 100
