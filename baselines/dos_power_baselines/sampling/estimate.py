"""The estimate from steps: every sampled cost comes from here.

A `Source` turns one rule's episodes into tallies. This module chooses how long the episodes are and how many,
and then takes the cost from the regrets if the returns of the same episodes bear them out. From any start s₀,
the return Σ γᵏ g and V(s₀) + Σ γᵏ regret have the same mean, so each checks the other.

A skewed sample must be three times as precise as another, and a cost that is still very rough may spend a
source's `patience` in budgets. Returns that fall short of the regrets have missed rare streaks, so the
regrets are kept. If a wrapper may explain the difference, or the returns are the higher, those are kept.

A *tally* holds the sums of a batch of episodes. A *window* says how many steps an episode runs, and a
*steady* window first waits for the start to be forgotten. A rule's *frame* is the length of its cycle in the
step. The *excess* is the regret against a reference, plus that reference's own Bellman residual.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import (
    OPTIMUM,
    Cost,
    Estimate,
    findings_of,
    infinite_cost,
    noted,
    with_parts,
    with_value,
)
from dos_power_baselines.core.findings import MISSED_TAIL, Finding, Kind
from dos_power_baselines.core.intervals import has_heavy_tail, mean_with_error
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import has_law
from dos_power_baselines.core.stability import growth_per_loss
from dos_power_baselines.sampling.tally import MATERIAL, Tally
from dos_power_env.model import Window
from dos_power_env.network import AnyModel

_GAP_FLOOR = 1e-3  # A smaller gap is sampled as if it were this large.
_PAIRED_GAP_FLOOR = 1e-2  # This takes its place where the reference's own policy is sampled too.
_SHARED_BUDGETS = 3  # More rules than this share this many budgets.
_LARGEST_BATCH = 8  # A batch holds at most this many times the episodes of the first.
_ROUGH = 12  # A cost is very rough if its error is this many times the tolerance.
_HOPELESS = 1e6  # A cost of this many times the reference's gets no longer episodes, once a budget is spent.
_FRAMES = 3  # A steady window waits for this many of a rule's frames, and then spans twice as many.
_CLEARLY_BETTER = 0.8  # The returns replace the regrets if their error is below this share of the regrets'.


class Source(ABC):
    """The episodes of one rule. Their excess over the `reference` is summed too, if there is one."""

    model: AnyModel
    reference: Reference | None
    by_returns = "returns"  # the method's name, for a cost from the returns
    by_regret = "regret"
    takes_better_returns = False  # whether returns with a clearly smaller error replace the regrets
    # Why the episodes might not follow the model. It is empty if they surely do.
    may_differ = ""
    patience = 1  # While a cost is still very rough, its sampling may spend this many budgets.
    own_starts = True  # whether the episodes start from the scenario's own law

    @abstractmethod
    def windows(self) -> Sequence[Window | None]:
        """The lengths of episode to try, shortest first. None lets the episodes end by themselves."""

    @abstractmethod
    def frame(self) -> int:
        """The steps after which the rule's use of the clock repeats."""

    @abstractmethod
    def lanes(self, window: Window | None, episodes: int | None) -> int:
        """The size of a first batch, if this many `episodes` are wanted in all."""

    @abstractmethod
    def batch(self, number: int, lanes: int, window: Window | None) -> Tally:
        """The same number, lanes and seed give every rule the same random numbers."""

    def doubts(self, tally: Tally) -> list[Finding]:
        """Reasons why the episodes may miss a part of the cost, beside the look of the sample."""
        return []


class Simulated(Source):
    """Episodes that are run on the model itself. Sources that share `own_tallies` are paired only once."""

    def __init__(
        self, rule: Rule, reference: Reference | None, accuracy: Accuracy, seed: list[int], own_tallies: dict
    ) -> None:
        self.rule = rule
        self.model = rule.model
        self.reference = reference if reference and reference.can_score(rule) else None
        self.accuracy = accuracy
        self.seed = seed
        self._own_tallies = own_tallies

    @abstractmethod
    def usual_lanes(self, window: Window | None) -> int: ...

    @abstractmethod
    def run(self, rule: Rule, lanes: int, seed: list[int], window: Window | None) -> Tally: ...

    def frame(self) -> int:
        return self.rule.frame

    def lanes(self, window: Window | None, episodes: int | None) -> int:
        usual = self.usual_lanes(window)
        return math.ceil(episodes / max(round(episodes / usual), 1)) if episodes else usual

    def batch(self, number: int, lanes: int, window: Window | None) -> Tally:
        seed = [*self.seed, number]
        tally = self.run(self.rule, lanes, seed, window)
        if self.reference and self.reference.paired:
            key = number, lanes, window and (window.steps, window.settling)
            if key not in self._own_tallies:
                self._own_tallies[key] = self.run(self.reference.rule, lanes, seed, window)
            tally.pair(self._own_tallies[key])
        return tally


class Sample(NamedTuple):
    cost: Cost
    episodes: Array  # each episode's estimate of J
    excess: Estimate = Estimate(0.0, 0.0)  # the mean excess over the reference
    inherited_error: float = 0.0  # the reference's own error, if the cost is built on its cost


def estimate(
    sources: Sequence[Source],
    accuracy: Accuracy,
    episodes: int | None = None,
    is_known: Callable[[Sample], bool] | None = None,
) -> list[Sample]:
    """Sample this many `episodes`, or else until every cost is known well enough or the budget is spent."""
    budget = usual_budget = accuracy.sampling.budget * min(len(sources), _SHARED_BUDGETS)
    tallies = [_long_enough(source, episodes, accuracy.sampling.budget) for source in sources]
    first = min(tally.episodes for tally in tallies)
    for place, (source, tally) in enumerate(zip(sources, tallies, strict=True)):
        if tally.episodes != first:  # Only batches of equal size meet the same random numbers.
            tallies[place] = source.batch(0, first, tally.window)
    work = sum(tally.work for tally in tallies)
    for number in itertools.count(1):
        done = tallies[0].episodes
        if episodes is None or done >= episodes:
            samples = list(map(_summary, sources, tallies))
            checks = [is_known or partial(_is_precise, source, accuracy) for source in sources]
            known = all(
                math.isinf(x.cost.error) or check(x) for check, x in zip(checks, samples, strict=True)
            )
            is_rough = any(
                x.cost.error > _ROUGH * accuracy.sampling.tolerance * x.cost.value for x in samples
            )
            budget = usual_budget * (sources[0].patience if is_rough else 1)
            if episodes or known or work > budget:
                break
        # Later batches are larger, since a step takes some time however few lanes it has.
        wanted = episodes - done if episodes else max(int(done * (budget / work - 1)), first)
        lanes = min(int(np.clip(done // 2, first, _LARGEST_BATCH * first)), wanted)
        for source, tally in zip(sources, tallies, strict=True):
            batch = source.batch(number, lanes, tally.window)
            work += batch.work
            tally.merge(batch)
    return [
        x._replace(cost=with_parts(x.cost, tally.parts()))
        if tally.by_loop.size and x.cost.value < math.inf
        else x
        for x, tally in zip(samples, tallies, strict=True)
    ]


def _long_enough(source: Source, episodes: int | None, budget: float) -> Tally:
    """A first batch, from ever longer episodes until their cost has settled."""
    *shorter, longest = source.windows()
    needed = 0.0
    for window in shorter:
        # Skip a steady window that waits less than the last try called for, or less than a few frames.
        if window and 0 < window.settling < max(needed, _FRAMES * source.frame()):
            continue
        tally = source.batch(0, source.lanes(window, episodes), window)
        is_hopeless = source.reference and tally.totals.cost.mean() > _HOPELESS * source.reference.cost.value
        if not tally.unsettled() or (is_hopeless and tally.work > budget):
            return tally
        needed = tally.settling_needed()
    return source.batch(0, source.lanes(longest, episodes), longest)


def _is_precise(source: Source, accuracy: Accuracy, sample: Sample) -> bool:
    """Whether the cost is known to the tolerance, and its gap too if the cost is built on the reference."""
    cost = sample.cost
    allowed = accuracy.sampling.tolerance * cost.value
    if source.reference and cost.gap and sample.inherited_error:
        floor = _PAIRED_GAP_FLOOR if source.reference.paired else _GAP_FLOOR
        allowed = min(
            allowed, accuracy.gap_tolerance * (floor + cost.gap.value) * source.reference.cost.value
        )
    return is_within(sample, allowed)


def is_within(sample: Sample, allowed_error: float) -> bool:
    """Whether the error is this small, with no findings. A skewed sample must do three times better."""
    margin = 3 if has_heavy_tail(sample.episodes) else 1
    return margin * mean_with_error(sample.episodes).error <= allowed_error and not findings_of(sample.cost)


def _summary(source: Source, tally: Tally) -> Sample:
    """The cost that a tally shows, with a finding for each reason to doubt it."""
    totals = tally.totals
    if not np.isfinite([totals.cost, totals.excess]).all():
        return Sample(infinite_cost(tally.model, "monte-carlo", Kind.OVERFLOWED(), math.inf), totals.cost)
    sample = Sample(*tally.cost(source.by_returns))
    doubts = source.doubts(tally) + tally.unsettled()
    if tally.window and 0 < tally.window.settling < _FRAMES * source.frame():
        doubts.append(Kind.UNSETTLED())
    if source.reference is not None:
        misses_a_tail = any(doubt.kind in MISSED_TAIL for doubt in doubts)
        sample = _against_reference(source, source.reference, tally, sample, misses_a_tail)
    error = mean_with_error(sample.episodes).error
    if error <= 1e-6 * sample.cost.value:
        # Sums with no randomness have no tail. But they say nothing of a level that no episode met.
        doubts = [doubt for doubt in doubts if doubt.kind is Kind.RARE_LEVEL or doubt.kind not in MISSED_TAIL]
    elif not doubts and error > MATERIAL * sample.cost.value and _may_miss_a_tail(source, sample):
        doubts.append(Kind.HEAVY_TAIL())
    if not source.own_starts:
        doubts.append(Kind.OTHER_STARTS())
    # The dict drops findings whose text is repeated.
    return sample._replace(cost=noted(sample.cost, *{str(doubt): doubt for doubt in doubts}.values()))


def _may_miss_a_tail(source: Source, sample: Sample) -> bool:
    """Where every error fades by itself, and rare levels are drawn on purpose, a skew hides nothing."""
    is_tame = all(growth_per_loss(loop) < 1 and has_law(loop) for loop in set(source.model.loop_models))
    return not is_tame and has_heavy_tail(sample.episodes)


def _against_reference(
    source: Source, reference: Reference, tally: Tally, by_returns: Sample, misses_a_tail: bool
) -> Sample:
    """The cost by regret or by returns, whichever is the better.

    Where the two disagree, returns that fall short have missed rare episodes, unless the episodes may not
    follow the model. The regrets miss less of those, since the reference has priced them.
    """
    totals = tally.totals
    own = reference.cost
    excess, excesses = tally.mean(totals.excess)
    cost = by_returns.cost
    if source.own_starts or reference.any_start:
        start_values = totals.start_value if totals.start_value.any() else np.full(tally.episodes, own.value)
        by_regret = _by_regret(
            reference, cost, excess, None if source.own_starts else (start_values, excesses)
        )
        residual = mean_with_error(by_returns.episodes - start_values - excesses)
        # The test allows 1% beyond the errors, since a heavy tail makes the returns fall a little short.
        agree = abs(residual.value) <= 3 * residual.error + by_regret.error + 0.01 * by_regret.value
        fell_short = residual.value < 0 and (misses_a_tail or not source.may_differ)
        returns_may_win = agree and source.takes_better_returns
        if not (agree or tally.is_final or fell_short):
            cause = source.may_differ or "The solved values may be wrong for this policy's errors"
            cost = noted(cost, Kind.RETURNS_DISAGREE(value=by_regret.value, cause=cause))
        elif not returns_may_win or cost.error >= _CLEARLY_BETTER * excess.error:
            if not (agree or tally.is_final or misses_a_tail):
                by_regret = noted(by_regret, Kind.RETURNS_FALL_SHORT(value=cost.value))
            return Sample(
                replace(by_regret, method=source.by_regret), own.value + excesses, excess, own.error
            )
    if reference.paired and totals.reference_cost.any() and (source.own_starts or reference.name == OPTIMUM):
        reference_mean = totals.reference_cost.mean()
        ratio = float(totals.cost.mean() / reference_mean)
        error = mean_with_error(totals.cost - ratio * totals.reference_cost).error / reference_mean
        cost = reference.with_gap(cost, Estimate(ratio - 1, float(error)))
    elif source.own_starts:
        cost = reference.with_gap(cost)
    return by_returns._replace(cost=cost, excess=excess)


def _by_regret(
    reference: Reference, by_returns: Cost, excess: Estimate, other_starts: tuple[Array, Array] | None
) -> Cost:
    """The cost as the reference's cost plus the mean excess. The rates stay those of `by_returns`.

    `other_starts` holds each episode's V*(s₀) and excess, if a wrapper chose the starts.
    """
    own = reference.cost
    error = excess.error + reference.error_from_prices(excess.value)
    if other_starts is None:
        gap = Estimate(excess.value / own.value, error / own.value + reference.shortfall)
        if own.episodes:  # Two independent samples err together less than the sum of their errors.
            error -= own.error + excess.error - math.hypot(own.error, excess.error)
        return reference.with_gap(
            with_value(by_returns, max(own.value + excess.value, 0), own.error + error), gap
        )
    # The mean of V*(s₀) takes the place of J*.
    start_values, excesses = other_starts
    reference_mean = float(start_values.mean())
    total = mean_with_error(start_values + excesses)
    inherited = (own.error + error) * max(reference_mean / own.value, 1)
    cost = with_value(by_returns, total.value, total.error + inherited)
    if reference_mean <= 0:
        return cost
    spread = mean_with_error(excesses * reference_mean - excess.value * start_values).error
    gap = Estimate(
        total.value / reference_mean - 1, (spread + inherited * reference_mean) / reference_mean**2
    )
    return replace(reference.with_gap(cost, gap), bracket=None)
