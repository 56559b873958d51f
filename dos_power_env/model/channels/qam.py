"""The paper's channel, and packets of several of its symbols.

    q = 1 − (1 − 2 Q_f(√(α SINR)))ᴸ,   SINR = p / (a + σ²)

One symbol has closed forms. With s = (a + σ²)/α, the power that minimises p + c q is s W₀(c² / (2π s²)),
where W₀ is Lambert's function and the price c is in units of power.
"""

from typing import Any

import numpy as np
from scipy.special import erfc, erfcinv, wrightomega

from dos_power_env._lib.checks import Array, Lanes, integer
from dos_power_env.model.channels.base import Channel


class Qam(Channel):
    kind = "qam"
    uses_alpha = True

    def __init__(self, symbols: int = 1) -> None:
        self.symbols = integer("channel.symbols", symbols, 1, 10**7)

    @property
    def smooth(self) -> bool:
        return self.symbols == 1 and self.radio.levels is None

    def drop(self, sinr: Array) -> Array:
        per_symbol = erfc(np.sqrt(0.5 * self.radio.alpha * sinr))
        return -np.expm1(self.symbols * np.log1p(-per_symbol))

    def drop_probability(self, power: Lanes, attack: Lanes) -> Lanes:
        if self.symbols > 1:
            return super().drop_probability(power, attack)
        return erfc((0.5 * self.radio.alpha * power / (attack + self.radio.noise_power)) ** 0.5)

    def _least_power(self, q: Lanes, attack: Lanes) -> Lanes:
        if self.symbols > 1:
            return super()._least_power(q, attack)
        return 2 * erfcinv(q) ** 2 * (attack + self.radio.noise_power) / self.radio.alpha

    def _best_in_range(self, price: Lanes, attack: Lanes, low: float, high: float) -> Array:
        if self.symbols > 1:
            return super()._best_in_range(price, attack, low, high)
        scale = (np.asarray(attack, dtype=float) + self.radio.noise_power) / self.radio.alpha
        with np.errstate(divide="ignore"):
            log_argument = 2 * np.log(np.maximum(price, 0) / scale) - np.log(2 * np.pi)
        # Wright's ω(x) is W₀(eˣ), and cannot overflow.
        return np.clip(scale * wrightomega(log_argument), low, high)

    def _typical_sinr(self) -> float:
        return super()._typical_sinr() if self.symbols > 1 else 1 / self.radio.alpha

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() if self.symbols > 1 else {"kind": self.kind}

    def identifying_fields(self) -> dict[str, Any]:
        return self.to_dict()
