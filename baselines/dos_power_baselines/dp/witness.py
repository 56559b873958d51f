"""The check of a value function on a grid against the model's real step.

For any function V̂ and any policy, J − E V̂(s₀) = E Σ γᵏ [g + γ E V̂(s⁺) − V̂(s)]. So the sum on the right is
the error of the grid's figure. Here the episodes come from the model's own step, and the inner mean from
fresh draws of the noise. The grid's matrices, which all its resolutions build alike, take no part.

The sum is taken in two parts, because the second is far noisier and would hide the first:

1. with the attack averaged as the solver does, which tests the grid;
2. the real stage at the sampled attack minus that average, which tests the tables and the attack's law.
"""

from collections.abc import Iterator
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from dos_power_baselines._lib import Array, linalg
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.intervals import t_half_width
from dos_power_baselines.core.stability import excited, forgetting_time
from dos_power_baselines.dp.bellman import COST, Points
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.grid import Grid
from dos_power_env.model import gaussian

# The episodes fall into this many groups. Each group is an independent replicate of the whole check.
_GROUPS = 16
_CONFIDENCE = 0.999
_GOLDEN = (5**0.5 - 1) / 2
# The multiples of this point, modulo 1, cover the unit square evenly.
_EVEN_STRIDES = _GOLDEN, 2**0.5 - 1


class _Visits(NamedTuple):
    """Steps of the episodes, along the last axis."""

    error: Array
    attack: Array
    side: Array  # the state of the side process
    power: Array
    q: Array
    cost: Array
    age: Array
    step: Array
    group: Array

    def take(self, rows: Array) -> "_Visits":
        return _Visits(*(field.take(rows, axis=-1) for field in self))


def discrepancies(solved: ValueFunction, accuracy: Accuracy, seed: int = 0) -> list[Estimate]:
    """The two parts of the true cost minus the grid's, each with its half-width at 99.9%."""
    model = solved.bellman.model
    rng = np.random.default_rng([seed, solved.space.size])
    lanes = _GROUPS * max(4, accuracy.witness_errors // 500)
    visits, weights = _sampled_visits(solved, lanes, rng)
    # Only a sample of the steps is examined. A costly step is more likely to be in the sample.
    sizes = np.abs(visits.cost)
    importance = weights * np.sqrt(1 + sizes / (np.average(sizes, weights=weights) + 1e-300))
    chances = np.minimum(accuracy.witness_errors * importance / importance.sum(), 1)
    kept = np.flatnonzero(rng.random(len(chances)) < chances)
    visits = visits.take(kept)
    weights = weights[kept] / chances[kept] * _GROUPS / lanes

    sums = np.zeros((2, _GROUPS))
    stages = np.minimum(visits.step, model.criterion.stages - 1)
    for stage in np.unique(stages).tolist():
        rows = np.flatnonzero(stages == stage)
        for total, terms in zip(sums, _residuals(solved, visits.take(rows), stage, rng), strict=True):
            total += np.bincount(visits.group[rows], weights[rows] * terms, _GROUPS)
    # The grid's mean over the first error is checked too.
    first = solved.values[0][COST]
    missed = _means_at_zero(solved, first, model.X0, 256, rng) - solved.space.mean_at_start(first)[:, None]
    sums[0] += model.criterion.start_weight * solved.bellman.side.start @ missed
    return [Estimate(float(part.mean()), float(t_half_width(part, _CONFIDENCE))) for part in sums]


def _sampled_visits(solved: ValueFunction, lanes: int, rng: np.random.Generator) -> tuple[_Visits, Array]:
    """Every step and its weight, in episodes that outlast both the discount's reach and several streaks."""
    model = solved.bellman.model
    steps = list[_Visits]()
    episodes = _episodes(solved, lanes, rng)
    for window in chain(model.criterion.steady_windows(), model.criterion.cut_windows()):
        steps += islice(episodes, max(window.steps - len(steps), 0))
        discounts = model.gamma ** np.arange(window.steps)
        costs = discounts * [np.abs(step.cost).mean() for step in steps[: window.steps]]
        if window.settling and costs.any():
            # An error that stays at zero has nothing to forget, however long its streak of losses lasts.
            if not any(step.error.any() for step in steps):
                break
            if window.settling >= 1.5 * min(steps[-1].age.mean(), forgetting_time(model)):
                break
        elif window.drift_shares @ costs <= window.tolerance * (window.shares @ costs):
            break
    visits = _Visits(*(np.concatenate(field, axis=-1) for field in zip(*steps[: window.steps], strict=True)))
    return visits, (discounts * window.shares)[visits.step]


def _episodes(solved: ValueFunction, lanes: int, rng: np.random.Generator) -> Iterator[_Visits]:
    """The steps of endless episodes, in which the solved rule plays on the model."""
    model = solved.bellman.model
    side = solved.bellman.side
    state = model.counted_start(rng.standard_normal((model.states, lanes)), rng.random(lanes))
    index = _draw(np.tile(side.start, (lanes, 1)), rng)
    for step in count():
        if side.read is not None:
            index = side.locate(state)
        elif np.ptp(side.weights, axis=0).any():
            # The model does not carry the side process, so the attack is drawn from that process's state.
            state = state._replace(attack=side.attacks[index, _draw(side.weights[index], rng)])
        power, attack, q, cost = solved.bellman.played(state, step, solved, index)
        yield _Visits(
            error=state.error,
            attack=attack,
            side=index,
            power=power,
            q=q,
            cost=cost,
            age=state.age,
            step=np.full(lanes, step),
            group=np.arange(lanes) % _GROUPS,
        )
        lost = rng.random(lanes) < q
        state = model.advance(state, power, lost, gaussian(rng, model.noise_root, lanes), rng.random(lanes))
        state.error.clip(-1e100, 1e100, out=state.error)
        if side.read is None:
            row = side.range_of(power), index
            index = _draw(np.where(lost[:, None], side.after_loss[row], side.after_delivery[row]), rng)


def _draw(laws: Array, rng: np.random.Generator) -> Array:
    """One state from each row's law."""
    return (np.cumsum(laws, axis=1)[:, :-1] <= rng.random((len(laws), 1))).sum(axis=1)


def _residuals(solved: ValueFunction, visits: _Visits, stage: int, rng: np.random.Generator) -> list[Array]:
    """The terms of both sums, for steps of one stage."""
    bellman = solved.bellman
    model = bellman.model
    grid = solved.space
    lanes = np.arange(len(visits.step))
    assert isinstance(grid, Grid)
    points = Points(model, visits.error)
    prices = solved.prices(visits.error, stage)
    choice = bellman.choose(points, stage, prices)

    # The first part is g + γ E V̂(s⁺) − V̂(s), with the mean over the noise taken from fresh draws.
    following = np.zeros_like(solved.values[stage][COST])
    if not model.criterion.is_last(stage):
        following = solved.values[model.criterion.stage(stage + 1)][COST]
    following = following - bellman.removed(solved.futures[stage].fresh[COST])
    # Errors of similar price get evenly spread noise samples, so that the sampling errors cancel.
    rank = np.argsort(np.lexsort((prices.price[0, 0], visits.group)))
    uniforms = (np.outer(_EVEN_STRIDES, rank) + rng.random((2, _GROUPS))[:, visits.group]) % 1
    after_loss = _noisy_means(grid, following, model.A @ visits.error, model.W, uniforms)
    fresh = _means_at_zero(solved, following, model.W, 1 + len(lanes) // _GROUPS, rng)[:, visits.group]
    backed_up = bellman.worth(choice, bellman.prices(points.loss(stage), after_loss, fresh))
    on_the_grid = backed_up - grid.interpolate(solved.values[stage][COST], visits.error)

    # The second part is Q at the attack and the power that were really drawn, minus the solver's mean of Q.
    own = bellman.side.range_of(visits.power), visits.side
    tables = (bellman.side.after_loss, bellman.side.after_delivery)
    means = solved.means(visits.error, stage)
    lost, delivered = (np.sum(table[own].T * mean, axis=0) for table, mean in zip(tables, means, strict=True))
    later = model.gamma * (visits.q * lost + (1 - visits.q) * delivered)
    real = visits.cost - bellman.jammer_price * visits.attack + later
    return [on_the_grid[visits.side, lanes], real - bellman.worth(choice, prices)[visits.side, lanes]]


def _means_at_zero(
    solved: ValueFunction, values: Array, covariance: Array, draws: int, rng: np.random.Generator
) -> Array:
    """E V(w) in each state, once for each group: [states, groups]. Each group shifts one lattice anew."""
    assert isinstance(solved.space, Grid)
    lattice = np.outer([1 / draws, _GOLDEN], np.arange(draws))
    uniforms = (lattice[:, None] + rng.random((2, _GROUPS, 1))).reshape(2, -1) % 1
    means = _noisy_means(solved.space, values, np.zeros((len(covariance), 1)), covariance, uniforms)
    return means.reshape(-1, _GROUPS, draws).mean(axis=2)


def _noisy_means(grid: Grid, values: Array, centres: Array, covariance: Array, uniforms: Array) -> Array:
    """Unbiased estimates of E V(centre + w), each from the centre and two antithetic pairs of draws.

    This spherical-radial rule is exact for a cubic V (Genz and Monahan, SIAM J. Sci. Comput. 19(2), 1998).
    """
    space = excited(grid.model)
    root = space.basis @ linalg.covariance_root(space.coordinates @ covariance @ space.coordinates.T)
    root = np.pad(root, ((0, 0), (0, 2 - root.shape[1])))
    squared_radius = 2 * gammaincinv(2, uniforms[0]) + 1e-12
    angle = np.pi * uniforms[1]
    x, y = np.sqrt(squared_radius) * [np.cos(angle), np.sin(angle)]
    one = root @ [x, y]
    other = root @ [-y, x]
    errors = np.hstack([centres + draw for draw in (0 * one, one, -one, other, -other)])
    middle, *around = np.split(grid.interpolate(values, errors), 5, axis=-1)
    return middle + (sum(around) - 4 * middle) / (2 * squared_radius)
