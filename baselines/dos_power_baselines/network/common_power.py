"""The best power for a classic rule, if all loops send the same one.

The search goes down from p_max in steps of 19%, by the closed form or on short paired samples.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import QUICK
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.network.starvation import starvation
from dos_power_baselines.sampling.plain import plain_sample
from dos_power_env.network import Group, NetworkModel

_SHARES = 2 ** -(np.arange(120) / 4)  # A continuous power is tried at these shares of the largest p_max.
_FEW_LEVELS = 8
# A trial has about this many episodes of single loops. Close powers need more to be told apart.
_EPISODES_FOR_LEVELS = 1_000
_EPISODES_FOR_CLOSE_POWERS = 4_000


def best_common_power(model: NetworkModel, rule_at: Callable[[Array], Rule]) -> Array:
    """Each loop's power, [loops, 1]. The search goes down from p_max, and all trials meet the same luck."""
    choosers = [group for group in model.groups if group.has_power_choice]
    if not choosers:
        return model.p_max
    candidates = max(group.model.p_max for group in choosers) * _SHARES
    if all(group.powers for group in choosers):
        candidates = np.unique(np.concatenate([group.powers or () for group in choosers]))[::-1]

    has_few = len(candidates) < _FEW_LEVELS
    episodes = _EPISODES_FOR_LEVELS if has_few else _EPISODES_FOR_CLOSE_POWERS

    def powers_at(place: int) -> Array:
        return model.per_loop(lambda group: _nearest(group, candidates[place]))

    @cache
    def cost_at(place: int) -> float:
        rule = rule_at(powers_at(place))
        if cost := rule.own_cost():
            return cost.value
        if starvation(rule, QUICK):
            return math.inf
        return plain_sample(rule, None, QUICK, 0, max(episodes // model.loops, 16)).cost.value

    best = 0
    stride = 1 if has_few else 4
    while stride:
        neighbours = [place for place in (best + stride, best - stride) if 0 <= place < len(candidates)]
        better = next((place for place in neighbours if cost_at(place) < cost_at(best)), None)
        if better is None:
            stride //= 2
        else:
            best = better
    return powers_at(best)


def _nearest(group: Group, power: float) -> float:
    """The nearest power above zero that the group's loops have reason to send."""
    return min(group.powers or [min(power, group.model.p_max)], key=lambda level: abs(level - power))
