"""The network with a charge ν on each packet in place of the limit on its channels.

The loops are then independent. With M channels, and D the discounted number of steps,

    L(ν) = Σ J_i(ν) − ν M D ≤ J*                                      for every ν ≥ 0
    J(π) = L(ν) + E Σ γᵏ [Σ_i regret_i + ν (M − packets sent)]        for every scheduler π

No term of that sum is negative. It is the answer key. The index policy uses the same prices: it serves the
loops that save the most by sending.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.multiplier import Tangent, search_multiplier
from dos_power_baselines.core.stability import excited, require_enough_power
from dos_power_baselines.network.charge import best_send
from dos_power_baselines.network.loops import ByAge, ByError, ChargedLoop, rough_optimum
from dos_power_env.model import ErrorModel
from dos_power_env.network import Group, NetworkModel, NetworkState

_NEGLIGIBLE = 1e-5  # of the least ordinary loss. A smaller charge is as good as none


class AnswerKey(ABC):
    """Gives each step of any scheduler an excess, whose discounted sum has the mean J − `base`."""

    model: NetworkModel
    base: Estimate
    refund = 0.0  # ν M D, which was taken off the solved costs to give `base`
    exact = True  # if not, that mean has a small bias, which is the same for all schedulers

    @abstractmethod
    def best_power(self, state: NetworkState) -> Array:
        """The powers [loops, lanes] of the key's own policy."""

    @abstractmethod
    def regret(self, state: NetworkState, power: Array) -> Array:
        """In each lane. It is the excess, if the key is exact."""

    @abstractmethod
    def value(self, state: NetworkState) -> Array:
        """What `base` would be if each lane began in its state."""

    def excess(self, state: NetworkState, power: Array, rng: np.random.Generator) -> Array:
        return self.regret(state, power)

    def error_from_prices(self, excess: float) -> float:
        """What the error of the key's prices adds to a sum of its excesses.

        It shifts a regret in proportion to the power's distance from the best. That distance goes as the
        regret's root.
        """
        solved_for = self.base.value + self.refund
        size = abs(excess) / solved_for if solved_for > self.base.error else 1.0
        return self.base.error * (size + 2 * math.sqrt(size) if self.exact else size)


def best_sends(model: NetworkModel, price: Array, attack: Array) -> tuple[Array, Array]:
    """Each loop's best power at its price, and what that saves."""
    power, saving = np.empty((2, *price.shape))
    for group in model.groups:
        power[group.rows], saving[group.rows] = best_send(group.model, price[group.rows], attack[group.rows])
    return power, saving


def require_solvable(model: NetworkModel) -> None:
    """Refuse what cannot be solved. A finite cost needs only enough power in each loop, on any channels."""
    for group in model.groups:
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                require_enough_power(group.model)
        except InputError as error:
            raise InputError(f"loop {group.loops[0]}: {error}") from None
        if model.average and _runs_away_without_noise(group.model):
            raise InputError(
                f"loop {group.loops[0]}: no noise reaches the error that grows there. One packet would end "
                "it, which an average cost cannot price. Give the loop noise, or take a gamma below 1"
            )
        for warning in caught:
            warnings.warn(f"loop {group.loops[0]}: {warning.message}", ModelWarning, stacklevel=3)


def _runs_away_without_noise(model: ErrorModel) -> bool:
    return excited(replace(model, X0=0 * model.X0)).radius < 1 - 1e-9 <= excited(model).radius


def turn_length(model: NetworkModel) -> int:
    """The steps in which the channels can serve every loop once."""
    return math.ceil(model.loops / model.channels)


class Relaxation(AnswerKey):
    def __init__(self, model: NetworkModel, accuracy: Accuracy, seed: int) -> None:
        self.model = model
        self.charge = _best_charge(model)
        self.loops: dict[Group, ChargedLoop] = {
            group: ByError(group, self.charge, accuracy, seed)
            if model.sees_errors
            else ByAge(group, self.charge, accuracy)
            for group in model.groups
        }
        self.exact = all(loop.exact for loop in self.loops.values())
        self.refund = self.charge * model.channels * model.criterion.duration
        self.base = self._total(lambda loop: loop.cost)
        self._priced: tuple[NetworkState, Array, Array, Array] | None = None

    @property
    def bound(self) -> Estimate:
        """L(ν). A loop that is only bracketed gives its lower end."""
        return self._total(lambda loop: loop.lower)

    def _total(self, of_loop: Callable[[ChargedLoop], Estimate]) -> Estimate:
        value, error = np.sum(
            [len(group.loops) * np.array(of_loop(x)) for group, x in self.loops.items()], axis=0
        )
        return Estimate(float(value - self.refund), float(error))

    def sends(self, state: NetworkState) -> tuple[Array, Array, Array]:
        """Each loop's price, best power and saving. The last state's are kept, since a step asks twice."""
        priced = self._priced
        if priced is None or priced[0] is not state:
            price = self.model.gather(lambda group: self.loops[group].price(state))
            self._priced = priced = state, price, *best_sends(self.model, price, state.attack)
        return priced[1:]

    def best_power(self, state: NetworkState) -> Array:
        _, power, saving = self.sends(state)
        return self.model.served(saving) * power

    def regret(self, state: NetworkState, power: Array) -> Array:
        return self._summed(state, power, None)

    def excess(self, state: NetworkState, power: Array, rng: np.random.Generator) -> Array:
        return self._summed(state, power, rng)

    def _summed(self, state: NetworkState, power: Array, rng: np.random.Generator | None) -> Array:
        price, _, saving = self.sends(state)

        def of_group(group: Group) -> Array:
            loop = self.loops[group]
            if rng is None or loop.exact:
                return loop.regret(*(x[group.rows] for x in (price, saving, power, state.attack)))
            return loop.sampled_excess(state, group.part(power), rng)

        idle = self.model.channels - np.count_nonzero(power, axis=0)
        return self.model.gather(of_group).sum(axis=0) + self.charge * idle

    def value(self, state: NetworkState) -> Array:
        values = self.model.gather(lambda group: self.loops[group].value(state)).sum(axis=0)
        return values - self.model.criterion.start_weight * self.refund


@lru_cache(maxsize=4)
def relaxation_of(model: NetworkModel, accuracy: Accuracy, seed: int) -> Relaxation:
    return Relaxation(model, accuracy, seed)


def _best_charge(model: NetworkModel) -> float:
    """The ν at which the loops, left to themselves, send as many packets as the channels carry."""
    turn = min(turn_length(model), 10)
    losses = [
        float(x.ages.loss(np.array(turn), False) or x.ages.loss(np.array(0), True)) for x in model.groups
    ]
    losses = [loss for loss in losses if loss > 0] or [1.0]
    least = _NEGLIGIBLE * min(losses)
    capacity = model.channels * model.criterion.duration
    if model.channels == model.loops:
        return least

    def tangent_at(charge: float) -> Tangent:
        if charge < least:
            return Tangent(None, 0.0)
        cost: float | None = 0.0
        packets = 0.0
        for group in model.groups:
            own_cost, own_packets = rough_optimum(group, charge, model.sees_errors)
            cost = None if cost is None or own_cost is None else cost + len(group.loops) * own_cost
            packets += len(group.loops) * own_packets
        return Tangent(None if cost is None else cost - charge * packets, packets - capacity)

    return search_multiplier(tangent_at, math.exp(np.log(losses).mean()), 0.01).multiplier
