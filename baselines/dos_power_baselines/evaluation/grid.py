"""Dynamic programming on the grid, for any rule that turns a price into a power.

In mode i of the attack, the price c of a lost packet and the cost G relative to a delivery are

    c_i(e) = eᵀMe + γ Σ_j T_ij [E G_j(Ae + w) − E G_j(w)]
    G_i(e) = λ E p + c_i(e) E q

and J = E G(e₀) + Σ_{k≥1} γᵏ E G(w). An infinite horizon iterates to the fixed point, and a finite one runs
backward from c = 0. The same recursion sums the power and the drop probability. Each result is computed on
several grids, and their disagreement is its error.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import ConvergenceError, Cost, Sums, make_cost
from dos_power_baselines.core.grid import Grid, grid_for
from dos_power_baselines.core.laws import law_for_policies
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_env.model import Chain, ErrorModel

# Nodes per axis of the error and nodes of the attack, finest first. Two coarse grids make it unlikely that
# both agree with the fine one by chance.
_RESOLUTIONS = ((101, 16), (71, 11), (61, 8))
_TOLERANCE = 1e-9
_PATIENCE = 200  # iterations with no progress, after which it gives up
_TABLE_ERROR = 3e-7  # relative error of the interpolation in the price tables, which all resolutions share

# Functions on the grid are arrays [modes, quantities, nodes]. The quantities are those of `Sums`.
_QUANTITIES, _COST = len(Sums._fields), Sums._fields.index("cost")


class Rule(NamedTuple):
    """A way to choose powers at the nodes of one grid."""

    chain: Chain
    respond: Callable[[int, Array], tuple[Array, Array]]  # the step and c -> E p and E q, each [modes, nodes]


class GridResult(NamedTuple):
    grid: Grid
    sums: Sums
    stopping_error: float
    iterations: int
    futures: list[Array]  # for each step, spline coefficients [modes, nodes] of c − eᵀMe as a function of Ae
    fresh: Array  # E G(w), [steps, modes]


class _Backup(NamedTuple):
    """The result of one Bellman step."""

    relative: Array  # G at the nodes
    fresh: Array  # E G(w), [modes, quantities]
    future: Array  # spline coefficients of what the step before adds to its price


class _Iteration:
    def __init__(self, model: ErrorModel, grid: Grid, rule: Rule) -> None:
        self.model, self.grid, self.rule, self.law = model, grid, rule, rule.chain.stationary
        self.no_future = np.zeros((rule.chain.modes, _QUANTITIES, grid.errors.shape[1]))

    def back_up(self, step: int, future: Array) -> _Backup:
        model, grid = self.model, self.grid
        prices = grid.after_a_loss(future)
        prices[:, _COST] += model.loss_cost(grid.errors, step)
        power, q = self.rule.respond(step, prices[:, _COST])
        relative = q[:, None] * prices + np.stack([model.lam * power, power, q], axis=1)
        smoothed = grid.smooth(relative)
        fresh = smoothed @ grid.origin
        future = model.gamma * np.tensordot(self.rule.chain.transition, smoothed - fresh[..., None], 1)
        return _Backup(relative, fresh, future)

    def backward(self, horizon: int) -> GridResult:
        future, later = self.no_future, np.zeros(_QUANTITIES)
        futures, fresh_costs = [future[:, _COST]], np.zeros((horizon, self.rule.chain.modes))
        for step in reversed(range(1, horizon)):
            _, fresh, future = self.back_up(step, future)
            mean_fresh, fresh_costs[step] = self.law @ fresh, fresh[:, _COST]
            later = self.model.gamma * (mean_fresh + later)
            # Far from the horizon the price stops changing, and the steps can share one array.
            settled = np.allclose(future[:, _COST], futures[-1], rtol=1e-12, atol=1e-12 * mean_fresh[_COST])
            futures.append(futures[-1] if settled else future[:, _COST].copy())
        first = self.law @ (self.back_up(0, future).relative @ self.grid.start)
        return GridResult(self.grid, Sums(*(first + later)), 0.0, horizon, futures[::-1], fresh_costs)

    def fixed_point(self, limit: int) -> GridResult:
        model, future = self.model, self.no_future
        before, changes = future[:, _COST], []
        for iteration in range(1, limit + 1):
            relative, fresh, future = self.back_up(0, future)
            per_mode = model.start_weight * (relative @ self.grid.start) + model.later_weight * fresh
            sums = Sums(*(self.law @ per_mode))
            scale = np.abs(relative[:, _COST]) + abs(sums.cost) / model.duration + 1e-300
            changes.append(float(np.max(np.abs(relative[:, _COST] - before) / scale)))
            before = relative[:, _COST]
            stalled = iteration > 2 * _PATIENCE and min(changes[-_PATIENCE:]) > max(
                min(changes[10:-_PATIENCE]), 1e-3
            )
            if stalled or not np.isfinite(sums).all():
                break
            if iteration > 10 and changes[-1] < _TOLERANCE:
                stopping_error = abs(sums.cost) * _remaining_change(changes)
                futures, fresh_costs = [future[:, _COST]], fresh[None, :, _COST]
                return GridResult(self.grid, sums, stopping_error, iteration, futures, fresh_costs)
        raise ConvergenceError(
            f"the grid iteration did not converge in {iteration} steps: it still changes by {changes[-1]:.2g}"
        )


def _remaining_change(changes: list[float]) -> float:
    """The sum of all later changes, if they go on falling as the last ten did."""
    rate = min((changes[-1] / (changes[-10] + 1e-300)) ** (1 / 9), 0.9999)
    return changes[-1] / (1 - rate)


def iterate_on_grids(
    model: ErrorModel, rule_for: Callable[[Grid, int], Rule], limit: int
) -> tuple[Cost, GridResult]:
    """A rule's cost, and the result on the finest grid. `rule_for` takes a grid and the attack's nodes."""
    results = []
    for grid_nodes, attack_nodes in _RESOLUTIONS:
        grid = grid_for(model, grid_nodes)
        with np.errstate(over="ignore", invalid="ignore"):
            iteration = _Iteration(model, grid, rule_for(grid, attack_nodes))
            results.append(
                iteration.backward(model.horizon) if model.horizon else iteration.fixed_point(limit)
            )
    finest, *coarser = results
    value = finest.sums.cost
    disagreement = max(abs(value - result.sums.cost) for result in coarser)
    error = disagreement + finest.stopping_error + _TABLE_ERROR * abs(value)
    if not math.isfinite(error):
        raise ConvergenceError("the cost on the grid overflows")
    cost = make_cost(model, finest.sums._replace(cost=max(value, 0.0)), error, "grid")
    return replace(cost, by_grid=tuple(float(result.sums.cost) for result in results)), finest


def iterate_on_finest_grid(model: ErrorModel, rule_for: Callable[[Grid, int], Rule]) -> GridResult:
    """For a search, which needs many results and no errors. There must be no horizon."""
    (grid_nodes, attack_nodes), *_ = _RESOLUTIONS
    grid = grid_for(model, grid_nodes)
    with np.errstate(over="ignore", invalid="ignore"):
        return _Iteration(model, grid, rule_for(grid, attack_nodes)).fixed_point(5_000)


def grid_cost(scheduler: Scheduler, limit: int) -> Cost:
    """The cost of a policy. With no horizon, it must not depend on the step."""
    model = scheduler.model

    def rule_for(grid: Grid, attack_nodes: int) -> Rule:
        chain = law_for_policies(model, attack_nodes)
        if model.horizon:
            return Rule(chain, lambda step, _: scheduler.mean_response(chain, grid.errors, step))
        response = scheduler.mean_response(chain, grid.errors, 0)
        return Rule(chain, lambda *_: response)

    cost, _ = iterate_on_grids(model, rule_for, limit)
    return cost
