"""Ordinary slips give the right cost, a note or a refusal, and never a quiet wrong number."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from dos_power_agents import Agent, to_sb3
from dos_power_baselines import Greedy, as_predictor, expected_cost, from_predictor, rollout_cost, worst_case
from dos_power_baselines.wrappers import RecordRegret, VectorRecordRegret
from dos_power_benchmark import benchmark, ladder
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import solved

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
vec = pytest.importorskip("stable_baselines3.common.vec_env")

pytestmark = pytest.mark.filterwarnings("error::dos_power_env.ModelWarning")

QUICK = Scenario.load("scalar", gamma=0.7, lam=0.05)  # 27 steps an episode
GREEDY = as_predictor(QUICK, Greedy(QUICK))
make = partial(gym.make, "DoSPower-v0", scenario=QUICK)
make_vec = partial(gym.make_vec, "DoSPower-v0", scenario=QUICK)
ppo = partial(
    sb3.PPO, "MlpPolicy", n_steps=8, batch_size=8, n_epochs=1, policy_kwargs={"net_arch": [2]}, seed=0
)


def greedy(observations):
    return GREEDY.predict(observations)[0]


def reloaded(model, folder):
    model.save(folder / "model")
    return type(model).load(folder / "model")


def assert_agree(one, other):
    assert abs(one.value - other.value) < 1.5 * (one.error + other.error) < 0.3 * other.value


class StartsAt(gym.vector.VectorWrapper):
    def __init__(self, env, error=(1, 1)):
        super().__init__(env)
        self.error = error

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"error": self.error})


@pytest.mark.parametrize("how", ["wrapper", "set_options", "policy"])
def test_the_cost_is_that_of_the_real_starts(how):
    envs = gym.make_vec("DoSPower-v0", 100, action_mode="power")
    envs = to_sb3(envs) if how == "set_options" else StartsAt(envs)
    if how == "set_options":
        envs.set_options({"error": [1, 1]})
    agent = (
        (lambda e, a, step: 0.3 + 3 * abs(e[:, 0])) if how == "policy" else lambda x: 0.3 + 3 * abs(x[:, 0])
    )
    with pytest.warns(ModelWarning, match="own law"):
        cost = rollout_cost(envs, agent, 200)
    assert (cost.method, cost.value) == ("regret", pytest.approx(8.07, abs=0.03 + 2 * cost.error))
    assert cost.error < 0.5
    least = solved(Scenario()).value(np.ones((100, 2)), np.linspace(0, 1, 100)).mean()
    assert cost.value / (1 + cost.gap.value) == pytest.approx(least, rel=0.02)


def test_a_gap_in_a_report_is_from_the_same_starts():
    envs = StartsAt(make_vec(100), [2.0])
    with pytest.warns(ModelWarning, match="own law"):
        cost = rollout_cost(envs, greedy, 100)
    row = benchmark(QUICK, {"mine": (envs, greedy)}, episodes=100, accuracy="quick")["mine"]
    assert row.gap == pytest.approx(cost.gap.value, abs=0.01)

    def train(scenario, seed):
        envs = gym.make_vec("DoSPower-v0", 100, scenario=scenario, action_mode="power")
        return 0, StartsAt(envs), lambda x: 0.3 + 3 * abs(x[:, 0])

    with pytest.warns(ModelWarning, match="own law"):
        cost = rollout_cost(*train(Scenario(), 0)[1:], 100)
    assert ladder(train, [0], ["paper"], episodes=100).trials[0].final.gap == cost.gap.value


def test_a_row_with_easier_starts_is_not_the_best():
    attack = {"kind": "trace", "values": [0, 1, 0.5, 0, 0, 2]}
    s = Scenario.load("scalar", gamma=0.7, lam=0.05, X0=25, attack=attack)
    pair = StartsAt(make_vec(100, scenario=s), [0.0]), lambda x: 0.0
    report = benchmark(s, {"mine": pair}, episodes=100, accuracy="quick")
    assert report["mine"].cost < report[report.best].cost
    assert report["mine"].difference is None and "own law" in str(report)


class Picky(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        observation, info = self.env.reset(seed=seed)
        while abs(observation[0]) < 0.15:
            observation, info = self.env.reset()
        return observation, info


class Reseeds(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=1)


class Kicks(gym.vector.VectorWrapper):
    def step(self, actions):
        outcome = self.env.step(actions)
        self.unwrapped.current_state()[0].error[:] += 0.3
        return outcome


@pytest.mark.parametrize(
    ("env", "note", "method"),
    [
        (lambda: Picky(make()), "own law", "regret"),
        (lambda: Reseeds(make()), "same random numbers", None),
        (lambda: Kicks(make_vec(500)), "returns of the same episodes contradict", "returns"),
    ],
)
def test_wrappers_that_change_the_episodes_are_found_out(env, note, method):
    with pytest.warns(ModelWarning, match=note):
        cost = rollout_cost(env(), greedy, 30)
    assert method in (None, cost.method)


def test_every_call_refuses_a_model_of_another_action_mode(tmp_path):
    model = reloaded(ppo(make(action_mode="power")), tmp_path)

    def train(scenario, seed):
        return 0, gym.make_vec("DoSPower-v0", 50, scenario=scenario), model

    for call in (
        partial(rollout_cost, make_vec(50), model),
        partial(expected_cost, QUICK, model),
        partial(worst_case, QUICK, model),
        partial(benchmark, QUICK, {"mine": model}),
        partial(ladder, train, [0], ["paper"]),
    ):
        with pytest.raises(InputError, match="action_mode of its training"):
            call()


@pytest.mark.parametrize(
    "normalised",
    [
        lambda s: vec.VecNormalize(to_sb3(make_vec(50, scenario=s))),
        lambda s: wrappers.vector.NormalizeObservation(make_vec(50, scenario=s)),
        lambda s: wrappers.NormalizeReward(wrappers.NormalizeObservation(make(scenario=s))),
    ],
)
def test_empty_statistics_are_refused(normalised):
    with pytest.raises(InputError, match="statistics are empty"):
        rollout_cost(normalised(QUICK), np.tanh)
    with pytest.raises(InputError, match="statistics are empty"):
        ladder(lambda scenario, seed: (0, normalised(scenario), np.tanh), [0], ["paper"])


def test_statistics_must_be_those_of_the_training(tmp_path):
    model = reloaded(ppo(vec.VecNormalize(to_sb3(make_vec(20)))).learn(160), tmp_path)
    model.policy.action_net.bias.data[:] = 0.5
    barely_used = vec.VecNormalize(to_sb3(make_vec(30)))
    barely_used.reset()
    with pytest.warns(ModelWarning, match="statistics hold 30 observations"):
        rollout_cost(barely_used, model, 30)
    for raw in (ppo(make()).learn(8), GREEDY):
        with pytest.raises(InputError, match="the agent's did not"):
            rollout_cost(barely_used, raw)


@pytest.mark.parametrize("seed", range(3))
def test_a_loaded_sac_needs_its_normalisation(seed, tmp_path):
    env = vec.VecNormalize(vec.DummyVecEnv([make] * 2))
    sac = sb3.SAC(
        "MlpPolicy", env, learning_starts=10**6, buffer_size=10, policy_kwargs={"net_arch": [2]}, seed=seed
    )
    with pytest.raises(InputError, match="trained behind VecNormalize"):
        rollout_cost(make_vec(50), reloaded(sac.learn(250), tmp_path))


def test_a_loaded_ppo_whose_rewards_alone_were_normalised_is_scored(tmp_path):
    model = reloaded(ppo(vec.VecNormalize(to_sb3(make_vec(8)), norm_obs=False)).learn(64), tmp_path)
    model.policy.action_net.bias.data[:] = 0.3
    assert_agree(rollout_cost(make_vec(200), model, 200), expected_cost(QUICK, model))


def q_values(observations):
    size = 8 * abs(observations[..., :1])
    return -abs(size - np.arange(4)) - [1, 0, 0, 0]


@pytest.mark.parametrize(
    "agent",
    [
        lambda x: np.argmax(q_values(x)),
        lambda x: q_values(x[0]).argmax(),
        lambda x: 1 + (abs(x[:, 0]) > abs(x[:, 0]).mean()),
    ],
)
def test_an_agent_must_act_lane_by_lane(agent):
    with pytest.raises(InputError, match="depends on the other rows"):
        rollout_cost(make_vec(50, power_levels=[0, 0.25, 1, 3]), agent, 50)


def test_constant_agents_and_weights_of_each_lane_are_accepted():
    envs = make_vec(50, action_mode="power")
    assert rollout_cost(envs, lambda x: 1.0, 50).mean_power == pytest.approx(1)
    weights = np.linspace(1, 2, 50)
    assert rollout_cost(envs, lambda x: weights + 0 * x[:, 0], 50).mean_power == pytest.approx(1.5)
    rng = np.random.default_rng(0)
    with pytest.warns(ModelWarning, match="all lanes one action"):
        rollout_cost(envs, lambda x: rng.uniform(1, 2), 50)


@pytest.mark.skipif(not hasattr(wrappers, "RepeatAction"), reason="needs Gymnasium 1.4")
def test_a_policy_acts_through_the_wrappers():
    class Holds:
        def __call__(self, e, a, step):
            self.power = self.power if step % 3 else Greedy(QUICK)(e, a)
            return self.power

        power = 0

    envs = make_vec(50, "sync", wrappers=[partial(wrappers.RepeatAction, num_repeats=3)])
    cost = rollout_cost(envs, Greedy(QUICK), 200)
    assert_agree(cost, rollout_cost(make(), Holds(), 4_000))
    assert cost.value > expected_cost(QUICK, Greedy(QUICK)).value + 2 * cost.error


def test_a_policy_behind_other_wrappers():
    exact, bounds = expected_cost(QUICK, Greedy(QUICK)), np.float32([0, 10])
    assert_agree(rollout_cost(wrappers.vector.RescaleAction(make_vec(99), *bounds), Greedy(QUICK), 99), exact)
    with pytest.warns(ModelWarning, match="reads the true state"):
        assert_agree(rollout_cost(wrappers.DelayObservation(make(), 1), Greedy(QUICK), 30), exact)
    with pytest.raises(InputError, match="cannot tell which action"):
        rollout_cost(wrappers.DiscretizeAction(make(), 3), Greedy(QUICK))


class Masked(gym.Wrapper):
    def action_masks(self):
        return np.array([False, False, True, False])


class TakesMasks:
    def predict(self, observations, action_masks=None):
        return 3 + 0 * observations[..., 0] if action_masks is None else action_masks.argmax(axis=-1)


def test_masks_are_passed_or_missed():
    levels = partial(make, power_levels=[0, 0.25, 1, 3])
    for env in (Masked(levels()), vec.DummyVecEnv([lambda: Masked(levels())] * 3)):
        assert rollout_cost(env, TakesMasks(), 30).mean_power == pytest.approx(1)
    with pytest.warns(ModelWarning, match="scored without them"):
        from_predictor(QUICK.replace(power_levels=[0, 0.25, 1, 3]), TakesMasks())


class SplitsItsKey:
    """As an agent in JAX does: each call replaces the key."""

    def __init__(self, name):
        self.name, vars(self)[name] = name, 1

    def __call__(self, observation):
        vars(self)[self.name] = key = (1_103_515_245 * vars(self)[self.name] + 12_345) % 2**31
        return 1 + 2 * key / 2**31


def test_a_random_agent_does_not_replay_its_noise():
    env = make(action_mode="power")  # one sequence, replayed, misses this mean power by 0.1 or more
    assert rollout_cost(env, SplitsItsKey("key"), 100).mean_power == pytest.approx(2, abs=0.07)
    with pytest.warns(ModelWarning, match="seem to hold a random key"):
        assert rollout_cost(env, SplitsItsKey("x"), 100).mean_power == pytest.approx(2, abs=0.07)


@pytest.mark.parametrize("hidden", [False, True])
def test_an_observation_outside_its_space_is_flagged(hidden):
    env = wrappers.TimeAwareObservation(make(action_mode="power", max_episode_steps=10))
    if hidden:
        env = wrappers.TransformObservation(env, np.tanh, gym.spaces.Box(-1, 1, (3,), np.float64))
    with pytest.warns(ModelWarning, match=r"clock .* ran to 27, outside its space \[0, 10\]"):
        rollout_cost(env, lambda x: 1.0, 30)
    with pytest.warns(ModelWarning, match=r"entry 1 .* outside its space \[0, 1\]"):
        rollout_cost(wrappers.TransformObservation(make(), lambda x: 3 * x, None), lambda x: 0.5, 30)


def test_an_agent_of_another_scenario_is_flagged_and_clipping_is_no_misfit():
    with pytest.warns(ModelWarning, match="another scenario"):
        rollout_cost(gym.make_vec("DoSPower-v0", 50, lam=0.5), Agent.load("ppo"), 50)
    clipped = rollout_cost(wrappers.vector.ClipAction(make_vec(99)), GREEDY, 99)
    assert clipped.value == rollout_cost(make_vec(99), GREEDY, 99).value


def test_a_step_that_only_resets_has_no_regret():
    env = RecordRegret(wrappers.Autoreset(make(max_episode_steps=2)))
    optimum, (observation, _) = as_predictor(QUICK, solved(QUICK)), env.reset(seed=0)
    for _ in range(9):
        observation, *_, info = env.step(optimum.predict(observation)[0])
        assert info["regret"] == pytest.approx(0, abs=1e-8)
    assert env.step([-1.0])[4]["regret"] > 0


def test_each_environment_has_its_own_metadata():
    one, other = make().unwrapped, make().unwrapped
    one.metadata["autoreset_mode"] = gym.vector.AutoresetMode.SAME_STEP  # as Gymnasium 1.3 does
    assert "autoreset_mode" not in other.metadata | type(one).metadata


def test_an_environment_of_tensors():
    pytest.importorskip("array_api_compat")
    envs = VectorRecordRegret(wrappers.vector.NumpyToTorch(make_vec(99)))
    assert rollout_cost(envs, lambda x: greedy(x.numpy()), 99) == rollout_cost(make_vec(99), greedy, 99)
    envs.reset(seed=0)
    assert (envs.step(torch.ones(99, 1))[4]["regret"] > torch.zeros(99)).all()


class Squashed(torch.nn.Module):
    def forward(self, x):
        law = torch.distributions.Normal(torch.ones(len(x), 1), 1.0)
        return torch.distributions.TransformedDistribution(law, torch.distributions.TanhTransform())


class CleanRLAgent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.actor_mean = torch.nn.Linear(2, 1)
        self.actor_mean.weight.data[:], self.actor_mean.bias.data[:] = 0, 1


def test_a_squashed_distribution_plays_its_squashed_mode():
    cost = rollout_cost(make_vec(50, action_mode="power"), Squashed(), 50)
    assert cost.mean_power == pytest.approx(np.tanh(1))


def test_the_error_shows_a_function_that_works():
    envs, agent = make_vec(50, action_mode="power"), CleanRLAgent()
    with pytest.raises(InputError, match="such as lambda x: ") as refusal:
        rollout_cost(envs, agent)
    function = eval(str(refusal.value).partition("such as ")[2], {"agent": agent, "torch": torch})
    assert rollout_cost(envs, function, 50).mean_power == pytest.approx(1)
    with pytest.raises(InputError, match=r"truth value.*for row in x"):
        rollout_cost(envs, lambda x: 1.0 if x[0] > 0 else 2.0)


def test_a_models_predict_stands_for_the_model():
    model, quick = ppo(make()), {"accuracy": "quick"}
    cost = expected_cost(QUICK, model, **quick)
    for policy in (model.predict, from_predictor(QUICK, model.predict)):
        assert expected_cost(QUICK, policy, **quick) == cost
    with pytest.raises(InputError, match="action_mode"):
        rollout_cost(make_vec(30, action_mode="power"), partial(model.predict, deterministic=True), 30)


def test_a_policy_with_defaults_is_no_function_of_the_observation():
    def policy(e, a=None, step=0):
        return 0.3 + np.linalg.norm(e, axis=1)

    assert_agree(rollout_cost(make_vec(100), policy, 200), expected_cost(QUICK, policy, accuracy="quick"))


class Timetable:
    def __init__(self, amplitude):
        self.amplitude, self.step, self.rng = amplitude, 0, np.random.default_rng(0)

    def reset(self):
        self.step = 0

    def __call__(self, observations):
        self.step += 1
        return np.full(np.shape(observations)[:-1], self.amplitude(self))


@pytest.mark.parametrize("env", [make, partial(make_vec, 15)])
@pytest.mark.parametrize("amplitude", [lambda x: 0.5 * (x.step > 3), lambda x: 0.1 * (x.step % 4)])
def test_a_memory_that_is_never_reset_is_flagged(env, amplitude):
    agent = Timetable(amplitude)
    with pytest.warns(ModelWarning, match="carry a memory"):
        rollout_cost(env(), lambda x: agent(x), 30)
    agent.step = 2
    assert "memory" not in rollout_cost(env(), agent, 30).note
    assert agent.step == 2


def test_the_generators_that_a_function_uses_are_restored():
    agent, rng = Timetable(lambda x: 0.1 * x.rng.random()), np.random.default_rng(0)
    for function in (agent.__call__, lambda x: agent(x), lambda x: 0.5 * (rng.random() < 0.1)):
        rollout_cost(make(), function, 30)
    assert agent.rng.random() == rng.random() == np.random.default_rng(0).random()


@pytest.mark.parametrize(
    ("fields", "agent"),
    [
        ({}, lambda x: 0.3 + 3 * abs(x[:, 0])),
        ({"action_mode": "power"}, greedy),
        ({"power_levels": [0, 2, 5], "p_max": 5}, lambda x: np.where(abs(x[:, 0]) > 0.1, 5, 2)),
    ],
)
def test_a_function_of_another_action_mode_is_flagged(fields, agent):
    with pytest.warns(ModelWarning, match="not written for action_mode"):
        rollout_cost(make_vec(50, **fields), agent, 50)


@pytest.mark.parametrize("slip", ["stale", "clip_obs"])
def test_a_normalisation_that_differs_from_the_models_own_is_flagged(slip):
    model = ppo(vec.VecNormalize(to_sb3(make_vec(4)))).learn(64)
    env = vec.VecNormalize(to_sb3(make_vec(50)), clip_obs=1 if slip == "clip_obs" else 10)
    vec.sync_envs_normalization(model.get_env(), env)
    if slip == "stale":
        model.learn(32, reset_num_timesteps=False)
    with pytest.warns(ModelWarning, match="agent's own VecNormalize"):
        rollout_cost(env, model, 50)


def test_one_step_shows_whether_an_agent_acts_lane_by_lane():
    with pytest.raises(InputError, match="each row on its own"):
        rollout_cost(make_vec(50, scenario=Scenario.load("scalar", horizon=1)), lambda x: x[0, 0], 50)


def test_a_policy_is_not_taken_for_a_function_of_the_observation():
    with pytest.raises(InputError, match="as_predictor"):
        from_predictor(QUICK, Greedy(QUICK))


@pytest.mark.parametrize("normalised", [False, True])
def test_stacked_frames_are_not_taken_for_stray_observations(normalised):
    env = vec.VecFrameStack(to_sb3(make_vec(50)), 2)
    if normalised:
        env = vec.VecNormalize(env)
        env.obs_rms.count = 1e9
    assert "outside" not in rollout_cost(env, lambda x: 0.5, 50).note
