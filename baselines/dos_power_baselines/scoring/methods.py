"""The choice of a method that needs no sampling."""

import math

import numpy as np

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import (
    ConvergenceError,
    Cost,
    findings_of,
    infinite_cost,
    noted,
    with_value,
)
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import attack_ignores_policy, has_law, law_for_policies
from dos_power_baselines.dp.bellman import DROPS, GivenPolicy
from dos_power_baselines.dp.refine import Allowance, solve_checked
from dos_power_baselines.dp.scales import fits_grid, obstacle_to_grid
from dos_power_baselines.evaluation.closed_form import closed_form_cost
from dos_power_baselines.evaluation.infinite import divergence, explanation
from dos_power_baselines.evaluation.replay import replay_cost

METHODS = ("auto", "closed-form", "grid", "monte-carlo")

_GRID_HORIZON = 300  # a longer one asks the policy for more powers than Monte Carlo does


def cost_without_sampling(rule: Rule, method: str, accuracy: Accuracy) -> Cost | None:
    """The cost by the closed form, the growth rate or the grid. None leaves it to Monte Carlo."""
    model = rule.model
    record = rule.model.attack.replayed_powers()
    if method in ("auto", "closed-form") and (own := _own_cost(rule)) is not None:
        return own
    if method in ("auto", "closed-form") and _has_closed_form(rule):
        cost = closed_form_cost(rule) if record is None else replay_cost(rule, record)
        diverged = math.isinf(cost.value) and model.criterion.lasting_discount and not findings_of(cost)
        return noted(cost, explanation(rule)) if diverged else cost
    if method == "closed-form":
        raise InputError(
            "the closed form needs a constant power or drop rate, and an i.i.d., Markov or replayed attack"
        )
    grid_applies = has_law(model) and fits_grid(model)
    if method == "grid" and not grid_applies:
        raise InputError("the grid needs one or two states, and an i.i.d. or Markov attack")
    if reason := divergence(rule, accuracy):
        return infinite_cost(model, "growth-rate", reason)
    if method == "grid":
        if obstacle := obstacle_to_grid(rule):
            raise InputError(
                f'the grid cannot score a policy that {obstacle.value}: use method="monte-carlo"'
            )
        return grid_cost(rule, accuracy)
    if (
        method != "auto"
        or not grid_applies
        or model.criterion.stages > _GRID_HORIZON
        or obstacle_to_grid(rule)
    ):
        return None
    try:
        cost = grid_cost(rule, accuracy, refine=False)
    except ConvergenceError:
        return None
    # With a larger error, Monte Carlo does better.
    return cost if cost.error <= min(1.5 * accuracy.grid_tolerance, 0.01) * cost.value else None


def _has_closed_form(rule: Rule) -> bool:
    model = rule.model
    if not (rule.ignores_error and attack_ignores_policy(model)):
        return False
    attacks = np.linspace(0, model.attack.peak, 64)  # a power that follows the last attack has none
    return not (model.late and np.ptp(rule.send_at(np.zeros((model.states, 64)), attacks, 0)))


def grid_cost(rule: Rule, accuracy: Accuracy, refine: bool = True) -> Cost:
    cost, _ = solve_checked(
        lambda resolution, _: GivenPolicy(rule, law_for_policies(rule.model, resolution.attacks)),
        accuracy,
        DROPS + 1,
        Allowance(refine=refine),
    )
    return with_value(cost, max(cost.value, 0.0), cost.error)


def _own_cost(rule: Rule) -> Cost | None:
    """A baseline that was solved in closed form knows its cost, on the model that it was solved for."""
    known = vars(type(rule.policy)).get("closed_form_cost_on")
    return known(rule.policy, rule.model) if known else None
