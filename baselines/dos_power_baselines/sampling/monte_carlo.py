"""Monte Carlo: batches of branching episodes, until the cost is known well enough.

Every policy meets the same random numbers in the same episode, so differences are paired.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy, effort
from dos_power_baselines.core.cost import Cost, Estimate, findings_of, infinite_cost, noted
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.intervals import has_heavy_tail, mean_with_error
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import attack_law, has_law, occupancy
from dos_power_baselines.core.solution import Solution
from dos_power_baselines.evaluation.probe import Obstacle, first_change, may_count, variation
from dos_power_baselines.sampling.branches import Episodes
from dos_power_baselines.sampling.importance import Importance, offset_law
from dos_power_baselines.sampling.tally import Tally, first_settled, returns_agree
from dos_power_env.model import ErrorModel, Window

_GAP_FLOOR, _GAP_FLOOR_FITTED = 1e-3, 1e-2  # a gap below these is sampled as if it were that large
_SHARED_BUDGETS = 3  # more policies than this share that many budgets
_LARGEST_BATCH = 8  # times the first
_ENTRIES = 100  # into each state of the attack, before the interval is believed
_STEP_READERS_SETTLING = 960


class Sample(NamedTuple):
    cost: Cost
    episodes: Array  # each episode's estimate of J


def monte_carlo(
    rules: Sequence[Rule],
    accuracy: Accuracy,
    seed: int,
    episodes: int | None,
    solution: Solution | None = None,
) -> list[Sample]:
    """Sample until every cost is known well enough or the budget is spent, or for this many episodes.

    With a solution, each policy's regret is summed too, and gives the cost where it is the more exact.
    """

    def is_known(cost: Cost) -> bool:
        if cost.gap is None:
            return cost.error <= accuracy.sampling.tolerance * cost.value
        floor = _GAP_FLOOR if solution and solution.exact else _GAP_FLOOR_FITTED
        of_itself = accuracy.gap_tolerance * (floor + cost.gap.value)
        sampled = cost.gap.error - (solution.shortfall if solution else 0.0)
        return sampled <= min(accuracy.sampling.tolerance * (1 + cost.gap.value), of_itself)

    sampler = _Sampler(rules, accuracy, seed, solution)
    budget = accuracy.sampling.budget * min(len(rules), _SHARED_BUDGETS)
    return sampler.sample(episodes, budget, lambda cost: is_known(cost) and not findings_of(cost))


def sample_rates(rule: Rule, accuracy: Accuracy, seed: int) -> Cost:
    """Sample until the mean power is known well enough, within a budget. The cost may be rough."""
    tolerance, budget = accuracy.rates
    sampler = _Sampler([rule], accuracy._replace(batch_steps=accuracy.batch_steps // 2), seed, None)
    (sample,) = sampler.sample(None, budget, lambda cost: has_good_rates(rule.model, cost, tolerance))
    return sample.cost


def has_good_rates(model: ErrorModel, cost: Cost, tolerance: float) -> bool:
    """A power that is a negligible part of the cost need not be known to a share of itself."""
    negligible = 1e-3 * cost.value / (model.lam * model.duration + 1e-300)
    return cost.mean_power_error <= tolerance * ((cost.mean_power or 0) + negligible)


class _Sampler:
    def __init__(
        self, rules: Sequence[Rule], accuracy: Accuracy, seed: int, solution: Solution | None
    ) -> None:
        self.rules = rules
        self.seed = seed
        self.model = rules[0].model
        solution = solution if solution and solution.cost.value > 0 else None  # a gap divides by it
        self.solutions = [solution if solution and solution.can_score(x) else None for x in rules]
        self.importances = [Importance(rule) for rule in rules]
        self.offsets = offset_law(self.importances)
        self.effort = effort(self.model.states)
        self.work = 0.0
        steps = min(self.model.criterion.memory, 100) * self.effort * (solution.effort if solution else 1)
        self.lanes = int(np.clip(accuracy.batch_steps / steps, 128, 2_048))

    def sample(self, episodes: int | None, budget: float, is_known: Callable[[Cost], bool]) -> list[Sample]:
        most = math.ceil(episodes / max(round(episodes / self.lanes), 1)) if episodes else self.lanes
        baselines: dict[int, Array] = {}
        tallies = [self._first_batch(number, most, baselines) for number in range(len(self.rules))]
        for batch in itertools.count(1):
            done = len(tallies[0].totals.cost)
            if episodes in (None, done):
                samples = list(map(_summary, tallies, self.importances, self.solutions))
                known = all(math.isinf(sample.cost.error) or is_known(sample.cost) for sample in samples)
                if episodes or known or self.work > budget:
                    break
            # Later batches are larger, since the last few branches of each take many steps.
            wanted = episodes - done if episodes else max(int(done * (budget / self.work - 1)), most)
            lanes = min(int(np.clip(done // 2, most, _LARGEST_BATCH * most)), wanted)
            baselines = {}
            for number, tally in enumerate(tallies):
                tally.merge(self._batch(number, batch, lanes, tally.window, baselines))
        return samples

    def _first_batch(self, number: int, lanes: int, baselines: dict[int, Array]) -> Tally:
        """It also finds how long this policy's episodes must be. They can end once they have settled."""
        rule = self.rules[number]
        criterion = self.model.criterion
        tally = None
        run = partial(self._batch, number, 0, lanes, baselines=baselines)
        can_run_out = bool(criterion.start_weight)  # since the discount or the horizon ends every branch
        if next(criterion.steady_windows(), None) is None:
            return run(None)
        if not (can_run_out and (variation(rule) or self.model.attack.replayed_powers() is not None)):
            reads_step = variation(rule) is Obstacle.STEP
            shortest = max(_STEP_READERS_SETTLING, 3 * first_change(rule)) if reads_step else 0
            tally = first_settled(criterion.steady_windows(), run, may_count(rule), shortest)
        return run(None) if tally is None or (can_run_out and tally.unsettled()) else tally

    def _batch(
        self, number: int, batch: int, lanes: int, window: Window | None, baselines: dict[int, Array]
    ) -> Tally:
        """One policy's episodes. A fitted solution's own excess on the same draws is kept in `baselines`."""
        solution = self.solutions[number]
        common = (lanes, self.offsets, [self.seed, 3, batch], window)
        episodes = Episodes(self.rules[number], self.importances[number], solution, *common)
        tally = episodes.run()
        self.work += episodes.work * self.effort * (solution.effort if solution else 1)
        if solution is not None and not solution.exact:
            if (steps := window.steps if window else 0) not in baselines:
                own = Episodes(solution.rule, Importance(solution.rule), solution, *common)
                baselines[steps] = own.run().totals.excess
            tally.totals.excess[:] -= baselines[steps]
        return tally


def _summary(tally: Tally, importance: Importance, solution: Solution | None) -> Sample:
    totals = tally.totals
    if not (np.isfinite(totals.cost).all() and np.isfinite(totals.excess).all()):
        return Sample(infinite_cost(tally.model, "monte-carlo", Kind.OVERFLOWED(), math.inf), totals.cost)
    cost, samples = tally.cost("monte-carlo")
    if solution is not None:
        excess, excesses = tally.mean(totals.excess)
        by_regret = solution.cost_from_excess(cost, excess)
        if not returns_agree(Estimate(cost.value - by_regret.value, cost.error), by_regret):
            doubts = _doubts(importance, samples) or [Kind.RETURNS_DISAGREE(value=by_regret.value)]
            return Sample(noted(cost, *tally.unsettled(), *doubts), samples)
        if excess.error < cost.error:
            cost = by_regret
            samples = solution.cost.value + excesses
    scatter_is_rounding = mean_with_error(samples).error <= 1e-6 * cost.value
    doubts = [] if scatter_is_rounding else _doubts(importance, samples)
    return Sample(noted(cost, *tally.unsettled(), *doubts), samples)


def _doubts(importance: Importance, costs: Array) -> list[Finding]:
    chain = importance.on_chain
    if (chain and chain.infinite_variance and not importance.modes) or has_heavy_tail(costs):
        return [Kind.HEAVY_TAIL()]
    return [Kind.RARE_LEVEL()] if len(costs) * _rarest_entries(importance.model) < _ENTRIES else []


def _rarest_entries(model: ErrorModel) -> float:
    """How often, discounted, an episode enters the rarest state of a Markov attack."""
    if not has_law(model):
        return math.inf
    law = attack_law(model)
    shares = occupancy(law, model.criterion) / model.duration
    entries = shares * (1 + model.criterion.memory * (1 - np.diag(law.transition)))
    return float(entries[entries > 1e-14].min())
