"""The network with a charge ν on each packet in place of the limit on its channels.

The loops are then independent. With M channels, and D the discounted number of steps,

    L(ν) = Σ J_i(ν) − ν M D ≤ J*                                      for every ν ≥ 0
    J(π) = L(ν) + E Σ γᵏ [Σ_i regret_i + ν (M − packets sent)]        for every scheduler π

No term of that sum is negative, so it serves as a regret. The index policy uses the same prices: it serves
the loops that save the most by sending.

Where the channels differ, each has a charge of its own. The charges may also follow the jammers that all
loops meet, since no scheduler can influence those. Then ν M D is the mean of the discounted sum of the
charges.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import LOWER_BOUND, Cost, Estimate, make_cost
from dos_power_baselines.core.findings import named_loops
from dos_power_baselines.core.multiplier import Tangent, search_multiplier
from dos_power_baselines.core.reference import Reference, error_from_prices
from dos_power_baselines.core.side import occupancy
from dos_power_baselines.core.stability import excited, require_enough_power, turn_length
from dos_power_baselines.network.charge import Charges, jammers_of
from dos_power_baselines.network.loops import ChargedLoop, rough_optimum, solve_loop
from dos_power_baselines.network.programme import Found, best_charges
from dos_power_env.model import ErrorModel, State
from dos_power_env.network import Group, NetworkModel, by_link
from dos_power_env.network.link_law import LinkLaw
from dos_power_env.network.links import LinkedModel, mean_drops

_NEGLIGIBLE = 1e-5  # A charge below this share of the least ordinary loss is as good as none.


class Sends(NamedTuple):
    """What each loop would do with the channels to itself. Powers, savings and charges are by link."""

    price: Array
    power: Array
    saving: Array
    charge: Array

    @property
    def gain(self) -> Array:
        """What each loop's best choice saves beyond its charge."""
        return np.maximum(by_link(self.saving - self.charge).max(axis=0), 0)


def require_solvable(model: NetworkModel) -> None:
    """Refuse what cannot be solved. A finite cost needs only enough power in each loop, on any channels."""
    for group in model.groups:
        which = named_loops(model, [group.loops[0]])
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                require_enough_power(group.model)
        except InputError as error:
            raise InputError(f"{which}: {error}") from None
        if model.average and _runs_away_without_noise(group.model):
            raise InputError(
                f"{which}: no noise reaches the error that grows there. One packet would end "
                "it, which an average cost cannot price. Give the loop noise, or take a gamma below 1"
            )
        for warning in caught:
            warnings.warn(f"{which}: {warning.message}", ModelWarning, stacklevel=3)


def _runs_away_without_noise(model: ErrorModel) -> bool:
    return excited(replace(model, X0=0 * model.X0)).radius < 1 - 1e-9 <= excited(model).radius


class Relaxation(Reference[NetworkModel]):
    """Its `cost` is L(ν), which no policy need reach. Its own policy is the index policy."""

    name = LOWER_BOUND
    effort = 1.0

    def __init__(
        self, model: NetworkModel, accuracy: Accuracy, seed: int, charges: Charges | None = None
    ) -> None:
        """By default it takes the best `charges` that a policy can read from the state."""
        self.model = model
        if charges is None:
            self.charges, self.loops = _at_best_charges(model, accuracy, seed)
        else:
            self.charges = charges
            self.loops = {group: solve_loop(model, group, charges, accuracy, seed) for group in model.groups}
        self.charge = float(self.charges.table.mean())
        self.exact = all(loop.exact for loop in self.loops.values())
        # Every loop's side process holds the common state, so the first loop's serves for the charges.
        self._first = self.loops[model.groups[0]]
        rule = self._first.rule
        rate = model.capacity * rule.charges.sum(axis=0)
        self.refund = float(rate @ occupancy(rule.side, model.criterion))  # ν M D
        later, long_run = model.criterion.later_costs(rule.side.transition, rate[None, :, None])
        self._refund_from = rate + np.ravel(later[0] - long_run)  # by the state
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

    def per_loop(
        self, function: Callable[[ChargedLoop, Array], Array], attack: Array, lasted: Any = 0
    ) -> Array:
        """`function(loop, index)` as [loops, lanes], where the index is from the loop's `locate`."""
        return self.model.gather(lambda x: function(self.loops[x], self.loops[x].locate(attack, lasted)))

    def sends(self, state: State, lasted: Array | int = 0) -> Sends:
        """`lasted` counts the steps since the common jammers last changed, for charges that follow them.

        The result for the last state is kept, since each step asks for it twice.
        """
        last = self._last
        if last is None or last[0].error is not state.error or last[0].age is not state.age:
            model = self.model
            price = self.per_loop(lambda loop, index: loop.price(state, index), state.attack, lasted)
            common = self._first.locate(state.attack, lasted)[: state.lanes]
            charge = self._first.rule.charges[:, common].reshape(*model.shape[1:], 1, -1)
            self._last = last = state, Sends(price, *model.best_sends(price, state.attack), charge)
        return last[1]

    def best_power(self, state: State, step: int) -> Array:
        if isinstance(self.model, LinkedModel) and self.model.late:
            return self._best_power_late(self.model, state)
        sends = self.sends(state)
        return self.model.served(sends.saving) * sends.power

    def _best_power_late(self, model: LinkedModel, state: State) -> Array:
        """It takes the prices for each state that the jammers may now be in, and matches on mean savings."""
        gains = np.empty((len(model.powers), *state.attack.shape))
        for group, loop in self.loops.items():
            law = loop.rule.law
            chances = law.transition[loop.locate(state.last_attack)].T
            prices = [loop.price(state, np.full(chances.shape[1], index)) for index in range(len(chances))]
            powers = model.powers[:, group.loops[0], 0]
            for jammer, modes in zip(law.jammers, law.modes, strict=True):
                delivered = 1 - mean_drops(group.radios, jammer, powers)[..., modes]
                means = (delivered @ (chances * prices)).reshape(*delivered.shape[:2], -1, state.lanes)
                gains[:, jammer.columns[:, None], group.loops] = means.swapaxes(0, 1)
        return model.best_of_levels(gains)

    def regret(self, state: State, power: Array, step: int) -> Array:
        return self.excess(state, power, step, np.zeros(0))

    def inner_noise(self, rng: np.random.Generator, lanes: int, draws: int) -> Array:
        """Standard normal numbers [draws, states, loops, lanes], which each loop turns into its noise."""
        return rng.standard_normal((0 if self.exact else draws, self.model.states, self.model.loops, lanes))

    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array:
        """The charge on each packet that is sent cancels against the charge on its channel."""
        model = self.model
        sends = self.sends(state)
        q = model.drop_probability(power, state.attack)
        regrets = model.lam * model.loop_power(power) - sends.price * (1 - q) + sends.gain
        regret = np.maximum(regrets.sum(axis=0) + model.capacity * by_link(sends.charge).sum(axis=(0, 1)), 0)
        if self.exact or not len(noise):
            return regret
        sampled = self.per_loop(lambda loop, index: loop.sampled_price(state, index, noise), state.attack)
        return regret + np.sum(q * (sampled - sends.price), axis=0)

    def value(self, state: State, step: int) -> Array:
        sends = self.sends(state)
        values = sends.price - sends.gain + self.per_loop(ChargedLoop.value_after_delivery, state.attack)
        return values.sum(axis=0) - self._refund_from[self._first.locate(state.attack)[: state.lanes]]


class RegretsOnly(Relaxation):
    """It makes a sampled cost more exact, and gives no gap."""

    def with_gap(self, cost: Cost, paired_gap: Estimate | None = None) -> Cost:
        return cost


def regrets_only(model: NetworkModel, accuracy: Accuracy, seed: int) -> RegretsOnly | None:
    """None if a loop's price is fitted. Its excess then has a bias, which only pairing cancels."""
    if why_no_relaxation(model):
        return None
    relaxation = RegretsOnly(model, accuracy, seed)
    return relaxation if relaxation.exact else None


def why_no_relaxation(model: NetworkModel) -> str:
    try:
        for group in model.groups:
            LinkLaw(jammers_of(model, group, nodes=1))
    except InputError as error:
        return str(error)
    return ""


@lru_cache(maxsize=4)
def _at_best_charges(
    model: NetworkModel, accuracy: Accuracy, seed: int
) -> tuple[Charges, dict[Group, ChargedLoop]]:
    """Loops on listed channels wait for the same quiet ones, and constant charges would give poor prices."""
    charges = (following_charges(model, 1) if len(model.shape) > 1 else None) or constant_charges(model)
    return charges, {group: solve_loop(model, group, charges, accuracy, seed) for group in model.groups}


def _ordinary_losses(model: NetworkModel) -> list[float]:
    """For each kind of loop, its loss after it has waited for its turn."""
    turn = np.array(min(turn_length(model), 10))
    losses = [float(x.ages.loss(turn, False) or x.ages.loss(np.array(0), True)) for x in model.groups]
    return [loss for loss in losses if loss > 0] or [1.0]


@lru_cache(maxsize=8)
def _by_ages(model: NetworkModel, durations: int) -> Found | None:
    """The linear programme's charges. Each is above zero, so that no loop sends for nothing."""
    losses = _ordinary_losses(model)
    found = best_charges(model, durations, math.exp(np.log(losses).mean()))
    if found:
        np.maximum(found.charges.table, _NEGLIGIBLE * min(losses), out=found.charges.table)
    return found


def _fits_the_programme(model: NetworkModel) -> bool:
    """The programme knows the ages alone, and starts each loop as after a delivery."""
    starts_fresh = model.average or all(np.array_equal(x.model.X0, x.model.W) for x in model.groups)
    return starts_fresh and not model.sees_errors


@lru_cache(maxsize=4)
def constant_charges(model: NetworkModel) -> Charges:
    """The ν at which the loops, left to themselves, send as many packets as the channels carry.

    The linear programme finds them where it fits. Elsewhere it gives the ratios of unequal channels' charges,
    and a search finds their scale.
    """
    losses = _ordinary_losses(model)
    least = _NEGLIGIBLE * min(losses)
    ratios = Charges(np.ones((model.columns, 1)))
    if model.has_equal_columns and model.channels == model.loops == model.capacity:
        return ratios.scaled(least)
    is_quicker = model.columns == 1 and _fits_the_programme(model)
    if (is_quicker or not model.has_equal_columns) and (found := _by_ages(model, durations=0)):
        if found.is_whole and _fits_the_programme(model):
            return found.charges
        ratios = found.charges.scaled(1 / found.charges.table.max())
    room = model.capacity * model.duration * ratios.table.sum()

    def tangent_at(charge: float) -> Tangent:
        if charge < least:
            return Tangent(None, 0.0)
        cost: float | None = 0.0
        paid = 0.0
        for group in model.groups:
            own_cost, own_paid = rough_optimum(model, group, ratios.scaled(charge))
            cost = None if cost is None or own_cost is None else cost + len(group.loops) * own_cost
            paid += len(group.loops) * own_paid
        return Tangent(None if cost is None else cost - paid, paid / charge - room)

    return ratios.scaled(search_multiplier(tangent_at, math.exp(np.log(losses).mean()), 0.01).multiplier)


def following_charges(model: NetworkModel, most_states: int) -> Charges | None:
    """Charges that follow the common jammers, or None if there is nothing to follow.

    They follow each mode for as many steps as fit into `most_states`, and at least for one.
    """
    jammers = jammers_of(model, model.groups[0], follows=True)
    modes = math.prod(len(jammer.stationary) for jammer in jammers if jammer.is_common)
    if modes == 1:
        return None
    for durations in range(max(most_states // modes, 1), 0, -1):
        with suppress(InputError):  # The jammers may have too many joint states.
            if found := _by_ages(model, durations):
                if found.is_whole and _fits_the_programme(model):
                    return found.charges
                # Only their pattern carries over. They are scaled to the size of the best constant ones.
                constant = (_by_ages(model, durations=0) or found).charges
                return found.charges.scaled(constant_charges(model).table.mean() / constant.table.mean())
    return None
