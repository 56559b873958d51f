"""The scheduler whose worst case is least: the grid's recursion with the value of each step's game.

    F(c) = max_a [min_p (λ p + c q) − μ a]        if the scheduler sees the attack
    F(c) = min_p max_a [λ p + c q − μ a]          if it does not

The second is the game's value only if q is convex in p. Otherwise the scheduler gains by a random power.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.game import ONE_MODE, Limits
from dos_power_baselines.core.grid import grid_for
from dos_power_baselines.core.stability import growth_per_loss
from dos_power_baselines.evaluation.grid import Rule, iterate, iterate_on_grids, resolutions
from dos_power_baselines.solvers.grid import GridPrices
from dos_power_baselines.solvers.jammer import with_allowance
from dos_power_env.model import ErrorModel

_LOG_PRICES = np.linspace(-14, 40, 6_751)  # of c over the price at which sending starts to pay
_ATTACKS_PER_NODE = 6
_POWERS = 2**14  # that a scheduler which cannot see the attack chooses from
_TABLE_ERROR = 2e-5
# Where the best power jumps or the drop law has corners, the best attack lies at one exact place.
_CORNER_FINENESS, _CORNER_ERROR = 8, 2e-4
_STRIDE, _STRIDES = math.log(4), 25  # of the search for μ


class Play(NamedTuple):
    """Both players' choices in one step's game, at each price in the table."""

    prices: Array
    power: Array
    q: Array
    attack: Array

    def at(self, price: Array) -> tuple[Array, ...]:
        return tuple(np.interp(price, self.prices, values) for values in (self.power, self.q, self.attack))


class _StepGame:
    """What does not depend on μ is computed once."""

    def __init__(self, model: ErrorModel, limits: Limits, attack_nodes: int) -> None:
        self.model, channel = model, model.channel
        fineness = _CORNER_FINENESS if model.observe_attack and not channel.smooth else 1
        self.attacks = limits.attacks(model, fineness * _ATTACKS_PER_NODE * attack_nodes)
        typical = min(channel.typical_power(0.0), channel.radio.p_max)
        self.prices = model.lam * typical * np.exp(_LOG_PRICES)
        if model.observe_attack:
            self.power = channel.best_power(self.prices[:, None] / model.lam, self.attacks)
        else:
            self.power = np.append(0.0, np.geomspace(1e-10 * typical, channel.radio.p_max, _POWERS - 1))[
                :, None
            ]
        self.q = np.asarray(channel.drop_probability(self.power, self.attacks))

    def _payoffs(self, rows: Array, jammer_price: float) -> Array:
        """[prices, attacks], with the scheduler's power at each price taken from these rows."""
        spent = self.model.lam * self.power[rows] - jammer_price * self.attacks
        return spent + self.prices[:, None] * self.q[rows]

    def _safest_rows(self, jammer_price: float) -> Array:
        """The worst payoff is convex in the power, so bisection on its slope finds the least."""
        low, high = np.zeros(len(self.prices), int), np.full(len(self.prices), _POWERS - 1)
        while (low < high).any():
            middle = np.minimum((low + high) // 2, _POWERS - 2)
            here, above = (self._payoffs(rows, jammer_price).max(axis=1) for rows in (middle, middle + 1))
            low, high = np.where(above < here, middle + 1, low), np.where(above < here, high, middle)
        return low

    def play(self, jammer_price: float) -> Play:
        rows = np.arange(len(self.prices)) if self.model.observe_attack else self._safest_rows(jammer_price)
        best = self._payoffs(rows, jammer_price).argmax(axis=1)
        power = np.broadcast_to(self.power, self.q.shape)
        return Play(self.prices, power[rows, best], self.q[rows, best], self.attacks[best])

    def rule(self, jammer_price: float) -> Rule:
        play = self.play(jammer_price)
        return Rule(ONE_MODE, lambda _, price: play.at(price), jammer_price)


class GameSolution(NamedTuple):
    cost: Cost
    jammer_price: float
    prices: GridPrices
    play: Play


def solve_game(model: ErrorModel, limits: Limits) -> GameSolution:
    _require_a_pure_solution(model, limits)
    step_game = cache(lambda attack_nodes: _StepGame(model, limits, attack_nodes))
    (_, finest_attacks), *_, (grid_nodes, attack_nodes) = resolutions()
    allowance = limits.allowance(model)

    @cache
    def bound(log_price: float) -> float:
        rule = step_game(attack_nodes).rule(math.exp(log_price))
        return iterate(model, grid_for(model, grid_nodes), rule).sums.cost + math.exp(log_price) * allowance

    jammer_price, slack = limits.known_price, 0.0
    if jammer_price is None:
        centre = math.log(
            0.1 * model.lam * model.channel.typical_power(0.0) / model.channel.radio.noise_power
        )
        for _ in range(_STRIDES):  # walk downhill until both neighbours are higher
            centre, before = min((centre, centre - _STRIDE, centre + _STRIDE), key=bound), centre
            if centre == before:
                break
        found = minimize_scalar(bound, bounds=(centre - _STRIDE, centre + _STRIDE), options={"xatol": 2e-3})
        jammer_price = math.exp(found.x)
        slack = max(abs(bound(found.x + shift) - found.fun) for shift in (-4e-3, 4e-3))
    cost, finest = iterate_on_grids(model, lambda _, nodes: step_game(nodes).rule(jammer_price))
    added = jammer_price * allowance
    floor = _TABLE_ERROR if model.channel.smooth else _CORNER_ERROR
    cost = with_allowance(cost, model, added, False, slack + floor * (cost.value + added))
    return GameSolution(
        cost, jammer_price, GridPrices(model, finest), step_game(finest_attacks).play(jammer_price)
    )


def _require_a_pure_solution(model: ErrorModel, limits: Limits) -> None:
    channel = model.channel
    if not model.observe_attack and limits.peak > 0 and not channel.convex:
        cause = "with power levels" if channel.radio.levels is not None else "whose drop law is not convex"
        raise InputError(
            f"on a channel {cause}, a sensor that cannot see the attack may have to randomise its power, and "
            "no such policy is offered. With observe_attack=True it need not"
        )
    growth = growth_per_loss(model) * float(channel.drop_probability(channel.radio.p_max, limits.peak))
    if model.horizon is None and growth >= 1:
        raise InputError(
            f"p_max = {channel.radio.p_max:g} is not enough against a peak of {limits.peak:g}: even at full "
            f"power γ q ρ(A)² = {growth:.4g} ≥ 1, so every policy's worst case is infinite"
        )
