"""From what a user says to the error model: the error's noise, the loss matrices and the cost's offset.

The certainty-equivalence controller is optimal for any scheduler. Under it the total cost is

    Ψ = E x₀ᵀP₀x₀ + Σ γᵏ⁺¹ tr(P_{k+1} W)        the cost of control with no estimation error
      + tr(Σ₀ X0) + Σ γᵏ⁺¹ tr(Σ_{k+1} W)        the cost of the error even if every packet arrives
      + J

where J has the loss matrix M_k = γ AᵀΣ_{k+1}A. A finite horizon has Σ_T = 0: its last packet is useless.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, InputError, ModelWarning, frozen
from dos_power_env._lib.linalg import spectral_radius
from dos_power_env.model import ErrorModel
from dos_power_env.model.plant import Plant
from dos_power_env.model.riccati import Gains, Regulator, backward_gains, stationary_gains


class _Weights(NamedTuple):
    """What an objective makes of a plant."""

    first: Gains  # at step 0
    L: Array  # [steps, inputs, states]
    loss: Array  # [steps, rows, states]
    noise_cost: float  # Σ γᵏ⁺¹ tr(P_{k+1} W)
    fresh_error_cost: float  # Σ γᵏ⁺¹ tr(Σ_{k+1} W)


def reduce_scenario(fields: Mapping[str, Any]) -> tuple[ErrorModel, Plant]:
    """The error model and the loop around it, from a scenario's validated fields."""
    A, W, X0, mean, horizon = (fields[name] for name in ("A", "W", "X0", "x0_mean", "horizon"))
    problem = Regulator(A, fields["B"], fields["Q"], fields["R"], fields["gamma"])
    with np.errstate(all="ignore"):
        weights = _stationary(problem, W) if horizon is None else _finite(problem, W, fields["Q_N"], horizon)
        P, root = weights.first.P, weights.first.root
        control_cost = float(mean @ P @ mean + np.sum(P * X0)) + weights.noise_cost
        offset = control_cost + _mean_square(root, X0) + weights.fresh_error_cost
    if not np.isfinite(offset):
        raise InputError("the control cost overflows: rescale the states, or shorten the horizon")
    unchanged = {name: fields[name] for name in ("gamma", "lam", "observe_attack", "channel", "attack")}
    model = ErrorModel(A, W, X0, frozen(weights.loss), offset, horizon=horizon, **unchanged)
    return model, Plant(A, problem.B, mean, frozen(P), frozen(root.T @ root), frozen(weights.L), control_cost)


def _mean_square(root: Array, covariance: Array) -> float:
    """E |root · e|² for an e with this covariance."""
    return float(np.sum(root @ covariance * root))


def _stationary(problem: Regulator, W: Array) -> _Weights:
    A, gamma, gains = problem.A, problem.gamma, stationary_gains(problem)
    if (pole := spectral_radius(A - problem.B @ gains.L)) > 1 + 1e-9:
        warnings.warn(
            f"A − BL has a pole of modulus {pole:.4g}: the discounted cost is finite but the plant drifts "
            "away. Raise gamma or Q to hold it",
            ModelWarning,
            stacklevel=4,
        )
    later_steps = gamma / (1 - gamma)
    return _Weights(
        first=gains,
        L=gains.L[None],
        loss=(gains.root @ (np.sqrt(gamma) * A))[None],
        noise_cost=later_steps * float(np.sum(gains.P * W)),
        fresh_error_cost=later_steps * _mean_square(gains.root, W),
    )


def _finite(problem: Regulator, W: Array, Q_N: Array, horizon: int) -> _Weights:
    gamma, no_gain = problem.gamma, np.zeros(problem.B.T.shape)
    following = Gains(Q_N, no_gain, no_gain)
    L, loss, noise_cost, fresh_error_cost = [], [], 0.0, 0.0
    for gains in backward_gains(problem, Q_N, horizon):
        L.append(gains.L)
        loss.append(np.sqrt(gamma) * following.root @ problem.A)
        noise_cost = gamma * (noise_cost + float(np.sum(following.P * W)))
        fresh_error_cost = gamma * (fresh_error_cost + _mean_square(following.root, W))
        following = gains
    return _Weights(following, np.array(L[::-1]), np.array(loss[::-1]), noise_cost, fresh_error_cost)
