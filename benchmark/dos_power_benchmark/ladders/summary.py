"""The ladder's trials, summarised over their seeds."""

import json
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

import numpy as np

from dos_power_baselines import Estimate
from dos_power_benchmark.ladders.tasks import ALL_TASKS
from dos_power_benchmark.ladders.trial import Score, Trial


def groups_of(trials: Iterable[Trial]) -> dict[tuple[str, str], list[Trial]]:
    """The trials that differ only in their seed, by task and label.

    The label is the algorithm's name. Trials with different recipes are never pooled, so the labels of a
    second and later recipe carry a number.
    """
    by_recipe = defaultdict(list)
    for trial in sorted(trials, key=lambda trial: (ALL_TASKS.index(trial.task), trial.algorithm, trial.seed)):
        by_recipe[trial.task, trial.algorithm, json.dumps(trial.recipe, sort_keys=True)].append(trial)
    groups = {}
    recipes_met: Counter[tuple[str, str]] = Counter()
    for (task, algorithm, _), group in by_recipe.items():
        recipes_met[task, algorithm] += 1
        number = recipes_met[task, algorithm]
        groups[task, algorithm if number == 1 else f"{algorithm} (recipe {number})"] = group
    return groups


def median_gap(scores: list[Score]) -> Estimate:
    """The median, and how far it moves if every gap is off by its whole error."""
    gaps = np.array([score.gap for score in scores])
    errors = np.array([score.gap_error if math.isfinite(score.gap) else 0.0 for score in scores])
    median = float(np.median(gaps))
    if not math.isfinite(median):
        return Estimate(median, 0.0)
    return Estimate(median, float(max(np.median(gaps + errors) - median, median - np.median(gaps - errors))))


def steps_to_reach(gap: float, group: list[Trial]) -> int | None:
    """The first scored step from which more than half of the trials stay at or below this gap."""
    needed = []
    for trial in group:
        within = list(takewhile(lambda score: score.gap <= gap, reversed(trial.curve)))
        needed.append(within[-1].steps if within else math.inf)
    median = statistics.median_high(needed)
    return int(median) if math.isfinite(median) else None


def scores_within_budget(trials: list[Trial]) -> list[Score]:
    """Each trial's score within the budget. It is empty if one has none, since no seed may be left out."""
    scores = [trial.within_budget for trial in trials if trial.within_budget]
    return scores if len(scores) == len(trials) else []


def declaration(trials: list[Trial]) -> bool | None:
    """Whether all these trials read observations and rewards alone, or None if that is not known."""
    declared = {trial.observations_only for trial in trials}
    if False in declared:
        return False
    return None if None in declared else True


def summary_row(task: str, label: str, group: list[Trial], greedy: Score | None) -> dict[str, Any]:
    """One row of `LadderReport.summary`."""
    finals = [trial.final for trial in group]
    median = median_gap(finals)
    worst = max(group, key=lambda trial: trial.final.gap)
    early = scores_within_budget(group)
    early_median = median_gap(early) if early else None
    return {
        "task": task,
        "algorithm": label,
        "steps": max(score.steps for score in finals),
        "seeds": [trial.seed for trial in group],
        "median": median.value,
        "median_error": median.error,
        "worst": worst.final.gap,
        "worst_error": worst.final.gap_error,
        "worst_seed": worst.seed,
        "method": ", ".join(sorted({score.method for score in finals})),
        "steps_to_5": steps_to_reach(0.05, group),
        "steps_to_1": steps_to_reach(0.01, group),
        "budget_steps": max(score.steps for score in early) if early else None,
        "budget_median": early_median.value if early_median else None,
        "budget_median_error": early_median.error if early_median else None,
        "observations_only": declaration(group),
        "greedy": greedy.gap if greedy else None,
        "greedy_error": greedy.gap_error if greedy else None,
    }
