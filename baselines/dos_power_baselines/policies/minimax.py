"""The scheduler that is safest against a jammer which adapts."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.game import Limits
from dos_power_baselines.policies.schedulers import lanes_last
from dos_power_baselines.solvers.minimax import solve_game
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

    def __init__(
        self,
        scenario: Scenario,
        *,
        peak: float | None = None,
        mean: float | None = None,
        price: float | None = None,
    ) -> None:
        self.scenario = Scenario.load(scenario)
        model = self.scenario.error_model
        self._solution = solve_game(model, Limits.checked(model, peak, mean, price))
        self.cost, self.jammer_price = self._solution.cost, self._solution.jammer_price

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        (price,) = self._solution.prices(lanes_last(self.scenario, e, step), step)
        if self.scenario.observe_attack:
            return self.scenario.channel.best_power(price / self.scenario.lam, np.ravel(a))
        power, _, _ = self._solution.play.at(price)
        return power
