"""Sampling an average cost: let the start be forgotten, and then take the mean over a window of steps.

How long that takes depends on the policy. So the two halves of the window are compared, and while they differ
the episodes are made longer. The window is tapered (Hann's), because a rule that sends on a fixed cycle
keeps all episodes in phase, and a sharp edge would count a part of a cycle.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.laws import attack_ignores_policy
from dos_power_env.model import ErrorModel

_SETTLING = (60, 240, 960, 3_840)  # steps before a window, which is twice as long
# Drifts too small to matter: relative to the cost, and for a jammer's store relative to its peak power.
_COST_FLOOR, _STORE_FLOOR = 1e-4, 1e-2
UNSETTLED = (
    "the cost per step was still changing when the episodes ended, so its average may be far from this"
)


class Window(NamedTuple):
    weights: Array  # of each step in the mean
    sides: Array  # negative in the first half of the window, and positive in the second

    @property
    def steps(self) -> int:
        return len(self.weights)


def windows() -> Iterator[Window]:
    """Ever later and longer ones."""
    for settling in _SETTLING:
        angles = np.pi * (np.arange(2 * settling) + 0.5) / settling
        weights, sides = (1 - np.cos(angles)) / (2 * settling), -np.sin(angles)
        yield Window(*(np.pad(values, (settling, 0)) for values in (weights, sides)))


def still_drifts(model: ErrorModel, costs: Array, drifts: Array, attack_drifts: Array) -> bool:
    """Whether the episodes' second halves differ clearly from their first.

    The jammer's state counts too: while a large store runs down, the cost stays level, and then it changes.
    """
    if _differs_from_zero(drifts, _COST_FLOOR * abs(float(costs.mean()))):
        return True
    if attack_ignores_policy(model):
        return False
    return _differs_from_zero(attack_drifts, _STORE_FLOOR * model.attack.peak)


def _differs_from_zero(drifts: Array, floor: float) -> bool:
    if not drifts.any() or not np.isfinite(drifts).all():
        return False
    drift, error = mean_with_error(drifts)
    return abs(drift) > 1.5 * error + floor
