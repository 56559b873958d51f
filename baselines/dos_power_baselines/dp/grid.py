"""Functions of the error on a grid, for one or two states.

The noise is independent along the axes, which makes E f(y + w) one small matrix per axis. The nodes are
densest where the errors are, and reach far out. A function is a cubic spline between the nodes, and grows
quadratically along rays beyond the outermost nodes.

Three distances along each axis, from `scales_of`, say where the nodes go:

    finest    the least distance over which the value function changes. Nodes are evenly spaced within it.
    bulk      the distance within which most errors lie. Nodes are crowded within it.
    reach     the distance of the outermost nodes.
"""

from functools import lru_cache, reduce

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline

from dos_power_baselines._lib import Array
from dos_power_baselines.dp.bellman import Points
from dos_power_baselines.dp.driver import Future, Space
from dos_power_baselines.dp.scales import scales_of
from dos_power_env.model import ErrorModel

# In the bulk of the errors, nodes are denser by this multiple of their density elsewhere.
_CROWDING = 1.5
# Half an axis usually has this length in the units of `_position`. A longer axis gets more nodes.
_USUAL_SPAN = 11.0
# A rule with jumps is asked at this many points in each cell, by the number of the grid's axes.
_CELL_POINTS = {1: 32, 2: 8}
# A Gaussian is integrated out to this many standard deviations.
_TAILS = 8.0


class Grid(Space):
    """A grid with `count` nodes along each axis, or more if the problem needs them.

    Values at the nodes, and spline coefficients, both run along the last axis of an array.
    """

    def __init__(self, model: ErrorModel, count: int) -> None:
        self._scales = scales = scales_of(model)
        if len(scales.finest) == 1:  # On a single axis, nodes are cheap.
            count *= 3 if model.channel.smooth else 6
        # Scales that lie far apart need more nodes between them, or the splines oscillate.
        spans = _position(scales.reach, scales.finest, scales.bulk) / _USUAL_SPAN
        self._shape = tuple(_nearest_odd(count * np.clip(span, 1, 2.5)) for span in spans)
        axes = self._axes(np.zeros(2))
        super().__init__(model, scales.from_axes @ _mesh(axes))
        # The ordinary nodes are those near the origin. Their values give the scale for tolerances.
        self.ordinary = np.flatnonzero((np.abs(_mesh(axes)) <= 2 * scales.finest[:, None]).all(axis=0))

        splines = [make_interp_spline(x, np.eye(len(x))) for x in axes]
        self._knots = [spline.t for spline in splines]
        # A fitter maps the values of f along one axis to the spline coefficients of f.
        self._fitters = [spline.c for spline in splines]
        noise = np.sqrt(np.abs(np.diag(scales.to_axes @ model.W @ scales.to_axes.T)))
        # A smoother maps the values of f along one axis to the spline coefficients of E f(y + w).
        self._smoothers = [
            spline.c @ _gaussian_smoother(x, spline, deviation)
            for x, spline, deviation in zip(axes, splines, noise, strict=True)
        ]
        # This matrix maps coefficients to the values at Ae, for each node e.
        self._at_next_errors = self._interpolation(model.A @ self.errors)
        # This column maps coefficients to the value at e = 0.
        self._origin = self._interpolation(np.zeros((model.states, 1))).toarray().T
        # `mean_of_coefficients` maps coefficients to the mean over the first error. `_start` maps values at
        # the nodes to the same mean.
        points, weights = _gaussian_rule(scales.to_axes @ model.X0 @ scales.to_axes.T, scales.finest)
        mean_of_coefficients = weights @ self._interpolation(scales.from_axes @ points)
        self._start = self._along_axes(mean_of_coefficients, [fitter.T for fitter in self._fitters])

    def _axes(self, shifts: Array) -> list[Array]:
        """The nodes along each axis, moved by these shares of their spacing."""
        scales = self._scales
        axes = []
        for finest, bulk, reach, count, shift in zip(
            scales.finest, scales.bulk, scales.reach, self._shape, shifts, strict=False
        ):
            # `_position` is inverted by interpolation in a fine table of distances.
            distances = finest * np.sinh(np.linspace(-1, 1, 20_001) * np.arcsinh(2 * reach / finest))
            wanted = (np.linspace(-1, 1, count) + 2 * shift / (count - 1)) * _position(reach, finest, bulk)
            axes.append(np.interp(wanted, _position(distances, finest, bulk), distances))
        return axes

    def places(self, jumps: bool) -> list[Points]:
        """The nodes or, for a rule that `jumps`, copies of the nodes that are shifted across their cells."""
        if not jumps:
            return [self]
        count = _CELL_POINTS[len(self._shape)]
        # The lattice with the generator (1, 3) covers a cell evenly.
        shifts = (np.outer(np.arange(count), [1, 3]) % count + 0.5) / count - 0.5
        return [Points(self.model, self._scales.from_axes @ _mesh(self._axes(shift))) for shift in shifts]

    def future(self, values: Array, stage: int) -> Future:
        smoothed = self._along_axes(values, self._smoothers)
        fresh = smoothed @ self._origin
        return Future(fresh, smoothed - fresh)

    def growth_at_points(self, future: Future, stage: int) -> Array:
        rows = future.growth.reshape(-1, self.size)
        return (self._at_next_errors @ rows.T).T.reshape(future.growth.shape)

    def mean_at_start(self, values: Array) -> Array:
        return values @ self._start

    def growth_at(self, growth: Array, errors: Array, stage: int, states: Array | None) -> Array:
        return self._evaluate(growth, self.model.A @ errors, states)

    def interpolate(self, values: Array, errors: Array) -> Array:
        """From values [..., nodes] to values [..., lanes] at any errors."""
        coefficients = self._along_axes(values, self._fitters).reshape(-1, self.size)
        return self._evaluate(coefficients, errors, None).reshape(*values.shape[:-1], -1)

    def _evaluate(self, coefficients: Array, errors: Array, rows: Array | None) -> Array:
        """Evaluate splines [count, nodes] at errors: every spline, or those that `rows` names by lane."""
        points, beyond_edge = self._pulled_inside(errors)
        if rows is None:
            spline = NdBSpline(tuple(self._knots), coefficients.T.reshape(*self._shape, -1), 3)
            return spline(points.T).T * beyond_edge**2
        # The row is one more axis, along which the spline is piecewise constant.
        knots = (np.arange(len(coefficients) + 1) - 0.5, *self._knots)
        degrees = [0] + [3] * len(points)
        spline = NdBSpline(knots, coefficients.reshape(-1, *self._shape), degrees)
        return np.array([spline(np.vstack([row, points]).T) for row in rows]) * beyond_edge**2

    def _along_axes(self, values: Array, matrices: list[Array]) -> Array:
        """Apply one matrix along each axis of the grid."""
        result = values.reshape(*values.shape[:-1], *self._shape) @ matrices[-1].T
        return (matrices[0] @ result if len(matrices) == 2 else result).reshape(values.shape)

    def _pulled_inside(self, errors: Array) -> tuple[Array, Array]:
        """Points on the grid's axes, and the factor by which each error was shrunk to lie within them."""
        points = self._scales.to_axes @ errors
        beyond_edge = np.maximum(np.abs(points / self._scales.reach[:, None]).max(axis=0), 1)
        return points / beyond_edge, beyond_edge

    def _interpolation(self, errors: Array) -> scipy.sparse.csr_array:
        """The matrix that takes spline coefficients to values at errors that are used often."""
        points, beyond_edge = self._pulled_inside(errors)
        lanes = errors.shape[1]
        weights = beyond_edge[:, None] ** 2
        columns = np.zeros((lanes, 1), np.int32)
        for x, knots, count in zip(points, self._knots, self._shape, strict=True):
            basis = BSpline.design_matrix(x, knots, 3, extrapolate=True)  # Four splines are nonzero at an x.
            weights = (weights[:, :, None] * basis.data.reshape(lanes, 1, 4)).reshape(lanes, -1)
            columns = (columns[:, :, None] * count + basis.indices.reshape(lanes, 1, 4)).reshape(lanes, -1)
        rows = np.arange(0, weights.size + 1, weights.shape[1])
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (lanes, self.size))


@lru_cache(maxsize=6)
def grid_for(model: ErrorModel, count: int) -> Grid:
    return Grid(model, count)


def _nearest_odd(count: float) -> int:
    """An axis needs an odd number of nodes, so that zero is one of them."""
    return 2 * round(count / 2 - 0.5) + 1


def _position(x: Array, finest: Array, bulk: Array) -> Array:
    """The coordinate in which nodes are evenly spaced: linear in x near 0, logarithmic beyond `finest`."""
    return (1 + _CROWDING) * np.arcsinh(x / finest) - _CROWDING * np.arcsinh(x / bulk)


def _mesh(axes: list[Array]) -> Array:
    """Every combination of the axes' values, [axes, points]."""
    return np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")])


def _gaussian_smoother(nodes: Array, spline: BSpline, sd: float) -> Array:
    """Row i takes the values of f at the nodes to E f(nodes[i] + sd · z), integrated between the knots."""
    if sd < 1e-7 * np.diff(nodes).min():
        return np.eye(len(nodes))
    # The range of z is cut at regular steps and at the nodes. Each piece gets a Gauss–Legendre rule.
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
    # The tiny diagonal lets a singular covariance be factored.
    root = np.linalg.cholesky(covariance + np.diag(1e-12 * sd**2 + 1e-24 * finest**2))
    scales = finest / np.maximum(sd, finest)
    evenly = np.linspace(-1, 1, 121 if len(sd) == 2 else 2001)
    axes = [h * np.sinh(evenly * np.arcsinh(_TAILS / h)) for h in scales]
    weights = reduce(
        np.outer, [np.hypot(h, z) * np.exp(-z * z / 2) for h, z in zip(scales, axes, strict=True)]
    )
    return root @ _mesh(axes), weights.ravel() / weights.sum()
