"""The discounted Riccati equation, and the weights that it puts on the estimation error.

    Λ_k = R + γ BᵀP_{k+1}B          L_k = γ Λ_k⁻¹ BᵀP_{k+1}A          Σ_k = L_kᵀ Λ_k L_k
    P_k = Q + γ AᵀP_{k+1}A − Σ_k

A finite horizon starts from P_T = Q_N and has Σ_T = 0. An infinite horizon takes the fixed point, which is
returned only if it satisfies the equation and makes √γ (A − BL) stable.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from dos_power_env._checks import Array, InputError, ModelWarning, diagonal_scale, frozen
from dos_power_env._linalg import covariance_root, spectral_radius, spread

if TYPE_CHECKING:
    from dos_power_env._scenario import Scenario


@dataclass(frozen=True)
class Gains:
    """Stacks hold one matrix per step, or a single one when the horizon is infinite."""

    P: Array  # at step 0
    L: Array  # [steps, inputs, states]
    root: Array  # Σ_k = root[k]ᵀ root[k]
    loss: Array  # γ AᵀΣ_{k+1}A = loss[k]ᵀ loss[k]
    control_offset: float  # the cost with no estimation error
    error_offset: float  # what the error costs even if every packet arrives

    @property
    def offset(self) -> float:
        """Ψ − J, the same for every scheduler."""
        return self.control_offset + self.error_offset

    def index(self, step: int) -> int:
        return step if len(self.L) > 1 else 0


def solve_gains(s: Scenario) -> Gains:
    with np.errstate(all="ignore"):
        gains = _stationary(s) if s.horizon is None else _time_varying(s, s.horizon)
    if not np.isfinite(gains.offset):
        raise InputError("the control cost overflows: rescale the states, or shorten the horizon")
    return gains


def _riccati_step(s: Scenario, P: Array) -> tuple[Array, Array, Array]:
    """(P_k, L_k, root_k) from P_{k+1}."""
    weight = s.R + s.gamma * s.B.T @ P @ s.B
    L = np.linalg.solve(weight, s.gamma * s.B.T @ P @ s.A)
    closed = s.A - s.B @ L
    earlier = s.Q + L.T @ s.R @ L + s.gamma * closed.T @ P @ closed  # a sum of squares: stays semidefinite
    return (earlier + earlier.T) / 2, L, np.linalg.cholesky(weight).T @ L


def _start_cost(s: Scenario, P: Array) -> float:
    return float(s.x0_mean @ P @ s.x0_mean + np.sum(P * s.X0))


def _weighted(root: Array, covariance: Array) -> float:
    """tr(Σ · covariance)."""
    return float(np.sum(root @ covariance * root))


def _time_varying(s: Scenario, horizon: int) -> Gains:
    L = np.zeros((horizon, *s.B.T.shape))
    root = np.zeros((horizon + 1, *s.B.T.shape))
    P, control, error = s.Q_N, 0.0, 0.0
    for k in reversed(range(horizon)):
        control = s.gamma * (control + float(np.sum(P * s.W)))
        error = s.gamma * (error + _weighted(root[k + 1], s.W))
        try:
            P, L[k], root[k] = _riccati_step(s, P)
        except np.linalg.LinAlgError:
            raise InputError(
                f"the Riccati recursion breaks down {horizon - k} steps before the horizon: "
                "(√γ A, B) is not stabilisable, or nearly so. Shorten the horizon or change B"
            ) from None
    loss = np.sqrt(s.gamma) * root[1:] @ s.A
    offsets = control + _start_cost(s, P), error + _weighted(root[0], s.X0)
    return Gains(frozen(P), frozen(L), frozen(root[:-1]), frozen(loss), *offsets)


def _stationary(s: Scenario) -> Gains:
    A = np.sqrt(s.gamma) * s.A
    B = np.sqrt(s.gamma) * s.B @ np.linalg.inv(np.linalg.cholesky(s.R)).T
    # scipy often answers an unsolvable equation with garbage and no error, so test before and after.
    if (mode := unreachable_mode(A, B)) is not None:
        raise InputError(
            f"(√γ A, B) is not stabilisable: no input moves the mode of A at {show_mode(mode / s.gamma**0.5)}"
        )
    if (mode := unreachable_mode(A.T, covariance_root(s.Q))) is not None:
        raise InputError(
            f"(√γ A, Q) is not detectable: Q does not weigh the mode of A at {show_mode(mode / s.gamma**0.5)}"
        )
    P, L, root = _fixed_point(s, A, B)
    if (pole := spectral_radius(s.A - s.B @ L)) > 1 + 1e-9:
        warnings.warn(
            f"A − BL has a pole of modulus {pole:.4g}: the discounted cost is finite but the plant drifts "
            "away. Raise gamma or Q to hold it",
            ModelWarning,
            stacklevel=5,
        )
    later = s.gamma / (1 - s.gamma)
    control = _start_cost(s, P) + later * float(np.sum(P * s.W))
    error = _weighted(root, s.X0 + later * s.W)
    return Gains(frozen(P), frozen([L]), frozen([root]), frozen([root @ A]), control, error)


def _fixed_point(s: Scenario, A: Array, B: Array) -> tuple[Array, Array, Array]:
    """Solve in units where the input reaches each state alike, or else in the user's own."""
    for unit in _units(A, B):
        both = np.outer(unit, unit)
        try:
            with warnings.catch_warnings(action="ignore"):
                scaled = A * unit / unit[:, None], B / unit[:, None], s.Q * both, np.eye(B.shape[1])
                P = scipy.linalg.solve_discrete_are(*scaled) / both
            P = _riccati_step(s, P)[0]
            again, L, root = _riccati_step(s, P)
            stable = np.sqrt(s.gamma) * spectral_radius(s.A - s.B @ L) < 1
        except (np.linalg.LinAlgError, ValueError):
            continue
        if stable and np.abs((again - P) * both).max() <= 1e-8 * np.abs(P * both).max() + 1e-100:
            return P, L, root
    raise InputError(
        "the Riccati equation has no accurate stabilising solution: (√γ A, B) is nearly not stabilisable, "
        "or (√γ A, Q) is nearly not detectable"
    )


def _units(A: Array, B: Array) -> tuple[Array, Array]:
    return diagonal_scale(spread(A, B @ B.T)), np.ones(len(A))


def unreachable_mode(A: Array, B: Array) -> complex | None:
    """An eigenvalue of A, on or outside the unit circle, that fails Hautus's rank test with B."""
    found = None
    for unit in _units(A, B):
        T, Z, count = scipy.linalg.schur(
            (A * unit / unit[:, None]).T, output="complex", sort=lambda mode: abs(mode) >= 1 - 1e-10
        )
        inputs = B / unit[:, None]
        inputs = Z[:, :count].T @ (inputs / (np.linalg.norm(inputs, 2) or 1.0))
        block = T[:count, :count].T
        for found in np.diag(block):
            pencil = np.hstack([block / abs(found) - found / abs(found) * np.eye(count), inputs])
            if scipy.linalg.svdvals(pencil)[-1] < 1e-8:
                break
        else:
            return None  # full rank in any one set of units settles it
    return found


def show_mode(mode: complex) -> str:
    if abs(mode.imag) < 1e-7 * abs(mode):
        return f"{mode.real:.4g}"
    return f"{mode.real:.4g} ± {abs(mode.imag):.4g}j"
