"""What must hold on seeded networks that nobody tuned for, with no reference figure."""

import warnings

import numpy as np
import pytest

from dos_power_baselines import BestAge, Greedy, IndexPolicy, ValueIteration, expected_cost
from dos_power_env import InputError, ModelWarning, Network, Scenario
from properties import BURSTS, TWO_LEVELS

QUICK = {"accuracy": "quick"}


def seeds(quick, count=6):
    return [seed if seed in quick else pytest.param(seed, marks=pytest.mark.slow) for seed in range(count)]


def draw_loop(rng, states, units):
    A = rng.normal(size=(states, states))
    A *= rng.choice([0.5, 0.95, 1.0, 1.1, 1.25]) / np.abs(np.linalg.eigvals(A)).max()
    noise, size = rng.normal(size=(states, rng.integers(1, states + 1))), 10 ** rng.uniform(-3, 3)
    weight = units * 10 ** rng.uniform(-1, 1) / np.sum(noise**2) / size**2
    fields = {"A": A, "W": size**2 * noise @ noise.T, "Q": weight, "objective": "estimation"}
    if rng.random() < 0.3:
        fields |= {"objective": "control", "B": size, "R": weight * size**2, "delay": int(rng.integers(2))}
    return fields | {
        "X0": size**2 * np.sum(noise**2) * rng.choice([0, 1, 1, 30]),
        "lam": units * rng.choice([0, 0, 1e-4, 0.1, 1, 30]),
        "attack": [{"kind": "constant", "value": 0.5}, TWO_LEVELS, BURSTS, None][rng.integers(4)],
        "power_levels": [None, [0, 3], [0, 0.5, 3]][rng.integers(3)],
    }


def draw_network(seed, loops, most_states=2):
    rng = np.random.default_rng([22, seed])
    units, gamma = 10 ** rng.uniform(-6, 6), rng.choice([0.5, 0.9, 0.9, 0.98, 1.0])
    drawn = [draw_loop(rng, rng.integers(1, most_states + 1), units) for _ in range(loops)]
    shared = [None, BURSTS, TWO_LEVELS][rng.integers(3)]
    return Network(drawn, 1, observe=str(rng.choice(["error", "age"])), attack=shared, gamma=gamma)


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        yield


def assert_at_most(first, second):
    """Both are 95% intervals, and there are hundreds of these checks."""
    assert first.value <= second.value + 2 * (first.error + second.error) + 1e-9 * abs(second.value)


def assert_same(first, second):
    assert_at_most(first, second)
    assert_at_most(second, first)
    assert max(first.error, second.error) < 0.2 * first.value, "too rough to check anything"


@pytest.mark.parametrize("seed", seeds({2}))
def test_with_a_channel_for_each_loop_the_costs_are_the_single_loops(seed):
    network = draw_network(seed, 1 + seed % 2)
    loops = [loop.to_dict() | {"lam": loop.lam or 0.01 * np.trace(loop.Q @ loop.W)} for loop in network.loops]
    network = network.replace(loops=loops, channels=len(loops))
    alone = ValueIteration if network.observe == "error" else BestAge
    costs = [expected_cost(s := Scenario(**loop), alone(s, **QUICK), **QUICK) for loop in loops]
    policy = IndexPolicy(network, **QUICK)
    total = policy.lower_bound._make(np.sum([(cost.value, cost.error) for cost in costs], axis=0))
    assert_same(policy.cost, total)
    assert_at_most(policy.lower_bound, total)
    assert_at_most(total, policy.lower_bound._replace(value=1.0001 * policy.lower_bound.value))
    offset = sum(cost.total - cost.value for cost in costs)
    assert policy.cost.total == pytest.approx(policy.cost.value + offset)


@pytest.mark.parametrize("seed", seeds(()))
def test_the_order_of_the_loops_changes_nothing(seed):
    network = draw_network(seed, 3)
    one, other = (IndexPolicy(network.replace(loops=network.loops[::way]), **QUICK) for way in (1, -1))
    assert one.relaxed_bound.value == pytest.approx(other.relaxed_bound.value, rel=1e-3)
    assert_same(one.cost, other.cost)


@pytest.mark.parametrize("seed", seeds(()))
def test_more_channels_and_more_knowledge_never_cost_more(seed):
    network = draw_network(seed, 3).replace(observe="error")
    one, two, by_age = (
        IndexPolicy(network.replace(**change), **QUICK)
        for change in ({}, {"channels": 2}, {"observe": "age"})
    )
    for better, worse in ((two, one), (one, by_age)):
        assert_at_most(better.relaxed_bound, worse.relaxed_bound)
        assert_at_most(better.lower_bound, worse.cost)


@pytest.mark.parametrize("seed", seeds(()))
def test_the_exact_optimum_lies_between_the_bound_and_every_policy(seed):
    network = draw_network(seed, 2, most_states=1)
    try:
        optimum = ValueIteration(network, **QUICK)
    except InputError as refusal:
        assert "IndexPolicy" in str(refusal)
        return
    index = IndexPolicy(network, **QUICK)
    assert_at_most(index.lower_bound, optimum.cost)
    assert_at_most(optimum.cost, index.cost)
    assert_same(expected_cost(network, index, optimum=optimum, **QUICK), index.cost)
    if network.observe == "error":
        assert_at_most(optimum.cost, expected_cost(network, Greedy(network), **QUICK))
        assert_at_most(optimum.cost, IndexPolicy(network.replace(observe="age"), **QUICK).cost)
