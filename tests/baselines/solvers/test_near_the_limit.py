"""Costs by ages whose streaks of losses barely converge, against their geometric series."""

import numpy as np
import pytest
from scipy.special import erfc

from dos_power_baselines import BestAge, Minimax, worst_case
from dos_power_env import InputError, Scenario

pytestmark = pytest.mark.filterwarnings("ignore:even at full power")

DROP = erfc(np.sqrt(1.5 * 4 / 2))
TERMS = {"jammer_levels": [0, 1], "observe": "age", "price": 0, "accuracy": "quick"}
SOLVERS = {
    "best-age": lambda s: BestAge(s, accuracy="quick").cost,
    "minimax": lambda s: Minimax(s, **TERMS).cost,
    "worst-case": lambda s: worst_case(s, [0, 1], **TERMS),
}


def loop_with(rate, horizon):
    """Power is so cheap that the sensor always sends, and γ q ρ² is the `rate`."""
    return Scenario(
        objective="estimation",
        A=np.sqrt(rate / 0.9 / DROP),
        W=1,
        X0=1,
        lam=1e-6,
        power_levels=[0, 4],
        attack={"kind": "constant", "value": 1},
        horizon=horizon,
    )


@pytest.mark.parametrize("horizon", [None, 200])
@pytest.mark.parametrize("solver", SOLVERS)
def test_what_lies_beyond_an_overflow_is_in_the_error_or_refused(solver, horizon):
    steps = np.arange(horizon or 2_000)
    exact = np.sum(DROP * np.convolve(0.93**steps, 0.9**steps)[: len(steps)] + 4e-6 * 0.9**steps)
    cost = SOLVERS[solver](loop_with(0.93, horizon))
    assert abs(cost.value - exact) <= 1.5 * cost.error < 0.01 * exact
    with pytest.raises(InputError, match="cannot be followed"):
        SOLVERS[solver](loop_with(0.99, horizon))


def test_minimax_under_a_mean_finds_the_deepest_valley():
    """The jammer also spends exactly its mean at μ = 1.184, where the worst case is 12.999."""
    loop = Scenario(objective="estimation", A=2.7, W=1, X0=1, power_levels=[0, 1, 4])
    best = Minimax(loop, jammer_levels=[0, 4], observe="age", mean=0.01, accuracy="quick")
    assert abs(best.cost.value - 12.232975) <= best.cost.error < 1e-3
