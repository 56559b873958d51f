"""Whittle's index by ages: the charge at which a loop would as soon wait as send.

Each loop is solved at a ladder of charges at once, as if one more jammer picked the rung and kept it. The
index lies between the two rungs where the saving of a packet falls below its charge. A loop is *indexable* if
that happens only once along the ladder.
"""

from functools import lru_cache

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import QUICK
from dos_power_baselines.network.charge import Charges, jammers_of
from dos_power_baselines.network.loops import ByAge
from dos_power_baselines.network.relaxation import constant_charges
from dos_power_env.model import State
from dos_power_env.network import Group, NetworkModel, best_send
from dos_power_env.network.jammers import Jammer
from dos_power_env.network.link_law import LinkLaw

_RUNGS = np.geomspace(1 / 16, 24, 17)  # These are multiples of the relaxation's charge.
_ROUGH = QUICK._replace(iteration_tolerance=1e-3)  # The index only orders the loops.
_MOST_KINDS = 24
_MOST_MODES = 8


def why_no_whittle(model: NetworkModel) -> str:
    if model.sees_errors:
        return 'it is known by ages, and so needs observe="age"'
    if len(model.shape) > 1:
        return "it needs equal channels, given as a count"
    if max(len(model.jammers.met_by(x.loops[0])[0].stationary) for x in model.groups) > _MOST_MODES:
        return f"it is solved for Markov attacks with at most {_MOST_MODES} levels"
    return ""


def is_worth_a_row(model: NetworkModel) -> bool:
    """Each kind of loop takes some time, so a table and a bracket leave it out where there are many."""
    return len(model.groups) <= _MOST_KINDS and not why_no_whittle(model)


class Whittle:
    def __init__(self, model: NetworkModel) -> None:
        self._model = model
        self._charges = constant_charges(model).table.item() * _RUNGS
        rungs = len(_RUNGS)
        none = np.zeros(0, int)
        ladder = Jammer(
            none, np.zeros((rungs, 1, 0)), np.ones((rungs, 1)), np.eye(rungs), np.full(rungs, 1 / rungs), True
        )
        self._loops = {}
        for group in model.groups:
            (jammer,) = jammers_of(model, group, nodes=16)
            law = LinkLaw([ladder, jammer._replace(is_common=False)])
            self._loops[group] = ByAge(group, Charges(self._charges[None], durations=1), law, _ROUGH)
        self.not_indexable = [
            loop for group in model.groups if not self._is_indexable(group) for loop in group.loops.tolist()
        ]

    def _is_indexable(self, group: Group) -> bool:
        """Whether, in every solved state, a loop that waits at one charge waits at all higher ones."""
        loop = self._loops[group]
        ages = loop.prices.shape[1] // 2  # The prices of later ages feel the end of the streaks.
        attacks = loop.rule.law.attacks[:, 0, :, None, None]
        _, saving = best_send(group.model, loop.prices[:, :ages], attacks)
        shares = np.moveaxis(saving.reshape(len(saving), len(_RUNGS), -1), 1, -1) / self._charges
        has_waited = np.minimum.accumulate(shares, axis=-1) < 0.99
        return not (has_waited & (shares > 1.01)).any()

    def best_power(self, state: State, step: int) -> Array:
        index, power = np.empty((2, *state.attack.shape))
        for group, loop in self._loops.items():
            # The side process numbers its states by rung, and `locate` finds those of the first rung.
            rungs = np.arange(len(_RUNGS))[:, None] * (loop.rule.side.size // len(_RUNGS))
            price = loop.price(state, rungs + loop.locate(state.attack))
            powers, savings = best_send(group.model, price, group.part(state.attack))
            index[group.rows], power[group.rows] = self._at_the_tie(powers, savings).reshape(
                2, -1, state.lanes
            )
        return self._model.served(index) * power

    def _at_the_tie(self, powers: Array, savings: Array) -> Array:
        """The index and the power, from those at each rung. Beyond the ladder, the saving stands in."""
        lanes = np.arange(savings.shape[1])
        gains = savings - self._charges[:, None]
        below = np.clip(np.count_nonzero(gains > 0, axis=0) - 1, 0, len(gains) - 2)
        above = below + 1
        fall = np.abs(gains[below, lanes] - gains[above, lanes]) + 1e-300
        share = np.clip(gains[below, lanes], 0, fall) / fall
        share[gains[-1] > 0] = 1
        index = (1 - share) * savings[below, lanes] + share * savings[above, lanes]
        return np.array([index, np.maximum(powers[below, lanes], powers[above, lanes])])


@lru_cache(maxsize=4)
def whittle_for(model: NetworkModel) -> Whittle:
    return Whittle(model)
