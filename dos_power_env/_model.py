"""The model's equations, written once for the environments and the evaluators.

    q  = 2 Q_f(√(α p / (a + σ²)))          the probability that a packet is lost
    g  = λ p + γ q eᵀAᵀΣ_{k+1}A e          the stage cost
    e⁺ = (1 − δ) A e + w                   the estimation error, δ = 1 if delivered
    x⁺ = A x + B u + w                     the plant

Lanes run along the last axis: an error is [states, lanes], and a power is [lanes]. Without that axis the
same functions serve one lane at the speed of plain floats.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import erfc, erfcinv

from dos_power_env._checks import Array

if TYPE_CHECKING:
    from dos_power_env._scenario import Scenario

Lanes = Any  # one number, or an array with one per lane


def drop_probability(s: Scenario, power: Lanes, attack: Lanes) -> Lanes:
    return erfc((0.5 * s.alpha * power / (attack + s.noise_power)) ** 0.5)


def power_for(s: Scenario, q: Lanes, attack: Lanes) -> Lanes:
    """The power that gives the drop probability q, or p_max where that is not enough."""
    return np.minimum(2 * erfcinv(q) ** 2 * (attack + s.noise_power) / s.alpha, s.p_max)


def loss_cost(s: Scenario, e: Array, step: int | Array) -> Lanes:
    """γ eᵀAᵀΣ_{k+1}A e: what losing this packet costs at the next step."""
    loss = s._gains.loss
    if len(loss) == 1:
        seen = loss[0].dot(e)
    elif isinstance(step, np.ndarray):
        seen = np.einsum("lij,jl->il", loss[step], e)
    else:
        seen = loss[step].dot(e)
    return seen.dot(seen) if seen.ndim == 1 else np.einsum("il,il->l", seen, seen)


def stage_cost(s: Scenario, power: Lanes, q: Lanes, loss: Lanes) -> Lanes:
    return s.lam * power + q * loss


def next_error(s: Scenario, e: Array, lost: Lanes, w: Array) -> Array:
    result = s.A.dot(e)
    result *= lost
    result += w
    return result


def next_state(s: Scenario, x: Array, u: Array, w: Array | float) -> Array:
    return s.A.dot(x) + s.B.dot(u) + w


def remember(past: Array, attack: Lanes, power: Lanes) -> Array:
    """Push one step onto a history shaped [(attack, power), steps back, lanes], newest first."""
    if not past.size:
        return past
    result = np.empty_like(past)
    result[:, 1:] = past[:, :-1]
    result[0, 0], result[1, 0] = attack, power
    return result


def gaussian(rng: np.random.Generator, root: Array, lanes: int) -> Array:
    """Draws of N(0, root rootᵀ), one per lane."""
    return root.dot(rng.standard_normal((root.shape[1], lanes)))
