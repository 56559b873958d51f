"""A second route to a sum of regrets: the plain returns of the same episodes.

From any start s₀, the return Σ γᵏ g and V*(s₀) + Σ γᵏ regret have the same mean.
"""

from dataclasses import replace

import numpy as np

from dos_power_baselines.core.cost import Cost, Estimate
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.evaluation.tally import Tally
from dos_power_env.model.steps import joined

_OTHER_STARTS = "the episodes did not start from the scenario's own law, and this cost holds for their starts"
_REPEATS = (
    "some episodes had the same random numbers, so the error is too small: does a wrapper seed its resets?"
)
_DISAGREES = (
    "the regrets give {:.4g}, which the returns of the same episodes contradict, so this cost is from the "
    "returns. A wrapper may change the plant, or rare episodes may carry the cost"
)


def checked_cost(tally: Tally, doubts: list[str], own_starts: bool) -> Cost:
    """The cost from the regrets if the returns bear it out, and otherwise from the returns."""
    key, totals, first = tally.key, tally.sums(), joined(tally.first_steps)
    own_starts = own_starts or tally.model.average  # which forgets its start
    remarks = [] if own_starts else [_OTHER_STARTS]
    if len(np.unique(first.channel_draw)) < len(first.lane):
        remarks.append(_REPEATS)
    cost = tally.cost(doubts, by_returns=not (key and (own_starts or key.exact)))
    if key and cost.method == "regret":
        from_start = np.full(len(totals.cost), key.cost.value)
        if key.exact and not tally.model.average:
            from_start[first.lane] = key.value(first.state, 0)
        difference = mean_with_error(totals.cost - from_start - totals.excess)
        if not own_starts:
            cost = _from_real_starts(cost, key.cost.value, from_start, totals.excess)
        allowed = 3 * difference.error + cost.error + 0.01 * cost.value  # heavy tails make returns fall short
        if not cost.diverged and abs(difference.value) > allowed:
            remarks.append(_DISAGREES.format(cost.value))
            cost = tally.cost(doubts, by_returns=True)
    return replace(cost, note="; ".join(filter(None, [cost.note, *remarks])))


def _from_real_starts(cost: Cost, optimum: float, values: np.ndarray, regrets: np.ndarray) -> Cost:
    """Put the mean of V*(s₀) in the place of J*."""
    least, (value, error) = float(values.mean()), mean_with_error(values + regrets)
    from_the_key = cost.error * max(least / optimum, 1)
    gap_error = mean_with_error(regrets * least - regrets.mean() * values).error + from_the_key * least
    gap = Estimate(value / least - 1, gap_error / least**2) if least > 0 else None
    return replace(
        cost, value=value, error=error + from_the_key, total=cost.total - cost.value + value, gap=gap
    )
