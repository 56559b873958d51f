"""What must hold for every kind of problem, by every way of scoring."""

import math
import warnings
from functools import cache

import numpy as np
import pytest

from dos_power_baselines import (
    Greedy,
    ValueIteration,
    as_predictor,
    compare,
    expected_cost,
    from_predictor,
    lower_bound,
    price_for_budget,
    rollout_cost,
    simulate,
)
from dos_power_baselines.wrappers import VectorRecordRegret
from dos_power_benchmark import benchmark
from dos_power_env import InputError, ModelWarning
from helpers import assert_mean, discounted_returns
from kinds import GAMMA, KINDS, WAYS, AsAgent, as_function, optimum_of

pytestmark = [
    pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS),
    pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning"),
]
QUICK = {"accuracy": "quick"}
USUAL = {"seed": 0, "episodes": 1_000} | QUICK
STEPS = 25  # The discount leaves nothing of the later ones.


def ways(keep=lambda name: True):
    """A whole table takes the longest, so those ways are slow tests."""
    marks = {name: [pytest.mark.slow] if "benchmark" in name else [] for name in WAYS if keep(name)}
    return pytest.mark.parametrize("way", [pytest.param(name, marks=marks[name]) for name in marks])


def reads_the_state(name):
    return "model" not in name


@cache
def scored(kind, way, **changes):
    return WAYS[way](kind, kind.policy(), **USUAL | changes)


@cache
def plain_costs(kind):
    """The second route: the environment's own rewards, with no evaluator."""
    return -discounted_returns(kind.lanes(40_000), AsAgent(kind, kind.policy()), STEPS)


@ways()
def test_the_cost_is_what_the_environment_charges(kind, way):
    cost = scored(kind, way)
    assert_mean(plain_costs(kind), cost.value, 1.5 * cost.error)
    assert cost.error < 0.05 * cost.value
    assert cost.note == ""


@ways()
def test_the_gap_and_the_bracket_have_one_form(kind, way):
    cost = scored(kind, way)
    best = optimum_of(kind)
    assert cost.reference == best.cost.reference == kind.reference
    assert best.cost.gap == (0, 0)
    assert best.cost.bracket == best.bracket
    assert cost.bracket == pytest.approx(best.bracket, rel=0.03)
    # A table samples the index policy's cost anew, from the episodes that were asked for.
    resampled = cost.error / cost.value if "benchmark" in way else 0
    assert 1 + cost.gap.value == pytest.approx(cost.value / best.cost.value, rel=0.01 + resampled)
    low, high = cost.bracket
    if kind.reference == "optimum":
        assert cost.bracket_width == 0
    else:  # The width is that of the index policy. A better policy may give the bracket's upper end.
        assert 0 <= cost.bracket_width - (high / low - 1) + 1e-12 < 0.01
    other = scored(kind, "policy").gap
    assert cost.gap.value == pytest.approx(other.value, abs=1.5 * (cost.gap.error + other.error))
    covering = best.gap(scored(kind, "policy"))
    assert covering.value == other.value
    assert covering.error >= other.error + 0.5 * cost.bracket_width


@ways()
def test_the_seed_picks_the_episodes(kind, way):
    assert WAYS[way](kind, kind.policy(), **USUAL) == scored(kind, way)
    assert scored(kind, way, seed=1).value != scored(kind, way).value


@ways()
def test_more_episodes_give_a_smaller_error(kind, way):
    few = scored(kind, way, episodes=100)
    many = scored(kind, way)
    assert many.gap.error < few.gap.error
    if "benchmark" not in way:  # A table does not store the count.
        assert (few.episodes, many.episodes) == (100, 1_000)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["function", "model", "rollout of a model", "benchmark"])
def test_the_standard_accuracy_narrows_the_bracket(kind, way):
    standard = scored(kind, way, accuracy="standard")
    quick = scored(kind, way)
    if "benchmark" in way and kind.reference == "index policy":  # The episodes fix a table's upper end.
        assert np.ptp(standard.bracket) < np.ptp(quick.bracket) + quick.error
    else:  # A small joint state has its finest grid at either accuracy.
        assert np.ptp(standard.bracket) < max(np.ptp(quick.bracket), 1e-3 * quick.value)
    assert standard.value == pytest.approx(quick.value, abs=1.5 * (standard.error + quick.error))


@ways()
@pytest.mark.parametrize("bad", [{"seed": -1}, {"episodes": 3}, {"accuracy": "best"}], ids=str)
def test_bad_options_are_refused_by_name(kind, way, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        WAYS[way](kind, kind.policy(), **USUAL | bad)


def test_the_regrets_in_info_sum_to_the_cost(kind):
    envs = VectorRecordRegret(kind.lanes(4_000))
    agent = AsAgent(kind, kind.policy())
    observations, info = envs.reset(seed=0)
    total = info["optimal_value"]
    for step in range(STEPS):
        observations, *_, info = envs.step(agent.predict(observations)[0])
        total = total + GAMMA**step * info["regret"]
    cost = scored(kind, "policy")
    assert_mean(total, cost.value, 1.5 * cost.error)


def test_equal_policies_differ_by_nothing(kind):
    policies = {"one": kind.policy(), "same": as_function(kind, kind.policy())}
    assert compare(kind.problem, policies, **QUICK).difference("one", "same") == (0, 0)


def changed(kind, change):
    """The kind's policy, with `change` applied to its powers."""
    policy = kind.policy()
    if kind.problem.model.sees_errors:
        return lambda e, a, step: change(policy(e, a, step))
    return lambda e, a, step, age=None: change(policy(e, a, step, age=age))


@ways(reads_the_state)
def test_rounded_powers_have_a_note(kind, way):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cost = WAYS[way](kind, changed(kind, lambda power: 0.9 * power), **USUAL)
    assert cost.note == "its powers were rounded to the nearest level"
    warned = [warning for warning in caught if warning.category is ModelWarning]
    assert "benchmark" in way or any(cost.note in str(warning.message) for warning in warned)


def starving_the_last_loop(power):
    power = np.array(power)
    (power[:, None] if power.ndim == 1 else power)[:, -1] = 0
    return power


@ways()
def test_a_starved_loop_makes_the_cost_infinite(kind, way):
    cost = WAYS[way](kind, changed(kind, starving_the_last_loop), **USUAL | {"episodes": 100})
    plays_in_the_environment = "wrapper" in way or "of a model" in way
    if plays_in_the_environment and math.isfinite(cost.value):  # Episodes can prove nothing.
        assert "likely infinite" in cost.note
    else:
        assert math.isinf(cost.value) and math.isinf(cost.gap.value) and cost.note


@ways()
def test_a_policy_that_mixes_its_rows_is_refused(kind, way):
    with pytest.raises(InputError, match="each row on its own"):
        WAYS[way](kind, changed(kind, lambda power: power[::-1]), **USUAL)


@ways()
@pytest.mark.parametrize("period", [2, 3, 4, 500])
def test_a_policy_that_counts_its_calls_is_refused_or_has_a_note(kind, way, period):
    calls = iter(range(150 * (period == 500), 10**9))  # A long count turns in the course of the scoring.
    policy = changed(kind, lambda power: power * (next(calls) % period < 0.5 * period))
    if "rollout" in way or "environment" in way:  # These play in order, so only the missing reset is wrong.
        if period < 500:
            assert "carry a memory" in WAYS[way](kind, policy, **USUAL).note
        return
    with pytest.raises(InputError, match="from call to call"):
        WAYS[way](kind, policy, **USUAL)


class Hesitant:
    """It sends only where the kind's policy would also have sent in the step before."""

    def __init__(self, kind):
        self.policy = kind.policy()
        self.wanted = 1.0

    def __call__(self, e, a, step, age):
        wants = self.policy(e, a, step) if e is not None else self.policy(e, a, step, age=age)
        power = wants * self.wanted
        self.wanted = wants
        return power


def test_a_memory_is_refused_by_the_evaluator_and_played_by_rollouts(kind):
    with pytest.raises(InputError, match=r"from call to call.*rollout_cost"):
        expected_cost(kind.problem, Hesitant(kind), **QUICK)
    envs = kind.lanes(20_000)
    agent = AsAgent(kind, None)
    observations, _ = envs.reset(seed=1)
    policy = Hesitant(kind)
    costs = 0
    for step in range(STEPS):
        e, a, age = kind.parts(observations)
        observations, rewards, *_ = envs.step(agent.actions(policy(e, a, step, age)))
        costs -= GAMMA**step * rewards
    cost = rollout_cost(kind.lanes(), Hesitant(kind), 4_000, **QUICK)
    assert_mean(costs, cost.value, 1.5 * cost.error)
    assert "memory" not in cost.note


def test_a_random_policy_is_not_taken_for_one_with_a_memory(kind):
    def thinned(rng):
        return changed(kind, lambda power: power * (rng().random(power.shape) < 0.99))

    held = np.random.default_rng(0)
    seeded, fresh = (
        expected_cost(kind.problem, thinned(rng), **USUAL) for rng in (lambda: held, np.random.default_rng)
    )
    assert seeded.value == pytest.approx(fresh.value, abs=3 * (seeded.error + fresh.error))


def test_the_classes_are_the_same_for_every_kind(kind):
    assert type(Greedy(kind.problem)) is Greedy
    with pytest.raises(TypeError):
        Greedy(kind.problem, 5, 6)
    best = optimum_of(kind)
    assert type(best) is kind.solver
    assert kind.reference != "optimum" or isinstance(best, ValueIteration)


def test_the_answer_key_adds_up(kind):
    best = optimum_of(kind)
    e, a, age = kind.parts(kind.lanes(50).reset(seed=0)[0])
    known = {} if age is None else {"age": age}
    if kind.problem is KINDS["hidden attack"].problem:
        known = {"belief": [[0.5, 0.5]]}
    silence = np.zeros(np.shape(a))
    regret = best.regret(e, a, silence, **known)
    assert regret.shape == (50,) and regret.min() >= 0 and regret.max() > 0
    np.testing.assert_allclose(best.q_value(e, a, silence, **known), best.value(e, a, **known) + regret)
    if kind.reference == "optimum":
        assert best.regret(e, a, best(e, a, 0, **known), **known).max() < 1e-9


@pytest.mark.slow
def test_a_table_gives_the_costs_of_its_rows(kind):
    report = benchmark(kind.problem, **USUAL)
    assert list(report.costs) == [row.policy for row in report.rows]
    for row in report.rows:
        cost = report.costs[row.policy]
        assert (cost.value, cost.error, cost.gap.value) == (row.cost, row.error, row.gap)
        assert cost.bracket == tuple(report.bracket)


def test_the_closed_loop_has_the_same_costs(kind):
    cost = scored(kind, "policy")
    run = simulate(kind.problem, kind.policy(), episodes=4_000, steps=STEPS)
    assert_mean(run.scheduling_cost, cost.value, cost.error)
    assert_mean(run.total_cost, cost.total, cost.error)
    assert len(run.by_loop) == len(cost.by_loop)
    for own, part in zip(run.by_loop, cost.by_loop, strict=True):
        assert_mean(own.scheduling_cost, part.value, part.error)
        mean_power = (1 - GAMMA) * own.power @ GAMMA ** np.arange(STEPS)
        assert_mean(mean_power, part.mean_power, 1.5 * part.mean_power_error)


@ways(lambda name: "benchmark" not in name)
def test_the_parts_add_up_to_the_whole(kind, way):
    for cost in (scored(kind, way), optimum_of(kind).cost):
        parts = cost.by_loop or [cost]
        assert len(parts) == kind.problem.model.loops
        assert sum(part.value for part in parts) == pytest.approx(cost.value)
        assert sum(part.total for part in parts) == pytest.approx(cost.total)
        assert np.mean([part.mean_power for part in parts]) == pytest.approx(cost.mean_power)


def test_the_lower_bound_is_below_the_best_policy(kind):
    bound = lower_bound(kind.problem, **QUICK)
    best = optimum_of(kind).cost
    assert 0.5 * best.value < bound.value <= best.value + best.error + 1.5 * bound.error


def test_a_policy_acts_the_same_as_an_agent_and_back(kind):
    observations, _ = kind.lanes(50).reset(seed=0)
    e, a, age = kind.parts(observations)
    known = {} if age is None else {"age": age}
    agent = as_predictor(kind.problem, kind.policy())
    np.testing.assert_array_equal(
        agent.predict(observations)[0] > 0, AsAgent(kind, kind.policy()).predict(observations)[0] > 0
    )
    again = from_predictor(kind.problem, agent)
    np.testing.assert_array_equal(again(e, a, 0, **known), kind.policy()(e, a, 0, **known))


@pytest.mark.slow
def test_the_best_policy_spends_its_budget(kind):
    problem = kind.problem.replace(observe="error") if not kind.problem.model.sees_errors else kind.problem
    if kind.reference == "optimum" and problem.model.loops > 2:
        problem = problem.replace(loops=problem.loops[1:])
    budget = 0.5 * optimum_of(kind).cost.mean_power
    lam = price_for_budget(problem, budget, **QUICK)
    cost = kind.solver(problem.replace(lam=lam), **QUICK).cost
    assert cost.mean_power == pytest.approx(budget, rel=0.03, abs=2 * cost.mean_power_error)
