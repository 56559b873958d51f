"""The short cuts of `reproduce` give what the general functions give."""

import numpy as np
import pytest

from dos_power_baselines import CEController, expected_cost, simulate
from dos_power_baselines.scoring.lineup import BASELINES
from dos_power_benchmark.paper import data
from dos_power_benchmark.paper.tabulated import tabulated
from dos_power_benchmark.paper.trials import Trials
from dos_power_env import Scenario


@pytest.mark.parametrize(("lam", "law"), [(0.01, "Poisson (1)"), (1.0, "uniform [0, 1]")])
def test_the_trials_are_those_of_simulate(lam, law):
    s, trials = Scenario(lam=lam, attack=data.LAWS[law]), Trials(50, seed=3)
    weight, discounts = CEController(s).Sigma, s.gamma ** np.arange(100)
    for name in data.POLICIES:
        policy = BASELINES[name](s)
        run = simulate(s, policy, episodes=50, seed=3)
        e = (run.state - run.estimate)[:, :-1]
        sums = trials.sums(s, tabulated(s, name, policy), weight, s.gamma)
        np.testing.assert_allclose(sums.error_cost, np.sum(e @ weight * e, axis=2) @ discounts, rtol=1e-6)
        np.testing.assert_allclose(sums.power, run.power @ discounts, rtol=1e-4)


@pytest.mark.parametrize("name", ["value-iteration", "greedy"])
def test_the_tables_hold_for_errors_of_every_size(name):
    s, rng = Scenario(), np.random.default_rng(0)
    policy = BASELINES[name](s)
    e, a = rng.normal(size=(2000, 2)) * np.geomspace(1e-8, 1e8, 2000)[:, None], rng.poisson(1, 2000)
    np.testing.assert_allclose(tabulated(s, name, policy)(e, a, 0), policy(e, a, 0), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["mean-attack-greedy-q", "constant-drop-rate"])
def test_the_exact_costs_are_those_of_expected_cost(name):
    s = Scenario()
    policy = BASELINES[name](s)
    assert data._exact_cost(s, policy) == expected_cost(s, policy)
