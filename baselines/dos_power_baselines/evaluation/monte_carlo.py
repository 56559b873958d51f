"""Monte Carlo: batches of branching episodes, until the cost is known well enough.

Every policy meets the same random numbers in the same episode, so differences are paired.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, Sums, effort, infinite_cost, make_cost
from dos_power_baselines.core.intervals import HEAVY_TAIL, has_heavy_tail, mean_with_error
from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.evaluation.branches import Episodes, EpisodeSums
from dos_power_baselines.evaluation.importance import Importance, offset_law
from dos_power_env.model import ErrorModel

_TOLERANCE = 3e-3  # the relative half-width at which sampling stops
# A gap must also be known to this share of itself, plus a floor.
_GAP_TOLERANCE, _GAP_FLOOR, _GAP_FLOOR_FITTED = 0.01, 2e-5, 2e-4
_BUDGET = 1.2e7  # branch-steps per policy, after which it stops anyway
_ENTRIES = 100  # into each mode of the attack, before the interval is believed


class Sample(NamedTuple):
    cost: Cost
    episodes: Array  # each episode's estimate of J


def monte_carlo(
    schedulers: Sequence[Scheduler], seed: int, episodes: int | None, key: AnswerKey | None = None
) -> list[Sample]:
    """Sample until every cost is known well enough or the budget is spent, or for this many episodes.

    With an answer key, each policy's regret is summed too, and gives the cost where it is the more exact.
    """
    model = schedulers[0].model
    lanes = int(
        np.clip(20_000 / model.duration / effort(model.states) / (key.effort if key else 1), 128, 2_048)
    )
    importances = [Importance(scheduler) for scheduler in schedulers]
    offsets = offset_law(importances)
    keys = [key if key is not None and key.can_score(scheduler.model) else None for scheduler in schedulers]
    batches: list[list[EpisodeSums]] = [[] for _ in schedulers]
    done, work = 0, 0.0
    for number in itertools.count():
        size = lanes if episodes is None else min(lanes, episodes - done)
        batch_seed, baseline = [seed, 3, number], np.zeros(size)
        if key is not None and not key.exact:
            baseline = (
                Episodes(key.scheduler, Importance(key.scheduler), key, size, offsets, batch_seed)
                .run()
                .excess
            )
        for scheduler, importance, own_key, results in zip(
            schedulers, importances, keys, batches, strict=True
        ):
            batch = Episodes(scheduler, importance, own_key, size, offsets, batch_seed)
            sums = batch.run()
            results.append(sums._replace(excess=sums.excess - baseline))
            work += batch.work * effort(model.states) * (own_key.effort if own_key else 1) / len(schedulers)
        done += size
        if episodes in (None, done):
            totals = [EpisodeSums(*np.hstack(results)) for results in batches]
            samples = [_summary(*parts) for parts in zip(totals, importances, keys, strict=True)]
            if episodes or work > _BUDGET or all(_settled(sample.cost) for sample in samples):
                break
    return samples


def _settled(cost: Cost) -> bool:
    if math.isinf(cost.error):
        return True
    if cost.note:
        return False
    if cost.gap is None:
        return cost.error <= _TOLERANCE * cost.value
    floor = _GAP_FLOOR_FITTED if cost.reference == "fitted policy" else _GAP_FLOOR
    return cost.gap.error <= min(_TOLERANCE * (1 + cost.gap.value), floor + _GAP_TOLERANCE * cost.gap.value)


def _summary(sums: EpisodeSums, importance: Importance, key: AnswerKey | None) -> Sample:
    model = importance.model
    if not (np.isfinite(sums.cost).all() and np.isfinite(sums.excess).all()):
        note = "the error overflowed before the sum converged: the cost is infinite or astronomically large"
        return Sample(infinite_cost("monte-carlo", math.inf, note), sums.cost)
    costs = _without_mass_noise(model, sums.cost, sums.mass)
    power, drops = (model.duration * total.sum() / sums.mass.sum() for total in (sums.power, sums.drops))
    value, error = mean_with_error(costs)
    cost = make_cost(model, Sums(value, power, drops), error + 1e-10 * value, "monte-carlo")
    if key is not None:
        excess = _without_mass_noise(model, sums.excess, sums.mass)
        if mean_with_error(excess).error < error:
            cost, costs = key.cost_from_excess(cost, mean_with_error(excess)), key.cost.value + excess
    scatter_is_rounding = mean_with_error(costs).error <= 1e-6 * cost.value
    note = "" if scatter_is_rounding else _doubt(importance, costs)
    return Sample(replace(cost, note=note, episodes=len(costs)), costs)


def _without_mass_noise(model: ErrorModel, values: Array, mass: Array) -> Array:
    """The mass is a control variate: its mean is known, and it carries the noise of the reweighting."""
    if mass.var() <= 1e-20 * model.duration**2:
        return values
    return values - np.mean((mass - mass.mean()) * values) / mass.var() * (mass - model.duration)


def _doubt(importance: Importance, costs: Array) -> str:
    model, chain = importance.model, importance.on_chain
    # Runs of unlucky attacks can give the cost an infinite variance, which a sample need not show.
    no_variance = chain and chain.second_moment_growth >= 1 and not (importance.modes or model.horizon)
    if no_variance or has_heavy_tail(costs):
        return HEAVY_TAIL
    if len(costs) * _rarest_entries(model) < _ENTRIES:
        return "the attack's rarest level was met too seldom, so the true cost may be higher"
    return ""


def _rarest_entries(model: ErrorModel) -> float:
    """How often, discounted, an episode enters the rarest mode of a Markov attack."""
    if (chain := model.attack.chain()) is None:
        return math.inf
    entries = chain.stationary * (1 + model.duration * (1 - np.diag(chain.transition)))
    return float(entries[entries > 0].min())
