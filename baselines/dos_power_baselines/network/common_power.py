"""The best power for a classic rule, if all loops send the same one.

The cost may have a valley for each kind of loop. So the search halves the power from p_max, until the cost of
the errors alone is above the best whole cost. It then refines the best power to within 19%. Costs come from
the closed form, or from short paired samples.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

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
_NO_GAIN = 1e-3  # The search ends once a lower power could save only this share of the cost.


class _Trial(NamedTuple):
    cost: float
    of_errors: float  # the cost without the energy. A lower power cannot make it smaller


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
    def trial_at(place: int) -> _Trial:
        rule = rule_at(powers_at(place))
        cost = rule.own_cost()
        if cost is None and not starvation(rule, QUICK):
            cost = plain_sample(rule, None, QUICK, 0, max(episodes // model.loops, 16)).cost
        if cost is None or math.isinf(cost.value):
            return _Trial(math.inf, math.inf)
        energy = model.duration * model.lam[:, 0] @ [part.mean_power for part in cost.by_loop]
        return _Trial(cost.value, cost.value - float(energy))

    def best_of(*places: int) -> int:
        return min((x for x in places if 0 <= x < len(candidates)), key=lambda x: trial_at(x).cost)

    best = 0
    for place in range(0, len(candidates), 1 if has_few else 4):
        best = best_of(best, place)
        if trial_at(place).of_errors >= (1 - _NO_GAIN) * trial_at(best).cost:
            break
    for stride in () if has_few else (2, 1):
        best = best_of(best, best + stride, best - stride)
    return powers_at(best)


def _nearest(group: Group, power: float) -> float:
    """The nearest power above zero that the group's loops have reason to send."""
    return min(group.powers or [min(power, group.model.p_max)], key=lambda level: abs(level - power))
