"""A sensor with a battery, stated as a side process, against a dynamic programme written for this test.

A packet sent with power k uses k units of charge, so an empty battery cannot send. After each step one unit
is harvested at random, unless the battery is full. The sensor sees its error, its charge and the attack.
"""

import numpy as np
import pytest
from scipy.stats import norm

from dos_power_baselines.core.accuracy import STANDARD
from dos_power_baselines.core.side import SideProcess, attack_law
from dos_power_baselines.solvers.optimum import solve_optimum
from dos_power_env import Scenario

POWERS = (0, 1, 2)
CAPACITY = 3
HARVEST = 0.6


def battery(model, first_charge):
    levels = CAPACITY + 1
    moves = np.zeros((len(POWERS), levels, levels))
    for power in POWERS:
        for charge in range(power, levels):
            moves[power, charge, charge - power] += 1 - HARVEST
            moves[power, charge, min(charge - power + 1, CAPACITY)] += HARVEST
    law = attack_law(model)
    return SideProcess(
        states=np.arange(levels, dtype=float)[:, None],
        start=np.eye(levels)[first_charge],
        attacks=np.repeat(law.attacks, levels, axis=0),
        weights=np.repeat(law.weights, levels, axis=0),
        ranges=np.array([[power, power] for power in POWERS], float),
        after_loss=moves,
        after_delivery=moves,
    )


def brute_force(model, cells, attacks):
    """The optimum from each first charge, by value iteration on cells of |e| and midpoints of the attack."""
    a, loss = model.A.item(), model.loss.item() ** 2
    edges = 0.2 * np.sinh(np.linspace(0, 10, cells + 1))
    errors = (edges[:-1] + edges[1:]) / 2
    edges[-1] = np.inf

    def law(mean, variance):
        scale = np.sqrt(variance)
        return np.diff(norm.cdf(edges, mean, scale) - norm.cdf(-edges, mean, scale))

    after_loss, after_delivery = law(a * errors[:, None], model.W.item()), law(0, model.W.item())
    attack = (np.arange(attacks) + 0.5) / attacks
    drops = [model.channel.drop_probability(np.full(attacks, float(power)), attack) for power in POWERS]

    value = np.zeros((CAPACITY + 1, cells))
    for _ in range(200):
        harvested = np.vstack([value[1:], value[-1:]])
        ahead = model.gamma * (HARVEST * harvested + (1 - HARVEST) * value)
        lost, delivered = loss * errors**2 + ahead @ after_loss.T, ahead @ after_delivery
        for charge in range(CAPACITY + 1):
            choices = [
                model.lam * power
                + np.outer(q, lost[charge - power])
                + (1 - q[:, None]) * delivered[charge - power]
                for power, q in zip(POWERS, drops, strict=True)
                if power <= charge
            ]
            value[charge] = np.min(choices, axis=0).mean(axis=0)
    return value @ law(0, model.X0.item())


@pytest.fixture(scope="module")
def model():
    return Scenario.load("scalar").error_model


@pytest.fixture(scope="module")
def reference(model):
    """The brute force's optimum from each first charge, and its error.

    Halving the cells quarters the error, so each pair of grids gives a limit. Two such limits are compared.
    """
    coarse, middle, fine = (brute_force(model, 200 * scale, 16 * scale) for scale in (1, 2, 4))
    rough, best = (4 * middle - coarse) / 3, (4 * fine - middle) / 3
    return best, np.abs(best - rough)


@pytest.mark.parametrize("first_charge", [0, CAPACITY], ids=["empty", "full"])
def test_the_optimum_with_a_battery_agrees_with_brute_force(model, reference, first_charge):
    values, errors = reference
    cost = solve_optimum(model, battery(model, first_charge), STANDARD).cost
    tolerance = cost.error + errors[first_charge]

    assert not cost.note
    assert tolerance < 1e-3 * cost.value
    assert cost.value == pytest.approx(values[first_charge], abs=tolerance)
