"""The scheduler that is safest against a jammer which adapts."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.arguments import errors_from
from dos_power_baselines.core.cost import warned
from dos_power_baselines.dp.bellman import Points
from dos_power_baselines.games.limits import Limits
from dos_power_baselines.games.minimax import minimax
from dos_power_env import Scenario


class Minimax:
    """The policy whose worst case is least, for one or two states. It is solved on construction.

    The jammer sees the error, and picks its power at every step. If the scenario hides the attack, the drop
    law must be convex in the power, as the paper's is. Otherwise the sensor may have to randomise, and that
    is refused.

    Parameters
    ----------
    scenario : Scenario
        Its attack only gives the defaults below.
    peak : float, optional
        The jammer's largest power. By default that of the scenario's attack.
    mean : float, optional
        The most that it may spend per step, weighted by γᵏ as the cost is. By default the attack's mean.
    price : float, optional
        In place of `mean`: μ, what the jammer pays for one unit of power.
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    cost : Cost
        This policy's worst case. With a `price`, the value of the game, E Σ γᵏ (g − μ a).
    jammer_price : float
        μ, as given or as found for the `mean`.

    Examples
    --------
    >>> round(Minimax(Scenario(), peak=4, price=0.1).cost.value, 3)
    2.704
    """

    _has_no_clock = True

    def __init__(
        self,
        scenario: Scenario,
        *,
        peak: float | None = None,
        mean: float | None = None,
        price: float | None = None,
        accuracy: str = "standard",
    ) -> None:
        self.scenario = Scenario.load(scenario)
        model = self.scenario.error_model
        limits = Limits.checked(model, peak, mean, price)
        self.cost, self.jammer_price, self._solved = minimax(model, limits, accuracy_named(accuracy))
        warned(self.cost)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        assert self._solved is not None
        model = self.scenario.error_model
        error = errors_from(self.scenario.model, e, step)
        prices = self._solved.prices(error, step)
        if model.observe_attack:
            return model.channel.best_power(prices.price[0, 0] / model.lam, np.ravel(a))
        return self._solved.bellman.choose(Points(model, error), step, prices).power[0]
