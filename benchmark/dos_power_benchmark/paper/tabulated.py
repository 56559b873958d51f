"""Table look-ups in place of the two slow steps of a baseline, for the trials alone.

A policy is asked two million times for each plotted point. Most of that time would go to Lambert's function
in the best power, and to the optimum's price. The tables change a power by far less than the trials' error.
No exact cost uses them.
"""

import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from dos_power_baselines import Greedy, ValueIteration
from dos_power_baselines.api import BASELINES, Policy
from dos_power_benchmark._lib import Array
from dos_power_env import Scenario
from dos_power_env.model.channels.qam import Qam

# The best power is tabulated at these values of log(price / interference). In the paper's example it is 0
# below this range, and p_max above.
_LOG_PRICES, _LOG_SPACING = np.linspace(-20, 10, 2**16, retstep=True)
# The optimum's price is tabulated at these values of each component of the error. The table is used only in a
# smaller square, since a spline errs near its edge.
_ERRORS, _ERROR_SPACING = np.linspace(-0.5, 0.5, 257, retstep=True)
_TRUSTED_ERROR = 0.45


def tabulated(s: Scenario, name: str, policy: Policy) -> Policy:
    """A quick stand-in for the baseline of this name, on the paper's plant and channel."""
    quick = s.replace(channel=_TabulatedQam())
    if isinstance(policy, ValueIteration):
        return _TabulatedOptimum(quick, policy)
    if isinstance(policy, Greedy):
        return BASELINES[name](quick)
    return policy


class _TabulatedQam(Qam):
    """The best SINR depends only on price / (a + σ²), so one table serves every attack."""

    @cached_property
    def _best_sinr(self) -> Array:
        noise_power = self.radio.noise_power
        return super().best_power(noise_power * np.exp(_LOG_PRICES), 0.0) / noise_power

    def best_power(
        self, price: Array | float, attack: Array | float, low: float = 0.0, high: float = math.inf
    ) -> Array:
        interference = attack + self.radio.noise_power
        log_price = np.log(np.maximum(price / interference, 1e-100))
        position = np.clip((log_price - _LOG_PRICES[0]) / _LOG_SPACING, 0, len(_LOG_PRICES) - 2)
        index = position.astype(int)
        below = self._best_sinr.take(index)
        sinr = below + (position - index) * (self._best_sinr.take(index + 1) - below)
        return np.clip(sinr * interference, low, min(high, self.radio.p_max))


class _TabulatedOptimum(Greedy):
    """The optimum, as the greedy rule with the optimal price. That price is a cubic spline on a square."""

    def __init__(self, scenario: Scenario, optimum: ValueIteration) -> None:
        super().__init__(scenario)
        self._optimum = optimum
        nodes = np.stack(np.meshgrid(_ERRORS, _ERRORS, indexing="ij"), axis=-1)
        prices = optimum.price(nodes.reshape(-1, 2)).reshape(len(_ERRORS), len(_ERRORS))
        self._spline = ndimage.spline_filter(prices)

    def price(self, e: Array, step: int = 0) -> Array:
        positions = (e.T - _ERRORS[0]) / _ERROR_SPACING
        prices = ndimage.map_coordinates(self._spline, positions, prefilter=False)
        outside = np.abs(e).max(axis=1) > _TRUSTED_ERROR
        if outside.any():
            prices[outside] = self._optimum.price(e[outside], step)
        return prices
