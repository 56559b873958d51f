"""The independent processes that attack a network, and the links that each of them hits.

A link is a loop on a channel. Channels that are only counted form one column of links, and listed channels
have a column each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env.model.attacks import Attack
from dos_power_env.network.attacks import Hopping


class Jammer(NamedTuple):
    """One process, as one loop meets it: a chain of modes, with a quadrature rule in each mode."""

    columns: Array  # those that it hits
    levels: Array  # [modes, nodes, its columns]
    weights: Array  # [modes, nodes]
    transition: Array
    stationary: Array
    is_common: bool  # whether every loop meets this same process

    def mode(self, attack: Array) -> Array:
        """The mode behind a loop's attacks [columns, ...]."""
        if len(self.levels) == 1:
            return np.zeros(attack.shape[1:], int)
        return np.abs(attack[self.columns].T[..., None, :] - self.levels[:, 0]).sum(axis=-1).argmin(axis=-1).T


class Jammers:
    """`source` gives the number of each link's jammer, and is shaped as the attack in one lane is."""

    def __init__(self, attacks: Sequence[Attack], source: Array, common: Sequence[bool]) -> None:
        self.source = source
        self._common = common
        self._hopping = attacks[0] if isinstance(attacks[0], Hopping) else None
        # Jammers with equal laws share one object, and take their steps together.
        digests = {key: repr(x.identifying_fields()) for key, x in {id(x): x for x in attacks}.items()}
        numbers: dict[str, list[int]] = {}
        for number, attack in enumerate(attacks):
            numbers.setdefault(digests[id(attack)], []).append(number)
        self.laws = [attacks[numbers[digests[id(attack)]][0]] for attack in attacks]
        if self._hopping:
            self.laws = [self._hopping.states]
        # The strongest attack on each link is kept as [loops, columns].
        self.peaks = np.array([x.peak for x in attacks])[np.atleast_2d(source)].T
        self._batches = [
            (self.laws[rows[0]], np.array(rows) if len(numbers) > 1 else slice(None))
            for rows in numbers.values()
        ]
        self._state_types = [np.asarray(law.start(np.zeros(1))[1]).dtype for law, _ in self._batches]

    def move(self, state: Array | None, u: Array) -> tuple[Array, Array]:
        """The next attack on each link and the next state of each jammer. With no `state`, the first ones."""
        powers, following = np.empty((2, *u.shape))
        for (law, rows), state_type in zip(self._batches, self._state_types, strict=True):
            own = u[rows].ravel()
            if state is None:
                moved = law.start(own)
            else:
                moved = law.step(state[rows].ravel().astype(state_type), np.zeros(len(own)), own)
            powers[rows], following[rows] = (np.reshape(values, (-1, u.shape[1])) for values in moved)
        return self.on_links(powers), following

    def on_links(self, powers: Array) -> Array:
        """From the power of each jammer to the attack on each link. A hopping jammer gives its state."""
        if self._hopping:
            by_channel = self._hopping.levels[powers[0].astype(int)].T
            return np.repeat(by_channel[:, None], self.source.shape[1], axis=1)
        return powers[self.source]

    def met_by(self, loop: int, panels: int = 64) -> list[Jammer]:
        """The common ones come first. More `panels` integrate a continuous law more finely."""
        sources = np.atleast_1d(self.source[..., loop])
        jammers = []
        for number in dict.fromkeys(sources.tolist()):
            chain = self.laws[number].chain(panels)
            assert chain is not None
            columns = np.flatnonzero(sources == number)
            levels = np.repeat(chain.levels[..., None], len(columns), axis=2)
            if self._hopping:
                levels = self._hopping.levels[:, None]
            moves = chain.transition, chain.stationary
            jammers.append(Jammer(columns, levels, chain.weights, *moves, self._common[number]))
        return sorted(jammers, key=lambda jammer: not jammer.is_common)
