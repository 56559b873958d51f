"""The rule that sends the best of a list of powers, for a side process whose ranges are single powers.

The Bellman step is that of `Optimal`, which has one price and one base for each range. A list of powers is
long, so here the step is written with one price and one base for each *next* state s′:

    Q = λ p + Σ P(lost, s′) c(s′) + Σ P(s′) b(s′),        b = γ H(0, s′),        c = eᵀMe + γ H(Ae, s′) − b
"""

from collections.abc import Callable

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.side import SideProcess
from dos_power_baselines.dp.bellman import Bellman, Choice, Points, Prices, PriceSource
from dos_power_env.model import ErrorModel, State

# About this many values of Q are held at once.
_CHUNK = 100_000


class BestOfList(Bellman):
    def __init__(self, model: ErrorModel, side: SideProcess, accuracy: Accuracy) -> None:
        super().__init__(model, side)
        self.powers = side.ranges[:, 0]
        # A list loses nothing if it holds the radio's own levels.
        self.shortfall = accuracy.power_regret / 2 if model.channel.radio.levels is None else 0.0
        by_attack = model.channel.drop_probability(self.powers[:, None, None], side.attacks)
        q = np.sum(side.weights * by_attack, axis=2, keepdims=True)
        self._lost = q * side.after_loss  # [powers, states, next states]
        self._next = self._lost + (1 - q) * side.after_delivery
        spent = np.broadcast_to(model.lam * self.powers[:, None, None], q.shape)
        # Q is the product of these terms with the vector (c, b, 1).
        self._terms = np.concatenate([self._lost, self._next, spent], axis=2)

    def prices(self, loss: Array | float, after_loss: Array, fresh: Array) -> Prices:
        base = self.model.gamma * fresh[..., None, :]
        return Prices(self.model.gamma * after_loss[..., None, :] - base + loss, base)

    def carried(self, alive: Array, choice: Choice) -> Array:
        return np.sum(alive * choice.lost, axis=1)

    def _best(self, prices: Prices, pick: Callable[..., Array]) -> Array:
        """The least Q, or its place in the list, as `pick` is `np.min` or `np.argmin`: [states, points]."""
        price, base = (x[:, 0] for x in prices)
        size = self.side.size
        terms = self._terms.reshape(-1, 2 * size + 1)
        if base.shape[1] == 1:  # All points share the bases, which can then join the constant term.
            terms = np.hstack([terms[:, :size], terms[:, size:-1] @ base + terms[:, -1:]])
            factors = np.vstack([price, np.ones(price.shape[1])])
        else:
            factors = np.vstack([price, base, np.ones(price.shape[1])])
        width = max(_CHUNK // len(terms), 16)
        chunks = (terms @ factors[:, first : first + width] for first in range(0, price.shape[1], width))
        return np.hstack([pick(chunk.reshape(len(self.powers), size, -1), axis=0) for chunk in chunks])

    def value(self, points: Points, stage: int, prices: Prices) -> Array:
        return self._best(prices, np.min)

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        best = self._best(prices, np.argmin)
        states = np.arange(self.side.size)[:, None]
        lost, used = (np.moveaxis(table[best, states], 2, 0) for table in (self._lost, self._next))
        return Choice(self.powers[best], lost, used)

    def play(self, state: State, step: int, solved: PriceSource, index: Array) -> tuple[Array, Array]:
        best = self._best(solved.prices(state.error, step), np.argmin)
        return self.powers[best[index, np.arange(len(index))]], state.attack
