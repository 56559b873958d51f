"""What a paper on scheduling needs: names, parts, trajectories, Whittle's index and a narrow bracket."""

import csv
import math

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import (
    Greedy,
    IndexPolicy,
    LargestErrorFirst,
    OldestFirst,
    PeriodicSchedule,
    RoundRobin,
    ValueIteration,
    WhittlePolicy,
    expected_cost,
    rollout_cost,
    simulate,
)
from dos_power_baselines.core.accuracy import QUICK as QUICK_WORK
from dos_power_baselines.network.foresight import bound_with_foresight
from dos_power_benchmark import benchmark, load_results, vary
from dos_power_env import InputError, ModelWarning, Network
from helpers import FIXTURES, assert_mean
from networks import CHAINS, MIXED, linked_network, scalar_loop

QUICK = {"accuracy": "quick"}
slow = pytest.mark.slow
DELIVERY = np.array([0.20, 0.32, 0.44, 0.56, 0.68])


def named_network(**fields):
    loops = [
        scalar_loop(1.2, 0.1, name="a_1 & b", count=2),
        scalar_loop(0.8, 0.2, name="pump"),
        scalar_loop(0.8, 0.2),
    ]
    return Network(loops, 1, **{"gamma": 0.6, "observe": "age"} | fields)


def ages_of_information():
    return Network([scalar_loop(1, 1 - chance) for chance in DELIVERY], 1, observe="age", gamma=1)


def test_names_survive_changes_and_files_and_are_no_part_of_the_problem(tmp_path):
    network = named_network()
    network.save(tmp_path / "named.toml")
    for other in (network, network.replace(channels=2), Network.load(tmp_path / "named.toml")):
        assert other.names == ("a_1 & b", "a_1 & b", "pump", None)
    assert network == network.replace(loops=network.loops)
    for name in (3, "", "two\nlines"):
        with pytest.raises(InputError, match="name"):
            Network([scalar_loop(1, 0, name=name)], 1)


def test_a_note_names_the_loop_and_the_other_parts_stay_finite():
    network = named_network(gamma=0.9)
    with pytest.warns(ModelWarning, match=r"starves loop 1 \(a_1 & b\)"):
        cost = expected_cost(network, PeriodicSchedule(network, [0, 2]))
    assert [math.isinf(part.value) for part in cost.by_loop] == [False, True, False, False]
    assert [bool(part.note) for part in cost.by_loop] == [False, True, False, False]


def test_the_sampled_parts_hold_those_of_the_closed_form():
    network = named_network(lam=0.5)
    schedule = PeriodicSchedule(network, [0, 1, 2, 0, 3])
    exact, sampled = (expected_cost(network, schedule, method=x, **QUICK) for x in ("auto", "monte-carlo"))
    assert exact.by_name["a_1 & b"].value == pytest.approx(exact.by_loop[0].value + exact.by_loop[1].value)
    every = ([*cost.by_loop, *cost.by_name.values()] for cost in (exact, sampled))
    for right, part in zip(*every, strict=True):
        assert part.value == pytest.approx(right.value, abs=1.5 * part.error)
        assert part.drop_rate == pytest.approx(right.drop_rate, abs=1.5 * part.drop_rate_error + 1e-4)
        assert part.error < 0.05 * part.value


@slow
def test_a_table_gives_the_parts(cli):
    named_network(lam=0.5, power_levels=[0, 0.5, 1]).save("named.toml")
    cli("benchmark", "named.toml", "--accuracy=quick", "--out=out")
    (report,) = load_results("out")
    row = report["round-robin"]
    assert row.energy == pytest.approx(0.5 / (1 - 0.6))
    assert list(row.by_name) == ["a_1 & b", "pump"]
    assert all(text in str(report) for text in ("control cost", "J of pump", "whittle", "oldest-first-tuned"))
    assert r"J of a\_1 \& b" in report.to_latex()
    with open("out/results.csv") as table:  # noqa: PTH123
        assert float(next(csv.DictReader(table))["cost of pump"]) == report.rows[0].by_name["pump"][0]


@slow
def test_a_sweep_finds_a_loop_by_its_name():
    reports = vary(named_network(), "loop.pump.count", [1, 2], **QUICK)
    assert [report.scenario["loop"][1]["count"] for report in reports] == [1, 2]
    assert reports[0].rows[0].by_name["pump"] < reports[1].rows[0].by_name["pump"]


@pytest.mark.parametrize("source", [MIXED, FIXTURES / "factory.toml"], ids=["mixed", "with sensors"])
def test_the_closed_loops_have_the_total_cost_of_the_closed_form(source):
    network = Network.load(source, gamma=0.6)
    cost = expected_cost(network, RoundRobin(network))
    run = simulate(network, RoundRobin(network), episodes=3_000, steps=22)
    for loop, (own, part) in enumerate(zip(run.by_loop, cost.by_loop, strict=True)):
        assert_mean(own.total_cost, part.total, part.error)
        states = network.loops[loop].states
        np.testing.assert_array_equal(run.state[:, :, loop, :states], own.state)
        assert not run.state[:, :, loop, states:].any()
    assert np.count_nonzero(run.power, axis=2).max() == network.channels


@pytest.mark.parametrize("source", ["small-network", FIXTURES / "network-v2.toml"], ids=["counted", "listed"])
def test_the_command_simulates_a_network(cli, source):
    cli("simulate", str(source), "--steps=12", "--out=run")
    with open("run/simulation.csv") as table:  # noqa: PTH123
        rows = list(csv.DictReader(table))
    assert [row["loop"] for row in rows] == [str(loop) for loop in range(3) for _ in range(13)]
    assert ("channel" in rows[0]) == (source != "small-network")


@slow
def test_whittles_index_orders_the_loops_as_its_closed_form_does():
    age = np.random.default_rng(0).integers(0, 25, (500, 5))
    index = (age + 1) * (DELIVERY * (age + 1) + 2 - DELIVERY)
    served = WhittlePolicy(ages_of_information())(None, np.zeros((500, 5)), 99, age=age).argmax(axis=1)
    assert np.min(index[np.arange(500), served] / index.max(axis=1)) > 0.98


@pytest.mark.survey
def test_the_ages_of_information():
    network = ages_of_information()
    index = IndexPolicy(network)
    whittle = expected_cost(network, WhittlePolicy(network), optimum=index)
    assert whittle.value == pytest.approx(35.28, abs=0.06 + whittle.error)
    assert index.cost.value == pytest.approx(36.26, abs=0.10 + index.cost.error)
    assert index.bracket[1] == pytest.approx(35.28, rel=0.01)
    assert whittle.gap.value < -0.02


def test_whittles_index_needs_ages_and_a_count_of_channels():
    for network, cause in (("small-network", 'observe="age"'), ("hopping-jammer", "equal channels")):
        with pytest.raises(InputError, match=cause):
            WhittlePolicy(network)


@pytest.mark.parametrize("rule", [RoundRobin, OldestFirst, pytest.param(LargestErrorFirst, marks=slow)])
def test_the_best_common_power_beats_its_neighbours(rule):
    network = Network(["scalar"] * 3, 1, gamma=0.6)
    (best,) = set(rule(network, "best").power)
    costs = [
        expected_cost(network, rule(network, best * x), episodes=2_000, **QUICK).value for x in (0.5, 1, 2)
    ]
    assert np.argmin(costs) == 1


class VirtualQueues:
    """Each loop is owed a third of the steps. It serves the largest sum of debt and loss."""

    def reset(self):
        self.debt = 0.0

    def __call__(self, e, a, step, loss, age):
        power = np.eye(3)[np.argmax(self.debt + loss, axis=1)]
        self.debt = np.maximum(self.debt + 1 / 3 - power, 0)
        return power


def test_a_rule_with_a_memory_is_scored_as_it_is():
    network = linked_network(3, 1, attack=CHAINS["X"], gamma=0.6)
    cost = rollout_cost(gym.make_vec("DoSPowerNetwork-v0", 500, scenario=network), VirtualQueues(), **QUICK)
    assert cost.note == ""
    assert_mean(
        simulate(network, VirtualQueues(), episodes=4_000, steps=25).scheduling_cost, cost.value, cost.error
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 6))])
def test_foresight_by_ages_stays_below_the_exact_optimum(seed):
    rng = np.random.default_rng(seed)
    fields = {"gamma": rng.choice([0.7, 0.95]), "X0": rng.choice([0, 1, 20]), "lam": rng.choice([0, 0.5])}
    loops = 3 if fields["X0"] == 1 else 2  # Another first error doubles each axis of the joint state.
    kinds = rng.integers(4, size=loops)
    network = linked_network(kinds, loops - 1, attack=CHAINS["XY"[seed % 2]], **fields)
    index = IndexPolicy(network, **QUICK)
    optimum = ValueIteration(network, **QUICK).cost
    assert index.relaxed_bound.value <= index.lower_bound.value
    assert index.lower_bound.value - 1.5 * index.lower_bound.error <= optimum.value + optimum.error


@slow
def test_foresight_with_fitted_prices_agrees_with_that_on_the_grid():
    """Two further states that cost nothing change no cost, but leave only the fit."""
    plain = [scalar_loop(1.1, 0.3), scalar_loop(1.2, 0.2)]
    padded = [loop | {"A": np.diag([loop["A"], 0.5, 0.3]), "Q": np.diag([1.0, 0, 0])} for loop in plain]
    work = QUICK_WORK._replace(foresight_nodes=3e6)
    on_grid, fitted = (IndexPolicy(Network(loops, 1), **QUICK).solution for loops in (plain, padded))
    assert on_grid.exact and not fitted.exact
    exact, bound = (bound_with_foresight(x, x.rule, work, 0) for x in (on_grid, fitted))
    assert 0.95 * exact.value < bound.value < exact.value + exact.error + bound.error < 13.717


@pytest.mark.survey
@pytest.mark.parametrize(("observe", "width"), [("error", 0.16), ("age", 0.075)])
def test_the_bracket_of_eight_realistic_loops(observe, width):
    with pytest.warns(ModelWarning, match="wide"):
        low, high = IndexPolicy(Network.load(FIXTURES / "factory.toml", observe=observe)).bracket
    assert high < (1 + width) * low


@slow
def test_the_bracket_ends_at_the_best_row():
    network = linked_network(7, 2, gamma=0.6)
    report = benchmark(network, {"mine": Greedy(network)}, **QUICK)
    assert report.bracket[1] <= min(row.cost + row.error for row in report.rows)
    assert report["index"].gap == 0
