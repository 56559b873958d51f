"""Rules that count steps or losses, and costs that are infinite through one of several equal modes."""

import math

import numpy as np
import pytest

from dos_power_baselines import BestAge, ConstantDropRate, ConstantPower, ValueIteration, expected_cost
from dos_power_env import InputError, ModelWarning, Scenario

WALK = Scenario.load("random-walk", gamma=1)


@pytest.mark.parametrize("period", [100, 150, pytest.param(500, marks=pytest.mark.slow)])
def test_a_rule_that_sends_on_a_long_cycle(period):
    cost = expected_cost(WALK, lambda e, a, step: step % period == period - 1, episodes=300)
    exact = WALK.lam / period + (period - 1) / 2
    assert abs(cost.value - exact) < 1.5 * cost.error < 0.15 * exact
    assert abs(cost.mean_power - 1 / period) < cost.mean_power_error + 1e-3 / period


def test_ages_that_a_rule_never_reaches_do_not_make_its_cost_infinite():
    cost = expected_cost(WALK, lambda e, a, step, age: age == 4, episodes=300)
    assert abs(cost.value - 22) < 1.5 * cost.error < 0.2


def test_a_rule_that_tries_once_on_a_lossy_channel_is_infinite():
    with pytest.warns(ModelWarning):
        assert expected_cost(Scenario.load("scalar"), lambda e, a, step, age: age == 4).value == math.inf


@pytest.mark.parametrize("second", [1.3, -1.3])
def test_a_rule_that_ignores_one_of_two_equal_modes_is_infinite(second):
    s = Scenario(objective="estimation", A=np.diag([1.3, second]), W=1, X0=1)
    with pytest.warns(ModelWarning, match="ignores a mode"):
        assert expected_cost(s, lambda e, a, step: 3.0 * (np.abs(e[:, 0]) > 4)).value == math.inf


def test_an_age_with_a_default_is_given():
    cost = expected_cost(Scenario(), lambda e, a, step, age=0: 0.3 + 0.5 * (age >= 1), accuracy="quick")
    assert cost.value == pytest.approx(5.19, abs=0.005 + 1.5 * cost.error) and cost.error < 0.15


def test_a_cost_keeps_all_its_notes():
    s = Scenario(objective="estimation", A=np.diag([1.3, 1.29]), W=1, X0=1, power_levels=[0, 3])
    with pytest.warns(ModelWarning, match="rounded to the nearest level.*ignores large errors in the mode"):
        expected_cost(s, lambda e, a, step: 2.9 * (np.abs(e[:, 0]) > 4), episodes=100)


def every(period, power=3.0):
    return lambda e, a, step: np.full(len(e), power * (step % period == period - 1))


def estimation(A, **fields):
    return Scenario(**{"objective": "estimation", "A": A, "W": 1, "X0": 1, "gamma": 1} | fields)


@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
def test_a_cycle_that_holds_a_slowly_growing_error_is_finite():
    cost = expected_cost(estimation(1.01), every(100), episodes=200)
    assert abs(cost.value - 124.057) < 2 * cost.error < 40  # by the recursion of the variance


@pytest.mark.slow
def test_a_rule_that_first_acts_late_is_seen_to_read_the_step():
    cost = expected_cost(estimation(0.5, lam=100), every(1_100), episodes=100)
    assert abs(cost.value - 1.6045) < 2 * cost.error < 0.04


@pytest.mark.parametrize("rule", [lambda e, a, k: 1.0 * (k < 300), lambda e, a, k, age: 1.0 * (age < 300)])
def test_a_rule_that_gives_up_late_is_infinite(rule):
    with pytest.warns(ModelWarning):
        assert expected_cost(Scenario.load("scalar"), rule).value == math.inf


@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
def test_a_rule_that_gives_up_before_a_far_horizon_pays_for_it():
    cost = expected_cost(Scenario.load("scalar", horizon=500), lambda e, a, k: 1.0 * (k < 300), episodes=300)
    assert abs(cost.value - 9.70e7) < 2 * cost.error < 1e8  # by the recursion of the variance


def test_a_jammer_whose_store_runs_down_does_not_make_a_cost_infinite():
    jammer = {"kind": "reactive", "threshold": 0.5, "high": 9, "budget": 1, "capacity": 900}
    s = estimation(
        1.2, gamma=0.9, channel={"kind": "table", "sinr": [0.1, 1], "drop": [0.78, 0.1]}, attack=jammer
    )
    cost = expected_cost(s, ConstantPower(s, 1), accuracy="quick")
    assert abs(cost.value - 1415.18) < 2 * cost.error < 500  # by the recursion of the variance


@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
def test_an_average_waits_for_the_rare_long_streaks_that_carry_it():
    s = estimation(1.1, lam=1e4)
    rule = ConstantDropRate(s, 0.98 / 1.1**2)
    cost = expected_cost(s, rule, method="monte-carlo", episodes=200)
    assert cost.value == pytest.approx(expected_cost(s, rule).value, abs=1.5 * cost.error)


@pytest.mark.parametrize("accuracy", ["quick", "standard"])
def test_the_rates_of_the_age_rule_are_those_of_its_cycle(accuracy):
    rule = BestAge(WALK.replace(lam=1_000), accuracy=accuracy)
    period = 1 + rule(np.zeros((100, 1)), 0.0, 1_000, np.arange(100)).argmax()
    assert (rule.cost.mean_power, rule.cost.drop_rate) == pytest.approx((1 / period, 1 - 1 / period))


@pytest.mark.parametrize("A", [0.9, 1.2])
def test_with_no_noise_the_least_average_cost_is_zero(A):
    assert ValueIteration(estimation(A, W=0)).cost.value == pytest.approx(0, abs=1e-6)


def test_an_average_that_depends_on_the_first_error_is_refused():
    s = estimation(1, W=0)
    with pytest.raises(InputError, match="depends on the first error"):
        expected_cost(s, ConstantPower(s, 0))
