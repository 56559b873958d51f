"""One loop that pays a charge ν for each packet.

Its scheduler spends x = ν + λp to send, and nothing to wait. With x in the place of the power and λ = 1, that
is an ordinary error model on another channel. So every solver of a single loop serves for it unchanged.
"""

import math
from dataclasses import replace

import numpy as np

from dos_power_baselines._lib import Array, Lanes
from dos_power_baselines.dp.bellman import Bellman, Choice, Points, Prices
from dos_power_env.model import Channel, ErrorModel
from dos_power_env.network import best_send

_ROUNDING = 1e-9  # A cost of power below this share of the charge would be lost in their sum.


class _Charged(Channel, listed=False):
    """A loop's channel, as a law of what is spent."""

    def __init__(self, model: ErrorModel, charge: float) -> None:
        radio = model.channel.radio
        self._model = model if model.lam * radio.p_max > _ROUNDING * charge else replace(model, lam=0.0)
        self._charge = charge
        self._lam = self._model.lam
        self._plain = model.channel
        levels = radio.levels if self._lam else np.array([0, radio.p_max])
        self.radio = radio._replace(
            p_max=float(self._spent(radio.p_max)), levels=None if levels is None else self._spent(levels)
        )

    def _spent(self, power: Lanes) -> Array:
        return (power > 0) * self._charge + self._lam * power

    def drop(self, sinr: Array) -> Array:
        return self.drop_probability(sinr * self.radio.noise_power, 0.0)

    def drop_probability(self, power: Lanes, attack: Lanes) -> Lanes:
        if self._lam:
            return self._plain.drop_probability(np.maximum(power - self._charge, 0) / self._lam, attack)
        return self._plain.drop_probability((power > 0) * self._plain.radio.p_max, attack)

    def best_power(self, price: Lanes, attack: Lanes, low: float = 0.0, high: float = math.inf) -> Array:
        power, saving = best_send(self._model, np.asarray(price), attack)
        return self._spent(power * (saving > self._charge))

    def typical_power(self, attack: float) -> float:
        return float(self._spent(min(self._plain.typical_power(attack), self._plain.radio.p_max)))


def charged(model: ErrorModel, charge: float) -> ErrorModel:
    return replace(model, lam=1.0, channel=_Charged(model, charge))


class Counting(Bellman):
    """The optimal rule of a charged model, which also counts its packets. It needs no table of prices."""

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        side = self.side
        channel = self.model.channel
        attacks = side.attacks[..., None]
        spent = channel.best_power(prices.price[0][:, None], attacks)
        lost = side.mean(channel.drop_probability(spent, attacks))
        return Choice(side.mean(spent), lost[None], charged=side.mean((spent > 0).astype(float)))
