"""The best of a family of rules that ignore the error, by their closed-form cost."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from dos_power_baselines.core.rule import Policy, Rule
from dos_power_baselines.core.side import attack_law
from dos_power_baselines.core.stability import lasting_growth, persistence, require_enough_power
from dos_power_baselines.evaluation.closed_form import closed_form_sums, state_rates
from dos_power_env.model import ErrorModel

SomePolicy = TypeVar("SomePolicy", bound=Policy)


def cheapest_constant(model: ErrorModel, policy_at: Callable[[float], SomePolicy]) -> SomePolicy:
    """The cheapest policy of a family. `policy_at` runs from silence at 0 to full power at 1."""
    law = attack_law(model)
    require_enough_power(model)

    def excess_growth(x: float) -> float:
        """γ q ρ(A)² − 1, which is negative where the cost is finite."""
        _, q = state_rates(Rule(model, policy_at(x)), law)
        return lasting_growth(model) * persistence(law, q) - 1

    def log_cost(x: float) -> float:
        cost = closed_form_sums(Rule(model, policy_at(x)), law)[0]
        return float(np.log(np.clip(cost, 1e-300, 1e300)))

    silence_diverges = excess_growth(0) >= -1e-12
    # The search starts at `low`, the least x whose cost can be finite.
    low = brentq(lambda x: excess_growth(x) + 1e-12, 0, 1) if silence_diverges else 0.0
    # A scan comes first, since the cost can be flat wherever the power is capped or the error overflows.
    scan = low + (1 - low) * np.array([0.0, *np.geomspace(1e-3, 1, 10 if model.channel.smooth else 60)])
    if (levels := model.channel.radio.levels) is not None:
        scan = np.union1d(scan, np.sqrt(levels / levels[-1]))
    costs = [np.inf if silence_diverges and x <= low else log_cost(x) for x in scan]
    best = int(np.argmin(costs))
    bounds = scan[max(best - 1, 0)], scan[min(best + 1, len(scan) - 1)]
    found = minimize_scalar(log_cost, bounds=bounds, method="bounded", options={"xatol": 1e-8})
    return policy_at(float(found.x if found.fun < costs[best] else scan[best]))
