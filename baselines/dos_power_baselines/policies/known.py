"""What is known of a model's optimum: the side process that it is solved over, and the solution, kept."""

from dataclasses import replace
from functools import lru_cache

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import ConvergenceError
from dos_power_baselines.core.side import SideProcess, attack_law, has_law, jammer_states, sees_the_law
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.dp.scales import fits_grid
from dos_power_baselines.solvers.optimum import Optimum, rule_for_law, solve_optimum
from dos_power_env import Scenario
from dos_power_env.model import ErrorModel


def informed_side(model: ErrorModel) -> SideProcess:
    """The jammer's states. Raises `InputError`, with the reason, if they cannot be solved for."""
    side = jammer_states(model)
    if not fits_grid(model):
        raise InputError(
            f"against this jammer the optimum is solved for one or two states, not {model.states}"
        )
    return side


@lru_cache(maxsize=4)
def informed_optimum(scenario: Scenario, accuracy: Accuracy) -> Optimum:
    """The optimum that is told the jammer's state, and so its power, whether or not the scenario shows it."""
    model = scenario.error_model
    side = informed_side(model)
    return solve_optimum(
        model if model.observe_attack else replace(model, observe_attack=True), side, accuracy, "grid"
    )


def exact_optimum(scenario: Scenario, accuracy: Accuracy, method: str, seed: int, limit: int) -> Optimum:
    """The optimum of a sensor that knows what the scenario shows. Raises `InputError` if none is known."""
    model = scenario.error_model
    if (
        has_law(model)
        or model.attack.replayed_powers() is not None
        or not informed_side(model).known_to_sensor
    ):
        rule_for_law(model, accuracy)
        return solve_optimum(model, attack_law(model), accuracy, method, seed, limit)
    if method == "fit":
        raise InputError("against this jammer the optimum is solved on the grid alone")
    return informed_optimum(scenario, accuracy)


def known_solution(scenario: Scenario, accuracy: Accuracy) -> Optimum | None:
    """The optimum, or else one that gives a lower bound on it. None where neither is known."""
    found = _solution_or_reason(scenario, accuracy)
    return None if isinstance(found, str) else found


def why_no_solution(scenario: Scenario, accuracy: Accuracy) -> str:
    found = _solution_or_reason(scenario, accuracy)
    return found if isinstance(found, str) else ""


@lru_cache(maxsize=8)
def _solution_or_reason(scenario: Scenario, accuracy: Accuracy) -> Optimum | str:
    model = scenario.error_model
    require_enough_power(model)
    if sees_the_law(model):
        return solve_optimum(model, attack_law(model), accuracy)
    try:
        return informed_optimum(scenario, accuracy)
    except (InputError, ConvergenceError) as error:
        return str(error)
