"""Matrix helpers that hold for singular covariances and for states in very different units."""

import numpy as np

from dos_power_env._lib.checks import Array, diagonal_scale


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def covariance_root(covariance: Array) -> Array:
    """A square F with F Fᵀ = covariance. Unlike Cholesky's, it exists when the matrix is singular."""
    scale = diagonal_scale(covariance)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    roots = np.sqrt(np.where(values > 1e-13, values, 0.0))  # Smaller eigenvalues are rounding errors.
    # The symmetric root is unique, so a seed gives the same noise whichever eigenvectors LAPACK picks.
    return scale[:, None] * ((vectors * roots) @ vectors.T)


def spread(A: Array, covariance: Array) -> Array:
    """The mean of Āʲ C Āʲᵀ over at least n steps, where C is the covariance and A has n states.

    Ā is A with its growth divided out. The range of the result is every direction that noise of covariance C
    ever reaches, and the diagonal of the result gives each state a scale.
    """
    power = A / max(1.0, spectral_radius(A))
    for _ in range((len(A) - 1).bit_length()):  # Each pass doubles the number of steps.
        covariance = (covariance + power @ covariance @ power.T) / 2
        power = power @ power
    return covariance
