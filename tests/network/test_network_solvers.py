"""A network's baselines and bounds, against published figures, an independent solver, and simulation."""

import itertools
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import (
    ConstantPower,
    Greedy,
    IndexPolicy,
    LargestErrorFirst,
    OldestFirst,
    PeriodicSchedule,
    RoundRobin,
    ValueIteration,
    expected_cost,
)
from dos_power_env import InputError, ModelWarning, Network, Scenario
from helpers import MARKOV, SKEWED, assert_mean
from networks import MIXED, published_network, reference_network, scalar_loop

QUICK = {"accuracy": "quick"}
BY_AGE = {"observe": "age", "gamma": 1}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("schedule", "total"),
    [("231", 576.2013), ("2131", 385.9708), ("212131", 385.3658), ("2131211", 380.4944)],
)
def test_the_published_schedules(schedule, total):
    """Demirel and Aytekin print 380.4990 for the last. An independent computation gives this figure."""
    network = published_network()
    cost = expected_cost(network, PeriodicSchedule(network, [int(loop) - 1 for loop in schedule]))
    assert (cost.total, cost.total - cost.value) == pytest.approx((total, 206.2383), abs=1e-4)


@slow
def test_the_best_published_schedule_is_the_optimum():
    assert ValueIteration(published_network()).cost.total == pytest.approx(380.4944, abs=1e-3)


def assert_sampled(cost, expected):
    assert cost.value == pytest.approx(expected, rel=0.01, abs=0.005 * expected + cost.error)


@slow
@pytest.mark.filterwarnings("ignore:.*(bracket is wide|heavy tail)")
@pytest.mark.parametrize(
    ("loops", "channels", "relaxed", "foresight", "optimum", "index", "greedy", "oldest", "width"),
    [
        ([1, 2], 1, 9.158, 11.5, 13.717, 13.7, 13.7, 22.92, 0.2),
        (3, 1, 16.557, 20.4, 25.37, 25.4, 25.5, 51, 0.2),
        (8, 2, 52.01, 58.5, None, 66.5, 67.1, 175.98, 0.15),
        (20, 5, 130.03, 137.9, None, 145.9, 147.3, 426, 0.07),
        (100, 25, 650.2, 664, None, 675.8, 682.4, 2117, 0.02),
    ],
)
def test_an_independent_solver_with_errors_seen(
    loops, channels, relaxed, foresight, optimum, index, greedy, oldest, width
):
    """Oldest first depends on its ties. Its figures for 2 and 8 loops are from a simulation with ours."""
    network = reference_network(loops, channels)
    policy = IndexPolicy(network)
    low, high = policy.bracket
    assert policy.relaxed_bound.value == pytest.approx(relaxed, rel=2e-3)
    assert foresight < low < (optimum or index) and high < (1 + width) * low
    if optimum:
        assert ValueIteration(network).cost.value == pytest.approx(optimum, rel=2e-3)
    for rule, expected in ((policy, index), (Greedy(network), greedy), (OldestFirst(network), oldest)):
        assert_sampled(expected_cost(network, rule), expected)


@slow
@pytest.mark.parametrize(
    ("loops", "channels", "relaxed", "optimum", "index", "oldest"),
    [
        (3, 1, 5.057, 5.5405, 5.56, 5.66),
        (4, 1, 9.345, 10.3014, 10.42, 10.94),
        (4, 2, 3.070, 3.1942, 3.196, 3.26),
        (20, 5, 46.73, None, 47.7, 49.6),
        (100, 25, 233.6, None, 234.8, 244.9),
    ],
)
def test_an_independent_solver_with_ages_alone(loops, channels, relaxed, optimum, index, oldest):
    network = reference_network(loops, channels, **BY_AGE)
    policy = IndexPolicy(network)
    assert policy.relaxed_bound.value == pytest.approx(relaxed, rel=2e-3)
    if optimum:
        assert ValueIteration(network).cost.value == pytest.approx(optimum, rel=2e-3)
    assert_sampled(policy.cost, index)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        assert_sampled(expected_cost(network, OldestFirst(network)), oldest)


def brute_force(network, ages, sweeps):
    """Value iteration over every tuple of ages and every vector of powers, for two loops and one jammer."""
    chain, models = network.attack.chain(), [loop.error_model for loop in network.loops]
    losses = []  # by age, in the first streak and in later ones
    for model in models:
        covariances, M = [[model.X0, model.W]], model.loss[0].T @ model.loss[0]
        for _ in range(ages - 1):
            covariances.append([model.A @ C @ model.A.T + model.W for C in covariances[-1]])
        losses.append(np.einsum("ij,asij->sa", M, covariances).ravel())
    older = np.concatenate([np.minimum(np.arange(ages) + 1, ages - 1) + shift for shift in (0, ages)])
    following, V = {True: older, False: np.full(2 * ages, ages)}, np.zeros((2, 2 * ages, 2 * ages))
    every = itertools.product(*(loop.power_levels for loop in network.loops))
    allowed = [powers for powers in every if np.count_nonzero(powers) <= network.channels]
    for _ in range(sweeps):
        later, options = network.gamma * np.tensordot(chain.transition, V, 1), []
        for powers in allowed:
            q = [
                x.channel.drop_probability(p, chain.levels[..., None])
                for x, p in zip(models, powers, strict=True)
            ]
            cost = sum(model.lam * p for model, p in zip(models, powers, strict=True))
            for lost in itertools.product((True, False), repeat=2):
                chance = math.prod(x if fate else 1 - x for x, fate in zip(q, lost, strict=True))
                now = lost[0] * losses[0][:, None] + lost[1] * losses[1]
                cost = cost + chance * (now + later[:, following[lost[0]]][:, :, following[lost[1]]])
            options.append(cost)
        V = np.min(options, axis=0)
    return chain.stationary @ V[:, 0, 0]


@pytest.mark.parametrize("channels", [1, pytest.param(2, marks=slow)])
def test_the_exact_optimum_and_the_bracket_against_brute_force(channels):
    loops = [
        SKEWED | {"power_levels": [0, 0.5, 3]},
        {"scenario": "scalar", "power_levels": [0, 1, 2], "lam": 0.02},
    ]
    network = Network(loops, channels, observe="age", attack=MARKOV, gamma=0.8)
    expected, optimum = brute_force(network, 30, 70), ValueIteration(network, **QUICK).cost
    assert optimum.value == pytest.approx(expected, abs=optimum.error + 1e-5 * expected)
    assert optimum.error < 0.005 * expected
    index = IndexPolicy(network, **QUICK)
    assert index.lower_bound.value < expected * (1 + 1e-5) < 1.001 * index.cost.value + 2 * index.cost.error


@pytest.mark.parametrize("changes", [{}, {"gamma": 1, "attack": None, "noise_power": 0.01, "alpha": 20}])
def test_a_periodic_schedule_costs_what_the_environment_charges(changes):
    network = Network.load(MIXED).replace(lam=0.002).replace(**changes)
    schedule = PeriodicSchedule(network, [[0, 2], 3, [], [1, 2], [3, 0], [2]], power=[3, 3, 1, 2])
    envs = gym.make_vec("DoSPowerNetwork-v0", 1_000, scenario=network, observe="age", max_episode_steps=None)
    envs.reset(seed=0)
    weights = 0.8 ** np.arange(48) if network.gamma < 1 else np.repeat([0, 1 / 48], 48)
    interface, costs = envs.unwrapped.interface, 0
    for step, weight in enumerate(weights):
        costs -= weight * envs.step(interface.actions(schedule(None, np.zeros((1_000, 4)), step).T))[1]
    assert_mean(costs, expected_cost(network, schedule).value)


def test_a_loop_that_always_sends_costs_what_it_does_alone():
    s = Scenario(**SKEWED, attack=MARKOV)
    network, alone = Network([s, s], 2), expected_cost(s, ConstantPower(s, 0.5))
    cost = expected_cost(network, RoundRobin(network, power=0.5))
    assert (cost.value, cost.total) == pytest.approx((2 * alone.value, 2 * alone.total), rel=1e-8)
    assert (cost.mean_power, cost.drop_rate) == pytest.approx((0.5, alone.drop_rate))


@pytest.mark.parametrize(
    ("kinds", "gamma", "schedule", "starved"),
    [
        ([(1.2, 0), (1.2, 0), (0.9, 0)], 0.9, [0], "loop 1:"),
        ([(1.2, 0), (1.0, 0)], 1, [0], "loop 1:"),
        ([(1.2, 0), (1.0, 0)], 0.99, [0], None),
        ([(1.2, 0.49), (1.2, 0.49)], 1, [0, 1], "loops 0, 1:"),  # 1.2⁴ × 0.49 is above 1
        ([(1.2, 0.48), (1.2, 0.48)], 1, [0, 1], None),
    ],
)
def test_a_periodic_schedule_is_infinite_just_when_it_starves_a_loop(kinds, gamma, schedule, starved):
    network = Network([scalar_loop(*kind) for kind in kinds], 1, gamma=gamma)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        cost = expected_cost(network, PeriodicSchedule(network, schedule))
    assert math.isinf(cost.value) == bool(starved)
    assert (starved or "") in cost.note


def test_the_simple_rules_pick_the_loops_that_they_should():
    network = Network([scalar_loop(1, 0.9, Q=4), scalar_loop(1, 0.1), scalar_loop(1, 0.1)], 1)
    e, a, age = [[[1.0], [-1.5], [0.1]]], np.zeros((1, 3)), [[0, 1, 5]]
    rules = LargestErrorFirst, Greedy, OldestFirst
    assert [rule(network)(e, a, 0, age=age).argmax() for rule in rules] == [0, 1, 2]
    turns = RoundRobin(network.replace(channels=2))
    assert [np.flatnonzero(turns(e, a, step)).tolist() for step in range(4)] == [
        [0, 1],
        [0, 2],
        [1, 2],
        [0, 1],
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ValueIteration("large-network"), "80 loops.*IndexPolicy"),
        (lambda: ValueIteration(Network(["paper"] * 2, 1)), "one state.*IndexPolicy"),
        (lambda: ValueIteration(Network(["scalar"] * 3, 2)), "power_levels.*IndexPolicy"),
        (lambda: ValueIteration("small-network", method="fit"), "no method"),
        (lambda: IndexPolicy("paper"), "a network must be"),
        (lambda: IndexPolicy(Network([scalar_loop(1, 0), scalar_loop(2, 0.5)], 2)), "loop 1: p_max"),
        (lambda: IndexPolicy(Network([scalar_loop(1.1, 0, W=0)], 1, gamma=1)), "loop 0: no noise"),
        (lambda: ConstantPower("small-network"), "is a network"),
        (lambda: PeriodicSchedule("small-network", [1, 2, 3]), "step 2 .* from 0 to 2"),
        (lambda: PeriodicSchedule("small-network", [[0, 1]]), "at most 1 different"),
        (lambda: PeriodicSchedule("small-network", []), "schedule must be"),
        (lambda: RoundRobin("small-network", power=2), "one of the power_levels"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()


@slow
def test_the_bound_with_foresight_nearly_closes_where_foresight_is_useless():
    """With A = 0 each step stands alone, and the optimum serves the largest of several χ² losses."""
    network, rng = Network([scalar_loop(0, 0.25)] * 6, 2), np.random.default_rng(0)
    losses = np.sort(rng.standard_normal((1_000_000, 6)) ** 2, axis=1)
    expected = 10 * (losses.sum(axis=1) - 0.75 * losses[:, -2:].sum(axis=1)).mean()
    policy = IndexPolicy(network)
    bound = policy.lower_bound
    assert policy.cost.value == pytest.approx(expected, abs=2 * policy.cost.error + 0.002 * expected)
    assert policy.relaxed_bound.value < 0.93 * expected
    # It reaches 98.5%: the paths leave out 1% of the discounted time, and only half the penalty is charged.
    assert 0.98 * expected < bound.value < expected + 2 * bound.error


@slow
@pytest.mark.parametrize(
    ("name", "solve"), [("small-network", ValueIteration), ("large-network", IndexPolicy)]
)
def test_the_presets_have_a_narrow_bracket_and_greedy_is_far_from_it(name, solve):
    best = solve(name)
    low, high = best.bracket
    assert high < 1.03 * low
    assert expected_cost(name, Greedy(name), optimum=best).gap.value > 0.1
