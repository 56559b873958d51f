"""From a limit on the mean power to the price of power that enforces it."""

import math
import warnings
from functools import cache

from scipy.optimize import brentq

from dos_power_baselines._lib import InputError, ModelWarning, checks
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.grid import fits_grid
from dos_power_baselines.evaluation.monte_carlo import sample_rates
from dos_power_baselines.policies.optimum import ValueIteration
from dos_power_env import Scenario

_STRIDE, _STRIDES = math.log(10), 10
_MISS = 0.02  # a larger one means that the mean power jumps over the budget
_TOLERANCE, _NEAR = 0.01, 0.1  # a sampled power is refined to the first, within the second of the budget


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
        to about 1%, since it is sampled. A warning says if it is less sure than that.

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
    def spent(log_price: float) -> Estimate:
        return _mean_power(scenario.replace(lam=math.exp(log_price)), budget)

    def overspend(log_price: float) -> float:
        return math.log(max(spent(log_price).value, 1e-6 * budget) / budget)

    is_exact = scenario.channel.smooth and fits_grid(scenario.error_model)
    near = math.log(scenario.lam)
    stride = math.copysign(_STRIDE, overspend(near))
    for _ in range(_STRIDES):
        if overspend(near) * overspend(near + stride) <= 0:
            found = brentq(overspend, near, near + stride, xtol=1e-4 if is_exact else 3e-3)
            share = spent(found).error / budget
            if share > _MISS:
                text = f"the mean power at this λ is known only to {share:.0%}, since it is sampled"
                warnings.warn(text, ModelWarning, stacklevel=2)
            if abs(overspend(found)) > _MISS + share:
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


def _mean_power(scenario: Scenario, budget: float) -> Estimate:
    """The optimum's. Its error is given only near the budget, where it matters."""
    key = ValueIteration(scenario).key
    power = key.rates.mean_power or 0.0
    if key.rates.method == "grid" or abs(power - budget) > _NEAR * budget:
        return Estimate(power, 0.0)
    sample = sample_rates(key.scheduler, seed=0, tolerance=_TOLERANCE)
    return Estimate(sample.cost.mean_power or 0.0, sample.power_error)
