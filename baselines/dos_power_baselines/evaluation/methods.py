"""The choice of a method that needs no sampling."""

import math
from dataclasses import replace

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.cost import ConvergenceError, Cost, infinite_cost
from dos_power_baselines.core.grid import fits_grid
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.evaluation.closed_form import closed_form_cost
from dos_power_baselines.evaluation.grid import grid_cost
from dos_power_baselines.evaluation.infinite import diverges, why_infinite
from dos_power_baselines.evaluation.probe import grid_obstacle
from dos_power_baselines.evaluation.replay import replay_cost

METHODS = ("auto", "closed-form", "grid", "monte-carlo")

_GRID_ITERATIONS = 5_000
_GRID_HORIZON = 300  # a longer one asks the policy for more powers than Monte Carlo does
_GRID_TOLERANCE = 5e-3  # with a larger relative error, Monte Carlo does better


def cost_without_sampling(scheduler: Scheduler, method: str) -> Cost | None:
    """The cost by the closed form, the growth rate or the grid. None leaves it to Monte Carlo."""
    model = scheduler.model
    known_law = model.attack.chain() is not None
    if method in ("auto", "closed-form") and (own := _own_cost(scheduler)) is not None:
        return own
    record = model.attack.replayed_powers()
    if method in ("auto", "closed-form") and scheduler.ignores_error and (known_law or record is not None):
        cost = closed_form_cost(scheduler) if record is None else replay_cost(scheduler, record)
        diverged = math.isinf(cost.value) and model.horizon is None and not cost.note
        return replace(cost, note=why_infinite(scheduler)) if diverged else cost
    if method == "closed-form":
        raise InputError(
            "the closed form needs a constant power or drop rate, and an i.i.d., Markov or replayed attack"
        )
    grid_applies = known_law and fits_grid(model)
    if method == "grid" and not grid_applies:
        raise InputError("the grid needs one or two states, and an i.i.d. or Markov attack")
    if diverges(scheduler):
        return infinite_cost("growth-rate", note=why_infinite(scheduler))
    if method == "grid":
        if obstacle := grid_obstacle(scheduler):
            raise InputError(f'the grid cannot score a policy that {obstacle}: use method="monte-carlo"')
        return grid_cost(scheduler, _GRID_ITERATIONS)
    if method == "auto" and grid_applies and (model.horizon or 0) <= _GRID_HORIZON:
        return _accurate_grid_cost(scheduler)
    return None


def _own_cost(scheduler: Scheduler) -> Cost | None:
    """A baseline that was solved in closed form knows its cost, on the model that it was solved for."""
    rule = vars(type(scheduler.policy)).get("closed_form_cost_on")
    return rule(scheduler.policy, scheduler.model) if rule else None


def _accurate_grid_cost(scheduler: Scheduler) -> Cost | None:
    if grid_obstacle(scheduler):
        return None
    try:
        cost = grid_cost(scheduler, _GRID_ITERATIONS)
    except ConvergenceError:
        return None
    return cost if cost.error <= _GRID_TOLERANCE * cost.value else None
