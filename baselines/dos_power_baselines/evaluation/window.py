"""Sampling an average cost: let the start be forgotten, and then take the mean over a window of steps.

How long that takes depends on the policy. So the two halves of the window are compared, and while they differ
the episodes are made longer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.intervals import mean_with_error

_SETTLING = (60, 240, 960, 3_840)  # steps before a window, which is twice as long
UNSETTLED = (
    "the cost per step was still changing when the episodes ended, so its average may be far from this"
)


class Window(NamedTuple):
    weights: Array  # of each step in the mean
    sides: Array  # −1 in the first half of the window, and 1 in the second

    @property
    def steps(self) -> int:
        return len(self.weights)


def windows() -> Iterator[Window]:
    """Ever later and longer ones."""
    for settling in _SETTLING:
        sides = np.repeat([0.0, -1.0, 1.0], settling)
        yield Window(np.abs(sides) / (2 * settling), sides)


def still_drifts(costs: Array, drifts: Array) -> bool:
    """Whether the episodes' second halves cost clearly more or less than their first."""
    if not drifts.any() or not np.isfinite(drifts).all():
        return False
    drift, error = mean_with_error(drifts)
    return abs(drift) > 1.5 * error + 1e-4 * abs(float(costs.mean()))
