"""The search for μ in a game whose sensor adapts to it.

Against one sensor, the bound value(μ) + μ ā Σ γᵏ is convex in μ. The minimax bound is the least of many such
functions, so it may have several valleys: a sensor can draw the jammer's power to more than one age or error.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

from dos_power_baselines.core.multiplier import Tangent

# Wherever the bound may be lower than the least one so far, neighbouring μ differ by at most this factor.
_SPACING = 1.25


def deepest_valley(
    tangent_at: Callable[[float], Tangent], tried: Mapping[float, Tangent], spare: float, tolerance: float
) -> tuple[float, float, float]:
    """The μ with the least bound, the error that the search leaves, and that bound.

    `tried` holds the tangents so far, with that at μ = 0. `spare` is what the jammer may spend beyond its
    lowest power, and so the bound's steepest rise.
    """
    tangents = dict(tried)

    def bound(multiplier: float) -> float:
        if multiplier not in tangents:
            tangents[multiplier] = tangent_at(multiplier)
        cost, slope = tangents[multiplier]
        return (cost or 0.0) + multiplier * slope

    def may_hide_a_valley(low: float, high: float, least: float) -> bool:
        if bound(high) - (high - low) * spare >= least * (1 - tolerance**2):
            return False
        falls_inward = tangents[low].slope < 0 if bound(low) < bound(high) else tangents[high].slope > 0
        return high > low * (1 + 2 * tolerance if falls_inward else _SPACING)

    bound(min(map(bound, tried)) / spare)  # No greater μ can do better, since no cost is negative.
    while True:
        best = min(tangents, key=bound)
        gaps = [pair for pair in pairwise(sorted(tangents)) if may_hide_a_valley(*pair, bound(best))]
        if not gaps:
            return best, abs(tangents[best].slope) * best * 2 * tolerance, bound(best)
        for low, high in gaps:
            bound(math.sqrt(low) * math.sqrt(high) if low else high / 5)
