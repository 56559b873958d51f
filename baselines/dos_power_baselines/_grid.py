"""Functions of the error on a grid, for one or two states.

The axes are turned so that the noise is independent along them, which makes E f(y + w) one small matrix per
axis. Nodes are spaced by sinh, dense near zero and reaching far out. Between them a function is a cubic
spline, and beyond them it grows quadratically along rays.
"""

from functools import lru_cache, reduce

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline, make_interp_spline

from dos_power_baselines._stability import error_reach, excited
from dos_power_env import Scenario
from dos_power_env._checks import Array

REACH = 300.0  # of the last node, in standard deviations of an ordinary error
_TAILS = 8.0  # standard deviations of a Gaussian that are integrated


def fits_grid(s: Scenario) -> bool:
    return len(excited(s).A) <= 2


class Grid:
    """Values at the nodes, and spline coefficients, both run along the last axis of an array."""

    def __init__(self, s: Scenario, count: int) -> None:
        space = excited(s)
        into = _axes(s)
        back = space.basis @ np.linalg.inv(into)
        self._into = into @ space.coordinates
        noise, usual = (np.sqrt(np.abs(np.diag(self._into @ C @ self._into.T))) for C in (s.W, s._spread))
        usual[usual == 0] = 1.0
        # Resolve the noise, and the distance from zero at which sending starts to pay.
        slope = np.linalg.norm(s._gains.loss[0] @ back, axis=0) + 1e-100
        pays = np.sqrt(s.lam * s.noise_power / s.alpha) / slope
        finest = np.clip(0.5 * pays, 1e-3 * usual, np.maximum(noise, 0.1 * usual))
        self._reach = REACH * error_reach(s) * usual
        self._shape = (count if len(usual) == 2 else 4 * count + 1,) * len(usual)
        axes = [_sinh_nodes(h, reach, self._shape[0]) for h, reach in zip(finest, self._reach, strict=True)]
        splines = [make_interp_spline(x, np.eye(len(x))) for x in axes]
        self._knots = [spline.t for spline in splines]
        self._smoothers = [
            f.c @ _gaussian_smoother(x, f, sd) for x, f, sd in zip(axes, splines, noise, strict=True)
        ]
        self.errors = back @ _mesh(axes)
        self.next_errors = self.interpolation(s.A @ self.errors)
        self.origin = self.interpolation(np.zeros((s.states, 1))).toarray()[0]
        points, weights = _gaussian_rule(self._into @ s.X0 @ self._into.T, finest)
        self.start = self._transform(weights @ self.interpolation(back @ points), [f.c.T for f in splines])

    def smooth(self, values: Array) -> Array:
        """The spline coefficients of y ↦ E f(y + w), from the values of f."""
        return self._transform(values, self._smoothers)

    def _transform(self, values: Array, matrices: list[Array]) -> Array:
        result = values.reshape(*values.shape[:-1], *self._shape) @ matrices[-1].T
        return (matrices[0] @ result if len(matrices) == 2 else result).reshape(values.shape)

    def interpolation(self, errors: Array) -> scipy.sparse.csr_array:
        """The matrix that takes spline coefficients to values at these errors."""
        z = self._into @ errors
        beyond = np.maximum(np.abs(z / self._reach[:, None]).max(axis=0), 1)
        lanes = len(beyond)
        weights, columns = beyond[:, None] ** 2, np.zeros((lanes, 1), np.int32)
        for x, knots in zip(z / beyond, self._knots, strict=True):
            axis = BSpline.design_matrix(x, knots, 3, extrapolate=True)
            weights = (weights[:, :, None] * axis.data.reshape(lanes, 1, 4)).reshape(lanes, -1)
            columns = (columns[:, :, None] * self._shape[0] + axis.indices.reshape(lanes, 1, 4)).reshape(
                lanes, -1
            )
        rows = np.arange(0, weights.size + 1, weights.shape[1])
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (lanes, np.prod(self._shape)))


@lru_cache(maxsize=4)
def grid_for(s: Scenario, count: int) -> Grid:
    return Grid(s, count)


def _axes(s: Scenario) -> Array:
    """Coordinates in which W is diagonal and, where that leaves a choice, so is the cost of a loss.

    A policy changes fastest across the line where a loss costs nothing. Along an axis, the nodes resolve it.
    """
    space = excited(s)
    usual = space.coordinates @ s._spread @ space.coordinates.T + 1e-12 * np.eye(len(space.A))
    shares, into = scipy.linalg.eigh(space.W, usual)
    if shares[0] > 0.01 * shares[-1] > 0:
        into = into / np.sqrt(shares)
    elif shares[-1] > 0:
        return into.T[::-1]
    loss = s._gains.loss[0] @ space.basis @ np.linalg.inv(into.T)
    return np.linalg.svd(loss)[2] @ into.T


def _sinh_nodes(finest: float, reach: float, count: int) -> Array:
    return finest * np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach / finest))


def _mesh(axes: list[Array]) -> Array:
    return np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")])


def _gaussian_smoother(nodes: Array, spline: BSpline, sd: float) -> Array:
    """Row i takes the values of f at the nodes to E f(nodes[i] + sd · z), integrated between the knots."""
    if sd < 1e-7 * np.diff(nodes).min():
        return np.eye(len(nodes))
    x, w = np.polynomial.legendre.leggauss(4)
    regular = np.tile(np.linspace(-_TAILS, _TAILS, 25), (len(nodes), 1))
    edges = np.sort(np.hstack([regular, ((nodes - nodes[:, None]) / sd).clip(-_TAILS, _TAILS)]))
    row, piece = np.nonzero(np.diff(edges))
    half = np.diff(edges)[row, piece, None] / 2
    z = edges[row, piece, None] + half * (x + 1)
    weights = (half * w * np.exp(-z * z / 2)).ravel()
    rows = np.repeat(row, len(x))
    mean = scipy.sparse.csr_array((weights / np.bincount(rows, weights)[rows], (rows, np.arange(rows.size))))
    basis = BSpline.design_matrix((nodes[row, None] + sd * z).ravel(), spline.t, 3, extrapolate=True)
    return (mean @ basis) @ spline.c


def _gaussian_rule(covariance: Array, finest: Array) -> tuple[Array, Array]:
    """Points and weights for N(0, covariance): the trapezoid rule on sinh-spaced nodes."""
    sd = np.sqrt(np.abs(np.diag(covariance)))
    root = np.linalg.cholesky(covariance + np.diag(1e-12 * sd**2 + 1e-24 * finest**2))
    scales = finest / np.maximum(sd, finest)
    axes = [_sinh_nodes(h, _TAILS, 121 if len(sd) == 2 else 2001) for h in scales]
    weights = reduce(
        np.outer, [np.hypot(h, z) * np.exp(-z * z / 2) for h, z in zip(scales, axes, strict=True)]
    )
    return root @ _mesh(axes), weights.ravel() / weights.sum()
