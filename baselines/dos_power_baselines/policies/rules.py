"""The two rules that papers on sensor scheduling compare against, at their best parameters."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.arguments import errors_from
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.stability import excited, require_enough_power
from dos_power_baselines.dp.bellman import Prices
from dos_power_baselines.solvers.age import solve_by_age
from dos_power_baselines.solvers.optimum import rule_for_law
from dos_power_baselines.solvers.threshold import best_threshold
from dos_power_env import Scenario
from dos_power_env.model import ErrorModel, State


class BestThreshold:
    """One power, sent whenever the error's loss eᵀMe reaches a threshold: the event-triggered scheduler.

    Parameters
    ----------
    scenario : Scenario
        With an i.i.d. or Markov attack, unless both parameters are given.
    power, threshold : float, optional
        By default, the best ones. A `threshold` needs its `power`.
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    power, threshold : float

    Examples
    --------
    >>> rule = BestThreshold(Scenario.load("random-walk"))
    >>> rule.power, round(rule.threshold**0.5, 2)
    (1.0, 4.93)
    """

    _has_no_clock = True

    def __init__(
        self,
        scenario: Scenario,
        power: float | None = None,
        threshold: float | None = None,
        *,
        accuracy: str = "standard",
    ) -> None:
        self.scenario = Scenario.load(scenario)
        if power is not None or threshold is not None:
            power = float(self.scenario.channel.allowed(checks.number("power", power, least=0)))
        if power is None or threshold is None:
            require_enough_power(self.scenario.error_model)
            power, threshold = best_threshold(self.scenario.error_model, power, accuracy_named(accuracy))
        self.power = float(power)
        self.threshold = checks.number("threshold", threshold, least=0)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        loss = self.scenario.error_model.loss_cost(errors_from(self.scenario.model, e, step), step)
        return np.where(loss >= self.threshold, self.power, self.scenario.channel.p_min)


class BestAge:
    """The best rule that knows the attack and the age of the last delivery, but not the error.

    It is the variance-based scheduler, and is exact in any number of states. As a policy it takes the age as
    a fourth argument: `(e, a, step, age) -> power`.

    Parameters
    ----------
    scenario : Scenario
        With an i.i.d. attack, or a Markov one that is seen.
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    cost : Cost

    Examples
    --------
    >>> round(BestAge(Scenario()).cost.value, 3)
    2.923
    """

    def __init__(self, scenario: Scenario, *, accuracy: str = "standard") -> None:
        self.scenario = Scenario.load(scenario)
        chosen = accuracy_named(accuracy)
        self._rule = rule_for_law(self.scenario.error_model, chosen)
        require_enough_power(self._rule.model)
        self._prices, self.cost = solve_by_age(self._rule, chosen)

    def __call__(self, e: Any, a: Any, step: int, age: Any) -> Array:
        model = self._rule.model
        error = errors_from(self.scenario.model, e, step)
        attack = np.broadcast_to(np.asarray(a, float), error.shape[1])
        age = np.broadcast_to(np.asarray(age, int), error.shape[1])
        index = self._rule.side.locate(State.of(error, attack))
        known = np.minimum(age, self._prices.shape[2] - 1)
        price = self._prices[model.criterion.stage(step), index, known, (age >= step).astype(int)]
        # Older errors are too rare to matter, but must not be given up on.
        log_growth = 2 * np.log(max(excited(model).radius, 1.0)) * (age - known)
        price = price * np.exp(np.minimum(log_growth, 100))
        return self._rule.best_power(attack, Prices(price[None], np.zeros(1)), index)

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
        return self.cost if model is self._rule.model else None
