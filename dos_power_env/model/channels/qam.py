"""The paper's channel, with closed forms for the inverse and the best power.

    q = 2 Q_f(√(α SINR)),   SINR = p / (a + σ²)

With ν = (a + σ²)/α, the power that minimises p + c q is ν W₀(c² / (2π ν²)), where W₀ is Lambert's function.
"""

import math
from typing import Any

import numpy as np
from scipy.special import erfc, erfcinv, wrightomega

from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model.channels.base import Channel


class Qam(Channel):
    kind = "qam"
    uses_alpha = True
    smooth = True

    def drop(self, sinr: Array) -> Array:
        return erfc(np.sqrt(0.5 * self.radio.alpha * sinr))

    def drop_probability(self, power: Lanes, attack: Lanes) -> Lanes:
        return erfc((0.5 * self.radio.alpha * power / (attack + self.radio.noise_power)) ** 0.5)

    def power_for(self, q: Lanes, attack: Lanes) -> Lanes:
        radio = self.radio
        return np.minimum(2 * erfcinv(q) ** 2 * (attack + radio.noise_power) / radio.alpha, radio.p_max)

    def best_power(self, price: Lanes, attack: Lanes, low: float = 0.0, high: float = math.inf) -> Array:
        nu = (np.asarray(attack, dtype=float) + self.radio.noise_power) / self.radio.alpha
        with np.errstate(divide="ignore"):
            log_argument = 2 * np.log(np.maximum(price, 0) / nu) - np.log(2 * np.pi)
        # Wright's ω(x) is W₀(eˣ), and cannot overflow.
        return np.clip(nu * wrightomega(log_argument), low, min(high, self.radio.p_max))

    def typical_power(self, attack: float) -> float:
        return (attack + self.radio.noise_power) / self.radio.alpha

    def identifying_fields(self) -> dict[str, Any]:
        return self.to_dict()
