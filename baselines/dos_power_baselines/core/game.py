"""The terms of the game against a jammer that sees the error and picks its power a at every step.

The jammer pays μ for each unit of power, so the payoff of a step is g − μ a. A limit ā on its mean power is
met by a search for μ: each μ gives the upper bound value(μ) + μ ā Σ γᵏ on J, and the least one is attained.
"""

from typing import Any, NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.grid import fits_grid
from dos_power_env.model import Chain, ErrorModel

ONE_MODE = Chain(np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1)), np.ones(1))  # this jammer has no memory
_LONGEST_HORIZON = 300


def why_no_game(model: ErrorModel) -> str:
    if not fits_grid(model):
        return f"the worst jammer is solved for one or two states, and this plant has {model.states}"
    if (model.horizon or 0) > _LONGEST_HORIZON:
        return f"the worst jammer is solved for a horizon of at most {_LONGEST_HORIZON}, or none"
    return ""


class Limits(NamedTuple):
    """What holds the jammer back: its peak, and either a mean power or a price."""

    peak: float
    mean: float | None
    price: float | None

    @classmethod
    def checked(cls, model: ErrorModel, peak: Any, mean: Any, price: Any) -> "Limits":
        """What is not given comes from the model's own attack."""
        if reason := why_no_game(model):
            raise InputError(reason)
        peak = checks.number("peak", model.attack.peak if peak is None else peak, least=0)
        if price is None:
            mean = checks.number("mean", model.attack.mean if mean is None else mean, least=0)
            return cls(peak if mean else 0.0, min(mean, peak), None)
        if mean is not None:
            raise InputError("give either the jammer's mean power or its price, not both")
        return cls(peak, None, checks.number("price", price, least=0))

    @property
    def known_price(self) -> float | None:
        """μ, unless it must be searched for. A mean that is no less than the peak limits nothing."""
        return 0.0 if self.mean == self.peak else self.price

    def allowance(self, model: ErrorModel) -> float:
        """The most that E Σ γᵏ a may be. At a given price there is no limit, and nothing to add back."""
        return (self.mean or 0.0) * model.duration

    def attacks(self, model: ErrorModel, count: int) -> Array:
        """Powers from 0 to the peak, evenly spaced on the scale that the channel feels."""
        noise_power = model.channel.radio.noise_power
        attacks = noise_power * np.expm1(np.linspace(0, np.log1p(self.peak / noise_power), count))
        return np.append(attacks[:-1], self.peak)
