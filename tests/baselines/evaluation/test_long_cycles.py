"""Rules that count steps or losses, and costs that are infinite through one of several equal modes."""

import math

import numpy as np
import pytest

from dos_power_baselines import expected_cost
from dos_power_env import ModelWarning, Scenario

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


def test_an_age_with_a_default_is_still_given():
    cost = expected_cost(Scenario(), lambda e, a, step, age=0: 0.3 + 0.5 * (age >= 1), accuracy="quick")
    assert cost.value == pytest.approx(5.19, abs=0.005 + 1.5 * cost.error) and cost.error < 0.15


def test_a_cost_keeps_all_its_notes():
    s = Scenario(objective="estimation", A=np.diag([1.3, 1.29]), W=1, X0=1, power_levels=[0, 3])
    with pytest.warns(ModelWarning, match="rounded to the nearest level.*ignores large errors in the mode"):
        expected_cost(s, lambda e, a, step: 2.9 * (np.abs(e[:, 0]) > 4), episodes=100)
