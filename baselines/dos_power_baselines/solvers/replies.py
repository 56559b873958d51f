"""The jammer's best reply to a given policy, at the nodes of one grid.

It chooses from a fixed list of attacks. But where the drop law has a corner, or the policy has a jump, the
best attack sits exactly there. A list misses that place, and always in the policy's favour. So in those cases
the attack is searched for again, more finely, between its neighbours in the list.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.game import ONE_MODE
from dos_power_baselines.core.grid import Grid
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.evaluation.grid import Rule

_ROUNDS, _CANDIDATES = 3, 6  # of the finer search, which ends about 40 times finer than the list
_SEARCH_AT = (4, 16)  # with no horizon, the iterations that search. The prices change little afterwards

Response = Callable[[Array, int], tuple[Array, ...]]  # errors [states, lanes] and the step -> arrays


def on_nodes(response: Response, grid: Grid, step: int, jumps: bool) -> tuple[Array, ...]:
    """A response with jumps is averaged over each node's cell, since the node alone would misplace a jump."""
    if not jumps:
        return response(grid.errors, step)
    samples = [response(errors, step) for errors in grid.errors_in_cells()]
    return tuple(np.mean(values, axis=0) for values in zip(*samples, strict=True))


class Options(NamedTuple):
    """Attacks, and the policy's response to each. All three are [options, lanes]."""

    power: Array
    q: Array
    attack: Array

    def best_index(self, lam: float, price: Array, jammer_price: float) -> Array:
        return np.argmax(lam * self.power + price * self.q - jammer_price * self.attack, axis=0)

    def take(self, index: Array) -> "Options":
        """One option for each lane."""
        return Options(*(np.take_along_axis(values, index[None], axis=0) for values in self))

    def best_with(self, other: "Options", lam: float, price: Array, jammer_price: float) -> "Options":
        """Each lane's best among these options and the others."""
        both = Options(*map(np.concatenate, zip(self, other, strict=True)))
        return both.take(both.best_index(lam, price, jammer_price))


class Replies:
    """With `reused`, the policy's responses at every step are kept for rules at further prices."""

    def __init__(self, scheduler: Scheduler, grid: Grid, attacks: Array, jumps: bool, reused: bool) -> None:
        self.scheduler, self.model, self.grid = scheduler, scheduler.model, grid
        self.attacks, self.jumps = attacks, jumps
        self._listed = cache(self._list) if reused or self.model.horizon is None else self._list

    def _list(self, step: int) -> Options:
        def response(error: Array, step: int) -> tuple[Array, ...]:
            return self.scheduler.response(self.attacks, error, step)

        power, q = on_nodes(response, self.grid, step, self.jumps)
        return Options(power, q, np.broadcast_to(self.attacks[:, None], q.shape))

    def rule(self, jammer_price: float, finely: bool) -> Rule:
        """The jammer's best play at its price μ. `finely` adds the search between the listed attacks."""
        lam, iteration, found = self.model.lam, 0, None

        def respond(step: int, price: Array) -> tuple[Array, ...]:
            nonlocal iteration, found
            iteration += 1
            listed = self._listed(step)
            index = listed.best_index(lam, price, jammer_price)
            best = listed.take(index)
            if finely and (self.model.horizon or iteration in _SEARCH_AT):
                found = self._search(best, index, step, price, jammer_price)
            return best if found is None else best.best_with(found, lam, price, jammer_price)

        return Rule(ONE_MODE, respond, jammer_price)

    def _search(self, best: Options, index: Array, step: int, price: Array, jammer_price: float) -> Options:
        """Narrow an interval around each node's best attack, again and again."""
        low, high = (self.attacks.take(index + shift, mode="clip") for shift in (-1, 1))
        for _ in range(_ROUNDS):
            candidates = np.linspace(low, high, _CANDIDATES + 2)[1:-1]
            best = best.best_with(self._options(candidates, step), self.model.lam, price, jammer_price)
            spacing, (attack,) = (high - low) / (_CANDIDATES + 1), best.attack
            low, high = np.maximum(attack - spacing, low), np.minimum(attack + spacing, high)
        return best

    def _options(self, attacks: Array, step: int) -> Options:
        """For attacks that differ from node to node."""

        def response(error: Array, step: int) -> tuple[Array, ...]:
            sent = self.scheduler.send_at(np.tile(error, len(attacks)), attacks.ravel(), step)
            power = sent.reshape(attacks.shape)
            return power, np.asarray(self.model.channel.drop_probability(power, attacks))

        power, q = on_nodes(response, self.grid, step, self.jumps)
        return Options(power, q, attacks)
