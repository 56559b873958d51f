"""Functions of the error on a grid, for one or two states.

The axes are turned so that the noise is independent along them, which makes E f(y + w) one small matrix per
axis. Nodes are spaced by sinh, dense near zero and reaching far out. Between them a function is a cubic
spline, and beyond them it grows quadratically along rays.
"""

from functools import lru_cache, reduce

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline

from dos_power_baselines._lib import Array
from dos_power_baselines.core.stability import error_reach, excited
from dos_power_env.model import ErrorModel

REACH = 300.0  # of the last node, in standard deviations of an ordinary error
_USUAL_SPAN = 10.0  # of an axis, in units of its sinh
_CELL_POINTS = 8
_TAILS = 8.0  # standard deviations of a Gaussian that are integrated


def fits_grid(model: ErrorModel) -> bool:
    return len(excited(model).A) <= 2


class Grid:
    """Values at the nodes, and spline coefficients, both run along the last axis of an array.

    Attributes
    ----------
    errors : ndarray
        The nodes, [states, nodes].
    origin : ndarray
        Takes spline coefficients to the value at e = 0.
    start : ndarray
        Takes values at the nodes to their mean over the first error.
    """

    def __init__(self, model: ErrorModel, count: int) -> None:
        space, turn = excited(model), _axes(model)
        self._to_axes, from_axes = turn @ space.coordinates, space.basis @ np.linalg.inv(turn)
        noise, usual = self._deviations(model.W), self._deviations(model.spread)
        usual[usual == 0] = 1.0
        # The spacing at zero resolves the noise, and the distance at which sending starts to pay.
        slope = np.linalg.norm(model.loss[0] @ from_axes, axis=0) + 1e-100
        pays = np.sqrt(model.lam * model.channel.typical_power(0.0)) / slope
        finest = np.clip(0.5 * pays, 1e-3 * usual, np.maximum(noise, 0.1 * usual))
        self._reach = REACH * error_reach(model) * usual
        # Dear power sets the two scales far apart, and splines on too few nodes between them oscillate.
        span = float(np.arcsinh(self._reach / finest).max())
        count = 2 * round((count - 1) / 2 * np.clip(span / _USUAL_SPAN, 1, 2.5)) + 1
        self._shape = (
            (count, count)
            if len(usual) == 2
            else (4 * count + 1 if model.channel.smooth else 12 * count + 1,)
        )

        axes = [_sinh_nodes(h, reach, self._shape[0]) for h, reach in zip(finest, self._reach, strict=True)]
        splines = [make_interp_spline(x, np.eye(len(x))) for x in axes]
        self._knots = [spline.t for spline in splines]
        self._fitters = [spline.c for spline in splines]
        self._smoothers = [
            spline.c @ _gaussian_smoother(x, spline, deviation)
            for x, spline, deviation in zip(axes, splines, noise, strict=True)
        ]
        self.errors, self._finest, self._from_axes = from_axes @ _mesh(axes), finest, from_axes
        self._at_next_errors = self.interpolation(model.A @ self.errors)
        self.origin = self.interpolation(np.zeros((model.states, 1))).toarray()[0]
        points, weights = _gaussian_rule(self._to_axes @ model.X0 @ self._to_axes.T, finest)
        mean_of_coefficients = weights @ self.interpolation(from_axes @ points)
        self.start = self._along_axes(mean_of_coefficients, [spline.c.T for spline in splines])

    def _deviations(self, covariance: Array) -> Array:
        return np.sqrt(np.abs(np.diag(self._to_axes @ covariance @ self._to_axes.T)))

    def errors_in_cells(self) -> list[Array]:
        """Copies of `errors`, shifted so that together they cover the cell around each node evenly."""
        copies = []
        for index in range(_CELL_POINTS):
            shifts = (np.array([index, 3 * index % _CELL_POINTS]) + 0.5) / _CELL_POINTS - 0.5
            axes = zip(self._finest, self._reach, self._shape, shifts, strict=False)
            copies.append(self._from_axes @ _mesh([_sinh_nodes(*axis) for axis in axes]))
        return copies

    def smooth(self, values: Array) -> Array:
        """The spline coefficients of y ↦ E f(y + w), from the values of f."""
        return self._along_axes(values, self._smoothers)

    def smooth_transposed(self, weights: Array) -> Array:
        """From weights on the result of `smooth`, the weights on its argument that give the same sum."""
        return self._along_axes(weights, [matrix.T for matrix in self._smoothers])

    def coefficients(self, values: Array) -> Array:
        """Of the spline through these values."""
        return self._along_axes(values, self._fitters)

    def after_a_loss(self, coefficients: Array) -> Array:
        """The values of a spline at A e, for each node e."""
        rows = coefficients.reshape(-1, coefficients.shape[-1])
        return (self._at_next_errors @ rows.T).T.reshape(coefficients.shape)

    def _along_axes(self, values: Array, matrices: list[Array]) -> Array:
        """Apply one matrix along each axis of the grid."""
        result = values.reshape(*values.shape[:-1], *self._shape) @ matrices[-1].T
        return (matrices[0] @ result if len(matrices) == 2 else result).reshape(values.shape)

    def _pulled_inside(self, errors: Array) -> tuple[Array, Array]:
        """Points on the grid's axes, and the factor by which each error was shrunk to lie within them."""
        points = self._to_axes @ errors
        beyond_edge = np.maximum(np.abs(points / self._reach[:, None]).max(axis=0), 1)
        return points / beyond_edge, beyond_edge

    def evaluate(self, coefficients: Array, errors: Array) -> Array:
        """Splines [count, nodes] at errors [states, lanes], as [count, lanes]."""
        points, beyond_edge = self._pulled_inside(errors)
        spline = NdBSpline(tuple(self._knots), coefficients.T.reshape(*self._shape, -1), 3)
        return spline(points.T).T * beyond_edge**2

    def evaluate_each(self, coefficients: Array, rows: Array, errors: Array) -> Array:
        """Splines [rows, nodes, count] at errors, where each lane takes its own row: [count, lanes]."""
        points, beyond_edge = self._pulled_inside(errors)
        # The row is one more axis, along which the spline is piecewise constant.
        knots = np.arange(len(coefficients) + 1) - 0.5, *self._knots
        degrees = 0, *(3 for _ in self._knots)
        spline = NdBSpline(knots, coefficients.reshape(len(coefficients), *self._shape, -1), degrees)
        return spline(np.vstack([rows, points]).T).T * beyond_edge**2

    def interpolation(self, errors: Array) -> scipy.sparse.csr_array:
        """The same as a matrix that takes spline coefficients to values, for errors that are used often."""
        (points, beyond_edge), lanes = self._pulled_inside(errors), errors.shape[1]
        weights, columns = beyond_edge[:, None] ** 2, np.zeros((lanes, 1), np.int32)
        for x, knots in zip(points, self._knots, strict=True):
            basis = BSpline.design_matrix(x, knots, 3, extrapolate=True)  # four splines are nonzero at each x
            weights = (weights[:, :, None] * basis.data.reshape(lanes, 1, 4)).reshape(lanes, -1)
            columns = columns[:, :, None] * self._shape[0] + basis.indices.reshape(lanes, 1, 4)
            columns = columns.reshape(lanes, -1)
        rows = np.arange(0, weights.size + 1, weights.shape[1])
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (lanes, np.prod(self._shape)))


@lru_cache(maxsize=4)
def grid_for(model: ErrorModel, count: int) -> Grid:
    return Grid(model, count)


def _axes(model: ErrorModel) -> Array:
    """Coordinates in which W is diagonal and, where that leaves a choice, so is the cost of a loss.

    A policy changes fastest across the line where a loss costs nothing. Along an axis, the nodes resolve it.
    """
    space = excited(model)
    usual = space.coordinates @ model.spread @ space.coordinates.T + 1e-12 * np.eye(len(space.A))
    noise_shares, vectors = scipy.linalg.eigh(space.W, usual)
    least, most = noise_shares[0], noise_shares[-1]
    if least > 0.01 * most > 0:
        vectors = vectors / np.sqrt(noise_shares)  # the noise is now white, and stays so under any rotation
    elif most > 0:
        return vectors.T[::-1]
    loss = model.loss[0] @ space.basis @ np.linalg.inv(vectors.T)
    _, _, rotation = np.linalg.svd(loss)
    return rotation @ vectors.T


def _sinh_nodes(finest: float, reach: float, count: int, shift: float = 0.0) -> Array:
    """`shift` moves every node by that share of the spacing."""
    return finest * np.sinh(
        (np.linspace(-1, 1, count) + 2 * shift / (count - 1)) * np.arcsinh(reach / finest)
    )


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
    return (mean @ basis).toarray() @ spline.c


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
