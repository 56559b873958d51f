"""One score for an algorithm across a tier: the interquartile mean, with a stratified bootstrap interval.

Both follow R. Agarwal and others, "Deep Reinforcement Learning at the Edge of the Statistical Precipice",
arXiv:2108.13264. A trial scores J* / J, which is 1 for the optimum and 0 for an infinite cost.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dos_power_benchmark._lib import Array
from dos_power_benchmark.ladders.summary import declaration, groups_of, scores_within_budget
from dos_power_benchmark.ladders.tasks import TIERS
from dos_power_benchmark.ladders.trial import Score, Trial

_RESAMPLES = 10_000
# A score has an interval only if every task has at least this many seeds.
FEWEST_SEEDS = 3


def trials_by_algorithm(trials: Iterable[Trial], tier: str) -> dict[str, list[Trial]]:
    """Each algorithm's trials on the tier's tasks, in the order of task and seed."""
    found: dict[str, list[Trial]] = {}
    for (task, _), group in groups_of(trials).items():
        if task in TIERS[tier]:
            found.setdefault(group[0].algorithm, []).extend(group)
    return dict(sorted(found.items()))


def why_no_score(trials: list[Trial], tier: str) -> str | None:
    """Why one algorithm's trials give no score across the tier, or None if they give one.

    A score is fair only if every task counts equally, and no seed is left out.
    """
    seeds = Counter(trial.task for trial in trials)
    if missing := [task for task in TIERS[tier] if task not in seeds]:
        return f"it lacks {', '.join(missing)}"
    if len(groups_of(trials)) > len(seeds):
        return "it has more than one recipe on a task"
    if len(set(seeds.values())) > 1:
        return "it has more seeds on some tasks than on others"
    return None


def score_matrix(results: list[Score], tier: str, shift: float = 0.0) -> Array:
    """The scores 1 / (1 + gap) as [seeds, tasks], with each gap moved by `shift` times its error."""
    gaps = np.array([x.gap + (shift * x.gap_error if shift and math.isfinite(x.gap) else 0) for x in results])
    return 1 / np.maximum(1 + gaps, 1e-300).reshape(len(TIERS[tier]), -1).T


def tier_row(tier: str, algorithm: str, trials: list[Trial]) -> dict[str, Any]:
    """One row of `LadderReport.tier_summary`."""
    early = scores_within_budget(trials)
    return {
        "tier": tier,
        "algorithm": algorithm,
        "seeds": len(trials) // len(TIERS[tier]),
        "observations_only": declaration(trials),
        **_figures([trial.final for trial in trials], tier),
        "budget": _figures(early, tier) if early else None,
    }


def _figures(results: list[Score], tier: str) -> dict[str, Any]:
    """The IQM ignores the worst quarter of the trials, so the mean and the worst task stand beside it."""
    scores = score_matrix(results, tier)
    moved = [score_matrix(results, tier, shift) for shift in (-1, 1)]
    worst = int(scores.mean(axis=0).argmin())

    def with_error(statistic: Callable[[Array], Any]) -> tuple[float, float]:
        value = float(statistic(scores))
        return value, max(abs(float(statistic(other)) - value) for other in moved)

    iqm, error = with_error(_interquartile_mean)
    mean, mean_error = with_error(np.mean)
    worst_score, worst_error = with_error(lambda matrix: matrix[:, worst].mean())
    return {
        "iqm": iqm,
        "interval": _bootstrap_interval(scores) if len(scores) >= FEWEST_SEEDS else None,
        "error": error,
        "mean": mean,
        "mean_error": mean_error,
        "worst_task": TIERS[tier][worst],
        "worst_score": worst_score,
        "worst_error": worst_error,
    }


def _interquartile_mean(scores: Array) -> Any:
    """The mean of the middle half of the scores, over the last two axes: the seeds and the tasks."""
    ordered = np.sort(scores.reshape(*scores.shape[:-2], -1))
    count = ordered.shape[-1]
    return ordered[..., count // 4 : count - count // 4].mean(axis=-1)


def _bootstrap_interval(scores: Array) -> tuple[float, float]:
    """The middle 95% of the score, when each task's seeds are drawn again with replacement."""
    seeds, tasks = scores.shape
    drawn = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, seeds, tasks))
    low, high = np.percentile(_interquartile_mean(scores[drawn, np.arange(tasks)]), [2.5, 97.5])
    return float(low), float(high)
