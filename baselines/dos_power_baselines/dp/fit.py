"""Value iteration in any number of states, with the price fitted by weighted least squares.

    H(Ae, s) − H(0, s) = max(0, θ_s · φ(e))

The features φ are the costs s_j of the error after j further losses, and logarithms of those costs. The fit
has no guarantee of its own, so the bracket in `bound` measures how good it is.

Here H(y, s) = E V(y + w, s) in state s of the side process. The number j is a *lag*. A *bend* is the cost at
which log(1 + s_j / bend) turns from linear to logarithmic.
"""

from dataclasses import replace

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.memo import Memo
from dos_power_baselines.dp.bellman import Bellman, Prices
from dos_power_baselines.dp.driver import Future, Space, ValueFunction, solve
from dos_power_baselines.dp.streaks import Guess, follow
from dos_power_env.model import gaussian

# The mean over the noise takes this many antithetic pairs at each error.
_PAIRS = 8
# The features use at most this many lags j, and for each s_j this many logarithms log(1 + s_j / bend).
_LAGS = 6
_BENDS = 4
# One streak in this many begins at the first error. The others begin at a delivery.
_FIRST_STREAKS = 4
# The iteration's tolerance is this many times the grid's, since the fit is far less exact in any case.
_LOOSER = 1_000


def solve_by_fit(bellman: Bellman, accuracy: Accuracy, seed: int, limit: int) -> ValueFunction:
    """Fit in a few rounds, each on errors that the last round's policy meets. The first policy is greedy."""
    rng = np.random.default_rng([seed, 1])
    iterations = 0
    nothing = np.zeros((bellman.side.size, 1))

    def greedy(errors: Array, step: int) -> Prices:
        return bellman.prices(bellman.model.loss_cost(errors, step), nothing, nothing)

    guess: Guess = greedy
    loose = accuracy._replace(iteration_tolerance=_LOOSER * accuracy.iteration_tolerance)
    # The work of a round grows with the number of stages, so a long horizon gets one round fewer.
    for _ in range(3 if bellman.model.criterion.stages < 20 else 2):
        solved = solve(bellman, Features(bellman, guess, accuracy.fit_errors, rng), loose, limit=limit)
        guess = solved.prices
        iterations += solved.outcome.iterations
    return replace(solved, outcome=solved.outcome._replace(iterations=iterations))


class Features(Space):
    """The errors e that are fitted, and their features. V is stored at Ae + w, at Ae − w and at w.

    There are `count` fitted errors. They come from streaks of losses under the policy of the `earlier` guess.
    """

    def __init__(self, bellman: Bellman, earlier: Guess, count: int, rng: np.random.Generator) -> None:
        model = bellman.model
        self._unit = bellman.unit
        self._fitted, visits = _visited_errors(bellman, earlier, count, rng)
        # The lags run from 1 to well beyond `streak`, the mean number of steps between deliveries.
        streak = visits.sum(axis=0).mean()
        self._lags = sorted({round(lag) for lag in np.geomspace(1, max(_LAGS + 1, 2.5 * streak), _LAGS)})

        normals = rng.standard_normal((model.states, _PAIRS * count))
        noise = model.noise_root @ (normals / normals.std(axis=1, keepdims=True))
        drift = np.tile(model.A @ self._fitted, _PAIRS)
        super().__init__(model, np.hstack([drift + noise, drift - noise, noise]))
        self.ordinary = slice(-noise.shape[1], None)  # These are the points w, which follow a delivery.

        self._views = Memo(self._views_at, 256)
        self._for_stage = Memo(self._features_and_projections)
        self._alike = _alike_stages(model.loss, self._lags[-1])
        # The bends are spread over the costs that follow a delivery, since a first error may be of any size.
        costs = self._costs(self._fitted[:, count // _FIRST_STREAKS :] if model.W.any() else self._fitted, 0)
        lowest, highest = np.quantile(costs, [0.15, 0.97], axis=1) + 1e-30
        self._bends = np.geomspace(lowest, highest, _BENDS)[..., None]
        # A wrong price c + δ costs about δ² / (c + unit)² at each visit, and c is at least the loss.
        scale = model.loss_cost(self._fitted, 0) + self._unit
        self._weights = np.sqrt(visits + 1e-4 * streak / len(visits)) / scale

    def _views_at(self, stage: int) -> Array:
        """A matrix for each lag, stacked. The squared norm of one matrix's product with e is s_j."""
        views = self.model.loss_after(self._lags, steps=stage + np.array(self._lags))
        return np.vstack(list(views)) / np.sqrt(self._unit)

    def _costs(self, errors: Array, stage: int) -> Array:
        """Each s_j, in units of the price at which sending starts to pay."""
        viewed = self._views(self._alike[stage]) @ errors
        viewed *= viewed
        return viewed.reshape(len(self._lags), -1, errors.shape[1]).sum(axis=1)

    def _features(self, errors: Array, stage: int) -> Array:
        """φ as [features, lanes]: each s_j, log(1 + s_j / bend) for each bend, and log(1 + Σ_{i≤j} s_i)."""
        costs = self._costs(errors, stage)
        features = np.empty((len(self._bends) + 2, *costs.shape))
        plain, *logarithms, cumulative = features
        plain[:] = costs
        for out, bend in zip(logarithms, self._bends, strict=True):
            np.log(costs / bend + 1, out=out)
        np.log(np.cumsum(costs, axis=0) + 1, out=cumulative)
        return features.reshape(-1, errors.shape[1])

    def _features_and_projections(self, stage: int) -> tuple[Array, Array]:
        """φ at the points, and for each state the matrix that takes targets to θ."""
        features = self._features(self._fitted, stage)
        projections = []
        for weights in self._weights:
            norms = np.linalg.norm(features * weights, axis=1, keepdims=True) + 1e-100
            design = features * weights / norms
            ridge = 1e-9 * np.eye(len(design))  # Small errors make the logarithms nearly collinear.
            projections.append(np.linalg.solve(design @ design.T + ridge, design * weights) / norms)
        return self._features(self.errors, stage), np.array(projections)

    def future(self, values: Array, stage: int) -> Future:
        _, projections = self._for_stage(self._alike[stage])
        # These are the means of V at Ae + w, at Ae − w and at w, for each fitted error e.
        means = values.reshape(*values.shape[:2], 3, _PAIRS, -1).mean(axis=3)
        plus, minus, fresh = np.moveaxis(means, 2, 0)
        growth = projections @ ((plus + minus) / 2 - fresh)[..., None]
        return Future(fresh.mean(axis=-1, keepdims=True), growth[..., 0])

    def growth_at_points(self, future: Future, stage: int) -> Array:
        features, _ = self._for_stage(self._alike[stage])
        return np.maximum(future.growth @ features, 0)

    def growth_at(self, growth: Array, errors: Array, stage: int, states: Array | None) -> Array:
        values = np.maximum(growth @ self._features(errors, stage), 0)
        return values if states is None else np.take_along_axis(values, states, axis=0)

    def stored(self, values: Array) -> Array:
        """Nothing, since the values are large and θ alone gives the prices."""
        return np.empty((*values.shape[:-1], 0))


def _alike_stages(loss: Array, longest_lag: int) -> list[int]:
    """For each stage, a stage whose features it can share. Far from a horizon the loss matrix has settled."""
    alike = list(range(len(loss)))
    for stage in reversed(range(len(loss) - 1)):
        farthest = loss[min(alike[stage + 1] + 1 + longest_lag, len(loss) - 1)]
        if np.abs(loss[stage] - farthest).max() <= 1e-6 * np.abs(loss[stage]).max():
            alike[stage] = alike[stage + 1]
    return alike


def _visited_errors(
    bellman: Bellman, guess: Guess, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One error from each of many streaks of losses, and how often the policy meets it in each state.

    Reservoir sampling draws each streak's age by the square root of its probability, so that rare large
    errors are fitted too.
    """
    model = bellman.model
    first = gaussian(rng, model.noise_root, count)
    normals = rng.standard_normal((model.states, count // _FIRST_STREAKS))
    first[:, : normals.shape[1]] = model.counted_start(normals, rng.random(1)).error
    picked = first.copy()
    visits = np.zeros((bellman.side.size, count))
    total_chance = np.zeros(count)
    for age, now in enumerate(follow(bellman, guess, first, 0, rng)):
        chance = np.sqrt(now.alive.sum(axis=0)) + 1e-100
        total_chance += chance
        take = rng.random(count) * total_chance < chance
        picked[:, take] = now.points.errors[:, take]
        visits[:, take] = (now.alive / chance)[:, take]
        # Stop when the streaks have become improbable, very old, or so large that they might overflow.
        if chance.mean() < 1e-2 or age >= 1_000 or np.abs(now.points.errors).max() > 1e60:
            break
    return picked, visits * total_chance
