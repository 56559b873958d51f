"""The result of the ladder."""

from dataclasses import dataclass, field
from typing import Any

from dos_power_benchmark._lib import Array, InputError, checks
from dos_power_benchmark.ladders import tiers
from dos_power_benchmark.ladders.summary import groups_of, scores_within_budget, summary_row
from dos_power_benchmark.ladders.tasks import TIERS
from dos_power_benchmark.ladders.text import report_text
from dos_power_benchmark.ladders.trial import Score, Trial


@dataclass(frozen=True)
class LadderReport:
    """The gaps of some algorithms on the ladder's tasks. Print it for the tables.

    Attributes
    ----------
    trials : list of Trial
        One for each task, algorithm and seed.
    notes : list of str
        What was left out, and why.
    greedy : dict of str to Score
        The greedy rule's score on each task. A file that lacks it gains it when it is next written.
    """

    trials: list[Trial]
    notes: list[str] = field(default_factory=list)
    greedy: dict[str, Score] = field(default_factory=dict)

    def summary(self) -> list[dict[str, Any]]:
        """Summarise each task over the seeds.

        Returns
        -------
        list of dict
            A row for each task and algorithm, with these keys:

            | Key | Holds |
            | --- | --- |
            | `task`, `algorithm`, `seeds` | the trials that the row covers |
            | `steps` | the most environment steps that one of them took |
            | `median`, `worst`, `worst_seed` | their final gaps, as fractions |
            | `median_error`, `worst_error` | the errors of those figures that come from scoring |
            | `method` | how the costs were computed |
            | `steps_to_5`, `steps_to_1` | the steps from which most seeds stay within 5% or 1%, or None |
            | `budget_median`, `budget_median_error` | the median gap within 131,072 steps, or None |
            | `budget_steps` | the most steps behind one of those gaps |
            | `observations_only` | whether it read observations and rewards alone, or None if undeclared |
            | `greedy`, `greedy_error` | the greedy rule's gap on that task, or None |
        """
        groups = groups_of(self.trials).items()
        return [summary_row(task, label, group, self.greedy.get(task)) for (task, label), group in groups]

    def tier_summary(self) -> list[dict[str, Any]]:
        """Give each algorithm one score across a tier.

        Returns
        -------
        list of dict
            A row for each tier and each algorithm of its `scores`, with these keys:

            | Key | Holds |
            | --- | --- |
            | `tier`, `algorithm`, `seeds` | the trials that the row covers; `seeds` counts them per task |
            | `iqm` | the interquartile mean of their scores |
            | `interval` | its 95% stratified bootstrap interval over the seeds; None with fewer than three |
            | `error` | the error of `iqm` that comes from scoring |
            | `mean`, `mean_error` | the mean of their scores |
            | `worst_task`, `worst_score`, `worst_error` | the lowest mean score of a task |
            | `budget` | a dict of those figures within 131,072 steps, or None if a trial has none |
            | `observations_only` | as in `summary` |
        """
        return [
            tiers.tier_row(tier, algorithm, trials)
            for tier in TIERS
            for algorithm, trials in tiers.trials_by_algorithm(self.trials, tier).items()
            if not tiers.why_no_score(trials, tier)
        ]

    def scores(self, tier: str = "basic", *, within_budget: bool = False) -> dict[str, Array]:
        """The scores on a tier, in the form that rliable takes.

        A score is 1 / (1 + gap), so the optimum scores 1 and an infinite cost 0.

        Parameters
        ----------
        tier : {"basic", "hard", "channels"}
        within_budget : bool
            Give the scores within 131,072 steps in place of the final ones, where every trial has one.

        Returns
        -------
        dict of str to ndarray
            An array [seeds, tasks] for each algorithm that has one recipe and equally many seeds on every
            task of the tier. The tasks are in the ladder's order, and the seeds ascend.
        """
        found = tiers.trials_by_algorithm(self.trials, checks.choice("tier", tier, TIERS))
        reasons = {algorithm: tiers.why_no_score(trials, tier) for algorithm, trials in found.items()}
        if all(reasons.values()):
            causes = "".join(f". For {algorithm}, {reason}" for algorithm, reason in reasons.items())
            raise InputError(f"no algorithm in this report has the whole {tier} tier{causes}")
        results = {
            name: scores_within_budget(trials) if within_budget else [trial.final for trial in trials]
            for name, trials in found.items()
            if not reasons[name]
        }
        return {name: tiers.score_matrix(scores, tier) for name, scores in results.items() if scores}

    def __str__(self) -> str:
        return report_text(self)
