"""The least cost of one step at a given price c of a lost packet, within one range of powers.

    F(c) = E_a min_p [λ p + c q(p, a)]        if the scheduler sees the attack
    F(c) = min_p [λ p + c E_a q(p, a)]        if it does not

F is concave in c, and F′(c) is the mean drop probability. The channel finds the minimising power. At c = 0
that is the range's lowest power, `low`, so F(0) = λ · low. The tables hold F′(c) and the *share*
(F(c) − F(0)) / c, which both lie between 0 and 1.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from dos_power_baselines._lib import Array
from dos_power_env.model import ErrorModel

# The tables cover this interval of log(c / unit). Beyond either end, the share is taken as constant.
_LOWEST = -20.0
_HIGHEST = 60.0
# On a smooth channel only one entry in this many is solved, and a spline fills in the rest.
_SMOOTH_STRIDE = 20


class PriceTable:
    """F(c) and F′(c) under several laws of the attack, whose `attacks` and `weights` are [laws, nodes].

    `powers` holds the lowest and the highest power of the range. The methods take laws by their row numbers.

    `unit` is a typical price, and `spacing` is the distance between entries in log c. The scheduler is
    *blind* if it must choose one power for several attacks that it cannot tell apart.
    """

    def __init__(
        self, model: ErrorModel, attacks: Array, weights: Array, powers: Array, unit: float, spacing: float
    ) -> None:
        self.model = model
        self.attacks = attacks
        self.weights = weights
        self.unit = unit
        self.low, self.high = powers
        self.blind = not model.observe_attack and attacks.shape[1] > 1
        if self.low == self.high:  # With a single power, the drop rate is the same at every price.
            self._drops = np.sum(weights * model.channel.drop_probability(self.low, attacks), axis=1)
            return
        if self.blind:
            laws = zip(attacks, weights, strict=True)
            self._blind_powers = [model.channel.best_blind_power(*law, self.low, self.high) for law in laws]
        # The count is such that the first entry and the last are both knots of the spline.
        self._entries = _SMOOTH_STRIDE * round((_HIGHEST - _LOWEST) / spacing / _SMOOTH_STRIDE) + 1
        log_prices = np.linspace(_LOWEST, _HIGHEST, self._entries)
        if model.channel.smooth and self.high - self.low == model.channel.radio.p_max:
            knots = log_prices[::_SMOOTH_STRIDE]
            share, q = self._solve(knots)
            self._shares = np.exp(CubicSpline(knots, np.log(share + 1e-300), axis=1)(log_prices))
            self._drops = CubicSpline(knots, q, axis=1)(log_prices).clip(0, 1)
        else:
            self._shares, self._drops = self._solve(log_prices)

    def _solve(self, log_prices: Array) -> tuple[Array, Array]:
        """The share (F(c) − F(0)) / c and the drop rate F′(c), each [laws, prices].

        With the best power p, F(c) = λ E p + c E q. Since F(0) = λ · low, the share is E q + λ E (p − low) /
        c.
        """
        price = self.unit * np.exp(log_prices)
        # The axes are [laws, nodes of the attack, prices], so a weighted sum over axis 1 is the mean E.
        laws = np.arange(len(self.attacks))[:, None, None]
        attacks = self.attacks[..., None]
        weights = self.weights[..., None]
        power = self.best_power(price, attacks, laws)
        q = np.sum(weights * self.model.channel.drop_probability(power, attacks), axis=1)
        extra_power = np.sum(weights * (power - self.low), axis=1)
        return q + self.model.lam * extra_power / price, q

    def best_power(self, price: Array, attack: Array, law: Array) -> Array:
        """The power of least cost. A blind scheduler goes by `law`, and any other by `attack`."""
        if self.low == self.high:
            return np.full(np.shape(price), self.low)
        if not self.blind:
            return self.model.channel.best_power(price / self.model.lam, attack, self.low, self.high)
        power = np.zeros(1)
        for number, best in enumerate(self._blind_powers):
            power = np.where(law == number, best(price / self.model.lam), power)
        return power

    def expected_drop(self, power: Array, attack: Array, law: Array) -> Array:
        """The drop probability in each lane, as far as the scheduler can know it."""
        if not self.blind:
            return self.model.channel.drop_probability(power, attack)
        q = self.model.channel.drop_probability(power[:, None], self.attacks[law])
        return np.sum(self.weights[law] * q, axis=1)

    def value(self, price: Array, laws: Array) -> Array:
        """F at prices [len(laws), lanes]."""
        share = self._drops[laws, None] if self.low == self.high else self._look_up(self._shares, price, laws)
        return price * share + self.model.lam * self.low if self.low else price * share

    def drop_rate(self, price: Array, laws: Array) -> Array:
        """F′ at prices [len(laws), lanes]."""
        return self._drops[laws, None] if self.low == self.high else self._look_up(self._drops, price, laws)

    def mean_power(self, price: Array, q: Array, laws: Array) -> Array:
        """The mean of the best power, given the `drop_rate` at the same prices."""
        return np.clip((self.value(price, laws) - q * price) / self.model.lam, self.low, self.high)

    def _look_up(self, table: Array, price: Array, laws: Array) -> Array:
        """Interpolate linearly in log c. The arithmetic is in place, as solvers spend most time here."""
        position = np.log(np.maximum(price, 1e-300))
        position -= _LOWEST + np.log(self.unit)
        position *= (self._entries - 1) / (_HIGHEST - _LOWEST)
        position.clip(0, self._entries - 1.001, out=position)  # The entry above must exist too.
        index = position.astype(int)
        position -= index
        if len(table) > 1:
            index += self._entries * laws[:, None]
        below = table.take(index, mode="clip")
        return below + position * (table.take(index + 1, mode="clip") - below)
