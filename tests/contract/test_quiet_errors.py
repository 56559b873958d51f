"""Rare steps, ages and levels, and slow iterations, any of which could give a wrong cost with no note.

The exact costs solve the linear equations of the error's second moment, by step, age and level.
"""

import math

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import compare, expected_cost, rollout_cost
from dos_power_baselines.dp.driver import fixed_point
from dos_power_env import ModelWarning, Network, Scenario

QUICK = {"accuracy": "quick"}
slow = pytest.mark.slow
# Some of these samples are skewed, and rightly say so.
may_have_a_note = pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")


def loop(A=1.2, **fields):
    return Scenario(A=A, B=1, W=0.1, X0=0.1, **{"attack": {"kind": "constant", "value": 0.5}} | fields)


def markov(levels, transition):
    return {"kind": "markov", "levels": levels, "transition": transition}


def discrete(levels, probabilities):
    return {"kind": "discrete", "levels": levels, "probabilities": probabilities}


def alone(scenario, policy):
    return expected_cost(scenario, policy, **QUICK)


def in_a_network(scenario, policy):
    return expected_cost(Network([scenario], channels=1), policy, **QUICK)


def in_rollouts(scenario, agent, episodes=1_000):
    envs = gym.make_vec("DoSPower-v0", 100, scenario=scenario, action_mode="power")
    return rollout_cost(envs, agent, episodes, **QUICK)


def assert_holds(cost, exact, share):
    assert cost.value == pytest.approx(exact, abs=1.5 * cost.error)
    assert cost.error < share * exact


@may_have_a_note
@pytest.mark.parametrize(
    "score", [alone, *(pytest.param(x, marks=slow) for x in (in_a_network, in_rollouts))]
)
def test_a_clock_that_shows_only_after_a_loss(score):
    cost = score(loop(1.01, gamma=1), lambda e, a, step, age: 3.0 * ((age >= 1) & (step % 1000 < 500)))
    assert_holds(cost, 5632.43, share=0.5)


def test_a_clock_that_shows_only_at_a_rare_level():
    scenario = loop(lam=100, attack=markov([0, 2], [[0.998, 0.002], [0.5, 0.5]]))
    cost = expected_cost(scenario, lambda e, a, step: 1.0 + 2 * ((a > 1) & (step % 7 > 2)))
    assert_holds(cost, 1004.01979, share=0.002)


class SleepsHalfTheTime:
    """While it is awake, it sends at errors far beyond those of a start."""

    step = -1

    def __call__(self, observations):
        self.step += 1
        return 3.0 * ((np.abs(observations[:, 0]) > 2) & (self.step % 1000 < 500))


@slow
@may_have_a_note
def test_an_agents_clock_that_shows_only_at_large_errors():
    scenario = loop(1.01, gamma=1)
    rule = alone(scenario, lambda e, a, step: 3.0 * ((np.abs(e[:, 0]) > 2) & (step % 1000 < 500)))
    agent = in_rollouts(scenario, SleepsHalfTheTime(), 100)
    assert min(agent.value, rule.value) > 3_000
    assert agent.value == pytest.approx(rule.value, abs=agent.error + rule.error)


def test_a_table_by_age_may_end_where_no_episode_goes():
    network = Network([loop(0.5)], channels=1)
    table = expected_cost(network, lambda e, a, step, age: np.full(30, 3.0)[age], **QUICK)
    assert table == expected_cost(network, lambda e, a, step, age: 3.0 + 0 * age, **QUICK)


@may_have_a_note
@pytest.mark.parametrize(("A", "exact"), [(1.06, 3838.411), (1.054, 286.650)])
def test_a_late_slot_counts_where_streaks_outlast_the_discount(A, exact):
    assert_holds(alone(loop(A), lambda e, a, step: 3.0 * (step % 300 == 299) + 0 * a), exact, share=0.25)


@slow
@may_have_a_note
@pytest.mark.parametrize(
    ("A", "policy", "is_infinite"),
    [
        (1.2, lambda e, a, step, age: 0.3 * (age < 40), True),
        (1.2, lambda e, a, step, age: 0.3 * (age < 100), True),
        (1.2, lambda e, a, step, age: 0.3 * (age < 3000), True),
        (1.2, lambda e, a, step, age: 0.3 * (age % 1000 < 200), True),
        (1.2, lambda e, a, step: 0.3 * (step < 1000) + 0 * a, True),
        (1.055, lambda e, a, step: 3.0 * (step % 1500 == 1499) + 0 * a, False),
    ],
)
def test_a_loop_and_its_network_get_the_same_verdict(A, policy, is_infinite):
    for score in (alone, in_a_network):
        assert math.isinf(score(loop(A), policy).value) == is_infinite


@pytest.mark.parametrize("accuracy", ["quick", "standard"])
def test_the_grids_error_holds_where_the_growth_is_near_one(accuracy):
    cost = expected_cost(loop(1.054), lambda e, a, step: 0 * a, accuracy=accuracy)
    assert cost.method == "grid"
    assert_holds(cost, 5692.094585, share=1e-4)


def test_a_slow_iteration_does_not_stop_at_a_guess_that_hardly_changes():
    rates = np.array([0.5, 0.9999])
    exact = 1 / (1 - rates)
    outcome = fixed_point(lambda x: 1 + rates * x, exact * [1, 0.999], np.abs, 1e-6, 1_000)
    assert outcome.converged
    assert np.abs(outcome.values / exact - 1).max() <= outcome.error + 1e-11 < 1e-4


def test_a_rare_level_that_carries_little_interference():
    scenario = loop(lam=1e-9, p_max=30, attack=discrete([0, 20], [1 - 1e-5, 1e-5]))
    assert_holds(alone(scenario, lambda e, a, step: 30 + 0 * a), 1.0797824e-6, share=0.2)


@may_have_a_note
@pytest.mark.parametrize("score", [alone, in_a_network, in_rollouts])
@pytest.mark.parametrize(
    "attack",
    [
        discrete([0, 1], [1e-5, 1 - 1e-5]),
        discrete([1, 0, 0.5], [1 - 1e-2 - 1e-5, 1e-5, 1e-2]),
        discrete(np.roll(np.arange(101), 50), np.roll([1e-5] + [(1 - 1e-5) / 100] * 100, 50)),
    ],
    ids=["low", "beside another", "among many"],
)
def test_a_policy_may_test_for_any_rare_level(attack, score):
    cost = score(loop(0.5, lam=1e4, attack=attack), lambda e, a, step, age: 3.0 * (a < 0.1))
    assert_holds(cost, 3.037012, share=0.5)


def test_the_note_on_an_infinite_cost_names_the_bursts_that_cause_it():
    # The policy is silent at the level 5 too, but that never lasts.
    attack = markov([0, 5, 2], [[0.9998, 0.0001, 0.0001], [1, 0, 0], [0.2, 0, 0.8]])
    with pytest.warns(ModelWarning, match="bursts of the attack: at the level 2 it sends 0 and drops 100%"):
        assert math.isinf(alone(loop(1.25, attack=attack), lambda e, a, step: 3.0 * (a < 1)).value)


@may_have_a_note
def test_the_difference_of_two_infinite_costs_is_unknown():
    policies = {"silent": lambda e, a, step: 0 * a, "weak": lambda e, a, step: 1e-3 + 0 * a}
    comparison = compare(loop(), policies, **QUICK)
    for other in policies:
        value, error = comparison.difference("silent", other)
        assert math.isnan(value)
        assert error == math.inf
