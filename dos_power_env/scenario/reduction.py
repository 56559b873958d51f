"""From what a user says to the error model: the error's noise, the loss matrices and the cost's offset.

For control, the certainty-equivalence controller is optimal for any scheduler. Under it the total cost is

    Ψ = E x₀ᵀP₀x₀ + Σ γᵏ⁺¹ tr(P_{k+1} W)        the cost of control with no estimation error
      + tr(Σ₀ X0) + Σ γᵏ⁺¹ tr(Σ_{k+1} W)        the cost of the error even if every packet arrives
      + J

where J has the loss matrix M_k = γ AᵀΣ_{k+1}A. A finite horizon has Σ_T = 0: its last packet is useless.
With no delay the controller has this step's packet, so M_k = Σ_k, and the second line drops out.
For estimation a packet counts in the step in which it is sent, so M = Q and Ψ = J.

With a Kalman filter at the sensor, its estimate takes the place of x, and that estimate's noise the place of
W. Ψ gains tr(Q P̄) at each step. An average cost is the same sums per step, in which the start has no share.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, InputError, ModelWarning, frozen
from dos_power_env._lib.linalg import covariance_root, spectral_radius
from dos_power_env.model import ErrorModel, criterion_for
from dos_power_env.model.kalman import settled_filter
from dos_power_env.model.plant import Plant
from dos_power_env.model.riccati import Gains, Regulator, backward_gains, require_detectable, stationary_gains

OBJECTIVES = ("control", "estimation")


class _Weights(NamedTuple):
    """What an objective makes of a plant."""

    first: Gains  # at step 0
    L: Array  # [steps, inputs, states]
    loss: Array  # [steps, rows, states]
    noise_cost: float  # Σ γᵏ⁺¹ tr(P_{k+1} W)
    fresh_error_cost: float  # Σ γᵏ⁺¹ tr(Σ_{k+1} W)


def reduce_scenario(fields: Mapping[str, Any]) -> tuple[ErrorModel, Plant]:
    """The error model and the loop around it, from a scenario's validated fields."""
    A, X0, mean, gamma, horizon = (fields[name] for name in ("A", "X0", "x0_mean", "gamma", "horizon"))
    problem = Regulator(A, fields["B"], fields["Q"], fields["R"], gamma)
    controlled = fields["objective"] == "control"
    sensor = None if fields["C"] is None else settled_filter(A, fields["C"], fields["W"], fields["V"])
    W = fields["W"] if sensor is None else frozen(sensor.noise)
    criterion = criterion_for(gamma, horizon)
    start_weight = criterion.start_weight
    delayed = fields["delay"] != 0
    with np.errstate(all="ignore"):
        if not controlled:
            weights = _estimation(problem, horizon)
        elif horizon is None:
            weights = _stationary(problem, W, criterion.later_weight, delayed)
        else:
            weights = _finite(problem, W, fields["Q_N"], horizon, delayed)
        P = weights.first.P
        root = weights.first.root
        control_cost = start_weight * float(mean @ P @ mean + np.sum(P * X0)) + weights.noise_cost
        if sensor is not None:
            final = gamma**horizon * fields["Q_N"] if controlled and horizon else 0
            control_cost += float(np.sum((criterion.duration * problem.Q + final) * sensor.filtered))
        offset = control_cost
        if delayed:
            offset = control_cost + start_weight * _mean_square(root, X0) + weights.fresh_error_cost
    if not np.isfinite(offset):
        raise InputError("the control cost overflows: rescale the states, or shorten the horizon")
    unchanged = {name: fields[name] for name in ("lam", "channel", "attack")}
    unchanged |= {
        "observe_attack": fields["observe_attack"] is True,
        "late": fields["observe_attack"] == "late",
    }
    model = ErrorModel(A, W, X0, frozen(weights.loss), offset, gamma, horizon=horizon, **unchanged)
    gains = frozen(P), frozen(root.T @ root), frozen(weights.L)
    return model, Plant(A, problem.B, mean, *gains, control_cost, controlled, sensor, delayed)


def _mean_square(root: Array, covariance: Array) -> float:
    """E |root · e|² for an e with this covariance."""
    return float(np.sum(root @ covariance * root))


def _estimation(problem: Regulator, horizon: int | None) -> _Weights:
    if horizon is None:
        require_detectable(problem.A, problem.Q, problem.gamma)
    no_gain = np.zeros(problem.B.T.shape)
    no_control = Gains(np.zeros_like(problem.A), no_gain, no_gain)
    loss = covariance_root(problem.Q).T
    return _Weights(no_control, no_gain[None], np.broadcast_to(loss, (horizon or 1, *loss.shape)), 0.0, 0.0)


def _stationary(problem: Regulator, W: Array, later_weight: float, delayed: bool) -> _Weights:
    A = problem.A
    gamma = problem.gamma
    gains = stationary_gains(problem)
    if (pole := spectral_radius(A - problem.B @ gains.L)) > 1 + 1e-9:
        warnings.warn(
            f"A − BL has a pole of modulus {pole:.4g}: the discounted cost is finite but the plant drifts "
            "away. Raise gamma or Q to hold it",
            ModelWarning,
            stacklevel=4,
        )
    return _Weights(
        first=gains,
        L=gains.L[None],
        loss=(gains.root @ (np.sqrt(gamma) * A) if delayed else gains.root)[None],
        noise_cost=later_weight * float(np.sum(gains.P * W)),
        fresh_error_cost=later_weight * _mean_square(gains.root, W),
    )


def _finite(problem: Regulator, W: Array, Q_N: Array, horizon: int, delayed: bool) -> _Weights:
    gamma = problem.gamma
    no_gain = np.zeros(problem.B.T.shape)
    following = Gains(Q_N, no_gain, no_gain)
    L = []
    loss = []
    noise_cost = 0.0
    fresh_error_cost = 0.0
    for gains in backward_gains(problem, Q_N, horizon):
        L.append(gains.L)
        loss.append(np.sqrt(gamma) * following.root @ problem.A if delayed else gains.root)
        noise_cost = gamma * (noise_cost + float(np.sum(following.P * W)))
        fresh_error_cost = gamma * (fresh_error_cost + _mean_square(following.root, W))
        following = gains
    return _Weights(following, np.array(L[::-1]), np.array(loss[::-1]), noise_cost, fresh_error_cost)
