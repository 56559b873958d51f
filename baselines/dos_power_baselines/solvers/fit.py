"""Value iteration in any number of states, with the price fitted by weighted least squares.

    c_i(e) = eᵀMe + max(0, θ_i · φ(e))

The features φ are the costs s_j of the error after j further losses, and logarithms of them. The fit has no
guarantee of its own: the bracket in `bound` measures how good it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.solvers.price import Prices, PriceTable
from dos_power_env.model import gaussian

_POINTS, _PAIRS = 4_000, 8  # errors fitted, and antithetic pairs of noise at each
# Each round draws its errors from the policy of the round before. A finite horizon's rounds are far slower.
_ROUNDS, _FINITE_ROUNDS = 3, 2
_LAGS = 6
_BENDS = (0.1, 1.0, 10.0)  # where each logarithm bends, in units of the price at which sending starts to pay
_FEATURES_PER_LAG = 2 + len(_BENDS)
_DAMPING = 0.7  # since a projected iteration can oscillate
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class FittedPrices:
    table: PriceTable
    lags: list[int]
    coefficients: list[Array]  # θ for each step, [modes, features]

    def _views(self, step: int) -> Array:
        views = self.table.model.loss_after(self.lags, steps=step + np.array(self.lags))
        return np.vstack(list(views)) / np.sqrt(self.table.unit)

    @cached_property
    def _stationary_views(self) -> Array:
        return self._views(0)

    def features(self, error: Array, step: int) -> Array:
        """φ as [features, lanes]: each s_j, its logarithm at each bend, and that of their running sum."""
        viewed = (self._views(step) if self.table.model.horizon else self._stationary_views) @ error
        viewed *= viewed
        costs = viewed.reshape(len(self.lags), -1, error.shape[1]).sum(axis=1)
        features = np.empty((_FEATURES_PER_LAG, *costs.shape))
        plain, *logarithms, cumulative = features
        plain[:] = costs
        for out, bend in zip(logarithms, _BENDS, strict=True):
            np.log(costs / bend + 1, out=out)
        np.log(np.cumsum(costs, axis=0) + 1, out=cumulative)
        return features.reshape(-1, error.shape[1])

    def __call__(self, error: Array, step: int) -> Array:
        model = self.table.model
        future = self.coefficients[step if model.horizon else 0] @ self.features(error, step)
        return model.loss_cost(error, step) + np.maximum(future, 0)


class FitSolution(NamedTuple):
    prices: FittedPrices
    iterations: int
    converged: bool


def solve_by_fit(table: PriceTable, seed: int, limit: int) -> FitSolution:
    horizon, rng = table.model.horizon, np.random.default_rng([seed, 1])
    greedy = FittedPrices(table, [0], [np.zeros((table.modes, _FEATURES_PER_LAG))] * (horizon or 1))
    solution = FitSolution(greedy, 0, False)
    for _ in range(_FINITE_ROUNDS if horizon else _ROUNDS):
        sample = _Sample(table, solution.prices, rng)
        latest = _backward(sample, horizon) if horizon else _fixed_point(sample, limit)
        solution = latest._replace(iterations=solution.iterations + latest.iterations)
    return solution


def _visited_errors(table: PriceTable, prices: Prices, rng: np.random.Generator) -> tuple[Array, Array]:
    """One error from each of many runs of losses, and how often the policy meets it in each mode.

    Reservoir sampling draws each run's age by the square root of its probability, so that rare large errors
    are fitted too.
    """
    model, chain = table.model, table.chain
    error = gaussian(rng, model.noise_root, _POINTS)
    error[:, ::4] = gaussian(rng, model.start_root, _POINTS // 4)
    alive = np.tile(chain.stationary[:, None], _POINTS)
    picked, visits, total_chance = error.copy(), alive.copy(), np.zeros(_POINTS)
    for age in range(model.horizon or 1_000):
        chance = np.sqrt(alive.sum(axis=0)) + 1e-100
        total_chance += chance
        take = rng.random(_POINTS) * total_chance < chance
        picked[:, take], visits[:, take] = error[:, take], (alive / chance)[:, take]
        if chance.mean() < 1e-2 or np.abs(error).max() > 1e60:
            break
        q = table.drop_rate(prices(error, age if model.horizon else 0))
        alive = model.gamma * chain.transition.T @ (alive * q)
        error = model.A @ error + gaussian(rng, model.noise_root, _POINTS)
    return picked, visits * total_chance


class _Sample:
    """The errors, the noise and the weights of one round, and the features that suit them."""

    def __init__(self, table: PriceTable, earlier: Prices, rng: np.random.Generator) -> None:
        self.table = table
        self.errors, visits = _visited_errors(table, earlier, rng)
        run_length = visits.sum(axis=0).mean()  # the mean number of steps from one delivery to the next
        lags = sorted({round(lag) for lag in np.geomspace(1, max(_LAGS + 1, 2.5 * run_length), _LAGS)})
        self.basis = FittedPrices(table, lags, [])
        self.zero = np.zeros((table.modes, len(lags) * _FEATURES_PER_LAG))

        noise = gaussian(rng, table.model.noise_root, _PAIRS * _POINTS)
        drift = np.tile(table.model.A @ self.errors, _PAIRS)
        self.next_errors = np.hstack([drift + noise, drift - noise, noise])
        # A wrong price c + δ costs about δ² / (c + unit)² at each visit.
        floor = 1e-4 * run_length / table.modes
        self.weights = np.sqrt(visits + floor) / (earlier(self.errors, 0) + table.unit)


class _BellmanStep:
    """The map from the next step's coefficients to this step's: a Bellman step, then least squares."""

    def __init__(self, sample: _Sample, step: int) -> None:
        self.table, following = sample.table, step + 1 if sample.table.model.horizon else 0
        self.features = sample.basis.features(sample.errors, step)
        self.next_features = sample.basis.features(sample.next_errors, following)
        self.next_loss = self.table.model.loss_cost(sample.next_errors, following)
        self.projections = [self._projection(weights) for weights in sample.weights]

    def _projection(self, weights: Array) -> Array:
        norms = np.linalg.norm(self.features * weights, axis=1, keepdims=True) + 1e-100
        design = self.features * weights / norms
        ridge = 1e-9 * np.eye(len(design))  # small errors make the logarithms nearly collinear
        return np.linalg.solve(design @ design.T + ridge, design * weights) / norms

    def __call__(self, coefficients: Array) -> Array:
        table = self.table
        values = table.value(self.next_loss + np.maximum(coefficients @ self.next_features, 0))
        plus, minus, fresh = values.reshape(table.modes, 3, _PAIRS, _POINTS).mean(axis=2).swapaxes(0, 1)
        targets = table.model.gamma * table.chain.transition @ ((plus + minus) / 2 - fresh)
        return np.array([fit @ target for fit, target in zip(self.projections, targets, strict=True)])


def _fixed_point(sample: _Sample, limit: int) -> FitSolution:
    bellman, coefficients = _BellmanStep(sample, 0), sample.zero
    iterations, converged = 0, False
    while iterations < limit and not converged:
        change = bellman(coefficients) - coefficients
        coefficients = coefficients + _DAMPING * change
        converged = bool(np.sqrt(np.mean((change @ bellman.features * sample.weights) ** 2)) < _TOLERANCE)
        iterations += 1
    return FitSolution(replace(sample.basis, coefficients=[coefficients]), iterations, converged)


def _backward(sample: _Sample, horizon: int) -> FitSolution:
    loss, coefficients, bellman = sample.table.model.loss, [sample.zero], None
    for step in reversed(range(horizon - 1)):
        farthest = min(step + 2 + sample.basis.lags[-1], horizon - 1)
        loss_has_settled = np.abs(loss[step] - loss[farthest]).max() <= 1e-6 * np.abs(loss[step]).max()
        if bellman is None or not loss_has_settled:
            bellman = _BellmanStep(sample, step)
        coefficients.append(bellman(coefficients[-1]))
    return FitSolution(replace(sample.basis, coefficients=coefficients[::-1]), horizon, True)
