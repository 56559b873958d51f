"""Checks that share no code with the solvers."""

import numpy as np
import pytest
from scipy.stats import norm

from dos_power_baselines import CEController, Greedy, MaxPower, ValueIteration, expected_cost
from dos_power_env import Scenario
from helpers import ATTACKS


def drop(power, attack, alpha=3.0, noise=1.0):
    return 2 * norm.sf(np.sqrt(alpha * power / (attack + noise)))


@pytest.mark.parametrize("seed", range(25))
def test_the_closed_form_power_minimises_the_stage_cost(seed):
    rng = np.random.default_rng(seed)
    lam, alpha, noise, p_max = 10 ** rng.uniform(-2, 2, 4)
    greedy = Greedy(Scenario(lam=lam, alpha=alpha, noise_power=noise, p_max=p_max))
    e, a = rng.normal(size=(20, 2)) * 10 ** rng.uniform(-3, 2, (20, 1)), rng.exponential(2, 20)
    e[0] = 0

    def cost(power):
        return lam * power + greedy.price(e) * drop(power, a, alpha, noise)

    chosen, searched = greedy(e, a, 0), cost(p_max * np.linspace(0, 1, 2001)[:, None] ** 4).min(axis=0)
    assert ((chosen >= 0) & (chosen <= p_max)).all()
    assert (cost(chosen) <= searched * (1 + 1e-12)).all()
    np.testing.assert_allclose(cost(chosen), searched, rtol=5e-3)


def scalar_optimum(A, B, W, X0, Q_N, gamma, lam, horizon, levels, weights, seen):
    """Backward induction over a fine grid of errors and of powers, with Q = R = 1."""
    P, sigma = Q_N, [0.0]
    for _ in range(horizon):
        sigma.insert(0, (gamma * B * P * A) ** 2 / (1 + gamma * B * P * B))
        P = 1 + gamma * A * P * A - sigma[0]
    e, powers = np.linspace(-6, 6, 1501), 3 * np.linspace(0, 1, 801) ** 2
    q, value = drop(powers, np.array(levels)[:, None])[..., None], np.zeros_like(e)

    def mean(centres, variance):
        density = np.exp(-((e - centres[:, None]) ** 2) / (2 * variance)) + 1e-300
        return density @ value / density.sum(axis=1)

    for k in reversed(range(horizon)):
        lost, delivered = sigma[k + 1] * (A * e) ** 2 + mean(A * e, W), mean(np.zeros(1), W)
        costs = lam * powers[:, None] + gamma * (q * lost + (1 - q) * delivered)
        value = weights @ costs.min(axis=1) if seen else np.tensordot(weights, costs, 1).min(axis=0)
    return mean(np.zeros(1), X0)[0]


@pytest.mark.parametrize("seen", [True, False])
@pytest.mark.parametrize(("horizon", "gamma"), [(2, 0.9), (3, 0.9), (3, 1.0), (6, 1.0)])
def test_the_finite_optimum_of_a_scalar_plant(horizon, gamma, seen):
    fields = {
        "A": 1.3,
        "B": 0.7,
        "W": 0.1,
        "X0": 0.3,
        "Q_N": 2.0,
        "gamma": gamma,
        "lam": 0.4,
        "horizon": horizon,
    }
    expected = scalar_optimum(**fields, levels=[0, 3], weights=np.array([0.7, 0.3]), seen=seen)
    s = Scenario(**fields, attack=ATTACKS["discrete"], observe_attack=seen)
    assert ValueIteration(s).cost.value == pytest.approx(expected, rel=1e-4)


def replay_cost(s, record, power, sigma):
    """The exact cost of a constant power on a scalar plant, from every offset of a looped record."""
    A, W = s.A.item(), s.W.item()
    variance, total = np.full(len(record), s.X0.item()), 0.0
    for k in range(400):
        q = drop(power, np.roll(record, -k))
        total += s.gamma**k * np.mean(s.lam * power + s.gamma * q * A * sigma * A * variance)
        variance = q * A * variance * A + W
    return total


def test_monte_carlo_finds_a_rare_burst_that_carries_the_cost():
    record = np.zeros(20_000)
    record[5_000:5_060] = 1e4
    s = Scenario.load("scalar", attack={"kind": "trace", "values": record}, lam=0.01)
    cost, exact = (
        expected_cost(s, MaxPower(s), episodes=20_000),
        replay_cost(s, record, 3, CEController(s).Sigma.item()),
    )
    assert exact > 10 * expected_cost(s.replace(attack={"kind": "constant", "value": 0}), MaxPower(s)).value
    assert abs(cost.value - exact) < 2 * cost.error < 0.3 * exact
