"""The optimum away from the presets, and the check of a grid against the model's real step."""

import numpy as np
import pytest

from dos_power_baselines import Greedy, ValueIteration, expected_cost
from dos_power_baselines.core.accuracy import STANDARD, Resolution
from dos_power_baselines.dp.refine import on_grid
from dos_power_baselines.dp.witness import discrepancies
from dos_power_baselines.solvers.optimum import rule_for_law
from dos_power_env import ModelWarning, Scenario

FORCE = np.array([0.005, 0.1])
INTEGRATOR = {"A": [[1, 0.1], [0, 1]], "W": np.outer(FORCE, FORCE), "X0": 0}
TRACKING = Scenario(
    objective="estimation", **INTEGRATOR, Q=np.diag([1, 0]), lam=10, gamma=0.95, power_levels=[0, 1]
)
WIDE_START = Scenario(gamma=1, X0=1e4)


@pytest.mark.parametrize("accuracy", ["quick", "standard"])
@pytest.mark.parametrize(
    ("s", "expected"),
    [
        (WIDE_START, 0.247736),
        (Scenario(gamma=1, W=1e-6, X0=1, lam=1e-3), 2.47736e-4),
        (TRACKING, 3.82447),
    ],
    ids=["wide start", "thin noise", "tracking"],
)
def test_the_grid_follows_the_errors_that_are_met(s, expected, accuracy):
    cost = ValueIteration(s, accuracy=accuracy).cost
    assert (cost.method, cost.note) == ("grid", "")
    assert abs(cost.value - expected) < cost.error + 1e-5 * expected < 0.005 * expected


def test_the_average_cost_of_a_policy_does_not_depend_on_the_first_error():
    assert expected_cost(WIDE_START, Greedy(WIDE_START)).value == pytest.approx(0.310618, rel=1e-4)


def test_a_double_integrator_may_start_with_no_error():
    exact, rough = (
        ValueIteration(Scenario(**INTEGRATOR | {"X0": x}, B=FORCE, gamma=1)).cost for x in (0, 0.01)
    )
    assert exact.value == pytest.approx(rough.value, abs=exact.error) and exact.error < 1e-3 * exact.value


def test_a_wide_start_and_a_long_memory_lie_in_the_bracket_of_the_fit():
    s = Scenario(gamma=0.999, X0=1e3)
    low, high = ValueIteration(s, method="fit").bracket
    assert low < ValueIteration(s).cost.value < high < 1.05 * low


def test_the_mean_power_of_long_cycles():
    cost = ValueIteration(Scenario.load("random-walk", gamma=1, lam=1e5)).cost
    assert abs(cost.mean_power - 0.001291) < cost.mean_power_error + 1e-6 < 0.04 * 0.001291


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
def test_costless_states_leave_a_dear_sensors_optimum_as_it_is():
    s = Scenario.load("scalar", lam=1e6)
    padded = {
        name: np.diag([getattr(s, name).item(), x, x])
        for name, x in (("A", 0.5), ("Q", 0), ("W", 1), ("X0", 1))
    }
    cost = ValueIteration(Scenario(**padded, B=[s.B.item(), 0, 0], R=s.R, lam=1e6, gamma=s.gamma)).cost
    assert ValueIteration(s).cost.value == pytest.approx(5947.9, rel=1e-4)
    assert cost.value == pytest.approx(5947.9, rel=0.01)


@pytest.mark.parametrize(
    ("s", "exact"), [(WIDE_START, 0.247736), (TRACKING, 3.82447)], ids=["start", "tracking"]
)
class TestAGridThatIsTooCoarse:
    """Three equal grids agree, so only the check against the real step can object."""

    coarse = STANDARD._replace(resolutions=(Resolution(9, 16),) * 3, refinements=())

    def test_the_check_measures_its_error(self, s, exact):
        solved = on_grid(rule_for_law(s.error_model, STANDARD), 9, STANDARD)
        found, _ = discrepancies(solved, STANDARD)
        assert abs(solved.totals[0] - exact) > 0.02 * exact
        assert abs(found.value) > found.error
        assert solved.totals[0] + found.value > exact - found.error  # it is the cost of that grid's policy

    def test_the_figure_comes_with_a_warning_and_an_error_that_holds(self, s, exact):
        with pytest.warns(ModelWarning, match="the model's own step"):
            cost = ValueIteration(s, method="grid", accuracy=self.coarse).cost
        assert 0.02 * exact < abs(cost.value - exact) < cost.error

    @pytest.mark.slow
    def test_the_fit_takes_over(self, s, exact):
        optimum = ValueIteration(s, accuracy=self.coarse)
        low, high = optimum.bracket
        assert optimum.method == "fit" and low < exact < high < 1.02 * low
