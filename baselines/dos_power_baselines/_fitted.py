"""Value iteration in any number of states, with the price fitted by weighted least squares.

    c_i(e) = γ eᵀAᵀΣAe + max(0, θ_i · φ(e))

The features φ are the costs s_j of the error after j further losses, and logarithms of them. The fit has no
guarantee of its own: the bracket in `_bound` measures how good it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dos_power_baselines._price import PriceTable
from dos_power_env._checks import Array
from dos_power_env._linalg import spectral_radius
from dos_power_env._model import gaussian, loss_cost

Prices = Callable[[Array, int], Array]  # errors [states, lanes] and the step -> prices [modes, lanes]

_POINTS, _PAIRS = 4_000, 8  # errors fitted, and antithetic pairs of noise at each
_ROUNDS = 3  # each draws its errors from the policy of the round before
_LAGS = 6
_BENDS = (0.1, 1.0, 10.0)  # where each logarithm bends, in units of the price at which sending starts to pay
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class FittedPrices:
    table: PriceTable
    lags: list[int]
    coefficients: list[Array]  # for each step, [modes, features]

    @cached_property
    def _powers(self) -> list[Array]:
        A = self.table.scenario.A
        return [np.linalg.matrix_power(A / max(1.0, spectral_radius(A)), lag) for lag in self.lags]

    def _views(self, step: int) -> Array:
        loss = self.table.scenario._gains.loss
        later = loss[np.minimum(step + np.array(self.lags), len(loss) - 1)]
        return np.vstack([x @ A for x, A in zip(later, self._powers, strict=True)]) / np.sqrt(self.table.unit)

    @cached_property
    def _stationary_views(self) -> Array:
        return self._views(0)

    def features(self, e: Array, step: int) -> Array:
        seen = (self._views(step) if self.table.scenario.horizon else self._stationary_views) @ e
        seen *= seen
        costs = seen.reshape(len(self.lags), -1, e.shape[1]).sum(axis=1)
        result = np.empty((2 + len(_BENDS), *costs.shape))
        result[0] = costs
        for out, bend in zip(result[1:], _BENDS, strict=False):
            np.log(costs / bend + 1, out=out)
        np.log(np.cumsum(costs, axis=0) + 1, out=result[-1])
        return result.reshape(-1, e.shape[1])

    def __call__(self, e: Array, step: int) -> Array:
        s = self.table.scenario
        future = self.coefficients[step if s.horizon else 0] @ self.features(e, step)
        return loss_cost(s, e, step) + np.maximum(future, 0)


def solve_by_fit(table: PriceTable, seed: int, limit: int) -> tuple[FittedPrices, int, bool]:
    """The prices, the number of iterations, and whether the last round reached its fixed point."""
    s, rng = table.scenario, np.random.default_rng([seed, 1])
    prices = FittedPrices(table, [0], [np.zeros((table.modes, 2 + len(_BENDS)))] * (s.horizon or 1))
    total = 0
    for _ in range(_ROUNDS - bool(s.horizon)):
        errors, visits = _visited_errors(table, prices, rng)
        run = visits.sum(axis=0).mean()  # the mean number of steps from one delivery to the next
        lags = sorted({round(lag) for lag in np.geomspace(1, max(_LAGS + 1, 2.5 * run), _LAGS)})
        fit = _Fit(FittedPrices(table, lags, []), errors, visits, prices, rng)
        prices, iterations, converged = fit.backward(s.horizon) if s.horizon else fit.fixed_point(limit)
        total += iterations
    return prices, total, converged


def _visited_errors(table: PriceTable, prices: Prices, rng: np.random.Generator) -> tuple[Array, Array]:
    """One error from each of many runs of losses, and how often the policy meets it in each mode.

    Ages are drawn by the square root of their probability, so that rare large errors are fitted too.
    """
    s, chain = table.scenario, table.chain
    e = gaussian(rng, s._noise_root, _POINTS)
    e[:, ::4] = gaussian(rng, s._start_root, _POINTS // 4)
    alive = np.tile(chain.stationary[:, None], _POINTS)
    picked, visits, total = e.copy(), alive.copy(), np.zeros(_POINTS)
    for age in range(s.horizon or 1_000):
        chance = np.sqrt(alive.sum(axis=0)) + 1e-100
        total += chance
        take = rng.random(_POINTS) * total < chance
        picked[:, take], visits[:, take] = e[:, take], (alive / chance)[:, take]
        if chance.mean() < 1e-2 or np.abs(e).max() > 1e60:
            break
        alive = s.gamma * chain.transition.T @ (alive * table.drop_rate(prices(e, age if s.horizon else 0)))
        e = s.A @ e + gaussian(rng, s._noise_root, _POINTS)
    return picked, visits * total


class _Fit:
    """The Bellman step on a fixed sample of errors and noise, followed by the projection on the features."""

    def __init__(
        self, basis: FittedPrices, errors: Array, visits: Array, before: Prices, rng: np.random.Generator
    ) -> None:
        self.basis, self.errors, self.table = basis, errors, basis.table
        s = self.table.scenario
        w = gaussian(rng, s._noise_root, _PAIRS * _POINTS)
        drift = np.tile(s.A @ errors, _PAIRS)
        self.next_errors = np.hstack([drift + w, drift - w, w])
        # A wrong price c + δ costs about δ² / (c + unit)² at each visit.
        floor = 1e-4 * visits.sum(axis=0).mean() / len(visits)
        self.weights = np.sqrt(visits + floor) / (before(errors, 0) + self.table.unit)

    def bellman(self, step: int) -> tuple[Callable[[Array], Array], Array]:
        """The map from the next step's coefficients to this step's, and the features at the fitted errors."""
        s, table = self.table.scenario, self.table
        following = step + 1 if s.horizon else 0
        here = self.basis.features(self.errors, step)
        there = self.basis.features(self.next_errors, following)
        greedy = loss_cost(s, self.next_errors, following)
        projections = []
        for weights in self.weights:
            norms = np.linalg.norm(here * weights, axis=1, keepdims=True) + 1e-100
            design = here * weights / norms
            ridge = 1e-9 * np.eye(len(design))  # small errors make the logarithms nearly collinear
            projections.append(np.linalg.solve(design @ design.T + ridge, design * weights) / norms)

        def apply(coefficients: Array) -> Array:
            values = table.value(greedy + np.maximum(coefficients @ there, 0))
            plus, minus, fresh = values.reshape(table.modes, 3, _PAIRS, _POINTS).mean(axis=2).swapaxes(0, 1)
            targets = s.gamma * table.chain.transition @ ((plus + minus) / 2 - fresh)
            return np.array([fit @ target for fit, target in zip(projections, targets, strict=True)])

        return apply, here

    def _zero(self) -> Array:
        return np.zeros((self.table.modes, len(self.basis.lags) * (2 + len(_BENDS))))

    def _prices(self, coefficients: list[Array]) -> FittedPrices:
        return FittedPrices(self.table, self.basis.lags, coefficients)

    def fixed_point(self, limit: int) -> tuple[FittedPrices, int, bool]:
        apply, here = self.bellman(0)
        coefficients = self._zero()
        for iteration in range(1, limit + 1):
            change = apply(coefficients) - coefficients
            coefficients = coefficients + 0.7 * change  # damped, since a projected iteration can oscillate
            if np.sqrt(np.mean((change @ here * self.weights) ** 2)) < _TOLERANCE:
                return self._prices([coefficients]), iteration, True
        return self._prices([coefficients]), limit, False

    def backward(self, horizon: int) -> tuple[FittedPrices, int, bool]:
        loss, steps = self.table.scenario._gains.loss, [self._zero()]
        for step in reversed(range(horizon - 1)):
            farthest = min(step + 2 + self.basis.lags[-1], horizon - 1)
            if (
                step == horizon - 2
                or np.abs(loss[step] - loss[farthest]).max() > 1e-6 * np.abs(loss[step]).max()
            ):
                apply, _ = self.bellman(step)  # once the gains have settled, the last one serves
            steps.append(apply(steps[-1]))
        return self._prices(steps[::-1]), horizon, True
