"""The law of the attack on all of one loop's links, and the chance that each link is the best one.

The jammers' modes form one Markov chain. In each of its states the jammers are independent, and each draws
one of its nodes. An *option* is one node of one jammer. A jammer's options are listed from its weakest attack
to its strongest, and so from the best to the worst.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.network.jammers import Jammer

MOST_STATES = 512


class LinkLaw:
    """A state also says for how many steps the common jammers have kept their modes, up to `durations`.

    Attributes
    ----------
    attacks : ndarray, [options, width, states]
        The width is 1, unless one jammer hits several columns.
    columns : ndarray, [options, width]
    common : ndarray, [states]
        The part of each state that all loops share.
    """

    def __init__(self, jammers: Sequence[Jammer], durations: int = 1) -> None:
        self.jammers = jammers
        self._durations = durations
        sizes = [len(jammer.stationary) for jammer in jammers]
        if math.prod(sizes) > MOST_STATES:
            raise InputError(
                f"the Markov jammers on one loop's links have {math.prod(sizes):,} joint states, and at most "
                f"{MOST_STATES} can be solved for"
            )
        common = [jammer for jammer in jammers if jammer.is_common]
        own = [jammer for jammer in jammers if not jammer.is_common]
        self._own_size = len(_product([jammer.stationary for jammer in own]))
        moves = np.atleast_2d(_product([jammer.transition for jammer in common]))
        stays = np.diag(np.diag(moves))
        begins, lasts = np.zeros((2, durations, durations))
        begins[:, 0] = 1
        lasts[np.arange(durations), np.minimum(np.arange(durations) + 1, durations - 1)] = 1
        with_duration = np.kron(moves - stays, begins) + np.kron(stays, lasts)
        self.transition = _product([with_duration, *(jammer.transition for jammer in own)])
        self.start = _product([*(x.stationary for x in common), begins[0], *(x.stationary for x in own)])
        self.common, own_state = np.divmod(np.arange(len(self.start)), self._own_size)

        joint_mode = self.common // durations * self._own_size + own_state
        self.modes = np.unravel_index(joint_mode, sizes)  # each jammer's mode in each state
        attacks, weights, columns = [], [], []
        for jammer, mode in zip(jammers, self.modes, strict=True):
            if len(jammer.columns):
                order = np.argsort(jammer.levels[..., 0], axis=1)
                attacks.append(
                    np.take_along_axis(jammer.levels, order[..., None], 1)[mode].transpose(1, 2, 0)
                )
                weights.append(np.take_along_axis(jammer.weights, order, 1)[mode].T)
                columns.append(np.tile(jammer.columns, (order.shape[1], 1)))
        self.attacks = np.concatenate(attacks)
        self.columns = np.concatenate(columns)
        self._lone_weights = weights[0] if len(weights) == 1 else None
        # An option's hazard is its chance, given that its jammer has drawn no better one.
        self._hazards = np.concatenate([x / (np.cumsum(x[::-1], axis=0)[::-1] + 1e-300) for x in weights])

    def chance_of_best(self, worth: Array) -> Array:
        """The chance that each option is the best that is drawn. Both are [options, states, points]."""
        if self._lone_weights is not None:
            return self._lone_weights[..., None]
        order = np.argsort(-worth, axis=0, kind="stable")
        hazards = np.take_along_axis(self._hazards[..., None], order, axis=0)
        hazards[1:] *= np.cumprod(1 - hazards[:-1], axis=0)
        chances = np.empty(worth.shape)
        np.put_along_axis(chances, order, hazards, axis=0)
        return chances

    def locate(self, attack: Array, lasted: Array | int = 0) -> Array:
        """The state behind the attacks [columns, ...], if the common modes have `lasted` so many steps."""
        joint_mode = np.zeros(attack.shape[1:], int)
        for jammer in self.jammers:
            if len(jammer.levels) > 1:
                joint_mode = joint_mode * len(jammer.levels) + jammer.mode(attack)
        common, own = np.divmod(joint_mode, self._own_size)
        duration = np.minimum(lasted, self._durations - 1)
        return (common * self._durations + duration) * self._own_size + own


def _product(factors: Sequence[Array]) -> Array:
    """The law, or the transition matrix, of independent chains."""
    return reduce(np.kron, factors, np.ones(1))
