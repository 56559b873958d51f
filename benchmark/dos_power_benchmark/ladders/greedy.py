"""Greedy's gap on each task, which a report shows beside the agents'."""

import warnings
from dataclasses import replace
from functools import cache

from dos_power_agents.runs.scorer import Scorer, reported_gap
from dos_power_baselines.api import Accuracy
from dos_power_benchmark._lib import ModelWarning
from dos_power_benchmark.ladders.report import LadderReport
from dos_power_benchmark.ladders.trial import Score, score_of
from dos_power_env.network import load_problem


def with_greedy(report: LadderReport, accuracy: Accuracy) -> LadderReport:
    """The report, with greedy scored on those of its tasks where it has not been."""
    tasks = dict.fromkeys(trial.task for trial in report.trials)
    return replace(report, greedy={x: report.greedy.get(x) or _greedy_score(x, accuracy) for x in tasks})


@cache
def _greedy_score(task: str, accuracy: Accuracy) -> Score:
    scorer = Scorer(load_problem(task), accuracy)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the score keeps the note
        cost = scorer.cost(scorer.greedy())
    gap = reported_gap(cost)
    assert gap is not None, "every task has a known optimum"
    return score_of(0, cost, gap)
