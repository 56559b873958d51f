"""Costs that a few rare events carry: bursts in a record, rare levels, and modes that are slow to show."""

import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

from dos_power_baselines import (
    CEController,
    ConstantDropRate,
    ConstantPower,
    MaxPower,
    ValueIteration,
    approximate,
    expected_cost,
    rollout_cost,
)
from dos_power_env import ModelWarning, Scenario
from helpers import SKEWED, public_data, random_plant

pytestmark = pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
TWO_BURSTS = {"kind": "trace", "values": [1e6] * 70 + [0] * 4 + [1e6] * 70 + [0] * 900}


def forward_cost(s, power, steps):
    """The covariance recursion from every offset, which shares no code with the evaluator."""
    controller, record, total = CEController(s), s.attack.powers, 0.0
    covariance = np.tile(s.X0, (len(record), 1, 1))
    for k in range(steps):
        sigma = controller.Sigma
        if s.horizon:
            sigma = CEController(s.replace(horizon=steps - k - 1)).Sigma if k + 1 < steps else 0 * sigma
        q = 2 * norm.sf(np.sqrt(3 * power / (np.roll(record, -k) + 1)))
        grown = q[:, None, None] * (s.A @ covariance @ s.A.T)
        total += s.gamma**k * (s.lam * power + s.gamma * np.sum(sigma * grown.mean(axis=0)))
        covariance = grown + s.W
    return total


def bursty_trace(rng):
    """Bursts with short lulls between them, in a long calm."""
    pieces = []
    for _ in range(rng.integers(1, 4)):
        pieces += [np.full(rng.integers(3, 50), 10 ** rng.uniform(2, 6)), rng.random(rng.integers(1, 7))]
    return {"kind": "trace", "values": np.concatenate([*pieces, rng.random(rng.integers(300, 1500))])}


def sampled(s, power, **options):
    return expected_cost(s, lambda e, a, step: power, method="monte-carlo", **options)


@pytest.mark.parametrize("horizon", [None, 12])
def test_a_constant_power_on_a_record_is_exact(horizon):
    s = Scenario(
        **SKEWED, attack={"kind": "trace", "values": [0, 50, 80, 1, 90, 90, 90, 0.3]}, horizon=horizon
    )
    cost = expected_cost(s, ConstantPower(s, 0.7))
    assert (cost.method, cost.value) == ("closed-form", pytest.approx(forward_cost(s, 0.7, horizon or 300)))
    steady = s.replace(attack={"kind": "periodic", "period": 3, "duty": 1 / 3, "high": 2})
    known = s.replace(attack={"kind": "discrete", "levels": [0, 2], "probabilities": [2 / 3, 1 / 3]})
    assert expected_cost(steady, ConstantDropRate(s, 0.3)).value == pytest.approx(
        expected_cost(known, ConstantDropRate(s, 0.3)).value
    )


def test_a_run_of_losses_that_bridges_a_lull():
    s = Scenario(attack=TWO_BURSTS)
    assert expected_cost(s, MaxPower(s)).value == pytest.approx(3.3406e13, rel=1e-4)
    cost = sampled(s, 3.0, episodes=2_000)
    assert abs(cost.value - 3.3406e13) < 1.5 * cost.error < 0.2 * 3.3406e13
    assert expected_cost(s, ConstantPower(s, 0.01)).value == math.inf


def test_monte_carlo_holds_the_exact_cost_on_random_bursty_traces():
    held = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        horizon = int(rng.integers(30, 90)) if seed % 4 == 0 else None
        s = Scenario(**random_plant(rng, 1 + seed % 3), attack=bursty_trace(rng), horizon=horizon)
        power = rng.uniform(1, 3)
        exact, cost = (
            expected_cost(s, ConstantPower(s, power)).value,
            sampled(s, power, seed=seed, episodes=300),
        )
        assert cost.note or 0.5 < cost.value / exact < 2
        held += abs(cost.value - exact) <= cost.error
    assert held >= 35


@pytest.mark.parametrize(
    ("fields", "power"),
    [
        ({"attack": {"kind": "periodic", "period": 2_000, "duty": 0.02, "high": 1e3}}, 1),
        ({"attack": {"kind": "markov", "levels": [0, 1e4], "transition": [[0.9999, 1e-4], [0.1, 0.9]]}}, 1),
        ({"A": np.diag([1.7, 0.5]), "B": 1, "W": np.diag([1e-11, 1]), "X0": np.diag([1e-11, 1])}, 0.15),
    ],
    ids=["long pauses", "a rare level", "a weakly excited mode"],
)
def test_other_places_where_the_mass_can_hide(fields, power):
    s = Scenario(**fields, horizon=70)
    exact, cost = expected_cost(s, ConstantPower(s, power)).value, sampled(s, power, episodes=2_000)
    assert exact > 50 * power * 10
    assert abs(cost.value - exact) < 1.5 * cost.error < 0.3 * exact


def test_plain_episodes_say_that_they_miss_the_bursts():
    values = np.zeros(50_000)
    values[:30] = 1e6
    envs = gym.make_vec("DoSPower-v0", 100, attack={"kind": "trace", "values": values})
    with pytest.warns(ModelWarning, match="rare bursts carry the cost"):
        rollout_cost(envs, lambda observations: 1.0, episodes=100)


def test_a_subclass_with_another_rule_gets_no_closed_form():
    class Careful(ConstantPower):
        def __call__(self, e, a, step=0):
            return self.power + np.abs(e[:, 0])

    s = Scenario.load("scalar")
    assert expected_cost(s, Careful(s, 0.2)).method == "grid"


def test_very_dear_power():
    s = Scenario(lam=1e5)
    optimum = ValueIteration(s)
    cost = expected_cost(s, optimum, method="monte-carlo", episodes=1_000)
    assert abs(optimum.cost.value - cost.value) < 1.5 * cost.error < 0.2 * cost.value
    assert optimum.cost.error < 1e-3 * cost.value


def test_a_public_trace_with_lulls():
    file = public_data("TTX4-DemoNoiseTrace.txt")
    s = Scenario(attack={"kind": "trace", "file": file, "unit": "dBm", "noise_floor_dbm": -96})
    assert 1e72 < expected_cost(s, ConstantPower(approximate(s))).value < 1e73
