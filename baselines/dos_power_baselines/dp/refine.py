"""A figure from the grid, with an error that two routes agree on.

The recursion is solved on three grids, and their disagreement is a first estimate of the error. The solution
on the finest grid is then checked against the model's real step, in `witness`. If that check shows a larger
discrepancy, the error grows to match. While the error is too large, finer grids follow.

A grid's *ordinary* nodes are those near the origin. The *quantities* are the cost and whatever is summed
beside it, such as the power.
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

# A figure whose relative error is above this is reported as unconfirmed.
_LARGEST_ERROR = 0.01
# A grid is not refined if the next one would have more values than this, over all nodes and states.
_MOST_VALUES = 5e6


class Checked(NamedTuple):
    cost: Cost
    solved: ValueFunction  # on the finest grid


class Allowance(NamedTuple):
    """What is added to a figure and to its error, for causes that all grids share."""

    value: float = 0.0
    error: float = 0.0
    factor: float = 1.0  # The grids' disagreement is multiplied by this factor.
    share: float = 0.0  # This share of the figure is added to the error.
    refine: bool = True  # Finer grids may follow only if this is true.


def on_grid(
    bellman: Bellman,
    nodes: int,
    accuracy: Accuracy,
    quantities: int = 1,
    near: ValueFunction | None = None,
    limit: int = ITERATIONS,
) -> ValueFunction:
    """The value function on one grid, unchecked. The iteration starts from the value function `near`."""
    grid = grid_for(bellman.model, nodes)
    guess = None
    if near is not None and isinstance(near.space, Grid):
        guess = np.zeros((quantities, bellman.side.size, grid.size))
        known = near.values[0][:quantities]
        guess[: len(known)] = known if near.space is grid else near.space.interpolate(known, grid.errors)
    solved = solve(bellman, grid, accuracy, quantities, guess, limit)
    values, iterations, change, converged, _ = solved.outcome
    if not (converged and np.isfinite(solved.totals).all()):
        raise ConvergenceError(
            f"the grid iteration did not converge in {iterations} steps: it still changes by {change:.2g}"
        )
    # Where a cost is infinite its equation can still have a solution, which is negative far out.
    half_largest = 0.5 * np.abs(values[COST]).max()
    near_origin = np.abs(values[COST][:, grid.ordinary]).max()
    if -values[COST].min() > half_largest > 1e3 * near_origin:
        raise ConvergenceError("the cost grows without end on the grid, so p_max may not be enough")
    return solved


def solve_checked(
    rules: Callable[[Resolution, ValueFunction | None], Bellman],
    accuracy: Accuracy,
    quantities: int = 1,
    allowance: Allowance = Allowance(),  # noqa: B008  (it is immutable)
    limit: int = ITERATIONS,
) -> Checked:
    """Solve on ever finer grids, until the error is within the tolerance.

    `rules` gives the Bellman step for a resolution, from the value function of the resolution before. A
    figure whose error stays large carries a finding. Raises `ConvergenceError` if too few grids converge.
    """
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
            # One grid may fail and be skipped, unless the caller has set a lower limit on the iterations.
            if len(failures) > 1 or limit < ITERATIONS:
                break
            continue
        totals.append(solved.totals)
        if len(totals) >= len(accuracy.resolutions):
            best = Checked(_cost(solved, np.array(totals), accuracy, allowance), solved)
            # The next grid would have about twice as many values.
            too_large = solved.values[0][COST].size * 2 > _MOST_VALUES
            if _relative_error(best) <= accuracy.grid_tolerance or too_large:
                break
    if best is None:
        raise failures[-1]
    if (share := _relative_error(best)) > _LARGEST_ERROR:
        return best._replace(cost=noted(best.cost, Kind.UNCONFIRMED(share=share)))
    return best


def _relative_error(checked: Checked) -> float:
    """The cost's error as a share of the cost.

    With no noise the cost may be zero, so the mean value of the grid's ordinary errors is added to it.
    """
    cost, solved = checked
    scale = abs(cost.value)
    if not solved.bellman.model.W.any():
        scale += np.abs(solved.values[0][COST][:, solved.space.ordinary]).mean()
    return cost.error / (scale + 1e-300)


def _cost(solved: ValueFunction, totals: np.ndarray, accuracy: Accuracy, allowance: Allowance) -> Cost:
    """The cost on the last grid, with its error. `totals` is [grids, quantities], for all grids so far."""
    model = solved.bellman.model
    value = totals[-1, COST] + allowance.value
    # The first estimate of the error is how far the two grids before the last differ from it.
    errors = allowance.factor * np.abs(totals[-3:] - totals[-1]).max(axis=0)
    # All grids share some relative errors: the tables interpolate, and the iteration stops early.
    shared = (
        solved.bellman.shortfall + allowance.share + accuracy.price_spacing**2 / 10 + solved.outcome.error
    )
    # Where the best power jumps, grids may agree by chance.
    if not model.channel.smooth or len(solved.bellman.side.ranges) > 1:
        shared += accuracy.grid_tolerance / 40
    error = errors[COST] + allowance.error + shared * abs(value)
    # A discrepancy counts only if the error so far cannot explain it. One that is NaN counts too.
    found = discrepancies(solved, accuracy)
    unexplained = sum(
        abs(part.value) + part.error for part in found if not abs(part.value) - part.error <= error
    )
    cost = make_cost(
        model, value, max(error, unexplained) if math.isfinite(unexplained) else math.inf, "grid"
    )
    # Two costs can be compared grid by grid only if both come from the usual grids, with no further error.
    usual_grid = grid_for(model, accuracy.resolutions[-1].errors)
    if solved.space is usual_grid and not unexplained and not solved.bellman.shortfall:
        cost = replace(cost, by_grid=tuple(totals[::-1, COST].tolist()))
    return with_rates(cost, *rates_from(model, totals[-1], errors)) if len(errors) > DROPS else cost
