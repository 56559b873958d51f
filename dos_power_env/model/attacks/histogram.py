"""An i.i.d. attack with a piecewise constant density, and the approximation of any continuous law by one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model.attacks.iid import TAIL, Independent, distribution

# This many of the least dense bins get quadrature panels of their own.
_SPARSE_BINS = 64
# The approximation of a continuous law stops at this many bins, or after this many halvings.
_MAX_BINS = 30_000
_MAX_HALVINGS = 60


class Histogram(Independent):
    """Uniform between each two neighbouring `edges`, with the probability of that bin."""

    kind = "histogram"

    def __init__(self, edges: Any, probabilities: Any) -> None:
        self.edges = checks.powers("attack.edges", edges)
        widths = np.diff(self.edges)
        if widths.size == 0 or widths.min() < 0:
            raise checks.refusal("attack.edges", "two or more powers in ascending order", edges)
        given = checks.vector("attack.probabilities", probabilities, len(widths))
        self.probabilities = distribution("attack.probabilities", given)
        self._cdf = np.minimum(np.concatenate([[0], np.cumsum(self.probabilities)]), 1)
        self.mean = float(self.probabilities @ (self.edges[:-1] + widths / 2))
        self.peak = float(self.edges[1:][self.probabilities > 0].max())

    def quantile(self, u: Lanes) -> Lanes:
        return np.minimum(np.interp(u, self._cdf, self.edges), self.peak)

    def quantile_kinks(self) -> Array:
        """The quantile function is steepest across the bins of least density, and jumps across empty ones."""
        with np.errstate(all="ignore"):
            sparse = np.argsort(self.probabilities / np.diff(self.edges), kind="stable")[:_SPARSE_BINS]
        return np.concatenate([self._cdf[sparse], self._cdf[sparse + 1]])


def approximate_law(
    quantile: Callable[[Array], Array], tolerance: float, cdf: Callable[[Array], Array] | None = None
) -> Histogram:
    """A histogram whose distribution function meets a continuous law's at every edge.

    A bin is halved until halving changes the bin's share of the mean by less than `tolerance`, relative to
    the power. Give `cdf` if it is quicker than `quantile`: bins are then halved by width, not by probability.
    """
    # The first edges are evenly spaced in probability, with finer steps in both tails.
    tails = np.geomspace(TAIL, 0.01, 11)
    u = np.concatenate([[0], tails, np.arange(1, 32) / 32, 1 - tails[::-1]])
    edges = quantile(u)
    median = quantile(np.array(0.5))
    to_halve = np.arange(len(u) - 1)  # Bin i lies between the edges i and i + 1.
    for _ in range(_MAX_HALVINGS):
        if to_halve.size == 0 or len(u) + to_halve.size > _MAX_BINS:
            break
        left = edges[to_halve]
        width = np.diff(edges)[to_halve]
        below = u[to_halve]
        mass = np.diff(u)[to_halve]
        if cdf is None:
            new_u = below + mass / 2
            new_edges = quantile(new_u)
        else:
            new_edges = left + width / 2
            new_u = np.clip(cdf(new_edges), below, below + mass)
        # The change is the area of the triangle that the new point adds to the distribution function's graph.
        change = np.abs((new_edges - left) * mass - (new_u - below) * width) / 2
        matters = change > tolerance * (median + new_edges)
        halved = to_halve[matters]
        edges = np.insert(edges, halved + 1, new_edges[matters])
        u = np.insert(u, halved + 1, new_u[matters])
        lower_halves = halved + np.arange(len(halved))
        to_halve = np.sort(np.concatenate([lower_halves, lower_halves + 1]))
    u[-1] = 1  # The tail beyond the last edge joins the last bin.
    return Histogram(np.maximum.accumulate(edges), np.diff(np.maximum.accumulate(u)))
