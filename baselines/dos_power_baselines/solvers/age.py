"""The best rule that knows the attack and the age of the last delivery, but not the error.

For such a rule the error after j losses in a row has a known covariance, C_j = A C_{j−1} Aᵀ + W, so its loss
m_j = tr(M C_j) takes the place of eᵀMe in the price's recursion:

    c_j = m_j + γ T [G_{j+1} − G_0],   G_j = F(c_j)

That is exact in any number of states. The first run of losses starts from X0, and has prices of its own.
Functions are arrays [modes, quantities], with the quantities of `Sums`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.cost import ConvergenceError, Cost, Sums, make_cost
from dos_power_baselines.core.stability import excited
from dos_power_baselines.solvers.price import PriceTable
from dos_power_env.model import ErrorModel

_DEPTHS = (32, 64, 128, 256, 512, 1_024, 2_048, 4_096)  # ages followed. A run that is longer ends for free
_TOLERANCE, _TABLE_ERROR = 1e-7, 1e-6
_LARGEST = 1e200
_COST = Sums._fields.index("cost")


class AgePrices(NamedTuple):
    """Each is [steps, modes, ages], with one step if there is no horizon."""

    first: Array  # before any delivery
    later: Array


def solve_by_age(table: PriceTable) -> tuple[AgePrices, Cost]:
    model = table.model
    solve, before = _finite if model.horizon else _stationary, None
    for depth in _DEPTHS:
        prices, sums = solve(table, min(depth, model.horizon or depth))
        change = np.inf if before is None else abs(sums.cost - before)
        if depth >= (model.horizon or np.inf):
            change = 0.0
        if change <= _TOLERANCE * sums.cost:
            break
        before = sums.cost
    if not change <= 1e-2 * sums.cost:
        raise InputError(f"its runs of losses are longer than the {depth:,} steps that can be followed")
    _, coarse = solve(PriceTable(model, nodes=12), prices.later.shape[2])
    error = change + abs(coarse.cost - sums.cost) + _TABLE_ERROR * sums.cost
    if depth < (model.horizon or np.inf):  # the last ages feel the free end
        prices = AgePrices(*(values[..., : depth // 2] for values in prices))
    return prices, make_cost(model, sums, error, "closed-form")


def _losses(model: ErrorModel, first: Array, depth: int) -> Array:
    """m_j at each step, [steps, ages], for a run that starts with this covariance in excited coordinates."""
    space = excited(model)
    loss = model.loss @ space.basis

    def covariances(covariance: Array) -> Iterator[Array]:
        for _ in range(depth):
            yield covariance
            if np.abs(covariance).max() < _LARGEST:
                covariance = space.A @ covariance @ space.A.T + space.W

    return np.array([np.sum(loss @ covariance * loss, axis=(1, 2)) for covariance in covariances(first)]).T


def _respond(table: PriceTable, prices: Array) -> tuple[Array, Array]:
    """G and q, from prices [modes, quantities, ages]."""
    power, q = table.mean_response(prices[:, _COST])
    return q[:, None] * prices + np.stack([table.model.lam * power, power, q], axis=1), q


def _stationary(table: PriceTable, depth: int) -> tuple[AgePrices, Sums]:
    model, space, unit = table.model, excited(table.model), np.eye(table.modes)
    mix = model.gamma * table.chain.transition

    def run(losses: Array, fresh: Array) -> tuple[Array, Array, Array]:
        """The prices of one run, G at its start, and the derivative of that G by `fresh`."""
        relative, slope, prices = fresh, unit, np.empty((table.modes, depth))
        for age in reversed(range(depth)):
            price = mix @ (relative - fresh)
            price[:, _COST] += losses[age]
            relative, q = (values[..., 0] for values in _respond(table, price[..., None]))
            slope, prices[:, age] = q[:, None] * mix @ (slope - unit), price[:, _COST]
        return prices, relative, slope

    fresh, losses = np.zeros((table.modes, len(Sums._fields))), _losses(model, space.W, depth)[0]
    for _ in range(100):  # Newton's method, which here is policy iteration
        later, relative, slope = run(losses, fresh)
        change = np.linalg.solve(unit - slope, relative - fresh)
        fresh = fresh + change
        if np.abs(change[:, _COST]).max() <= 1e-10 * np.abs(fresh[:, _COST]).max():
            break
    else:
        raise ConvergenceError("the recursion over ages did not converge")
    first, start, _ = run(_losses(model, space.X0, depth)[0], fresh)
    sums = table.chain.stationary @ (model.start_weight * start + model.later_weight * fresh)
    return AgePrices((later if model.average else first)[None], later[None]), Sums(*sums)


def _finite(table: PriceTable, depth: int) -> tuple[AgePrices, Sums]:
    model, space, horizon = table.model, excited(table.model), table.model.horizon or 0
    checks.integer(
        "horizon × ages × attack levels", horizon * depth * table.modes, 1, checks.MAX_ENTRIES // 4
    )
    mix = model.gamma * table.chain.transition
    # The two kinds of run stand side by side: ages 0 … depth − 1 of the first, and then of the later ones.
    losses = np.hstack([_losses(model, space.X0, depth), _losses(model, space.W, depth)])
    relative, after = np.zeros((table.modes, len(Sums._fields), 2 * depth)), np.zeros(len(Sums._fields))
    prices = np.empty((horizon, table.modes, 2 * depth))
    for step in reversed(range(horizon)):
        fresh = relative[..., depth]
        future = np.roll(relative, -1, axis=2) - fresh[..., None]
        future[..., [depth - 1, -1]] = 0
        price = np.tensordot(mix, future, 1)
        price[:, _COST] += losses[step]
        after = model.gamma * (table.chain.stationary @ fresh + after)
        (relative, _), prices[step] = _respond(table, price), price[:, _COST]
    sums = table.chain.stationary @ relative[..., 0] + after
    return AgePrices(prices[..., :depth], prices[..., depth:]), Sums(*sums)
