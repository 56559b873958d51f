"""Filters, estimation, other channels, levels and the average cost, against independent figures."""

import numpy as np
import pytest
import scipy.linalg
from scipy.special import erfc

from dos_power_baselines import (
    BestAge,
    BestThreshold,
    ConstantPower,
    Greedy,
    ValueIteration,
    expected_cost,
    price_for_budget,
    simulate,
)
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import MARKOV, SKEWED, assert_mean, solved

SYMBOLS, RAYLEIGH = {"kind": "qam", "symbols": 32}, {"kind": "rayleigh", "threshold": 0.2}
TABLE = {"kind": "table", "sinr": [0.1, 0.3, 1, 2], "drop": [0.95, 0.4, 0.1, 0.02]}
VARIANTS = {
    "symbols": {"channel": SYMBOLS},
    "rayleigh": {"channel": RAYLEIGH},
    "table": {"channel": TABLE},
    "levels": {"power_levels": [0, 0.25, 1, 3]},
}


@pytest.mark.parametrize(
    ("fields", "optimum", "by_age"),
    [
        ({}, 2.19503, 2.92345),
        ({"gamma": 1}, 0.247738, 0.330483),
        ({"objective": "estimation", "lam": 0.1}, 0.142465, 0.171077),
        ({"V": 0.01}, 3.60552, 4.93269),
        ({"C": [[1, 1]], "V": 0.01}, 3.8487, 5.2683),  # the first from 400,000 plain episodes, ± 0.0034
        ({"channel": SYMBOLS}, 8.7463, 11.8644),
        ({"channel": RAYLEIGH}, 3.2198, 4.3355),
        ({"power_levels": [0, 1]}, 3.2436, 4.6133),
        ({"power_levels": [0, 0.25, 1, 3]}, 2.4234, 3.2424),
    ],
)
def test_the_papers_example_with_one_change(fields, optimum, by_age):
    s = Scenario(**fields)
    assert solved(s).cost.value == pytest.approx(optimum, rel=5e-4)
    assert BestAge(s).cost.value == pytest.approx(by_age, rel=5e-4)


@pytest.mark.parametrize(
    ("lam", "gamma", "k", "cost"),
    [
        (100, 0.9, 4.9298, 5.2511),
        (300, 0.9, 7.3289, 7.2208),
        (100, 1, 4.3446, 7.8540),
        (300, 1, 5.9136, 13.8262),
    ],
)
def test_the_published_thresholds(lam, gamma, k, cost):
    """Table I of Chakravorty, Subramanian and Mahajan, ACC 2017."""
    s = Scenario.load("random-walk", lam=lam, gamma=gamma)
    optimum, rule = ValueIteration(s), BestThreshold(s)
    assert optimum.cost.value / s.error_model.duration == pytest.approx(cost, rel=2e-4)
    assert np.sqrt(rule.threshold) == pytest.approx(k, rel=2e-4)
    gap = expected_cost(s, rule, optimum=optimum, episodes=100).gap
    assert abs(gap.value) < 1e-4 and gap.error < 2e-4


def whole_loop(s, policy, episodes=20_000, steps=45):
    """Ψ from a real measurement and a real filter, with none of the package's reduction."""
    rng, (A, B, C, Q, R), gamma = np.random.default_rng(0), (s.A, s.B, s.C, s.Q, s.R), s.gamma
    prior = scipy.linalg.solve_discrete_are(A.T, C.T, s.W, s.V)
    K = prior @ C.T @ np.linalg.inv(C @ prior @ C.T + s.V)
    P = scipy.linalg.solve_discrete_are(gamma**0.5 * A, gamma**0.5 * B, Q, R)
    L = np.linalg.solve(R + gamma * B.T @ P @ B, gamma * B.T @ P @ A) * (s.objective == "control")

    def draw(covariance):
        return rng.multivariate_normal(np.zeros(len(covariance)), covariance, episodes)

    remote, total = np.tile(s.x0_mean, (episodes, 1)), 0.0
    local = remote + draw(s.X0)
    x = local + draw(prior - K @ C @ prior)
    for k in range(steps):
        attack, u = rng.random(episodes), -remote @ L.T
        power = policy(local - remote, attack, k)
        lost = rng.random(episodes) < erfc(np.sqrt(1.5 * power / (attack + 1)))
        remote = np.where(lost[:, None], remote, local)
        charged = x if s.objective == "control" else x - remote
        total += gamma**k * (np.sum(charged @ Q * charged, 1) + np.sum(u @ R * u, 1) + s.lam * power)
        x = x @ A.T + u @ B.T + draw(s.W)
        remote, predicted = remote @ A.T + u @ B.T, local @ A.T + u @ B.T
        local = predicted + (x @ C.T + draw(s.V) - predicted @ C.T) @ K.T
    return total


@pytest.mark.parametrize("objective", ["control", "estimation"])
def test_a_real_filter_in_the_loop_gives_the_total_cost(objective):
    s = Scenario(**SKEWED, C=[[1.0, -0.4]], V=0.03, objective=objective)
    cost = expected_cost(s, Greedy(s))
    assert_mean(whole_loop(s, Greedy(s)), cost.total, cost.error)
    assert_mean(simulate(s, Greedy(s), episodes=10_000, steps=45).total_cost, cost.total, cost.error)


def test_a_perfect_measurement_changes_nothing():
    plain, measured = Scenario(**SKEWED), Scenario(**SKEWED, C=np.eye(2), V=0)
    assert expected_cost(measured, Greedy(measured)) == expected_cost(plain, Greedy(plain))


def test_the_filter_is_the_published_one_and_needs_a_detectable_pair():
    filtered = Scenario(C=[[1, 1]], V=0.01).plant.sensor.filtered
    np.testing.assert_allclose(1e3 * filtered, [[5.17272, -1.16986], [-1.16986, 3.66028]], rtol=1e-5)
    with pytest.raises(InputError, match=r"not detectable.* 1\.3"):
        Scenario(C=[[0, 1]], V=0.01)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_lower_bound_stays_below_the_grids_optimum(variant):
    optimum = solved(Scenario(**VARIANTS[variant]))
    bound, value = optimum.lower_bound, optimum.cost.value
    assert 0.98 * value < bound.value < value + 1.5 * bound.error


@pytest.mark.parametrize(
    "fields",
    [*VARIANTS.values(), {"V": 0.001}, {"objective": "estimation", "lam": 0.03}, {"gamma": 1}],
    ids=[*VARIANTS, "filter", "estimation", "average"],
)
def test_the_bracket_on_the_batch_reactor_is_narrow(fields):
    (low, low_error), (high, high_error) = ValueIteration(
        Scenario.load("batch-reactor", **fields)
    ).solution.ends
    assert 0 < (high + high_error) / (low - low_error) - 1 <= 0.01


@pytest.mark.parametrize("attack", [None, MARKOV], ids=["iid", "markov"])
@pytest.mark.parametrize("build", [ValueIteration, Greedy, ConstantPower, BestAge])
def test_the_average_is_the_limit_of_the_discounted_cost(build, attack):
    def per_step(gamma):
        s = Scenario.load("scalar", gamma=gamma, attack=attack)
        policy = build(s)
        cost = getattr(policy, "cost", None) or expected_cost(s, policy, method="grid")
        return cost.value / s.error_model.duration

    assert per_step(1 - 1e-6) == pytest.approx(per_step(1), rel=1e-4)


def test_an_average_is_the_mean_of_a_long_run_and_says_so():
    s = Scenario(gamma=1)
    cost = expected_cost(s, Greedy(s))
    assert cost.value == pytest.approx(0.310621, rel=1e-4)
    assert "on average per step" in str(cost)
    run = simulate(s, Greedy(s), episodes=100, steps=1_500)
    assert_mean(run.scheduling_cost, cost.value, 0.002)
    assert_mean(run.total_cost, cost.total, 0.01)
    sampled = expected_cost(s, Greedy(s), method="monte-carlo", episodes=300)
    assert sampled.value == pytest.approx(cost.value, abs=2 * sampled.error)


@pytest.mark.parametrize("fields", [{}, {"horizon": 8}, {"attack": MARKOV}, {"power_levels": [0, 0.3, 2]}])
def test_the_age_rule_costs_what_it_claims(fields):
    s = Scenario(**SKEWED, **fields)
    rule = BestAge(s)
    run = simulate(s, rule, episodes=20_000, steps=s.horizon or 45)
    assert_mean(run.scheduling_cost, rule.cost.value)


def test_no_nearby_threshold_rule_is_better():
    s = Scenario.load("scalar")
    best = BestThreshold(s)

    def cost(power, threshold):
        rule = BestThreshold(s, best.power * power, best.threshold * threshold)
        return expected_cost(s, rule, optimum=solved(s), episodes=1_000).value

    assert cost(1, 1) < min(cost(0.7, 1), cost(1.4, 1), cost(1, 0.6), cost(1, 1.6))


def test_a_power_between_levels_is_rounded_with_a_note():
    s = Scenario.load("scalar", power_levels=[0, 1, 3])
    with pytest.warns(ModelWarning, match="rounded to the nearest level"):
        cost = expected_cost(s, lambda e, a, step: 0.6, episodes=500)
    assert cost.value == pytest.approx(expected_cost(s, ConstantPower(s, 1)).value, abs=2 * cost.error)


def test_the_price_for_a_budget_makes_the_optimum_spend_it():
    s = Scenario.load("scalar", gamma=1, lam=0.03)
    priced = s.replace(lam=price_for_budget(s, 0.3))
    assert_mean(simulate(priced, ValueIteration(priced), episodes=200, steps=1_000).power.mean(1), 0.3, 0.001)
    with pytest.raises(InputError, match=r"no λ gives a mean power of 0\.001"):
        price_for_budget(s.replace(horizon=1), 0.001)  # the only packet comes too late to help


def test_a_sampled_budget_is_met_to_about_a_percent():
    s = Scenario(objective="estimation", A=1, W=1, X0=1, lam=10, gamma=1, horizon=1, power_levels=[0, 1])
    s = s.replace(attack={"kind": "constant", "value": 0})
    delivered = 1 - s.channel.drop_probability(1.0, 0.0)
    threshold = np.sqrt(price_for_budget(s, 0.15) / delivered)  # it sends if e² × delivered exceeds λ
    assert erfc(threshold / np.sqrt(2)) == pytest.approx(0.15, rel=0.015)


def test_the_average_cost_of_a_fixed_cycle():
    cost = expected_cost(Scenario.load("random-walk", gamma=1), lambda e, a, k, age: age >= 8, episodes=500)
    assert abs(cost.value - (100 / 9 + 4)) < 2 * cost.error < 0.4


def test_an_average_cost_waits_for_the_jammers_store_to_run_out():
    jammer = {"kind": "reactive", "threshold": 0.1, "high": 6, "budget": 1, "capacity": 1_000}
    s = Scenario(objective="estimation", A=0.9, W=1, X0=1, lam=5, gamma=1, attack=jammer)
    q = s.channel.drop_probability(1.0, 1.0)  # with an empty store, it spends its budget at every step
    cost = expected_cost(s, ConstantPower(s, 1.0), episodes=100)
    assert abs(cost.value - (5 + q / (1 - 0.81 * q))) < 2 * cost.error < 0.02
