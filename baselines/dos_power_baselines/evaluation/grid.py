"""Dynamic programming on the grid, for any rule that turns a price into a power.

In mode i of the attack, the price c of a lost packet and the cost G relative to a delivery are

    c_i(e) = eᵀMe + γ Σ_j T_ij [E G_j(Ae + w) − E G_j(w)]
    G_i(e) = λ E p + c_i(e) E q

and J = E G(e₀) + Σ_{k≥1} γᵏ E G(w). An infinite horizon iterates to the fixed point, and a finite one runs
backward from c = 0. The same recursion sums the power and the drop probability. Each result is computed on
several grids, and their disagreement is its error. Against a jammer that picks a and pays μ for it, G is
less by μ a.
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

# Functions on the grid are arrays [modes, quantities, nodes]. The quantities are those of `Sums`, and then
# the attack if a jammer picks it.
_SUMS, _COST = len(Sums._fields), Sums._fields.index("cost")


class Rule(NamedTuple):
    """A way to choose powers at the nodes of one grid."""

    chain: Chain
    respond: Callable[[int, Array], tuple[Array, ...]]  # the step and c -> E p and E q, each [modes, nodes]
    jammer_price: float | None = None  # μ. With it, `respond` gives the jammer's power as well


class GridResult(NamedTuple):
    grid: Grid
    sums: Sums
    stopping_error: float
    iterations: int
    futures: list[Array]  # for each step, spline coefficients [modes, nodes] of c − eᵀMe as a function of Ae
    fresh: Array  # E G(w), [steps, modes]
    attack_sum: float  # E Σ γᵏ a, if a jammer picks a


class _Backup(NamedTuple):
    """The result of one Bellman step."""

    relative: Array  # G at the nodes
    fresh: Array  # E G(w), [modes, quantities]
    future: Array  # spline coefficients of what the step before adds to its price


class _Iteration:
    def __init__(self, model: ErrorModel, grid: Grid, rule: Rule) -> None:
        self.model, self.grid, self.rule, self.law = model, grid, rule, rule.chain.stationary
        self.quantities = _SUMS if rule.jammer_price is None else _SUMS + 1
        self.no_future = np.zeros((rule.chain.modes, self.quantities, grid.errors.shape[1]))

    def back_up(self, step: int, future: Array) -> _Backup:
        model, grid = self.model, self.grid
        prices = grid.after_a_loss(future)
        prices[:, _COST] += model.loss_cost(grid.errors, step)
        power, q, *attack = self.rule.respond(step, prices[:, _COST])
        spent = model.lam * power - (self.rule.jammer_price or 0.0) * sum(attack)
        relative = q[:, None] * prices + np.stack([spent, power, q, *attack], axis=1)
        smoothed = grid.smooth(relative)
        fresh = smoothed @ grid.origin
        future = model.gamma * np.tensordot(self.rule.chain.transition, smoothed - fresh[..., None], 1)
        return _Backup(relative, fresh, future)

    def backward(self, horizon: int) -> GridResult:
        future, later = self.no_future, np.zeros(self.quantities)
        futures, fresh_costs = [future[:, _COST]], np.zeros((horizon, self.rule.chain.modes))
        for step in reversed(range(1, horizon)):
            _, fresh, future = self.back_up(step, future)
            mean_fresh, fresh_costs[step] = self.law @ fresh, fresh[:, _COST]
            later = self.model.gamma * (mean_fresh + later)
            # Far from the horizon the price stops changing, and the steps can share one array.
            settled = np.allclose(future[:, _COST], futures[-1], rtol=1e-12, atol=1e-12 * mean_fresh[_COST])
            futures.append(futures[-1] if settled else future[:, _COST].copy())
        totals = self.law @ (self.back_up(0, future).relative @ self.grid.start) + later
        return self._result(totals, 0.0, horizon, futures[::-1], fresh_costs)

    def _result(
        self, totals: Array, stopping_error: float, iterations: int, futures: list[Array], fresh: Array
    ) -> GridResult:
        sums, attack_sum = Sums(*totals[:_SUMS]), float(totals[_SUMS:].sum())
        return GridResult(self.grid, sums, stopping_error, iterations, futures, fresh, attack_sum)

    def fixed_point(self, limit: int) -> GridResult:
        model, future = self.model, self.no_future
        before, changes = future[:, _COST], []
        for iteration in range(1, limit + 1):
            relative, fresh, future = self.back_up(0, future)
            per_mode = model.start_weight * (relative @ self.grid.start) + model.later_weight * fresh
            totals = self.law @ per_mode
            scale = np.abs(relative[:, _COST]) + abs(totals[_COST]) / model.duration + 1e-300
            changes.append(float(np.max(np.abs(relative[:, _COST] - before) / scale)))
            before = relative[:, _COST]
            stalled = iteration > 2 * _PATIENCE and min(changes[-_PATIENCE:]) > max(
                min(changes[10:-_PATIENCE]), 1e-3
            )
            if stalled or not np.isfinite(totals).all():
                break
            if iteration > 10 and changes[-1] < _TOLERANCE:
                stopping_error = abs(totals[_COST]) * _remaining_change(changes)
                futures, fresh_costs = [future[:, _COST]], fresh[None, :, _COST]
                return self._result(totals, stopping_error, iteration, futures, fresh_costs)
        raise ConvergenceError(
            f"the grid iteration did not converge in {iteration} steps: it still changes by {changes[-1]:.2g}"
        )


def _remaining_change(changes: list[float]) -> float:
    """The sum of all later changes, if they go on falling as the last ten did."""
    rate = min((changes[-1] / (changes[-10] + 1e-300)) ** (1 / 9), 0.9999)
    return changes[-1] / (1 - rate)


def resolutions() -> tuple[tuple[int, int], ...]:
    """Nodes per axis of the error and nodes of the attack, finest first."""
    return _RESOLUTIONS


def iterate(model: ErrorModel, grid: Grid, rule: Rule, limit: int = 5_000) -> GridResult:
    """The result on one grid, which has no estimate of its error."""
    with np.errstate(over="ignore", invalid="ignore"):
        iteration = _Iteration(model, grid, rule)
        return iteration.backward(model.horizon) if model.horizon else iteration.fixed_point(limit)


def iterate_on_grids(
    model: ErrorModel, rule_for: Callable[[Grid, int], Rule], limit: int = 5_000
) -> tuple[Cost, GridResult]:
    """A rule's cost, and the result on the finest grid. `rule_for` takes a grid and the attack's nodes."""
    results = []
    for grid_nodes, attack_nodes in _RESOLUTIONS:
        grid = grid_for(model, grid_nodes)
        results.append(iterate(model, grid, rule_for(grid, attack_nodes), limit))
    finest, *coarser = results
    value = finest.sums.cost
    disagreement = max(abs(value - result.sums.cost) for result in coarser)
    error = disagreement + finest.stopping_error + _TABLE_ERROR * abs(value)
    if not math.isfinite(error):
        raise ConvergenceError("the cost on the grid overflows")
    cost = make_cost(model, finest.sums._replace(cost=max(value, 0.0)), error, "grid")
    return replace(cost, by_grid=tuple(float(result.sums.cost) for result in results)), finest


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
