"""The search for the multiplier at which a limit on a mean is just met.

A limit is replaced by a multiplier on each unit spent: λ on the sensor's power, μ on the jammer's power, or ν
on a network's packets. The value of the relaxed problem, corrected by the multiplier times the limit, is a
convex or concave function of the multiplier. The extreme of that function is the value under the limit. Each
solution of the relaxed problem gives a tangent to the function.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.optimize import brentq

# To enclose the extreme, the search takes at most _STRIDES steps of this length in log(multiplier).
_STRIDE = math.log(5)
_STRIDES = 20


class Tangent(NamedTuple):
    """One solution of the relaxed problem. At any multiplier m, its value is `cost + m · slope`."""

    cost: float | None  # None where only the slope is known
    slope: float  # the amount spent above the limit, with the opposite sign for a player who maximises


class Found(NamedTuple):
    multiplier: float
    slack: float  # the most by which the value at this multiplier misses the extreme
    enclosed: bool  # False if the slope has one sign as far as the search went


def search_multiplier(
    tangent_at: Callable[[float], Tangent], start: float, tolerance: float, convex: bool = False
) -> Found:
    """Find where the slope changes sign, to this relative `tolerance` in the multiplier.

    The search strides from `start` until the sign changes, and then closes in by Brent's method. The function
    is taken to be concave unless `convex` is true.
    """
    tangents: dict[float, Tangent] = {}

    def overspend(log_multiplier: float) -> float:
        if log_multiplier not in tangents:
            tangents[log_multiplier] = tangent_at(math.exp(log_multiplier))
        return tangents[log_multiplier].slope * (-1 if convex else 1)

    near = math.log(start)
    stride = _STRIDE if overspend(near) > 0 else -_STRIDE
    for _ in range(_STRIDES):
        if overspend(near + stride) * stride <= 0:
            break
        near += stride
    else:
        return Found(math.exp(near), abs(tangents[near].slope) * math.exp(near), enclosed=False)
    root = brentq(overspend, near, near + stride, xtol=tolerance)
    first = tangents[root]
    if not first.slope or first.cost is None:
        return Found(math.exp(root), 0.0, enclosed=True)
    # `other` is the nearest point that was tried on the other side of the sign change.
    other = min((x for x in tangents if overspend(x) * overspend(root) < 0), key=lambda x: abs(x - root))
    # The function may have a corner here. Its extreme is then where the tangents on both sides cross.
    second = tangents[other]
    low, high = sorted((math.exp(root), math.exp(other)))
    crossing = (first.cost - (second.cost or 0)) / (second.slope - first.slope)
    slack = min(abs(first.slope), abs(second.slope)) * (high - low)
    return Found(min(max(crossing, low), high), slack, enclosed=True)
