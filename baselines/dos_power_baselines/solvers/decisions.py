"""The decision that the optimum faces in each lane of an episode: its best power, and Q for any other."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.unseen import Beliefs
from dos_power_baselines.dp.bellman import Optimal
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_env.model import State


class Decision(ABC):
    """One step's choice of power in each lane.

    `index` is each lane's state of the side process. Q leaves out the cost that the value function has
    `removed` in that state, which is the same for every power.
    """

    index: Array

    @property
    @abstractmethod
    def best_power(self) -> Array: ...

    @abstractmethod
    def q_value(self, power: Array) -> Array: ...

    @property
    def least(self) -> Array:
        """Q at the best power."""
        return self.q_value(self.best_power)


class InState(Decision):
    """Each lane is in one state of the side process. `growth` replaces the solved one, in every state."""

    def __init__(self, solved: ValueFunction, state: State, step: int, growth: Array | None = None) -> None:
        assert isinstance(solved.bellman, Optimal)
        self._rule = solved.bellman
        self.index = solved.bellman.side.locate(state)
        self._known = state.attack, solved.prices_in(self.index, state.error, step, growth), self.index

    @cached_property
    def best_power(self) -> Array:
        return self._rule.best_power(*self._known)

    def q_value(self, power: Array) -> Array:
        return self._rule.q_value(power, *self._known)


class WithBelief(Decision):
    """Each lane has a belief about the level, [levels, lanes], which need not be that of a state."""

    def __init__(
        self, solved: ValueFunction, state: State, step: int, belief: Array, growth: Array | None = None
    ) -> None:
        assert isinstance(solved.bellman.side, Beliefs)
        self._model = solved.bellman.model
        self._side = solved.bellman.side
        self._belief = belief
        self._loss = self._model.loss_cost(state.error, step)
        self.index = np.zeros(len(state.attack), int)
        self._after_loss, fresh = solved.means(state.error, step, growth)
        self._fresh = np.broadcast_to(fresh, self._after_loss.shape)

    @cached_property
    def best_power(self) -> Array:
        powers = self._side.ranges[:, 0]
        return powers[self._costs(powers[:, None]).argmin(axis=0)]

    def q_value(self, power: Array) -> Array:
        return self._costs(power[None])[0]

    def _costs(self, powers: Array) -> Array:
        """Q at powers [count, lanes or 1]."""
        model = self._model
        side = self._side
        lost = self._belief[:, None] * model.channel.drop_probability(powers, side.attacks[0, :, None, None])
        delivered = self._belief[:, None] - lost
        later = side.mean_after(lost, self._after_loss) + side.mean_after(delivered, self._fresh)
        return model.lam * powers + lost.sum(axis=0) * self._loss + model.gamma * later
