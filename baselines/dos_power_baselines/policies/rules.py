"""The two rules that papers on sensor scheduling compare against, at their best parameters."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.stability import excited, require_enough_power
from dos_power_baselines.policies.schedulers import lanes_last
from dos_power_baselines.solvers.age import solve_by_age
from dos_power_baselines.solvers.price import PriceTable
from dos_power_baselines.solvers.threshold import best_threshold
from dos_power_env import Scenario
from dos_power_env.model import ErrorModel


class BestThreshold:
    """One power, sent whenever the error's loss eᵀMe reaches a threshold: the event-triggered scheduler.

    Parameters
    ----------
    scenario : Scenario
        With an i.i.d. or Markov attack, unless both parameters are given.
    power, threshold : float, optional
        By default, the best ones. A `threshold` needs its `power`.

    Attributes
    ----------
    power, threshold : float

    Examples
    --------
    >>> rule = BestThreshold(Scenario.load("random-walk"))
    >>> rule.power, round(rule.threshold**0.5, 2)
    (1.0, 4.93)
    """

    def __init__(
        self, scenario: Scenario, power: float | None = None, threshold: float | None = None
    ) -> None:
        self.scenario = Scenario.load(scenario)
        if power is not None or threshold is not None:
            power = float(self.scenario.channel.allowed(checks.number("power", power, least=0)))
        if power is None or threshold is None:
            require_enough_power(self.scenario.error_model)
            power, threshold = best_threshold(self.scenario.error_model, power)
        self.power, self.threshold = float(power), checks.number("threshold", threshold, least=0)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        loss = self.scenario.error_model.loss_cost(lanes_last(self.scenario, e, step), step)
        return np.where(loss >= self.threshold, self.power, self.scenario.channel.p_min)


class BestAge:
    """The best rule that knows the attack and the age of the last delivery, but not the error.

    It is the variance-based scheduler, and is exact in any number of states. As a policy it takes the age as
    a fourth argument: `(e, a, step, age) -> power`.

    Parameters
    ----------
    scenario : Scenario
        With an i.i.d. attack, or a Markov one that is seen.

    Attributes
    ----------
    cost : Cost

    Examples
    --------
    >>> round(BestAge(Scenario()).cost.value, 3)
    2.923
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = Scenario.load(scenario)
        self._table = PriceTable(self.scenario.error_model)
        require_enough_power(self._table.model)
        self._prices, self.cost = solve_by_age(self._table)

    def __call__(self, e: Any, a: Any, step: int, age: Any) -> Array:
        model, lanes = self._table.model, lanes_last(self.scenario, e, step).shape[1]
        attack, age = (
            np.broadcast_to(np.asarray(a, dtype=float), lanes),
            np.broadcast_to(age, lanes).astype(int),
        )
        first, later = (prices[step if model.horizon else 0] for prices in self._prices)
        modes, known = self._table.mode_of(attack), np.minimum(age, later.shape[1] - 1)
        price = np.where(age >= step, first[modes, known], later[modes, known])
        # Older errors are too rare to matter, but must not be given up on.
        log_growth = 2 * np.log(max(excited(model).radius, 1.0)) * (age - known)
        return self._table.power(price * np.exp(np.minimum(log_growth, 100)), attack)

    def closed_form_cost_on(self, model: ErrorModel) -> Cost | None:
        """Tell the evaluator this rule's cost.

        Parameters
        ----------
        model : ErrorModel

        Returns
        -------
        Cost or None
            None on any model but the one that the rule was solved for.
        """
        return self.cost if model is self._table.model else None
