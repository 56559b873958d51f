"""From what a user says to the error model: the error's noise, the loss matrices and the cost's offset.

For control, the certainty-equivalence controller is optimal for any scheduler. Under it the total cost is

    Ψ = E x₀ᵀP₀x₀ + Σ γᵏ⁺¹ tr(P_{k+1} W)        the cost of control with no estimation error
      + tr(Σ₀ X0) + Σ γᵏ⁺¹ tr(Σ_{k+1} W)        the cost of the error even if every packet arrives
      + J

where J has the loss matrix M_k = γ AᵀΣ_{k+1}A. A finite horizon has Σ_T = 0: its last packet is useless.
With no delay the controller has this step's packet, so M_k = Σ_k, and the second line drops out.
For estimation a packet counts in the step in which it is sent, so M = Q and Ψ = J.

With a Kalman filter at the sensor, the filter's estimate takes the place of x, and that estimate's noise
takes the place of W. Ψ gains tr(Q P̄) at each step. An average cost takes the same sums per step, and the
terms of the first state drop out.
"""

import warnings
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
    """The gains, the loss matrices and the constant costs that follow from a plant and an objective."""

    first: Gains  # These are the gains at step 0.
    L: Array  # [steps, inputs, states]
    loss: Array  # [steps, rows, states]
    noise_cost: float  # Σ γᵏ⁺¹ tr(P_{k+1} W)
    fresh_error_cost: float  # Σ γᵏ⁺¹ tr(Σ_{k+1} W)


def reduce_scenario(scenario: Any) -> tuple[ErrorModel, Plant]:
    """The error model and the loop around it, from a `Scenario` whose fields have been validated."""
    problem = Regulator(scenario.A, scenario.B, scenario.Q, scenario.R, scenario.gamma)
    horizon = scenario.horizon
    controlled = scenario.objective == "control"
    sensor = None if scenario.C is None else settled_filter(scenario.A, scenario.C, scenario.W, scenario.V)
    W = scenario.W if sensor is None else frozen(sensor.noise)
    criterion = criterion_for(scenario.gamma, horizon)
    delayed = scenario.delay != 0
    with np.errstate(all="ignore"):
        if not controlled:
            weights = _estimation(problem, horizon)
        elif horizon is None:
            weights = _stationary(problem, W, criterion.later_weight, delayed)
        else:
            weights = _finite(problem, W, scenario.Q_N, horizon, delayed)
        P = weights.first.P
        root = weights.first.root
        start_cost = float(scenario.x0_mean @ P @ scenario.x0_mean + np.sum(P * scenario.X0))
        control_cost = criterion.start_weight * start_cost + weights.noise_cost
        if sensor is not None:
            final = scenario.gamma**horizon * scenario.Q_N if controlled and horizon else 0
            control_cost += float(np.sum((criterion.duration * problem.Q + final) * sensor.filtered))
        offset = control_cost
        if delayed:
            offset = (
                offset + criterion.start_weight * _mean_square(root, scenario.X0) + weights.fresh_error_cost
            )
    if not np.isfinite(offset):
        raise InputError("the control cost overflows: rescale the states, or shorten the horizon")
    model = ErrorModel(
        A=scenario.A,
        W=W,
        X0=scenario.X0,
        loss=frozen(weights.loss),
        offset=offset,
        gamma=scenario.gamma,
        lam=scenario.lam,
        horizon=horizon,
        observe_attack=scenario.observe_attack is True,
        channel=scenario.channel,
        attack=scenario.attack,
        late=scenario.observe_attack == "late",
    )
    return model, Plant(
        A=scenario.A,
        B=scenario.B,
        x0_mean=scenario.x0_mean,
        P=frozen(P),
        Sigma=frozen(root.T @ root),
        L=frozen(weights.L),
        control_cost=control_cost,
        controlled=controlled,
        sensor=sensor,
        delayed=delayed,
    )


def _mean_square(root: Array, covariance: Array) -> float:
    """E |root · e|² for an e with this covariance."""
    return float(np.sum(root @ covariance * root))


def _estimation(problem: Regulator, horizon: int | None) -> _Weights:
    if horizon is None:
        require_detectable(problem.A, problem.Q, problem.gamma)
    no_gain = np.zeros(problem.B.T.shape)
    loss = covariance_root(problem.Q).T
    return _Weights(
        first=Gains(P=np.zeros_like(problem.A), L=no_gain, root=no_gain),
        L=no_gain[None],
        loss=np.broadcast_to(loss, (horizon or 1, *loss.shape)),
        noise_cost=0.0,
        fresh_error_cost=0.0,
    )


def _stationary(problem: Regulator, W: Array, later_weight: float, delayed: bool) -> _Weights:
    gains = stationary_gains(problem)
    if (pole := spectral_radius(problem.A - problem.B @ gains.L)) > 1 + 1e-9:
        warnings.warn(
            f"A − BL has a pole of modulus {pole:.4g}: the discounted cost is finite but the plant drifts "
            "away. Raise gamma or Q to hold it",
            ModelWarning,
            stacklevel=4,
        )
    loss = gains.root @ (np.sqrt(problem.gamma) * problem.A) if delayed else gains.root
    return _Weights(
        first=gains,
        L=gains.L[None],
        loss=loss[None],
        noise_cost=later_weight * float(np.sum(gains.P * W)),
        fresh_error_cost=later_weight * _mean_square(gains.root, W),
    )


def _finite(problem: Regulator, W: Array, Q_N: Array, horizon: int, delayed: bool) -> _Weights:
    gamma = problem.gamma
    no_gain = np.zeros(problem.B.T.shape)
    following = Gains(P=Q_N, L=no_gain, root=no_gain)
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
    return _Weights(
        first=following,
        L=np.array(L[::-1]),
        loss=np.array(loss[::-1]),
        noise_cost=noise_cost,
        fresh_error_cost=fresh_error_cost,
    )
