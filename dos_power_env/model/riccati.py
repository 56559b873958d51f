"""The discounted Riccati equation, and the weight Σ that it puts on the estimation error.

    Λ_k = R + γ BᵀP_{k+1}B          L_k = γ Λ_k⁻¹ BᵀP_{k+1}A          Σ_k = L_kᵀ Λ_k L_k
    P_k = Q + γ AᵀP_{k+1}A − Σ_k

A finite horizon starts from P_T = Q_N. An infinite horizon takes the fixed point, which is returned only if
it satisfies the equation and makes √γ (A − BL) stable.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dos_power_env._lib.checks import Array, InputError, diagonal_scale
from dos_power_env._lib.linalg import covariance_root, spectral_radius, spread


class Regulator(NamedTuple):
    """A discounted linear-quadratic control problem."""

    A: Array
    B: Array
    Q: Array
    R: Array
    gamma: float


class Gains(NamedTuple):
    """The solution at one step."""

    P: Array
    L: Array
    root: Array  # Σ = rootᵀ root


def riccati_step(problem: Regulator, P_next: Array) -> Gains:
    A, B, Q, R, gamma = problem
    weight = R + gamma * B.T @ P_next @ B
    L = np.linalg.solve(weight, gamma * B.T @ P_next @ A)
    closed = A - B @ L
    # Written as a sum of squares, P stays semidefinite in spite of rounding.
    P = Q + L.T @ R @ L + gamma * closed.T @ P_next @ closed
    return Gains((P + P.T) / 2, L, np.linalg.cholesky(weight).T @ L)


def backward_gains(problem: Regulator, Q_N: Array, horizon: int) -> Iterator[Gains]:
    """The solution at steps T − 1, T − 2, … 0."""
    P = Q_N
    for steps_left in range(1, horizon + 1):
        try:
            gains = riccati_step(problem, P)
        except np.linalg.LinAlgError:
            raise InputError(
                f"the Riccati recursion breaks down {steps_left} steps before the horizon: "
                "(√γ A, B) is not stabilisable, or nearly so. Shorten the horizon or change B"
            ) from None
        yield gains
        P = gains.P


def stationary_gains(problem: Regulator) -> Gains:
    # scipy often answers an unsolvable equation with garbage and no error, so test before and after.
    A, B = _undiscounted(problem)
    if (mode := unreachable_mode(A, B)) is not None:
        shown = show_mode(mode / problem.gamma**0.5)
        raise InputError(f"(√γ A, B) is not stabilisable: no input moves the mode of A at {shown}")
    require_detectable(problem.A, problem.Q, problem.gamma)
    gains = stabilising_solution(problem)
    if gains is None:
        raise InputError(
            "the Riccati equation has no accurate stabilising solution: (√γ A, B) is nearly not "
            "stabilisable, or (√γ A, Q) is nearly not detectable"
        )
    return gains


def require_detectable(A: Array, Q: Array, gamma: float) -> None:
    if (mode := unreachable_mode(np.sqrt(gamma) * A.T, covariance_root(Q))) is not None:
        shown = show_mode(mode / gamma**0.5)
        raise InputError(f"(√γ A, Q) is not detectable: Q does not weigh the mode of A at {shown}")


def _undiscounted(problem: Regulator) -> tuple[Array, Array]:
    """The A and B of the same problem written with γ = 1 and R = I."""
    root_gamma = np.sqrt(problem.gamma)
    return root_gamma * problem.A, root_gamma * problem.B @ np.linalg.inv(np.linalg.cholesky(problem.R)).T


def stabilising_solution(problem: Regulator) -> Gains | None:
    """The fixed point, if it is found accurately in either of two sets of units for the states."""
    A, B = _undiscounted(problem)
    for unit in _units(A, B):
        both = np.outer(unit, unit)
        try:
            with warnings.catch_warnings(action="ignore"):
                scaled = A * unit / unit[:, None], B / unit[:, None], problem.Q * both, np.eye(B.shape[1])
                P = scipy.linalg.solve_discrete_are(*scaled) / both
            P = riccati_step(problem, P).P
            again = riccati_step(problem, P)
            stable = np.sqrt(problem.gamma) * spectral_radius(problem.A - problem.B @ again.L) < 1
        except (np.linalg.LinAlgError, ValueError):
            continue
        if stable and np.abs((again.P - P) * both).max() <= 1e-8 * np.abs(P * both).max() + 1e-100:
            return again._replace(P=P)
    return None


def _units(A: Array, B: Array) -> tuple[Array, Array]:
    """Two sets of units for the states: one in which the input reaches each state alike, and the user's."""
    return diagonal_scale(spread(A, B @ B.T)), np.ones(len(A))


def unreachable_mode(A: Array, B: Array) -> complex | None:
    """An eigenvalue of A, on or outside the unit circle, that fails Hautus's rank test with B."""
    for unit in _units(A, B):
        mode = _failing_mode(A * unit / unit[:, None], B / unit[:, None])
        if mode is None:  # Full rank in either set of units shows that every mode is reachable.
            return None
    return mode


def _failing_mode(A: Array, B: Array) -> complex | None:
    """Apply Hautus's test to the unstable block of A's Schur form, in one set of units."""
    T, Z, count = scipy.linalg.schur(A.T, output="complex", sort=lambda mode: abs(mode) >= 1 - 1e-10)
    unstable_block = T[:count, :count].T
    inputs = Z[:, :count].T @ (B / (np.linalg.norm(B, 2) or 1.0))
    for mode in np.diag(unstable_block):
        pencil = np.hstack([(unstable_block - mode * np.eye(count)) / abs(mode), inputs])
        if scipy.linalg.svdvals(pencil)[-1] < 1e-8:
            return complex(mode)
    return None


def show_mode(mode: complex) -> str:
    if abs(mode.imag) < 1e-7 * abs(mode):
        return f"{mode.real:.4g}"
    return f"{mode.real:.4g} ± {abs(mode.imag):.4g}j"
