"""Scoring users' schedulers of a network: exactly, in their own environment, and from the command line."""

import csv
import math
import pickle
import warnings
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import Agent, train
from dos_power_baselines import (
    Greedy,
    IndexPolicy,
    LargestErrorFirst,
    OldestFirst,
    PeriodicSchedule,
    ValueIteration,
    expected_cost,
    rollout_cost,
)
from dos_power_baselines.wrappers import RecordRegret, VectorRecordRegret
from dos_power_benchmark import benchmark, load_results
from dos_power_env import InputError, ModelWarning, Network, Scenario
from helpers import FIXTURES, TINY_PPO, assert_mean
from networks import MIXED, reference_network, scalar_loop

ID, QUICK = "DoSPowerNetwork-v0", {"accuracy": "quick"}
# It has no exact optimum, and a discount that keeps the episodes short.
SEVEN = Network([scalar_loop(0.8, 0.1) | {"count": 4}, scalar_loop(1.5, 0.02) | {"count": 3}], 4, gamma=0.6)
TWO = Network([scalar_loop(0.8, 0.1), scalar_loop(1.5, 0.02)], 1, gamma=0.6)
SCHEDULE = [[0, 1, 4, 5], [2, 4, 5, 6], [3, 4, 6]]
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*heavy tail")


def assert_agrees(cost, exact):
    assert cost.value == pytest.approx(exact.value, abs=2 * (cost.error + exact.error))
    assert cost.error < 0.1 * exact.value


def by_schedule(e, a, step):
    return np.isin(np.arange(7), SCHEDULE[step % 3]) * 1.0


def largest_first(observations):
    return np.abs(observations[..., ::2])


def test_regrets_give_the_exact_cost_of_a_schedule_and_its_gap():
    index, exact = IndexPolicy(SEVEN, **QUICK), expected_cost(SEVEN, PeriodicSchedule(SEVEN, SCHEDULE))
    cost = expected_cost(SEVEN, by_schedule, optimum=index, **QUICK)
    assert_agrees(cost, exact)
    assert (cost.method, cost.reference) == ("regret", "index policy")
    assert cost.value == pytest.approx(index.cost.value * (1 + cost.gap.value))
    assert "to the index policy, which is within" in str(cost)
    assert (cost.mean_power, cost.drop_rate) == pytest.approx((exact.mean_power, exact.drop_rate), rel=1e-3)


@pytest.mark.parametrize("network", [SEVEN, TWO], ids=["bracketed", "exact"])
def test_rollouts_behind_wrappers_give_the_cost_of_the_same_rule(network):
    envs = gym.wrappers.vector.TransformObservation(gym.make_vec(ID, 500, scenario=network), lambda x: 3 * x)
    envs = gym.wrappers.vector.NormalizeReward(envs)
    before, _ = envs.reset(seed=3)
    cost = rollout_cost(envs, largest_first, **QUICK)
    assert_agrees(cost, expected_cost(network, LargestErrorFirst(network), **QUICK))
    assert (cost.method, cost.reference) == ("regret", "index policy" if network is SEVEN else "optimum")
    np.testing.assert_allclose(
        3 * envs.unwrapped.interface.observe(envs.unwrapped.current_state()[0]), before
    )


@slow
@pytest.mark.parametrize("action_mode", ["priority", "discrete"])
def test_the_optimum_can_be_expressed_in_actions(action_mode):
    network = TWO.replace(lam=1, power_levels=[0, 0.5, 1])
    envs = gym.make_vec(ID, 100, scenario=network, action_mode=action_mode)
    gap = rollout_cost(envs, ValueIteration(network, **QUICK), 100, **QUICK).gap
    assert abs(gap.value) < 1e-9


@pytest.mark.parametrize(
    "mode", ["single", pytest.param("sync", marks=slow), pytest.param("async", marks=slow)]
)
def test_single_environments_are_scored_too(mode):
    env = gym.make(ID, scenario=TWO) if mode == "single" else gym.make_vec(ID, 2, mode, scenario=TWO)
    cost = rollout_cost(env, largest_first, 30, **QUICK)
    env.close()
    assert_agrees(cost, expected_cost(TWO, LargestErrorFirst(TWO), **QUICK))


@slow
def test_picked_starts_are_scored_by_their_returns():
    class Far(gym.vector.VectorWrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"error": [30, 0]})

    with pytest.warns(ModelWarning, match="did not start from"):
        cost = rollout_cost(Far(gym.make_vec(ID, 200, scenario=TWO)), largest_first, 200, **QUICK)
    assert cost.method == "returns" and cost.value > 0.1 * 30**2


@slow
@pytest.mark.parametrize("network", [SEVEN, TWO, TWO.replace(observe="age", loops=TWO.loops * 4, channels=5)])
def test_the_answer_key_in_info_sums_to_the_cost(network):
    envs, loops = VectorRecordRegret(gym.make_vec(ID, 4_000, scenario=network)), len(network.loops)
    _, info = envs.reset(seed=0)
    total, schedule = info["optimal_value"], [list(range(loops))[k::2][: network.channels] for k in (0, 1)]
    for step in range(25):
        regret = envs.step(np.tile(np.isin(range(loops), schedule[step % 2]), (4_000, 1)))[4]["regret"]
        total = total + 0.6**step * regret
        assert regret.min() >= 0
    assert_mean(total, expected_cost(network, PeriodicSchedule(network, schedule)).value)
    single = RecordRegret(gym.make(ID, scenario=network))
    assert single.reset(seed=0)[1]["optimal_value"] > 0 <= single.step(np.zeros(loops))[4]["regret"]


def without(loop, above=-np.inf):
    """Largest error first, except that it never serves this loop at errors above a limit."""

    def priorities(errors):
        return np.where((np.arange(errors.shape[1]) == loop) & (errors > above), -1, np.abs(errors))

    return priorities


@pytest.mark.parametrize(
    ("rule", "starved"), [(without(5), 5), (without(6, above=50), 6), (without(1), None)]
)
def test_a_starved_loop_is_named(rule, starved):
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        cost = expected_cost(SEVEN, lambda e, a, step: 1.0 * SEVEN.model.served(rule(e[..., 0]).T).T, **QUICK)
        played = rollout_cost(gym.make_vec(ID, 100, scenario=SEVEN), lambda x: rule(x[:, ::2]), 100, **QUICK)
    assert math.isinf(cost.value) == (starved is not None)
    assert math.isinf(played.value) == (starved == 5)  # plain episodes never reach an error of 50
    for note in (cost.note, played.note):
        assert f"loop {starved}" in note if starved else "loop" not in note


def test_a_loop_that_waits_for_a_lossy_one_has_an_infinite_cost():
    """Oldest first stays with loop 0, whose streaks fade by 0.7 a step, while loop 1 grows by 0.9 × 1.4²."""
    network = Network([scalar_loop(1.0, 0.7), scalar_loop(1.4, 0.05)], 1)
    with pytest.warns(ModelWarning, match="starves loop 1 while it tries again and again for loop 0"):
        assert math.isinf(expected_cost(network, OldestFirst(network), **QUICK).value)


@slow
@pytest.mark.parametrize("observe", ["error", "age"])
def test_a_random_walk_starves_only_if_it_is_never_served(observe):
    network = Network([scalar_loop(1.0, 0), scalar_loop(0.5, 0)], 1, gamma=1, observe=observe)
    with pytest.warns(ModelWarning, match="starves loop 0"):
        assert math.isinf(expected_cost(network, lambda e, a, step: [0, 1], **QUICK).value)
    with pytest.warns(ModelWarning, match="starves loop 0"):
        envs = gym.make_vec(ID, 30, scenario=network)
        assert math.isinf(rollout_cost(envs, lambda x: np.tile([0, 1], (30, 1)), 30, **QUICK).value)
    rarely = PeriodicSchedule(network, [0] + [1] * 199)
    cost = expected_cost(network, lambda e, a, step: rarely(e, a, step), episodes=200, **QUICK)
    assert_agrees(cost, expected_cost(network, rarely))


class Counter:
    calls = 0

    def __call__(self, e, a, step):
        self.calls += 1
        return np.eye(2)[self.calls % 3 % 2]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda e, a, step: np.abs(e[..., 0]) + 1, "sends for 2 loops"),
        (lambda e, a, step: np.abs(e[..., 0]) > 1e9, "got booleans"),
        (lambda e, a, step: np.abs(e[..., 0]).argmax(axis=1), "got shape"),
        (lambda e, a, step: np.eye(2)[np.abs(e[0]).argmax()], "each row on its own"),
        (lambda e, a, step: np.nan * a, "NaN"),
        (lambda observation: observation, "rollout_cost"),
        (Counter(), "from call to call"),
        (Greedy(Scenario()), "errors of shape"),
        (Agent.load("ppo"), "trained for a single loop"),
        (Greedy(SEVEN), "shape"),
        (Greedy, "a policy must be"),
    ],
)
def test_slips_in_a_policy_are_refused(policy, message):
    with pytest.raises(InputError, match=message):
        expected_cost(TWO, policy, **QUICK)


def test_an_agent_of_the_scaled_id_is_refused_in_the_plain_one():
    scaled = gym.make("DoSPowerNetworkScaled-v0", scenario=TWO)
    agent = SimpleNamespace(observation_space=scaled.observation_space, predict=lambda x: x[:, ::9] + 1)
    with pytest.raises(InputError, match="takes observations in"):
        rollout_cost(gym.make_vec(ID, 30, scenario=TWO), agent, **QUICK)
    assert_agrees(expected_cost(TWO, agent, **QUICK), expected_cost(TWO, LargestErrorFirst(TWO), **QUICK))


def test_errors_are_hidden_from_a_policy_of_the_ages():
    ages = TWO.replace(observe="age")
    for policy in (lambda e, a, step: e[..., 0], Greedy(TWO)):
        with pytest.raises(InputError, match='observe="age"'):
            expected_cost(ages, policy, **QUICK)
    with pytest.raises(InputError, match="same network"):
        expected_cost(ages, Greedy(ages), optimum=IndexPolicy(TWO, **QUICK))


@slow
def test_the_command_writes_a_table_and_files_that_open_again(cli):
    SEVEN.save("floor.toml")
    printed = cli("benchmark", "floor.toml", "--accuracy", "quick", "--out", "results").out
    (report,) = load_results("results")
    assert str(report) == printed.rstrip("\n") and Network.load("results/results.json") == SEVEN
    assert "7 loops of 2 kinds, 4 channels" in printed and "The bracket is wide" in " ".join(printed.split())
    low, high = report.bracket
    assert low < report["index"].cost < high and report["index"].gap == 0
    oldest = report["oldest-first"]
    assert oldest.gap_error > oldest.paired_error + high / low - 1
    with Path("results/results.csv").open(encoding="utf-8") as file:
        assert [row["policy"] for row in csv.DictReader(file)] == [row.policy for row in report.rows]
    assert Path("results/gaps.png").stat().st_size > 1_000


@slow
def test_a_benchmark_takes_policies_and_agents_and_has_the_exact_optimum():
    mine = {
        "greedy": lambda e, a, step: [1, 0],
        "agent": (gym.make_vec(ID, 500, scenario=TWO), largest_first),
    }
    report = benchmark(TWO, mine, **QUICK)
    assert report["value-iteration"].gap == 0 and report.lower_bound["method"] == "grid"
    assert math.isinf(report["greedy"].gap) and "starves loop 1" in report["greedy"].note
    assert 0 <= report["greedy (built-in)"].gap < 0.1
    rule, agent = report["largest-error-first"], report["agent"]
    assert agent.gap == pytest.approx(rule.gap, abs=2 * (agent.gap_error + rule.gap_error))


def test_check_says_whether_the_channels_can_keep_every_cost_finite(cli):
    def said(*arguments, code=0):
        return " ".join(cli("check", *arguments, code=code).out.split())

    assert "with 2, every cost can be kept finite" in said(MIXED)
    reference_network(5, 1, gamma=1).save("floor.toml")
    assert "infinite even at p_max: the scheduler starves loops 2, 3" in said("floor.toml")
    weak = said("floor.toml", "--set", "channel.drop=[1,0.65]", "--set", "channels=5", code=1)
    assert "no number of channels keeps the cost finite, since p_max is not enough in loop 3" in weak


@pytest.mark.parametrize(
    "arguments",
    [["benchmark", "--worst-case"], ["train", "--algo=sac"]],
)
def test_what_needs_a_single_loop_says_so(cli, arguments):
    assert "network" in cli(*arguments, "small-network", code=2).err


def test_a_stored_agent_keeps_its_actions():
    agent = Agent.load(FIXTURES / "agent-v3-network")
    assert agent.trained_on(Network.load("small-network"))
    action, _ = agent.predict(np.array([1, 2, -2, 2, 4, 2]))
    # The priorities are halved to fit the space, which keeps their order and their signs.
    np.testing.assert_allclose(
        action * [2, 1, 2, 1, 2, 1], [-0.8646, 0.1383, 0.1801, -0.0744, 1.062, -0.2902], atol=2e-4
    )


@slow
def test_a_trained_agent_is_saved_scored_and_far_better_than_at_first(tmp_path, cli):
    pytest.importorskip("stable_baselines3")
    run = train("small-network", out=tmp_path / "run", recipe={"steps": 393_216, "checkpoints": 2}, **QUICK)
    assert run.gap.value < 0.08  # greedy's is 0.14
    envs, agent = gym.make_vec(ID, 500, scenario=tmp_path / "run"), Agent.load(tmp_path / "run")
    assert_agrees(rollout_cost(envs, pickle.loads(pickle.dumps(agent)), **QUICK), run.cost)
    with pytest.raises(InputError, match="trained for a network"):
        expected_cost(Scenario(), agent)


@slow
def test_a_sweep_over_seeds_gives_gaps_to_the_index_policy(cli):
    pytest.importorskip("stable_baselines3")
    SEVEN.replace(lam=0.1, loops=[scalar_loop(0.8, 0.1, gamma=0.6)] * 7).save("floor.toml")
    tiny = [f"--hyper={name}={value}" for name, value in TINY_PPO.items()]
    printed = cli("train", "floor.toml", "--seeds=2", "--jobs=1", "--accuracy=quick", *tiny).out
    assert "to the index policy, which is within" in printed and "runs/ppo-lam0.1-seed1" in printed
    assert cli("train", "floor.toml", "--seeds=2", "--jobs=1", "--accuracy=quick", *tiny).out == printed
