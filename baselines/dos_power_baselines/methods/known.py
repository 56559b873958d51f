"""What is known of a model's optimum: the side process that it is solved over, and the solution, kept."""

from dataclasses import replace
from functools import lru_cache

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import ConvergenceError
from dos_power_baselines.core.side import (
    SideProcess,
    attack_ignores_policy,
    attack_law,
    jammer_states,
    sees_the_law,
)
from dos_power_baselines.core.unseen import hidden_view, is_unseen_chain, late_view, why_unsolved
from dos_power_baselines.dp.driver import ITERATIONS
from dos_power_baselines.dp.scales import fits_grid
from dos_power_baselines.solvers.hidden import BeliefOptimum, BeliefPolicy, OnBeliefGrid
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


@lru_cache(maxsize=8)
def best_policy(scenario: Scenario, accuracy: Accuracy, method: str, seed: int, limit: int) -> Optimum:
    """For a sensor that knows only what the scenario shows. Raises `InputError` if none is known."""
    model = scenario.error_model
    if is_unseen_chain(model):
        return _against_unseen_chain(model, accuracy, method, seed, limit)
    if attack_ignores_policy(model) or not informed_side(model).known_to_sensor:
        rule_for_law(model, accuracy)
        return solve_optimum(model, attack_law(model), accuracy, method, seed, limit)
    if method == "fit":
        raise InputError("against this jammer the optimum is solved on the grid alone")
    return informed_optimum(scenario, accuracy)


def solves_unseen(model: ErrorModel) -> bool:
    """Whether the attack is a chain that is late or hidden, and within the solver's reach."""
    return is_unseen_chain(model) and not why_unsolved(model)


def has_belief_grid(model: ErrorModel) -> bool:
    return model.chain is not None and model.chain.modes == 2 and not model.shows_attack and fits_grid(model)


def _against_unseen_chain(
    model: ErrorModel, accuracy: Accuracy, method: str, seed: int, limit: int
) -> Optimum:
    if has_belief_grid(model) and method != "fit":
        try:
            return BeliefOptimum(OnBeliefGrid(model, hidden_view(model, accuracy), accuracy, seed, limit))
        except ConvergenceError:
            if method == "grid" or limit < ITERATIONS:
                raise
    late = solve_optimum(model, late_view(model, accuracy), accuracy, method, seed, limit)
    return late if model.late else BeliefPolicy(late)


def reference_or_reason(scenario: Scenario, accuracy: Accuracy, seed: int) -> Optimum | str:
    """The optimum, or else one that bounds it from below, or else the reason why neither is known."""
    model = scenario.error_model
    if sees_the_law(model) or solves_unseen(model):
        return best_policy(scenario, accuracy, "auto", seed, ITERATIONS).reference
    return _informed_or_reason(scenario, accuracy)


@lru_cache(maxsize=8)
def _informed_or_reason(scenario: Scenario, accuracy: Accuracy) -> Optimum | str:
    try:
        return informed_optimum(scenario, accuracy)
    except (InputError, ConvergenceError) as error:
        return str(error)
