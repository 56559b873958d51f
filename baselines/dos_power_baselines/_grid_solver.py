"""Dynamic programming on the grid: the optimum, and the cost of any given policy.

In mode i of the attack, the price of a lost packet and the cost relative to a delivery are

    c_i(e) = γ eᵀAᵀΣAe + γ Σ_j T_ij [E G_j(Ae + w) − E G_j(w)]
    G_i(e) = F_i(c_i(e))   for the optimum,      λ E p + c_i(e) E q   for a given policy

and J = E G(e₀) + Σ_{k≥1} γᵏ E G(w). An infinite horizon iterates to the fixed point, and a finite one runs
backward from c = 0. Each result is computed on several grids, and their disagreement is its error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dos_power_baselines._cost import ConvergenceError, Cost, make_cost
from dos_power_baselines._grid import Grid, grid_for
from dos_power_baselines._policy import Policy
from dos_power_baselines._price import PriceTable, law_for_policies
from dos_power_baselines._stability import mean_response
from dos_power_env import Scenario
from dos_power_env._attacks import Chain
from dos_power_env._checks import Array
from dos_power_env._model import loss_cost

# Nodes per axis of the error and nodes of the attack, finest first. Two coarse grids make it unlikely that
# both agree with the fine one by chance.
_RESOLUTIONS = ((101, 16), (71, 11), (61, 8))
_TOLERANCE = 1e-9
_TABLE_ERROR = 3e-7  # relative error of the interpolation in the tables, which all resolutions share

# Arrays are [modes, channels, nodes]. The channels are the cost, the power and the drop probability.
Stage = Callable[[int, Array], Array]  # the step and the prices -> G


@dataclass(frozen=True)
class GridPrices:
    grid: Grid
    futures: list[Array]  # for each step, spline coefficients [modes, nodes] of c − γ eᵀAᵀΣAe, at Ae
    scenario: Scenario

    def __call__(self, e: Array, step: int) -> Array:
        s = self.scenario
        future = self.futures[step if s.horizon else 0]
        greedy = loss_cost(s, e, step)
        return greedy + np.maximum(self.grid.interpolation(s.A @ e) @ future.T, 0).T


def _sweep(
    s: Scenario, grid: Grid, chain: Chain, stage: Stage, limit: int
) -> tuple[Array, float, int, list[Array]]:
    """Each channel's discounted sum, the error left by stopping, the iterations, and each step's future."""
    future = np.zeros((len(chain.stationary), 3, grid.errors.shape[1]))

    def back_up(step: int, future: Array) -> tuple[Array, Array, Array]:
        prices = (grid.next_errors @ future.reshape(-1, future.shape[-1]).T).T.reshape(future.shape)
        prices[:, 0] += loss_cost(s, grid.errors, step)
        relative = stage(step, prices)
        ahead = grid.smooth(relative)
        fresh = ahead @ grid.origin
        return (
            relative,
            chain.stationary @ fresh,
            s.gamma * np.tensordot(chain.transition, ahead - fresh[..., None], 1),
        )

    if s.horizon is not None:
        later, futures = np.zeros(3), [future[:, 0]]
        for step in reversed(range(s.horizon)):
            relative, fresh, future = back_up(step, future)
            if step:
                later = s.gamma * (fresh + later)
                settled = np.allclose(future[:, 0], futures[-1], rtol=1e-12, atol=1e-12 * fresh[0])
                futures.append(futures[-1] if settled else future[:, 0].copy())
        return chain.stationary @ (relative @ grid.start) + later, 0.0, s.horizon, futures[::-1]

    before, changes = np.zeros_like(future[:, 0]), []
    for iteration in range(1, limit + 1):
        relative, fresh, future = back_up(0, future)
        sums = chain.stationary @ (relative @ grid.start) + s.gamma / (1 - s.gamma) * fresh
        scale = np.abs(relative[:, 0]) + (1 - s.gamma) * abs(sums[0]) + 1e-300
        changes.append(float(np.max(np.abs(relative[:, 0] - before) / scale)))
        before = relative[:, 0]
        if not np.isfinite(sums).all():
            break
        if iteration > 10 and changes[-1] < _TOLERANCE:
            rate = min((changes[-1] / (changes[-10] + 1e-300)) ** (1 / 9), 0.9999)
            return sums, abs(sums[0]) * changes[-1] / (1 - rate), iteration, [future[:, 0]]
    raise ConvergenceError(
        f"the grid iteration did not converge in {iteration} steps: it still changes by {changes[-1]:.2g}"
    )


def _across_resolutions(
    s: Scenario, setup: Callable[[Grid, int], tuple[Chain, Stage]], limit: int
) -> tuple[Cost, int, GridPrices]:
    results = []
    for count, nodes in _RESOLUTIONS:
        grid = grid_for(s, count)
        with np.errstate(over="ignore", invalid="ignore"):
            results.append(_sweep(s, grid, *setup(grid, nodes), limit))
    (value, power, drops), stopping, iterations, futures = results[0]
    error = max(abs(value - coarse[0][0]) for coarse in results[1:]) + stopping + _TABLE_ERROR * abs(value)
    if not math.isfinite(error):
        raise ConvergenceError("the cost on the grid overflows")
    cost = make_cost(s, max(value, 0.0), error, "grid", power, drops)
    return cost, iterations, GridPrices(grid_for(s, _RESOLUTIONS[0][0]), futures, s)


def _relative(s: Scenario, power: Array, q: Array, prices: Array) -> Array:
    return q[:, None] * prices + np.stack([s.lam * power, power, q], axis=1)


def solve_on_grid(s: Scenario, limit: int) -> tuple[Cost, int, GridPrices]:
    def setup(grid: Grid, nodes: int) -> tuple[Chain, Stage]:
        table = PriceTable(s, nodes)

        def stage(step: int, prices: Array) -> Array:
            price = prices[:, 0]
            q = table.drop_rate(price)
            return _relative(s, (table.value(price) - q * price) / s.lam, q, prices)

        return table.chain, stage

    return _across_resolutions(s, setup, limit)


def grid_cost(s: Scenario, policy: Policy, limit: int) -> Cost:
    """For an infinite horizon, the policy must not depend on the step."""

    def setup(grid: Grid, nodes: int) -> tuple[Chain, Stage]:
        chain = law_for_policies(s, nodes)
        fixed = None if s.horizon else mean_response(s, policy, chain, grid.errors, 0)

        def stage(step: int, prices: Array) -> Array:
            power, q = fixed or mean_response(s, policy, chain, grid.errors, step)
            return _relative(s, power, q, prices)

        return chain, stage

    return _across_resolutions(s, setup, limit)[0]
