"""The network with a charge ν on each packet in place of the limit on its channels.

The loops are then independent. With M channels, and D the discounted number of steps,

    L(ν) = Σ J_i(ν) − ν M D ≤ J*                                      for every ν ≥ 0
    J(π) = L(ν) + E Σ γᵏ [Σ_i regret_i + ν (M − packets sent)]        for every scheduler π

No term of that sum is negative, so it serves as a regret. The index policy uses the same prices: it serves
the loops that save the most by sending.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import LOWER_BOUND, Cost, Estimate, make_cost
from dos_power_baselines.core.multiplier import Tangent, search_multiplier
from dos_power_baselines.core.reference import Reference, error_from_prices
from dos_power_baselines.core.stability import excited, require_enough_power, turn_length
from dos_power_baselines.network.loops import ByAge, ByError, ChargedLoop, rough_optimum
from dos_power_env.model import ErrorModel, State
from dos_power_env.network import Group, NetworkModel

_NEGLIGIBLE = 1e-5  # A charge below this share of the least ordinary loss is as good as none.


class Sends(NamedTuple):
    """What each loop would do with a channel to itself, [loops, lanes]."""

    price: Array
    power: Array
    saving: Array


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


class Relaxation(Reference[NetworkModel]):
    """Its `cost` is L(ν), which no policy need reach. Its own policy is the index policy."""

    name = LOWER_BOUND
    effort = 1.0

    def __init__(self, model: NetworkModel, accuracy: Accuracy, seed: int) -> None:
        self.model = model
        self.charge, self.loops = _charged_loops(model, accuracy, seed)
        self.exact = all(loop.exact for loop in self.loops.values())
        self.refund = self.charge * model.channels * model.duration  # ν M D
        self.solved = self._total(lambda loop: loop.cost)  # the mean of `value` at the start
        self._last: tuple[State, Sends] | None = None

    @cached_property
    def cost(self) -> Cost:
        return make_cost(self.model, *self.solved, "relaxation")

    @property
    def relaxed_bound(self) -> Estimate:
        """L(ν). A loop that is only bracketed gives its lower end."""
        return self._total(lambda loop: loop.lower)

    def _total(self, of_loop: Callable[[ChargedLoop], Estimate]) -> Estimate:
        parts = [len(group.loops) * np.array(of_loop(loop)) for group, loop in self.loops.items()]
        value, error = np.sum(parts, axis=0)
        return Estimate(float(value - self.refund), float(error))

    def error_from_prices(self, excess: float) -> float:
        return error_from_prices(self.solved.value + self.refund, self.solved.error, excess, self.exact)

    def sends(self, state: State) -> Sends:
        """The result for the last state is kept, since each step asks for it twice."""
        last = self._last
        if last is None or last[0].error is not state.error or last[0].age is not state.age:
            price = self.model.gather(lambda group: self.loops[group].price(state))
            self._last = last = state, Sends(price, *self.model.best_sends(price, state.attack))
        return last[1]

    def best_power(self, state: State, step: int) -> Array:
        sends = self.sends(state)
        return self.model.served(sends.saving) * sends.power

    def regret(self, state: State, power: Array, step: int) -> Array:
        return self.excess(state, power, step, np.zeros(0))

    def inner_noise(self, rng: np.random.Generator, lanes: int, draws: int) -> Array:
        """Standard normal numbers [draws, states, loops, lanes], which each loop turns into its noise."""
        return rng.standard_normal((0 if self.exact else draws, self.model.states, self.model.loops, lanes))

    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array:
        price, _, saving = self.sends(state)

        def of_group(group: Group) -> Array:
            loop = self.loops[group]
            if loop.exact or not len(noise):
                return loop.regret(*(x[group.rows] for x in (price, saving, power, state.attack)))
            return loop.sampled_excess(state, group.part(power), noise)

        idle = self.model.channels - np.count_nonzero(power, axis=0)
        return self.model.gather(of_group).sum(axis=0) + self.charge * idle

    def value(self, state: State, step: int) -> Array:
        values = self.model.gather(lambda group: self.loops[group].value(state)).sum(axis=0)
        return values - self.model.criterion.start_weight * self.refund


class RegretsOnly(Relaxation):
    """It makes a sampled cost more exact, and gives no gap."""

    def with_gap(self, cost: Cost, paired_gap: Estimate | None = None) -> Cost:
        return cost


def regrets_only(model: NetworkModel, accuracy: Accuracy, seed: int) -> RegretsOnly | None:
    """None if a loop's price is fitted. Its excess then has a bias, which only pairing cancels."""
    relaxation = RegretsOnly(model, accuracy, seed)
    return relaxation if relaxation.exact else None


@lru_cache(maxsize=4)
def _charged_loops(
    model: NetworkModel, accuracy: Accuracy, seed: int
) -> tuple[float, dict[Group, ChargedLoop]]:
    charge = _best_charge(model)
    if model.sees_errors:
        return charge, {group: ByError(group, charge, accuracy, seed) for group in model.groups}
    return charge, {group: ByAge(group, charge, accuracy) for group in model.groups}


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
