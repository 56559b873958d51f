"""Monte Carlo for a single loop: branching episodes, as a source for the estimate from steps."""

from collections.abc import Callable, Sequence

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy, effort
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import LoopRule, Rule
from dos_power_baselines.sampling.branches import Episodes
from dos_power_baselines.sampling.estimate import Simulated, estimate
from dos_power_baselines.sampling.importance import Importance, offset_law
from dos_power_baselines.sampling.rare_levels import entries_per_episode
from dos_power_baselines.sampling.tally import Tally
from dos_power_env.model import ErrorModel, Window
from dos_power_env.network import AnyModel

_ENTRIES = 100  # The episodes must enter each state of the attack this often before an interval is believed.


class Branching(Simulated):
    model: ErrorModel
    by_returns = by_regret = "monte-carlo"
    takes_better_returns = True
    importance: Importance
    offsets: Array | None  # the law from which the start in a replayed record is drawn
    batch_effort: float  # It is the same for all the rules that are compared, so that their batches match.

    def windows(self) -> Sequence[Window | None]:
        """The lengths of episode to try. None lets the roulette or the horizon end every branch.

        Steady windows come first, unless the rule or the attack may vary with the step. An average cost
        always uses steady windows alone.
        """
        steady = list(self.model.criterion.steady_windows())
        if not self.model.criterion.start_weight:
            return steady
        is_replayed = self.model.attack.replayed_powers() is not None
        may_vary = not steady or is_replayed or self.rule.is_random or self.rule.frame
        return [None] if may_vary else [*steady, None]

    def usual_lanes(self, window: Window | None) -> int:
        steps = min(self.model.criterion.memory, 100) * self.batch_effort
        return int(np.clip(self.accuracy.batch_steps / steps, 128, 2_048))

    def run(self, rule: Rule, lanes: int, seed: list[int], window: Window | None) -> Tally:
        importance = self.importance if rule is self.rule else Importance(rule)
        tally = Episodes(rule, importance, self.reference, lanes, self.offsets, seed, window).run()
        tally.work *= _effort(self.model, self.reference)
        return tally

    def doubts(self, tally: Tally) -> list[Finding]:
        chain = self.importance.on_chain
        if self.importance.modes:
            # The attack's states are drawn by the cost of errors, which may pass over one that costs power.
            fewest_entries = tally.episodes * entries_per_episode(self.model).min()
            return [Kind.RARE_LEVEL()] if fewest_entries < _ENTRIES else []
        return [Kind.HEAVY_TAIL()] if chain and chain.infinite_variance else []


def _effort(model: ErrorModel, reference: Reference | None) -> float:
    return effort(model.states) * (reference.effort if reference else 1)


def branching(
    rules: Sequence[LoopRule], reference: Reference | None, accuracy: Accuracy, seed: int
) -> list[Branching]:
    """A source for each rule. They meet the same random numbers in the same episode."""
    own_tallies: dict = {}
    sources = [Branching(rule, reference, accuracy, [seed, 3], own_tallies) for rule in rules]
    importances = [Importance(rule) for rule in rules]
    offsets = offset_law(importances)
    for source, importance in zip(sources, importances, strict=True):
        source.importance = importance
        source.offsets = offsets
        source.batch_effort = _effort(source.model, reference)
    return sources


def monte_carlo(rule: LoopRule, reference: Reference, accuracy: Accuracy, seed: int) -> Cost:
    (sample,) = estimate(branching([rule], reference, accuracy, seed), accuracy)
    return sample.cost


def sample_rates(rule: Rule, accuracy: Accuracy, seed: int, sources: Callable = branching) -> Cost:
    """Sample until the mean power is known well enough, within a budget. The cost may be rough."""
    accuracy = accuracy._replace(sampling=accuracy.rates, batch_steps=accuracy.batch_steps // 2)
    (sample,) = estimate(
        sources([rule], None, accuracy, seed),
        accuracy,
        is_known=lambda sample: has_good_rates(rule.model, sample.cost, accuracy.rates.tolerance),
    )
    return sample.cost


def has_good_rates(model: AnyModel, cost: Cost, tolerance: float) -> bool:
    """Whether the mean power is known to this relative tolerance, or is a negligible part of the cost."""
    negligible = 1e-3 * cost.value / (np.sum(model.lam) * model.duration + 1e-300)
    return bool(cost.mean_power_error <= tolerance * ((cost.mean_power or 0) + negligible))
