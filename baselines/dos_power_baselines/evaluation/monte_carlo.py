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
from dos_power_baselines.evaluation.window import UNSETTLED, Window, still_drifts, windows
from dos_power_env.model import ErrorModel

_TOLERANCE = 3e-3  # the relative half-width at which sampling stops
# A gap must also be known to this share of itself, plus a floor.
_GAP_TOLERANCE, _GAP_FLOOR, _GAP_FLOOR_FITTED = 0.02, 2e-5, 2e-4
_BUDGET = 1.2e7  # branch-steps per policy, after which it stops anyway
_SHARED_BUDGETS = 3  # more policies than this share that many budgets
_BATCH_STEPS = 20_000  # episodes in a batch, times the steps that count
# For the mean power alone: the first sample's episodes and steps, and the most steps in any sample.
_RATE_EPISODES, _RATE_STEPS, _MOST_RATE_STEPS = 1_000, 100_000, 1_500_000
_ENTRIES = 100  # into each mode of the attack, before the interval is believed


class Sample(NamedTuple):
    cost: Cost
    episodes: Array  # each episode's estimate of J
    power_error: float = 0.0  # the 95% half-width of the mean power


def monte_carlo(
    schedulers: Sequence[Scheduler], seed: int, episodes: int | None, key: AnswerKey | None = None
) -> list[Sample]:
    """Sample until every cost is known well enough or the budget is spent, or for this many episodes.

    With an answer key, each policy's regret is summed too, and gives the cost where it is the more exact.
    """
    model = schedulers[0].model
    sampler = _Sampler(schedulers, seed, key)
    if not model.average:
        return sampler.sample(episodes, None)
    for window in windows():
        trial = sampler.batch(0, min(sampler.lanes, episodes or sampler.lanes), window)
        if not any(still_drifts(model, sums.cost, sums.drift, sums.attack_drift) for sums in trial):
            break
    return sampler.sample(episodes, window)


def sample_rates(scheduler: Scheduler, seed: int, tolerance: float = 0.05) -> Sample:
    """Sample until the mean power is known to this share of itself, within limits. The cost may be rough."""
    model = scheduler.model
    episodes = int(np.clip(_RATE_STEPS / model.memory, 100, _RATE_EPISODES)) // (4 if model.average else 1)
    most = int(_MOST_RATE_STEPS / model.memory / effort(model.states))
    while True:
        (sample,) = monte_carlo([scheduler], seed, episodes)
        allowed = tolerance * (sample.cost.mean_power or 0.0)
        if sample.power_error <= allowed or episodes >= most:
            return sample
        episodes = min(math.ceil(1.3 * episodes * (sample.power_error / allowed) ** 2), most)


class _Sampler:
    def __init__(self, schedulers: Sequence[Scheduler], seed: int, key: AnswerKey | None) -> None:
        self.schedulers, self.seed, self.key, self.model = schedulers, seed, key, schedulers[0].model
        self.keys = [key if key and key.can_score(scheduler.model) else None for scheduler in schedulers]
        self.importances = [Importance(scheduler) for scheduler in schedulers]
        self.offsets = offset_law(self.importances)
        self.effort = effort(self.model.states)
        self.lanes = int(
            np.clip(_BATCH_STEPS / self.model.memory / self.effort / (key.effort if key else 1), 128, 2_048)
        )
        self.work = 0.0

    def batch(self, number: int, lanes: int, window: Window | None) -> list[EpisodeSums]:
        """One batch of episodes for every policy, on common random numbers."""
        key, common = self.key, (lanes, self.offsets, [self.seed, 3, number], window)
        baseline = np.zeros(lanes)
        if key is not None and not key.exact:
            baseline = Episodes(key.scheduler, Importance(key.scheduler), key, *common).run().excess
        results = []
        for scheduler, importance, own_key in zip(self.schedulers, self.importances, self.keys, strict=True):
            episodes = Episodes(scheduler, importance, own_key, *common)
            sums = episodes.run()
            results.append(sums._replace(excess=sums.excess - baseline))
            self.work += episodes.work * self.effort * (own_key.effort if own_key else 1)
        return results

    def sample(self, episodes: int | None, window: Window | None) -> list[Sample]:
        batches, done, budget = [], 0, _BUDGET * min(len(self.schedulers), _SHARED_BUDGETS)
        for number in itertools.count():
            lanes = self.lanes if episodes is None else min(self.lanes, episodes - done)
            batches.append(self.batch(number, lanes, window))
            done += lanes
            if episodes in (None, done):
                totals = [EpisodeSums(*np.hstack(results)) for results in zip(*batches, strict=True)]
                samples = [
                    _summary(*parts) for parts in zip(totals, self.importances, self.keys, strict=True)
                ]
                if episodes or self.work > budget or all(_settled(sample.cost) for sample in samples):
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
    if still_drifts(model, sums.cost, sums.drift, sums.attack_drift):
        note = UNSETTLED
    power_error = mean_with_error(sums.power - power / model.duration * sums.mass).error / model.duration
    return Sample(replace(cost, note=note, episodes=len(costs)), costs, power_error)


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
    entries = chain.stationary * (1 + model.memory * (1 - np.diag(chain.transition)))
    return float(entries[entries > 0].min())
