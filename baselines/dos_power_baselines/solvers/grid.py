"""Value iteration on the grid, for one or two states: the grid's recursion with G = F(c)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.grid import Grid
from dos_power_baselines.evaluation.grid import GridResult, Rule, iterate_on_grids
from dos_power_baselines.solvers.price import PriceTable
from dos_power_env.model import ErrorModel


@dataclass(frozen=True)
class GridPrices:
    """The optimal price at any error."""

    model: ErrorModel
    result: GridResult

    def __call__(self, error: Array, step: int) -> Array:
        model = self.model
        coefficients = self.result.futures[step if model.horizon else 0]
        future = self.result.grid.evaluate(coefficients, model.A @ error)
        return model.loss_cost(error, step) + np.maximum(future, 0)


class GridSolution(NamedTuple):
    prices: GridPrices
    cost: Cost
    iterations: int


def solve_on_grid(model: ErrorModel, limit: int) -> GridSolution:
    """Raises `ConvergenceError` if the iteration has not converged within `limit` steps."""

    def rule_for(grid: Grid, attack_nodes: int) -> Rule:
        table = PriceTable(model, attack_nodes)
        return Rule(table.chain, lambda _, price: table.mean_response(price))

    cost, finest = iterate_on_grids(model, rule_for, limit)
    return GridSolution(GridPrices(model, finest), cost, finest.iterations)
