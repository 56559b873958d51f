"""A figure from the grid, with an error that two routes agree on.

The recursion is solved on three grids, and their disagreement is a first error. The finest is then put back
into the model's real step. If that shows more, the error grows to match. While the error is too large, finer
grids follow.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dos_power_baselines.core.accuracy import Accuracy, Resolution
from dos_power_baselines.core.cost import ConvergenceError, Cost, make_cost, noted, rates_from, with_rates
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.dp.bellman import COST, DROPS, Bellman
from dos_power_baselines.dp.driver import ITERATIONS, ValueFunction, solve
from dos_power_baselines.dp.grid import Grid, grid_for
from dos_power_baselines.dp.witness import discrepancies

_LARGEST_ERROR = 0.01  # relative; a figure with a larger one is unconfirmed
_MOST_VALUES = 5e6  # nodes × states of the side process, beyond which a grid is not refined

# The rule at one resolution. It is given the value function of the resolution before.
Rules = Callable[[Resolution, ValueFunction | None], Bellman]


class Checked(NamedTuple):
    cost: Cost
    solved: ValueFunction  # on the finest grid


class Allowance(NamedTuple):
    """What is added to a figure and to its error, for causes that all grids share."""

    value: float = 0.0
    error: float = 0.0
    factor: float = 1.0  # on the grids' disagreement
    share: float = 0.0  # of the figure
    refine: bool = True  # whether finer grids may follow


def on_grid(
    bellman: Bellman,
    nodes: int,
    accuracy: Accuracy,
    quantities: int = 1,
    near: ValueFunction | None = None,
    limit: int = ITERATIONS,
) -> ValueFunction:
    """The value function on one grid, unchecked. The search starts from one that is `near` it."""
    grid = grid_for(bellman.model, nodes)
    guess = None
    if near is not None and isinstance(near.space, Grid):
        guess = np.zeros((quantities, bellman.side.size, grid.size))
        known = near.values[0][:quantities]
        guess[: len(known)] = known if near.space is grid else near.space.interpolate(known, grid.errors)
    solved = solve(bellman, grid, accuracy, quantities, guess, limit)
    values, iterations, change, converged = solved.outcome
    if not (converged and np.isfinite(solved.totals).all()):
        raise ConvergenceError(
            f"the grid iteration did not converge in {iterations} steps: it still changes by {change:.2g}"
        )
    # Where a cost is infinite its equation can still have a solution, which is negative far out.
    if (
        -values[COST].min()
        > 0.5 * np.abs(values[COST]).max()
        > 1e3 * np.abs(values[COST][:, grid.ordinary]).max()
    ):
        raise ConvergenceError("the cost grows without end on the grid, so p_max may not be enough")
    return solved


def solve_checked(
    rules: Rules,
    accuracy: Accuracy,
    quantities: int = 1,
    allowance: Allowance = Allowance(),  # noqa: B008  (it is immutable)
    limit: int = ITERATIONS,
) -> Checked:
    """Raises `ConvergenceError` if too few grids converge. A figure that stays unsure has a finding."""
    totals = []
    failures = []
    solved = None
    best = None
    for resolution in accuracy.resolutions + (accuracy.refinements if allowance.refine else ()):
        try:
            solved = on_grid(
                rules(resolution, solved), resolution.errors, accuracy, quantities, solved, limit
            )
        except ConvergenceError as error:
            failures.append(error)
            if len(failures) > 1 or limit < ITERATIONS:
                break
            continue
        totals.append(solved.totals)
        if len(totals) >= len(accuracy.resolutions):
            best = Checked(_cost(solved, np.array(totals), accuracy, allowance), solved)
            too_large = solved.values[0][COST].size * 2 > _MOST_VALUES
            if _relative_error(best) <= accuracy.grid_tolerance or too_large:
                break
    if best is None:
        raise failures[-1]
    if (share := _relative_error(best)) > _LARGEST_ERROR:
        return best._replace(cost=noted(best.cost, Kind.UNCONFIRMED(share=share)))
    return best


def _relative_error(checked: Checked) -> float:
    """A cost that is zero, as with no noise, is measured against the value of the least error on the grid."""
    solved = checked.solved
    floor = (
        0.0
        if solved.bellman.model.W.any()
        else np.abs(solved.values[0][COST][:, solved.space.ordinary]).mean()
    )
    return checked.cost.error / (abs(checked.cost.value) + floor + 1e-300)


def _cost(solved: ValueFunction, totals: np.ndarray, accuracy: Accuracy, allowance: Allowance) -> Cost:
    """From the totals [grids, quantities] so far."""
    model = solved.bellman.model
    value = totals[-1, COST] + allowance.value
    errors = allowance.factor * np.abs(totals[-3:] - totals[-1]).max(axis=0)
    # The tables interpolate, and the iteration stops short of its fixed point.
    shared = (
        solved.bellman.shortfall
        + allowance.share
        + accuracy.price_spacing**2 / 10
        + 10 * solved.outcome.change
    )
    if not model.channel.smooth or len(solved.bellman.side.ranges) > 1:  # grids may then agree by chance
        shared += accuracy.grid_tolerance / 40
    error = errors[COST] + allowance.error + shared * abs(value)
    found = discrepancies(solved, accuracy)
    shown = sum(abs(part.value) + part.error for part in found if not abs(part.value) - part.error <= error)
    cost = make_cost(model, value, max(error, shown) if math.isfinite(shown) else math.inf, "grid")
    if not (shown or solved.bellman.shortfall) and solved.space is grid_for(
        model, accuracy.resolutions[-1].errors
    ):
        cost = replace(cost, by_grid=tuple(totals[::-1, COST].tolist()))
    return with_rates(cost, *rates_from(model, totals[-1], errors)) if len(errors) > DROPS else cost
