"""Exact costs on a replayed record, for a policy that ignores the error.

The offset is uniform, so a streak of losses starts at every slot alike. With q_t the drop probability in slot
t,

    s_j = mean over t of q_t q_{t+1} … q_{t+j}

is the probability that a streak reaches age j and loses that packet too, and the error's cost is the sum over
j of γʲ s_j times the loss of an error that has grown for j steps. One burst can make that sum astronomical,
so the products are kept as logarithms.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, linalg
from dos_power_baselines.core.cost import (
    ConvergenceError,
    Cost,
    Estimate,
    infinite_cost,
    make_cost,
    with_rates,
)
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import excited, growth_per_loss, lasting_growth
from dos_power_baselines.evaluation.closed_form import mean_loss
from dos_power_env.model import ErrorModel

_LONGEST_STREAK = 300_000
# A streak is dropped once all that it can still add is below exp(−_NEGLIGIBLE) times the sum.
_NEGLIGIBLE = 45.0


class _Age(NamedTuple):
    """The streaks of one age that still matter."""

    starts: Array  # the slots in which the streaks began
    log_weights: Array  # log(γʲ q_t … q_{t+j} g²ʲ), where g is the growth rate of the error
    from_start: Array  # Aʲ X0 Aʲᵀ / g²ʲ, in the excited coordinates
    from_noise: Array  # Aʲ W Aʲᵀ / g²ʲ


class Burst(NamedTuple):
    first: int
    length: int
    log_growth: float  # the logarithm of the factor by which the burst grows the discounted squared error


def replay_cost(rule: Rule, record: Array) -> Cost:
    """The exact cost and rates on this record of attack powers. A *slot* is one entry of the record."""
    model = rule.model
    levels, slots = np.unique(record, return_inverse=True)
    power = rule.send_at(np.zeros((model.states, len(levels))), levels, 0)[slots]
    q = model.channel.drop_probability(power, record)
    value = math.inf
    error = 0.0
    # The cost is finite if a streak's weight shrinks over one pass through the record.
    if np.mean(np.log(lasting_growth(model) * q + 1e-300)) < 0:
        with np.errstate(over="ignore", invalid="ignore"):
            value = model.lam * model.duration * power.mean() + _error_cost(model, q)
        if not math.isfinite(value):
            return infinite_cost(model, "closed-form", Kind.TOO_LARGE(), math.inf)
        error = 1e-9 * value
    return with_rates(
        make_cost(model, value, error, "closed-form"), Estimate(power.mean(), 0), Estimate(q.mean(), 0)
    )


def _error_cost(model: ErrorModel, q: Array) -> float:
    """The part of J that lost packets cause, given the drop probability in each slot."""

    def moments() -> Iterator[tuple[Array, Array]]:
        """γʲ s_j Aʲ X0 Aʲᵀ and γʲ s_j Aʲ W Aʲᵀ at each age j."""
        for age in _ages(model, q):
            weight = np.exp(age.log_weights - math.log(len(q))).sum()
            yield weight * age.from_start, weight * age.from_noise

    if model.horizon is None:
        criterion = model.criterion
        return sum(
            mean_loss(model, criterion.start_weight * from_start + criterion.later_weight * from_noise, 0)
            for from_start, from_noise in moments()
        )
    total = 0.0
    nothing = np.zeros_like(excited(model).A)
    after_deliveries = nothing
    padded = itertools.chain(moments(), itertools.repeat((nothing, nothing)))
    # At step k the error comes from the first streak, whose age is k, or from a streak of an age j < k that
    # began after a delivery. `after_deliveries` sums the latter, each discounted by a further γ^(k − j).
    for step, (from_start, from_noise) in zip(range(model.horizon), padded, strict=False):
        total += mean_loss(model, from_start + after_deliveries, step)
        after_deliveries = model.gamma * (after_deliveries + from_noise)
    return total


def log_cost_by_offset(model: ErrorModel, q: Array) -> Array:
    """The logarithm of the error's cost in an episode from each slot. With a horizon it is rough."""
    # For each slot, these sum the cost of a streak that begins there with the first error, or with noise.
    log_first, log_later = np.full((2, len(q)), -np.inf)
    for age in _ages(model, q):
        for total, moments in ((log_first, age.from_start), (log_later, age.from_noise)):
            log_loss = math.log(max(mean_loss(model, moments, 0), 1e-300))
            total[age.starts] = np.logaddexp(total[age.starts], age.log_weights + log_loss)
    criterion = model.criterion
    log_discount = math.log(criterion.fading)
    log_start = math.log(criterion.start_weight + 1e-300)
    # The streaks that begin in all later slots are summed with the discount.
    following = np.roll(looped_series(np.full(len(q), log_discount), log_later), -1)
    return np.logaddexp(
        log_start + log_first, log_discount + following - math.log(criterion.memory / model.duration)
    )


def _ages(model: ErrorModel, q: Array) -> Iterator[_Age]:
    """The streaks from every slot, age by age, until none of them can add to the cost."""
    space = excited(model)
    slots = len(q)
    log_q = np.log(q + 1e-300)
    growth = max(space.radius, 0.5)
    log_factors = log_q + math.log(model.gamma * growth**2)
    # `log_remainders` bounds all that a streak of unit weight can add from each slot on.
    if log_factors.mean() < 0:
        log_remainders = looped_series(log_factors, log_factors)
    else:
        steps = model.criterion.steps_within(_LONGEST_STREAK)
        log_remainders = np.full(slots, steps * log_factors.max() + math.log(steps))
    # A matrix that is not normal grows by a power of the age as well.
    margin = _NEGLIGIBLE + min(2 * (len(space.A) - 1) * math.log(slots + 100), 70)
    starts = np.arange(slots)
    log_weights = log_q
    log_sum = -math.inf
    start_root = linalg.covariance_root(space.X0)
    noise_root = linalg.covariance_root(space.W)
    for age in range(model.criterion.steps_within(_LONGEST_STREAK)):
        yield _Age(starts, log_weights, start_root @ start_root.T, noise_root @ noise_root.T)
        log_sum = max(log_sum, log_weights.max())
        following = (starts + age + 1) % slots
        if age >= len(space.A):
            matters = np.flatnonzero(log_weights + log_remainders[following] > log_sum - margin)
            if not matters.size:
                return
            starts = starts[matters]
            log_weights = log_weights[matters]
            following = following[matters]
        log_weights = log_weights + log_factors[following]
        start_root = space.A @ start_root / growth
        noise_root = space.A @ noise_root / growth
    if age + 1 == _LONGEST_STREAK:
        raise ConvergenceError("the sum over streaks of losses did not converge: the loop is barely stable")


def looped_series(log_factors: Array, log_terms: Array) -> Array:
    """log x_t for x_t = term_t + factor_t x_{t+1} around a loop. The factors must multiply to below 1."""
    products = np.cumsum(log_factors)
    before = products - log_factors
    # Sum the terms up to the record's end. Then x_0 follows, since each further pass is a geometric series.
    to_the_end = np.logaddexp.accumulate((log_terms + before)[::-1])[::-1]
    first = to_the_end[0] - math.log(-math.expm1(min(products[-1], -1e-12)))
    return np.logaddexp(to_the_end, products[-1] + first) - before


def worst_burst(model: ErrorModel, record: Array) -> Burst:
    """The stretch through which the error grows the most, even at full power."""
    q = model.channel.drop_probability(model.channel.radio.p_max, np.tile(record, 2))
    # The burst is the stretch with the largest sum of log growth. The record is doubled, so that it may wrap.
    sums = np.append(0, np.cumsum(np.log(growth_per_loss(model) * q + 1e-300)))
    end = int(np.argmax(sums - np.minimum.accumulate(sums)))
    first = int(np.argmin(sums[: end + 1]))
    return Burst(first % len(record), end - first, float(sums[end] - sums[first]))
