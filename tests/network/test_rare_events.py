"""Networks in which a rare level matters only to one loop, at the first step, or on all channels at once."""

import math

import numpy as np
import pytest

from dos_power_baselines import IndexPolicy, OldestFirst, RoundRobin, ValueIteration, expected_cost
from dos_power_benchmark import benchmark
from dos_power_env import ModelWarning, Network

QUICK = {"accuracy": "quick"}
BY_AGES = {"objective": "estimation", "W": 1, "X0": 1, "observe": "age"}
# The attack is the odds of a loss.
ON_OFF = BY_AGES | {
    "lam": 0,
    "power_levels": [0, 1],
    "channel": {"kind": "table", "sinr": [0, 1], "drop": [1, 0]},
}


def bursts(levels, enter, stay):
    return {"kind": "markov", "levels": levels, "transition": [[1 - enter, enter], [1 - stay, stay]]}


def rare_level(chance):
    return {"kind": "discrete", "levels": [0, 9], "probabilities": [1 - chance, chance]}


def seen_late(gamma, enter, stay):
    channels = [{"attack": bursts([0, 9], enter, stay)}] * 2
    return Network([{"A": 1.1, "count": 2}], channels, observe_attack="late", gamma=gamma, **ON_OFF)


@pytest.mark.parametrize(("A", "is_infinite"), [(1.25, True), (1.15, False)])
@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
def test_a_burst_that_no_episode_meets_decides_whether_the_cost_is_finite(A, is_infinite):
    """With a channel for each loop, both rules always send, and the round robin has a closed form."""
    fields = BY_AGES | {"gamma": 0.8, "lam": 0.1, "power_levels": [0, 1, 30]}
    network = Network([{"A": A}, {"A": 0.5}], 2, attack=bursts([0, 1000], 1e-6, 0.9), **fields)
    for rule in (RoundRobin, OldestFirst):
        assert math.isinf(expected_cost(network, rule(network, 1), **QUICK).value) == is_infinite


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_rare_level_on_the_one_loop_that_matters(seed):
    loops = [{"A": 0.9, "Q": 1e6}, {"A": 0.5, "count": 40}]
    fields = ON_OFF | {"gamma": 0.9, "lam": 0.01, "power_levels": [0, 1, 10]}
    network = Network([loop | {"attack": rare_level(1e-5)} for loop in loops], 41, **fields)
    exact = expected_cost(network, RoundRobin(network, 1)).value
    cost = expected_cost(network, OldestFirst(network, 1), seed=seed, **QUICK)
    assert cost.value == pytest.approx(exact, abs=1.5 * cost.error)
    assert cost.error < 0.3 * exact


def test_a_burst_that_is_seen_late_may_begin_at_the_first_step():
    """The figure solves the linear equations of the second moments."""
    cost = expected_cost(seen_late(0.5, 1e-6, 0.3), lambda e, a, step: np.eye(2), **QUICK)
    assert cost.value == pytest.approx(6.14695e-6, abs=min(1.5 * cost.error, 0.05 * cost.value))


@pytest.mark.parametrize("enter", [1e-4, 1e-3])
def test_the_bracket_holds_where_both_channels_are_seldom_jammed(enter):
    network = seen_late(0.9, enter, 0.1)
    optimum = ValueIteration(network, **QUICK).cost
    low, high = IndexPolicy(network, **QUICK).bracket
    assert optimum.value == pytest.approx(20 * enter, rel=1e-4)
    assert 0.99 * optimum.value < low <= optimum.value <= high


@pytest.mark.slow
def test_a_small_part_with_heavy_streaks_has_a_note():
    heavy = {"A": 1.16, "attack": bursts([1 / 19, 19], 0.002, 0.85), "name": "light"}
    loops = [{"A": 0.5, "Q": 1e4, "attack": {"kind": "constant", "value": 0.25}}, heavy]
    network = Network(loops, 2, gamma=0.9, **ON_OFF)
    cost = expected_cost(network, lambda e, a, step: np.ones(a.shape), **QUICK)
    assert cost.by_loop[0].note == cost.note == ""
    assert "the true part may be higher" in cost.by_loop[1].note
    report = benchmark(network, episodes=100, **QUICK)
    assert "J of light: heavy tail" in report["oldest-first"].by_name_note
    assert "For oldest-first, J of light: heavy tail" in " ".join(str(report).split())
    assert report["round-robin"].by_name_note is None


def test_the_parts_hold_where_both_channels_must_be_jammed_at_once():
    """Loop 0 takes the quiet channel, so it loses a packet with probability 0.9 × 10⁻⁸."""
    network = Network(
        [{"A": 0.5, "Q": 1e6}, {"A": 0.5}], [{"attack": rare_level(1e-4)}] * 2, gamma=0.8, **ON_OFF
    )
    parts = ValueIteration(network, **QUICK).cost.by_loop
    for part, exact in zip(parts, (0.045, 0.0009), strict=True):
        assert part.value == pytest.approx(exact, abs=1.5 * part.error)
        assert part.error < 0.02


@pytest.mark.parametrize("channels", [0, 2])
def test_a_policy_that_one_long_streak_would_silence_has_a_note(channels):
    network = Network([{"A": 0.9, "count": 2}], 2, gamma=1, attack=rare_level(0.1), **ON_OFF | {"lam": 1})
    problem = network if channels else network.loops[0]
    with pytest.warns(ModelWarning, match="silences it for good"):
        expected_cost(problem, lambda e, a, step, age: 1.0 * (age < 12), episodes=100, **QUICK)
    assert (
        expected_cost(problem, lambda e, a, step, age: 1.0 * (age % 12 > 0), episodes=100, **QUICK).note == ""
    )
