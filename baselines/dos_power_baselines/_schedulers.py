"""The analytic schedulers. Each is a policy: a callable `(e[N, n], a[N], step) -> power[N]`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from dos_power_baselines._closed_form import closed_form_cost, closed_form_sums, mode_rates
from dos_power_baselines._cost import Cost
from dos_power_baselines._policy import Policy
from dos_power_baselines._price import best_power, law_of
from dos_power_baselines._stability import excited, persistence, require_enough_power
from dos_power_env import InputError, Scenario
from dos_power_env._checks import Array, integer, number
from dos_power_env._model import drop_probability, loss_cost, power_for


def lanes_last(s: Scenario, e: Any, step: int) -> Array:
    """Check the arguments of a policy, and lay the errors out as [states, lanes]."""
    errors = np.atleast_2d(np.asarray(e, dtype=float))
    if errors.ndim != 2 or errors.shape[1] != s.states:
        raise InputError(f"this policy takes errors of shape (N, {s.states}), got {np.shape(e)}")
    if s.horizon is not None:
        integer(f"the step given to a policy with horizon {s.horizon}", step, 0, s.horizon - 1)
    return errors.T


class Greedy:
    """The power that minimises this step's cost (the paper's Remark 1).

    >>> Greedy(Scenario())([[0.1, 0.0]], [0.0], 0).round(4)
    array([0.0923])
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def price(self, e: Any, step: int = 0) -> Array:
        """The price of a lost packet at each error: γ eᵀAᵀΣAe."""
        return loss_cost(self.scenario, lanes_last(self.scenario, e, step), step)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        return best_power(self.scenario, self.price(e, step), a)


class MeanAttackGreedy(Greedy):
    """Greedy, planned for the mean attack.

    By default it sends the planned power and the channel decides q. With `realise_q=True` it sends whatever
    realises the planned q, which is the paper's literal rule and needs the true attack.
    """

    def __init__(self, scenario: Scenario, *, realise_q: bool = False) -> None:
        super().__init__(scenario)
        self.realise_q = realise_q

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        s, mean = self.scenario, self.scenario.attack.mean
        planned = super().__call__(e, mean, step)
        if not self.realise_q:
            return planned
        return np.minimum(planned * (np.asarray(a) + s.noise_power) / (mean + s.noise_power), s.p_max)


class ErrorBlind:
    """Marks a policy whose power depends on the attack alone, so that its cost has a closed form."""


class ConstantPower(ErrorBlind):
    """Always the same power; by default, the best one."""

    def __init__(self, scenario: Scenario, power: float | None = None) -> None:
        if power is None:
            power = _cheapest(scenario, lambda x: ConstantPower(scenario, scenario.p_max * x**2)).power
        self.power: float = number("power", power, least=0, most=scenario.p_max)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        return np.full(np.shape(a), self.power)


class MaxPower(ConstantPower):
    """Always `p_max`."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, scenario.p_max)


class ConstantDropRate(ErrorBlind):
    """The power that gives the drop probability q, as far as `p_max` allows; by default, the best q."""

    def __init__(self, scenario: Scenario, q: float | None = None) -> None:
        s = self.scenario = scenario
        if q is None:
            weakest = min(law_of(s).levels.min(), s.attack.mean)
            q = _cheapest(s, lambda x: ConstantDropRate(s, drop_probability(s, s.p_max * x**2, weakest))).q
        self.q: float = number("q", q, least=0, most=1)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        return power_for(self.scenario, self.q, np.asarray(a))


def _cheapest(s: Scenario, policy_at: Callable[[float], Policy]) -> Any:
    """The best of a family that runs from silence at 0 to full power at 1."""
    chain = law_of(s)
    require_enough_power(s)

    def excess_growth(x: float) -> float:
        q = mode_rates(s, policy_at(x), chain)[1]
        return s.gamma * persistence(chain, q) * excited(s).radius ** 2 - 1

    def log_cost(x: float) -> float:
        return float(np.log(np.clip(closed_form_sums(s, policy_at(x), chain)[0], 1e-300, 1e300)))

    unstable = s.horizon is None and excess_growth(0) >= 0
    low = brentq(excess_growth, 0, 1) if unstable else 0.0
    # A coarse scan first, since the cost can be flat wherever the power is capped or the error overflows.
    scan = low + (1 - low) * np.array([0.0, *np.geomspace(1e-3, 1, 10)])
    costs = [np.inf if unstable and x == low else log_cost(x) for x in scan]
    best = int(np.argmin(costs))
    bounds = scan[max(best - 1, 0)], scan[min(best + 1, len(scan) - 1)]
    found = minimize_scalar(log_cost, bounds=bounds, method="bounded", options={"xatol": 1e-8})
    return policy_at(float(found.x if found.fun < costs[best] else scan[best]))


def theorem2_bound(scenario: Scenario) -> Cost:
    """The paper's upper bound: the cost of the best constant drop rate. `value` bounds J*, `total` bounds Ψ*.

    >>> round(theorem2_bound(Scenario()).value, 4)
    4.2421
    """
    return closed_form_cost(scenario, ConstantDropRate(scenario))
