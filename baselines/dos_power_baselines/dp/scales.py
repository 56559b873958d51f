"""Where a grid needs its nodes: the axes, and the scales on which a value function changes along them.

The scales come from a typical streak of losses that starts at a delivery. The streak's errors have a known
covariance at each age, and a rough rule of the age says how long the streak lasts. So the scales follow the
noise and the errors that a good policy meets. The first error only decides how far the grid must reach.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dos_power_baselines._lib import Array, linalg
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import excited
from dos_power_baselines.evaluation.probe import Obstacle, grid_obstacle
from dos_power_env.model import ErrorModel

# The typical streak is followed for at most this many steps.
_OLDEST = 4_096


class Scales(NamedTuple):
    """The noise is independent along the axes. The last three fields have an entry for each axis."""

    to_axes: Array
    from_axes: Array
    finest: Array  # the least distance over which V changes
    bulk: Array  # the distance within which most errors lie
    reach: Array  # the distance beyond which V is quadratic, or is never needed


def fits_grid(model: ErrorModel) -> bool:
    return len(excited(model).A) <= 2


def obstacle_to_grid(rule: Rule, peak: float | None = None) -> Obstacle | None:
    """What keeps a grid from holding this rule, if anything. `peak` is the strongest attack to probe."""
    scales = scales_of(rule.model)
    return grid_obstacle(rule, scales.from_axes * scales.finest, (scales.reach / scales.finest).max(), peak)


@lru_cache(maxsize=8)
def scales_of(model: ErrorModel) -> Scales:
    """The axes and their scales. The axes are scaled so that a loss at x has a price of about |x|²."""
    space = excited(model)
    p_max = model.channel.radio.p_max
    typical_power = min(model.channel.typical_power(model.attack.mean), p_max)
    # `met` is the covariance of the errors that a good policy meets, and `price` is the P in eᵀPe.
    met, price = _typical_streak(model, space.W, typical_power)
    if np.sum(met * price) <= 0:  # The noise costs nothing, so the first error is all that matters.
        met, price = _typical_streak(model, space.X0, typical_power)
    # This covariance also covers the first error, and every direction that the noise reaches.
    everything = met + linalg.spread(space.A, space.W + space.X0) + 1e-14 * np.eye(len(met))
    unit = model.lam * typical_power
    mean_price = np.sum(met * price) or unit
    # Two tiny terms make the price's matrix positive definite.
    price = price + 1e-14 * (np.sum(everything * price) or unit) * np.linalg.inv(everything) / _OLDEST
    price += 1e-12 * np.diag(np.diag(price))

    # In these axes the price is a plain sum of squares, so V is about as steep along one as along the other.
    _, from_axes = scipy.linalg.eigh(space.W, np.linalg.inv(price))
    to_axes = from_axes.T[::-1]
    met_sizes, all_sizes = (np.sqrt(np.abs(np.diag(to_axes @ x @ to_axes.T))) for x in (met, everything))
    # V bends where sending starts to pay, at the price `unit`, or at the mean price if that is less.
    finest = np.sqrt(np.clip(unit, 1e-6 * mean_price, mean_price)) * np.ones(len(met))
    bulk = 3 * np.maximum(finest, met_sizes)
    full_power = np.sqrt(model.lam * p_max)  # the error whose price equals the cost of full power
    reach = np.maximum(60 * np.maximum(bulk, full_power), 8 * model.criterion.start_weight * all_sizes)
    return Scales(to_axes @ space.coordinates, space.basis @ np.linalg.inv(to_axes), finest / 2, bulk, reach)


def _typical_streak(model: ErrorModel, noise: Array, typical_power: float) -> tuple[Array, Array]:
    """The mean covariance of a streak's errors, and a P such that eᵀPe is about the price of a loss."""
    space = excited(model)
    powers = np.eye(len(noise))[None]  # Aʲ for each age j
    while len(powers) < _OLDEST and np.abs(powers[-1]).max() < 1e20:
        powers = np.concatenate([powers, powers @ (space.A @ powers[-1])])
    loss = model.loss @ space.basis
    M = np.mean(loss.swapaxes(1, 2) @ loss, axis=0)
    covariances = np.cumsum(powers @ noise @ powers.swapaxes(1, 2), axis=0)
    ages = np.arange(len(powers))
    # The rough rule takes the price at age j to be j + 1 times that age's mean loss tr(M C_j).
    prices = np.minimum(ages + 1, model.criterion.memory * 100) * np.sum(M * covariances, axis=(1, 2))
    power = model.channel.best_power(prices / model.lam, model.attack.mean)
    # The discount shortens the streak that matters, unless the error's growth makes up for it.
    fading = min(1.0, model.gamma * max(space.radius, 1.0) ** 2)
    q = fading * np.clip(model.channel.drop_probability(power, model.attack.mean), 0.01, 1)
    # The streak ends after eight ages with a high price, since larger errors need no fine grid.
    q[np.cumsum(prices >= 10 * model.lam * typical_power) > 8] = 0
    # This is the probability that the streak reaches each age.
    alive = np.append(1.0, np.cumprod(q[:-1]))[:, None, None]
    alive[max(model.criterion.steps_within(_OLDEST), 2) :] = 0
    met = np.sum(alive * covariances, axis=0) / alive.sum()
    return met, np.sum(alive * (powers.swapaxes(1, 2) @ M @ powers), axis=0)
