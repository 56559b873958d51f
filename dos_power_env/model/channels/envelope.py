"""The global minimum of x + price · q(x), for any drop law q that never rises.

Most laws are S-shaped, so the best x jumps from zero as the price rises, and a local search misses the jump.
The minimum lies at an end of the range allowed, or where the saving −q′(x) equals 1 / price on a convex
stretch of q. So the law is sampled once and cut into its convex stretches. Each stretch offers a candidate at
any price, and the candidates are compared on the law itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, Lanes

# The first nodes are evenly spaced in log x, over this many decades below the largest x.
_DECADES = 18
_FIRST_NODES = 4_001
# A segment is halved until a straight line between its ends has this relative error in q.
_TOLERANCE = 1e-7
_HALVINGS = 40
_MOST_NODES = 200_000


class _Stretch(NamedTuple):
    """Consecutive segments on which the law is convex."""

    nodes: Array  # [segments + 1], the ends of the segments
    log_middles: Array  # [segments]
    log_prices: Array  # [segments], ascending. Above its price, it pays to cross a segment.


class Envelope:
    """The inverse and the best x of the law q(x) = `drop(x)`, for x from 0 to `largest`."""

    def __init__(self, drop: Callable[[Array], Array], largest: float) -> None:
        self._drop = drop
        self._x, self._q = _sample(drop, largest)
        self._stretches = _convex_stretches(self._x, self._q)

    def inverse(self, q: Lanes) -> Lanes:
        """The least x at which the law has fallen to q, or infinity if it never does."""
        after = np.clip(np.searchsorted(-self._q, -np.asarray(q)), 1, len(self._q) - 1)
        fall = np.maximum(self._q[after - 1] - self._q[after], 1e-300)
        share = np.clip(self._q[after - 1] - q, 0, fall) / fall
        x = self._x[after - 1] + share * (self._x[after] - self._x[after - 1])
        return np.where(q < self._q[-1], np.inf, x)

    def best(self, price: Lanes, low: Lanes, high: Lanes) -> Array:
        """The best x between `low` and `high` at each price."""
        cost_at_low, cost_at_high = (x + price * self._drop(np.asarray(x, dtype=float)) for x in (low, high))
        shape = np.broadcast(cost_at_low, cost_at_high).shape
        best_x = np.ravel(np.where(cost_at_high < cost_at_low, high, low))
        best_cost = np.minimum(cost_at_low, cost_at_high).ravel()
        price, low, high = (np.broadcast_to(values, shape).ravel() for values in (price, low, high))
        log_price = np.log(np.maximum(price, 1e-300))
        for stretch in self._stretches:
            lanes = np.flatnonzero(
                (stretch.log_prices[0] < log_price) & (log_price <= stretch.log_prices[-1])
            )
            # There are two candidates. The interpolated x suits a smooth law, and the node suits a corner.
            between = np.exp(np.interp(log_price[lanes], stretch.log_prices, stretch.log_middles))
            node = stretch.nodes[stretch.log_prices.searchsorted(log_price[lanes])]
            for candidate in (between, node):
                x = np.clip(candidate, low[lanes], high[lanes])
                cost = x + price[lanes] * self._drop(x)
                better = cost < best_cost[lanes]
                best_x[lanes[better]] = x[better]
                best_cost[lanes[better]] = cost[better]
        return best_x.reshape(shape)


def _sample(drop: Callable[[Array], Array], largest: float) -> tuple[Array, Array]:
    """Nodes from 0 to `largest`, and the law at them. A segment is halved until the law is straight on it."""
    x = largest * np.geomspace(10.0**-_DECADES, 1, _FIRST_NODES)
    q = drop(x)
    # While q is within rounding of 1, its slope is noise. Only the last of those nodes is kept.
    first = min(max(np.count_nonzero(q > 1 - 1e-9) - 1, 0), len(x) - 2)
    x = x[first:]
    q = q[first:]
    unchecked = np.ones(len(x) - 1, bool)
    for _ in range(_HALVINGS):
        segments = np.flatnonzero(unchecked)
        middle = (x[segments] + x[segments + 1]) / 2
        q_middle = drop(middle)
        bent = np.abs(q_middle - (q[segments] + q[segments + 1]) / 2) > _TOLERANCE * (q_middle + 1e-6)
        if not bent.any() or len(x) > _MOST_NODES:
            break
        unchecked[segments] = bent
        places = segments[bent] + 1
        x = np.insert(x, places, middle[bent])
        q = np.insert(q, places, q_middle[bent])
        unchecked = np.insert(unchecked, places, True)
    return np.append(0.0, x), np.minimum.accumulate(np.append(1.0, q))


def _convex_stretches(x: Array, q: Array) -> list[_Stretch]:
    width = np.diff(x)
    saving = -np.diff(q) / width
    # A change in the saving is real only if it exceeds the rounding errors of q and of the division.
    rounding = 1e-15 * q[:-1] / width + 1e-9 * saving
    turns_concave = np.flatnonzero(np.diff(saving) > rounding[:-1] + rounding[1:]) + 1
    starts = np.append(0, turns_concave)
    ends = np.append(turns_concave, len(saving))
    stretches = []
    for start, end in zip(starts[ends - starts > 1], ends[ends - starts > 1], strict=True):
        savings = np.minimum.accumulate(saving[start:end])
        if savings[0] - savings[-1] > rounding[start] + rounding[end - 1]:  # A straight piece has no minimum.
            nodes = x[start : end + 1]
            middles = (nodes[:-1] + nodes[1:]) / 2
            stretches.append(_Stretch(nodes, np.log(middles), -np.log(np.maximum(savings, 1e-300))))
    return stretches
