"""When a cost is infinite.

While packets are lost, the squared error grows by ρ(A)² a step, and it is discounted by γ and survives with
probability q. So the cost is finite exactly when γ q ρ² < 1, where q is the policy's long-run drop rate at
large errors. Only modes that the noise reaches count. Σ sees every mode with γρ² ≥ 1, since the controller
stabilises it.
"""

import math
import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dos_power_baselines._policy import Policy, send
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env._attacks import Chain
from dos_power_env._attacks.replay import Replay
from dos_power_env._checks import Array, diagonal_scale
from dos_power_env._linalg import covariance_root, spectral_radius
from dos_power_env._model import drop_probability, loss_cost


class Excited(NamedTuple):
    """The error dynamics on the subspace that the noise reaches, in coordinates y of order one."""

    basis: Array  # e = basis y
    coordinates: Array  # y = coordinates e
    A: Array
    W: Array
    X0: Array
    radius: float


@lru_cache(maxsize=8)
def excited(s: Scenario) -> Excited:
    scale = diagonal_scale(s._spread)
    values, vectors = np.linalg.eigh(s._spread / np.outer(scale, scale))
    A, inside = s.A * scale / scale[:, None], vectors[:, values > 1e-12]
    leak = np.linalg.norm(A @ inside - inside @ (inside.T @ A @ inside))
    if inside.shape[1] == s.states or leak > 1e-10 * np.linalg.norm(A):
        inside = np.eye(s.states)
    elif not inside.size:
        inside = np.zeros((s.states, 1))  # no noise at all: the error stays at zero
    into, A = inside.T / scale, inside.T @ A @ inside
    return Excited(
        scale[:, None] * inside, into, A, into @ s.W @ into.T, into @ s.X0 @ into.T, spectral_radius(A)
    )


def persistence(chain: Chain, q: Array) -> float:
    """The long-run probability per step that a run of losses goes on, given each mode's drop rate."""
    used = chain.stationary > 0
    return spectral_radius((q[:, None] * chain.transition)[np.ix_(used, used)])


def best_persistence(s: Scenario, power: float) -> float | None:
    """`persistence` at a constant power, or None for an attack whose long run is not known."""
    if isinstance(s.attack, Replay):
        return float(np.exp(np.log(drop_probability(s, power, s.attack.powers) + 1e-300).mean()))
    if (chain := s.attack.chain()) is None:
        return None
    return persistence(chain, np.sum(chain.weights * drop_probability(s, power, chain.levels), axis=1))


def _least_growth(s: Scenario) -> float:
    """q ρ² at full power, or 0 where it is unknown or a horizon makes it harmless."""
    return 0.0 if s.horizon else (best_persistence(s, s.p_max) or 0.0) * excited(s).radius ** 2


def enough_power(s: Scenario) -> bool:
    return s.gamma * _least_growth(s) < 1


def require_enough_power(s: Scenario) -> None:
    """Refuse a scenario where every policy costs infinity, and warn where the paper's Assumption 2 fails."""
    growth = _least_growth(s)
    if s.gamma * growth >= 1:
        raise InputError(
            f"p_max = {s.p_max:g} is not enough against this attack: even at full power γ q ρ(A)² = "
            f"{s.gamma * growth:.4g} ≥ 1, so every policy has an infinite cost. "
            "`dos-power check` gives the least p_max that would do"
        )
    if growth >= 1:
        warnings.warn(
            f"even at full power q ρ(A)² = {growth:.4g} ≥ 1: the discounted cost is finite, "
            "but the error is not mean-square stable",
            ModelWarning,
            stacklevel=3,
        )


def mean_response(s: Scenario, policy: Policy, chain: Chain, e: Array, step: int) -> tuple[Array, Array]:
    """The mean power and drop probability at each error, in each mode: two arrays [modes, lanes]."""
    lanes, levels = e.shape[1], chain.levels[..., None]
    if s.observe_attack:
        power = np.concatenate(
            [
                send(s, policy, np.tile(e, len(some)), np.repeat(some, lanes), step)
                for some in np.array_split(
                    levels.ravel(), min(levels.size, 1 + levels.size * lanes // 20_000)
                )
            ]
        ).reshape(*chain.levels.shape, lanes)
    else:
        power = send(s, policy, e, np.zeros(lanes), step)
    weights = chain.weights[..., None]
    return np.sum(weights * power, axis=1), np.sum(weights * drop_probability(s, power, levels), axis=1)


def error_reach(s: Scenario) -> float:
    """How many ordinary errors it takes, at least one, before a lost packet costs as much as full power."""
    ordinary = float(np.sum(loss_cost(s, covariance_root(s._spread), 0)))
    return math.sqrt(max(1.0, s.lam * s.p_max / ordinary)) if ordinary > 0 else 1.0
