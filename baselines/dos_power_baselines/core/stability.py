"""When a cost is infinite.

While packets are lost, the squared error grows by ρ(A)² a step. It is discounted by γ, and the streak of
losses goes on with probability q. So the cost is finite exactly when γ q ρ² < 1, where q is the policy's
long-run drop rate at large errors, here called its persistence. Only modes that the noise reaches count. The
loss matrix sees every mode with γρ² ≥ 1, since a scenario in which it does not is refused.

A *mode* is an eigenvalue of A with its direction. An *ordinary* error is one of the size that the noise and
the first error give within a few steps, with the plant's growth divided out.
"""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks, linalg
from dos_power_baselines.core.side import SideProcess, attack_law, has_law
from dos_power_env.model import ErrorModel
from dos_power_env.network import AnyModel


class Excited(NamedTuple):
    """The error dynamics on the subspace that the noise reaches, in coordinates y of order one."""

    basis: Array  # e = basis y
    coordinates: Array  # y = coordinates e
    A: Array
    W: Array
    X0: Array
    radius: float


@lru_cache(maxsize=256)  # A network may have 200 kinds of loop.
def excited(model: ErrorModel) -> Excited:
    # Each state is scaled to order one, so that the test for a zero eigenvalue does not depend on units.
    scale = checks.diagonal_scale(model.spread)
    values, vectors = np.linalg.eigh(model.spread / np.outer(scale, scale))
    A = model.A * scale / scale[:, None]
    # The columns of `inside` span what the noise reaches. If A leaks out of that span, every state is kept.
    inside = vectors[:, values > 1e-12]
    leak = np.linalg.norm(A @ inside - inside @ (inside.T @ A @ inside))
    if inside.shape[1] == model.states or leak > 1e-10 * np.linalg.norm(A):
        inside = np.eye(model.states)
    elif not inside.size:
        inside = np.zeros((model.states, 1))  # With no noise at all, the error stays at zero.
    into = inside.T / scale
    A = inside.T @ A @ inside
    W = into @ model.W @ into.T
    X0 = into @ model.X0 @ into.T
    return Excited(scale[:, None] * inside, into, A, W, X0, linalg.spectral_radius(A))


def growth_per_loss(model: ErrorModel) -> float:
    """γ ρ²: the factor by which each further lost packet raises the discounted cost of a large error."""
    return model.gamma * excited(model).radius ** 2


def lasting_growth(model: ErrorModel) -> float:
    """`growth_per_loss` in the long run, which is zero with a horizon. Below 1, every cost is finite."""
    return model.criterion.lasting_discount * excited(model).radius ** 2


def persistence(law: SideProcess, q: Array) -> float:
    """The long-run probability per step that a streak of losses goes on, given each state's drop rate."""
    met = law.reachable
    return linalg.spectral_radius((q[:, None] * law.transition)[np.ix_(met, met)])


def persistence_at(model: ErrorModel, power: float) -> float | None:
    """`persistence` at a constant power, or None for an attack whose long run is not known."""
    drop_probability = model.channel.drop_probability
    if (record := model.attack.replayed_powers()) is not None:
        return float(np.exp(np.log(drop_probability(power, record) + 1e-300).mean()))
    if not has_law(model):
        return None
    law = attack_law(model)
    return persistence(law, law.mean(drop_probability(power, law.attacks)))


def _least_growth(model: ErrorModel) -> float:
    """γ q ρ² at full power, or 0 where it is unknown."""
    return least_persistence(model) * lasting_growth(model)


def enough_power(model: ErrorModel) -> bool:
    return _least_growth(model) < 1


def require_enough_power(model: ErrorModel) -> None:
    """Refuse a scenario where every policy costs infinity, and warn where the paper's Assumption 2 fails."""
    growth = _least_growth(model) / model.gamma
    if model.gamma * growth >= 1:
        raise InputError(
            f"p_max = {model.channel.radio.p_max:g} is not enough against this attack: even at full power "
            f"γ q ρ(A)² = {model.gamma * growth:.4g} ≥ 1, so every policy has an infinite cost. "
            "`dos-power check` gives the least p_max that would do"
        )
    if growth >= 1:
        warnings.warn(
            f"even at full power q ρ(A)² = {growth:.4g} ≥ 1: the discounted cost is finite, "
            "but the error is not mean-square stable",
            ModelWarning,
            stacklevel=3,
        )


def forgetting_time(model: ErrorModel) -> float:
    """The steps within which a stable error forgets its past, whether or not any packet arrives."""
    radius = excited(model).radius
    return model.states / (1 - radius) if radius < 1 else math.inf


def ordinary_root(model: ErrorModel) -> Array:
    """A matrix that turns standard normal numbers into errors of ordinary size."""
    return linalg.covariance_root(model.spread)


def error_reach(model: ErrorModel) -> float:
    """The factor, at least 1, by which an ordinary error must grow for its loss to cost λ p_max."""
    ordinary_loss = float(np.sum(model.loss_cost(ordinary_root(model), 0)))
    if ordinary_loss <= 0:
        return 1.0
    return math.sqrt(max(1.0, model.lam * model.channel.radio.p_max / ordinary_loss))


def per_loop(model: AnyModel, figure_of: Callable[[ErrorModel], float]) -> Array:
    """A figure for each loop. Equal loops share one call."""
    figures = {loop: figure_of(loop) for loop in dict.fromkeys(model.loop_models)}
    return np.array([figures[loop] for loop in model.loop_models])


def least_persistence(model: ErrorModel) -> float:
    """`persistence` at full power, or 0 where it is unknown."""
    return persistence_at(model, model.p_max) or 0.0


def has_heavy_streaks(growth: float, q: float) -> bool:
    """Whether plain episodes fall short of the cost more often than their intervals allow.

    A streak of losses goes on with probability q, and its cost grows by `growth`. The cost's r-th moment is
    finite if q growthʳ < 1. Intervals need a third moment, unless the second is far from its limit.
    """
    return q * growth**3 >= 1 and q * growth**2 >= 0.8 and growth > 1 + 1e-9


def is_heavy_at_full_power(model: ErrorModel) -> bool:
    return has_heavy_streaks(lasting_growth(model), least_persistence(model))


def turn_length(model: AnyModel) -> int:
    """The steps in which the channels can serve every loop once."""
    return math.ceil(model.loops / model.channels)
