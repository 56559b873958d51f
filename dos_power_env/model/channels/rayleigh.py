"""Rayleigh fading that the sensor cannot see: the packet is lost when the faded SINR is below a threshold θ.

q = 1 − exp(−θ / SINR)
"""

import numpy as np

from dos_power_env._lib.checks import Array, number
from dos_power_env.model.channels.base import Channel


class Rayleigh(Channel):
    kind = "rayleigh"

    def __init__(self, threshold: float) -> None:
        self.threshold = number("channel.threshold", threshold, above=0)

    def drop(self, sinr: Array) -> Array:
        return -np.expm1(-self.threshold / np.abs(sinr))  # Without abs, a power of −0.0 would give −∞.
