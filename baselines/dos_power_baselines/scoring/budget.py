"""From a limit on the mean power to the price of power that enforces it."""

import math
from functools import cache

from scipy.optimize import brentq

from dos_power_baselines._lib import InputError, checks
from dos_power_baselines.policies.optimum import ValueIteration
from dos_power_env import Scenario

_STRIDE, _STRIDES = math.log(10), 10
_MISS = 0.02  # a larger one means that the mean power jumps over the budget


def price_for_budget(scenario: Scenario, mean_power: float) -> float:
    """Find the λ at which the optimum spends a given mean power.

    That optimum also has the least error cost of all policies within the budget.

    Parameters
    ----------
    scenario : Scenario
        One with a known optimum. Its own λ only starts the search.
    mean_power : float
        The mean over time, weighted by γᵏ as the cost is.

    Returns
    -------
    float
        λ. The power that it gives is right to about 0.01% on a grid with the paper's channel, and otherwise
        to about 1%, since it is sampled.

    Examples
    --------
    >>> round(price_for_budget(Scenario.load("scalar"), 0.2), 2)
    0.1
    """
    scenario = Scenario.load(scenario)
    budget = checks.number("mean_power", mean_power, above=scenario.channel.p_min)
    if budget >= scenario.p_max:
        raise checks.refusal("mean_power", f"below p_max = {scenario.p_max:g}", mean_power)

    @cache
    def overspend(log_price: float) -> float:
        spent = ValueIteration(scenario.replace(lam=math.exp(log_price))).key.rates.mean_power
        return math.log(max(spent or 0.0, 1e-6 * budget) / budget)

    near = math.log(scenario.lam)
    stride = math.copysign(_STRIDE, overspend(near))
    for _ in range(_STRIDES):
        if overspend(near) * overspend(near + stride) <= 0:
            found = brentq(overspend, near, near + stride, xtol=1e-4 if scenario.channel.smooth else 3e-3)
            if abs(overspend(found)) > _MISS:
                raise InputError(
                    f"no λ gives a mean power of {budget:g}: it jumps past that at "
                    f"λ = {math.exp(found):.4g}, so the budget needs a random mix of two policies"
                )
            return math.exp(found)
        near += stride
    raise InputError(
        f"no λ gives a mean power of {budget:g}: the optimum still spends "
        f"{budget * math.exp(overspend(near)):.4g} at λ = {math.exp(near):.3g}"
    )
