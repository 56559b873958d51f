"""The least cost of one step at a given price c of a lost packet.

    F(c) = E_a min_p [λ p + c q(p, a)]        if the scheduler sees the attack
    F(c) = min_p [λ p + c E_a q(p, a)]        if it does not

F is concave in c, and F′(c) is the mean drop probability. The channel finds the minimising power.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.laws import condensed_law
from dos_power_env.model import ErrorModel

Prices = Callable[[Array, int], Array]  # errors [states, lanes] and the step -> prices [modes, lanes]

_SPAN = (-20.0, 60.0)  # of log(c / unit) in the tables; F(c)/c is constant beyond either end
_ENTRIES = 40_001
LOG_PRICES = np.linspace(*_SPAN, _ENTRIES)
_KNOTS = 2_001  # prices solved exactly for a smooth channel; a spline fills in the entries between them


class PriceTable:
    """F(c) and F′(c) in each mode of the attack, for prices shaped [modes, lanes]."""

    def __init__(self, model: ErrorModel, nodes: int = 24) -> None:
        self.model, self.chain = model, condensed_law(model, nodes)
        self.modes = self.chain.modes
        if self.modes > 1 and not model.observe_attack:
            raise InputError(
                "no optimum is known for a Markov attack that the scheduler cannot see. "
                "InformedValueIteration gives a lower bound. Or plan on approximate(scenario), and score "
                "the policy on the scenario itself"
            )
        # About the price at which sending starts to pay:
        self.unit = model.lam * model.channel.typical_power(self.chain.levels.min())
        if not model.observe_attack:
            self._blind_power = model.channel.best_blind_power(self.chain.levels[0], self.chain.weights[0])
        self._floor = model.lam * model.channel.p_min  # F(0)
        if model.channel.smooth:
            knots = np.linspace(*_SPAN, _KNOTS)
            share, q = self._solve(knots)
            self._share = np.exp(CubicSpline(knots, np.log(share), axis=1)(LOG_PRICES))
            self._drops = CubicSpline(knots, q, axis=1)(LOG_PRICES).clip(0, 1)
        else:
            self._share, self._drops = self._solve(LOG_PRICES)

    def _solve(self, log_prices: Array) -> tuple[Array, Array]:
        """(F(c) − F(0)) / c and F′(c), each [modes, prices]."""
        price = self.unit * np.exp(log_prices)
        levels, weights = self.chain.levels[..., None], self.chain.weights[..., None]
        power = self.power(price, levels)
        q = np.sum(weights * self.model.channel.drop_probability(power, levels), axis=1)
        return q + self.model.lam * np.sum(weights * (power - self.model.channel.p_min), axis=1) / price, q

    def power(self, price: Array, attack: Array) -> Array:
        if self.model.observe_attack:
            return self.model.channel.best_power(price / self.model.lam, attack)
        return self._blind_power(price / self.model.lam)

    def mode_of(self, attack: Array) -> Array:
        """The mode whose level is nearest to each attack, on the scale that the channel feels."""
        if self.modes == 1:
            return np.zeros(len(attack), int)
        noise_power = self.model.channel.radio.noise_power
        return np.abs(np.log((attack + noise_power) / (self.chain.levels + noise_power))).argmin(axis=0)

    def expected_drop(self, power: Array, attack: Array) -> Array:
        """The drop probability, as far as the scheduler can know it."""
        channel = self.model.channel
        if self.model.observe_attack:
            return channel.drop_probability(power, attack)
        return channel.drop_probability(power[:, None], self.chain.levels[0]) @ self.chain.weights[0]

    def value(self, price: Array) -> Array:
        value = price * self._look_up(self._share, price)
        return value + self._floor if self._floor else value

    def drop_rate(self, price: Array) -> Array:
        return self._look_up(self._drops, price)

    def mean_response(self, price: Array) -> tuple[Array, Array]:
        """The mean of the best power and of its drop probability."""
        q = self.drop_rate(price)
        return (self.value(price) - q * price) / self.model.lam, q

    def _look_up(self, table: Array, price: Array) -> Array:
        return look_up(table, price / self.unit, np.arange(self.modes))


def look_up(table: Array, price: Array, rows: Array) -> Array:
    """Interpolate a table [rows, `LOG_PRICES`] at prices [len(rows), lanes], each in its own row.

    It is written in place, because the solvers spend most of their time here.
    """
    lowest, highest = _SPAN
    position = np.log(np.maximum(price, 1e-100))
    position -= lowest
    position *= (_ENTRIES - 1) / (highest - lowest)
    np.clip(position, 0, _ENTRIES - 1.001, out=position)
    index = position.astype(int)
    position -= index
    if len(table) > 1:
        index += _ENTRIES * rows[:, None]
    below = table.take(index, mode="clip")
    return below + position * (table.take(index + 1, mode="clip") - below)
