"""From a limit on the mean power to the weight on power that enforces it."""

import math
import warnings
from functools import cache

import numpy as np

from dos_power_baselines._lib import InputError, ModelWarning, checks
from dos_power_baselines.core.accuracy import Precision, accuracy_named
from dos_power_baselines.core.cost import LOWER_BOUND, Estimate, rates_of
from dos_power_baselines.core.multiplier import Tangent, search_multiplier
from dos_power_baselines.methods import methods_for
from dos_power_baselines.policies.solved import solving
from dos_power_baselines.sampling.monte_carlo import sample_rates
from dos_power_env.network import Problem

_MISS = 0.02  # A mean power that misses the budget by a larger share has jumped over it.
_NEAR = 0.1  # A sampled mean power is refined if it is within this share of the budget.
_TOLERANCE = 0.01  # It is refined until its error is this share of the budget.


def price_for_budget(scenario: Problem, mean_power: float, *, accuracy: str = "standard") -> float:
    """Find the λ at which the optimum spends a given mean power.

    That optimum also has the least error cost of all policies within the budget.

    Parameters
    ----------
    scenario : Scenario or Network
        A scenario needs a known optimum. In a network all loops get the one λ, and the index policy stands in
        for an optimum that is not known. The problem's own λ only starts the search.
    mean_power : float
        The mean over time, weighted by γᵏ as the cost is, and over a network's loops.
    accuracy : {"standard", "quick"}

    Returns
    -------
    float
        λ. The power that it gives is right to about 0.01% on a grid with the paper's channel, and otherwise
        to about 1%. A warning says if it is less sure than that.

    Examples
    --------
    >>> round(price_for_budget("scalar", 0.2), 2)
    0.1
    """
    methods = methods_for(scenario)
    chosen = accuracy_named(accuracy)
    least, most = methods.power_limits()
    budget = checks.number("mean_power", mean_power, above=least)
    if budget >= most:
        raise checks.refusal(
            "mean_power", f"below {most:g}, the mean of sending p_max at every chance", mean_power
        )
    is_exact = methods.has_exact_rates()

    @cache
    def spent(lam: float) -> Estimate:
        at_lam = methods_for(methods.problem.replace(lam=lam))
        reference = at_lam.reference(chosen)
        if reference is None or reference.name == LOWER_BOUND:
            raise InputError("a budget needs the optimum, and for this attack at most a bound on it is known")
        power, _ = reference.rates
        if power.error > _TOLERANCE * budget and abs(power.value - budget) < _NEAR * budget + power.error:
            finer = chosen._replace(rates=Precision(_TOLERANCE, 5 * chosen.rates.budget))
            power, _ = rates_of(sample_rates(reference.rule, finer, 0, at_lam.sources))
        return power

    def tangent_at(lam: float) -> Tangent:
        """Only the slope matters here. Its logarithm is nearly linear, which makes the search short."""
        overspend = math.log(max(spent(lam).value, 1e-6 * budget) / budget)
        return Tangent(None, overspend if is_exact or abs(overspend) > _TOLERANCE / 5 else 0.0)

    with solving():
        start = float(np.max(methods.model.lam)) or 1.0
        lam, _, enclosed = search_multiplier(tangent_at, start, 1e-4 if is_exact else 3e-3)
    power, error = spent(lam)
    if not enclosed:
        raise InputError(
            f"no λ gives a mean power of {budget:g}: the optimum still spends {power:.4g} at λ = {lam:.3g}"
        )
    if error > _MISS * budget:
        text = f"the mean power at this λ is known only to {error / budget:.0%}, since it is sampled"
        warnings.warn(text, ModelWarning, stacklevel=2)
    if abs(power - budget) > _MISS * budget + error:
        raise InputError(
            f"no λ gives a mean power of {budget:g}: it jumps past that at λ = {lam:.4g}, so the budget "
            "needs a random mix of two policies"
        )
    return lam
