"""Sampled figures where rare bursts, rare levels or long queues carry the cost."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import (
    IndexPolicy,
    OldestFirst,
    PeriodicSchedule,
    RoundRobin,
    ValueIteration,
    expected_cost,
    rollout_cost,
)
from dos_power_benchmark import benchmark, load_results
from dos_power_env import Network, Scenario
from helpers import FIXTURES
from intervals import ON_OFF, PLANT, markov, queue_cost
from networks import bursty_network, reference_network

QUICK = {"accuracy": "quick"}
slow = pytest.mark.slow
BURSTS = FIXTURES / "bursts.toml"
RARE_LEVEL = PLANT | {
    "A": 0.9,
    "lam": 1,
    "p_max": 1e5,
    "attack": {"kind": "markov", "levels": [0, 1e4], "transition": [[1 - 1e-5, 1e-5], [0.1, 0.9]]},
}


def test_the_formula_for_a_queue_gives_the_known_costs():
    attack = {"levels": [0, 1e15], "transition": [[0.95, 0.05], [0.2, 0.8]]}
    costs = [queue_cost(4, radius, 0.98, attack) for radius in (1.05, 1.11, 1.12)]
    assert costs == pytest.approx([800.322, 3832.44, 12631.3], rel=1e-5)


@pytest.mark.survey
@pytest.mark.parametrize(("radius", "exact"), [(1.11, 3832.44), (1.12, 12631.3)])
def test_a_queue_behind_bursts_is_known_to_five_percent(radius, exact):
    network = Network.load(BURSTS, A=radius)
    cost = expected_cost(network, OldestFirst(network))
    assert cost.value == pytest.approx(exact, abs=cost.error)
    assert cost.error <= 0.05 * exact


@pytest.mark.parametrize(("file", "exact"), [("bursts.toml", 3832.44), ("near-limit.toml", 68)])
@slow
def test_a_quick_bracket_holds_the_optimum(file, exact):
    low, high = benchmark(FIXTURES / file, **QUICK).bracket
    assert low <= exact <= high


def test_the_joint_grid_settles_where_its_values_span_many_orders():
    cost = ValueIteration(FIXTURES / "near-limit.toml", **QUICK).cost
    assert cost.value == pytest.approx(68, abs=cost.error)
    assert cost.error < 0.1


@pytest.mark.survey
def test_no_cost_is_printed_below_the_bound(tmp_path):
    report = benchmark(Network.load(FIXTURES / "factory.toml", attack={"levels": [0, 1000]}), **QUICK)
    low, high = report.bracket
    assert low == pytest.approx(report.lower_bound["value"] - report.lower_bound["error"])
    assert low <= min(high, *(row.cost for row in report.rows))
    assert ("95% confidence" in str(report)) == math.isfinite(high)
    assert "wrapper" not in str(report)
    (tmp_path / "results.json").write_text(json.dumps(report.to_dict(), allow_nan=False))
    assert load_results(tmp_path)[0].bracket == [low, high]


def test_an_environment_meets_a_rare_level():
    envs = gym.make_vec("DoSPower-v0", 100, scenario=Scenario(**RARE_LEVEL))
    cost = rollout_cost(envs, lambda e, a, step: 1 + a, **QUICK)
    assert cost.value == pytest.approx(20.885, abs=1.5 * cost.error)
    assert cost.error < 2


@pytest.mark.survey
def test_many_loops_meet_a_rare_level():
    network = Network([RARE_LEVEL | {"count": 100}], 50)
    cost = expected_cost(network, lambda e, a, step: (1 + a) * (np.arange(100) % 2 == step % 2))
    assert cost.value == pytest.approx(1630.17, abs=1.5 * cost.error)
    assert cost.error < 0.1 * cost.value


@pytest.mark.survey
def test_a_bracket_counts_a_burst_that_plain_episodes_would_miss():
    loops = [PLANT | ON_OFF | {"A": 1.02, "lam": 0, "count": 200}]
    network = Network(loops, 10, observe="age", gamma=1, attack=markov([0.1, 0.6], 1e-4, 0.01))
    assert IndexPolicy(network, seed=2).cost.bracket[1] >= 2901.25


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)])
def test_a_light_tail_has_no_note(seed):
    cost = IndexPolicy(bursty_network(), seed=seed, **QUICK).cost
    assert (cost.value, cost.note) == (pytest.approx(25.7, abs=0.05 + 1.5 * cost.error), "")


@pytest.mark.parametrize(("loops", "channels"), [(7, 3), (6, 4), (4, 4), (8, 2)])
def test_a_round_robin_is_the_schedule_that_it_stands_for(loops, channels):
    network = reference_network(loops, channels)
    turns = np.arange(math.lcm(loops, channels)).reshape(-1, channels) % loops
    listed = PeriodicSchedule(network, turns)
    np.testing.assert_array_equal(RoundRobin(network).powers, listed.powers)
    cost = expected_cost(network, RoundRobin(network))
    assert cost.value == pytest.approx(expected_cost(network, listed).value, rel=1e-8)
