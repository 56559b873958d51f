"""The fitted solver and the lower bound."""

import numpy as np
import pytest

from dos_power_baselines import (
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MeanAttackGreedy,
    ValueIteration,
    expected_cost,
    lower_bound,
)
from dos_power_env import Scenario
from helpers import MARKOV, SKEWED, public_data, random_plant


@pytest.mark.parametrize(
    "fields", [{}, SKEWED, {"attack": MARKOV}, {"horizon": 10}, {"observe_attack": False}, {"gamma": 0.99}]
)
def test_the_bracket_contains_the_grids_optimum(fields):
    s = Scenario(**fields)
    fitted = ValueIteration(s, method="fit", accuracy="quick")
    low, high = fitted.bracket
    # The bracket is a 95% interval, so allow it a second half-width.
    assert low - fitted.lower_bound.error < ValueIteration(s).cost.value < high + fitted.cost.error
    assert high < 1.02 * low


@pytest.mark.parametrize(
    "price",
    [
        Greedy(Scenario()).price,
        lambda e, step: np.zeros(len(e)),
        lambda e, step: 3 + 5 * np.sin(40 * e[:, 1]) ** 2,
    ],
    ids=["greedy", "zero", "nonsense"],
)
def test_the_bound_holds_for_a_poor_price(price):
    value, error = lower_bound(Scenario(), price, accuracy="quick")
    assert 0 <= value < 2.195026 + error


def check_large_plant(s, optimum, greedy, constant):
    solved = ValueIteration(s)
    low, high = solved.bracket
    assert solved.method == "fit"
    assert low < high < 1.01 * low
    assert [solved.lower_bound.value, solved.cost.value] == pytest.approx([optimum] * 2, rel=5e-3)
    cost = expected_cost(s, Greedy(s), episodes=1_000)
    assert cost.value == pytest.approx(greedy, abs=5e-3 * greedy + cost.error)
    assert expected_cost(s, ConstantPower(s)).value == pytest.approx(constant, rel=5e-3)


def test_the_batch_reactor():
    check_large_plant(Scenario.load("batch-reactor"), 0.564, 0.700, 1.016)


@pytest.mark.parametrize(
    ("name", "lam", "figures"),
    [("he1.mat", 0.06, (0.1060, 0.1275, 0.1759)), ("ac9.mat", 50, (71.6, 85.1, 120.6))],
)
def test_public_plants(name, lam, figures):
    path = public_data(name)
    check_large_plant(
        Scenario.load(path, B=f"{path}:B2", sampling_time=0.1, W=0.001, X0=0.01, lam=lam), *figures
    )


def test_a_finely_sampled_plant():
    s = Scenario.load("batch-reactor", sampling_time=0.01, gamma=0.99)
    low, high = ValueIteration(s, accuracy="quick").bracket
    assert low < high < 1.02 * low


@pytest.mark.filterwarnings("ignore:A − BL")
@pytest.mark.parametrize(("seed", "states"), list(enumerate([1, 1, 2, 2, 2, 2, 3, 4])))
def test_the_optimum_is_ordered_on_random_plants(seed, states):
    s = Scenario(**random_plant(np.random.default_rng(seed), states), horizon=7 if seed % 3 == 2 else None)
    optimum = ValueIteration(s, seed=seed, accuracy="quick")
    best, slack = optimum.cost.value, 2 * optimum.cost.error
    for build in (Greedy, MeanAttackGreedy, ConstantPower, ConstantDropRate):
        cost = expected_cost(s, build(s), episodes=1_000)
        assert best <= cost.value + 2 * cost.error + slack
    assert optimum.lower_bound.value <= best + 2 * optimum.lower_bound.error + slack
    assert best <= ValueIteration(s.replace(lam=2 * s.lam), accuracy="quick").cost.value + slack
