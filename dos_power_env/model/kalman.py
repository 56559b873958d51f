"""A sensor that measures y = C x + v, and sends the estimate of a Kalman filter that has settled.

    S = C P⁻ Cᵀ + V        K = P⁻ Cᵀ S⁺        P̄ = P⁻ − K S Kᵀ        P⁻ = A P̄ Aᵀ + W

The sensor's estimate obeys the plant's own equation. The noise in that equation is K times the innovation,
and has covariance P⁻ − P̄. The filter's error has covariance P̄, and is independent of all that the scheduler
knows.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from dos_power_env._lib.checks import Array, InputError, diagonal_scale
from dos_power_env._lib.linalg import covariance_root, spectral_radius, spread
from dos_power_env.model.error_model import gaussian
from dos_power_env.model.riccati import show_mode, unreachable_mode

_ITERATIONS = 20_000


@dataclass(frozen=True, eq=False)
class Filter:
    A: Array
    C: Array
    W: Array
    V: Array
    K: Array
    filtered: Array  # P̄
    noise: Array  # P⁻ − P̄

    @cached_property
    def _roots(self) -> list[Array]:
        """The square roots of W, V and P̄."""
        return [covariance_root(matrix) for matrix in (self.W, self.V, self.filtered)]

    def first_error(self, rng: np.random.Generator, lanes: int) -> Array:
        """The state minus the sensor's estimate at the start."""
        _, _, filtered_root = self._roots
        return gaussian(rng, filtered_root, lanes)

    def run(self, rng: np.random.Generator, error: Array, steps: int) -> tuple[Array, Array]:
        """Run the filter on sampled noise. Return each step's correction to the estimate, and next error."""
        process, measurement, _ = self._roots
        lanes = error.shape[1]
        w = process @ rng.standard_normal((steps, len(process), lanes))
        v = measurement @ rng.standard_normal((steps, len(measurement), lanes))
        corrections = np.empty_like(w)
        errors = np.empty_like(w)
        for step in range(steps):
            predicted = self.A @ error + w[step]
            corrections[step] = self.K @ (self.C @ predicted + v[step])
            errors[step] = error = predicted - corrections[step]
        return corrections, errors


def settled_filter(A: Array, C: Array, W: Array, V: Array) -> Filter | None:
    """The steady-state Kalman filter, or None if the sensor measures the state exactly."""
    if not V.any() and np.linalg.matrix_rank(C / diagonal_scale(C.T @ C)) == len(A):
        return None
    if (mode := unreachable_mode(A.T, C.T / diagonal_scale(C @ C.T))) is not None:
        raise InputError(f"(A, C) is not detectable: no measurement sees the mode of A at {show_mode(mode)}")
    # Work in units where the states and the outputs are of order one.
    unit = diagonal_scale(spread(A, W))
    output_unit = diagonal_scale(C * unit @ (C * unit).T + V)
    both = np.outer(unit, unit)
    outputs = np.outer(output_unit, output_unit)
    K, filtered, noise = _solve(
        A * unit / unit[:, None], C * unit / output_unit[:, None], W / both, V / outputs
    )
    return Filter(A, C, W, V, unit[:, None] * K / output_unit, filtered * both, noise * both)


def _solve(A: Array, C: Array, W: Array, V: Array) -> tuple[Array, Array, Array]:
    """K, P̄ and P⁻ − P̄, from the Riccati recursion.

    The recursion starts from scipy's solution if there is one. So the recursion checks that solution, and
    also copes with a singular S.
    """
    prior = np.eye(len(A))
    with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
        guess = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
        if np.linalg.eigvalsh(guess)[0] > -1e-9 * np.abs(guess).max():
            prior = guess
    # A step costs more on a large plant, so fewer steps are allowed from 30 states up.
    for _ in range(_ITERATIONS // (1 + len(A) // 30) ** 2):
        innovation = C @ prior @ C.T + V
        K = prior @ C.T @ np.linalg.pinv(innovation, 1e-12, hermitian=True)
        kept = np.eye(len(A)) - K @ C
        filtered = kept @ prior @ kept.T + K @ V @ K.T
        before = prior
        prior = A @ filtered @ A.T + W
        if np.abs(prior - before).max() <= 1e-11 * np.abs(prior).max() + 1e-25:
            has_full_rank = np.linalg.matrix_rank(innovation) == len(V)
            if has_full_rank and spectral_radius(A @ kept) > 1 + 1e-6:
                break  # This fixed point does not make the filter stable.
            noise = K @ innovation @ K.T
            return K, (filtered + filtered.T) / 2, (noise + noise.T) / 2
    raise InputError(
        "the sensor's Kalman filter does not settle: (A, C) is nearly not detectable, or W does not excite a "
        "mode on the unit circle"
    )
