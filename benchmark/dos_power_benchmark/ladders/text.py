"""The ladder's report as text: a table of the tasks, and one of the tiers."""

import math
from collections import defaultdict
from itertools import chain
from typing import Any

from dos_power_agents.runs.curve import STEP_BUDGET
from dos_power_baselines.api import percent
from dos_power_benchmark.ladders import tiers
from dos_power_benchmark.ladders.summary import groups_of
from dos_power_benchmark.ladders.tasks import TIERS
from dos_power_benchmark.reports.layout import prose, table

_TASK_HEADER = (
    "task",
    "algorithm",
    "reads",
    "seeds",
    f"within {STEP_BUDGET:,}",
    "steps",
    "median gap",
    "worst gap",
    "to 5%",
    "to 1%",
    "greedy's gap",
    "method",
)
_READS = {True: "obs", False: "more", None: "?"}
_TASK_LEGEND = (
    f"A gap is J / J* − 1. The first is the median within {STEP_BUDGET:,} steps, and the others are of the "
    "final agents. ± is the error of scoring, not the spread over seeds. The columns to 5% and to 1% say "
    "after how many steps most seeds reached that gap, and stayed there. An algorithm reads observations and "
    "rewards alone (obs), or more, or has not said (?)."
)
_TIER_HEADER = (
    "tier",
    "algorithm",
    "seeds",
    "steps",
    "IQM score",
    "95% interval",
    "as a gap",
    "mean score",
    "worst task",
)
_TIER_LEGEND = (
    "A trial scores 1 / (1 + gap), and the IQM is the mean of the middle half of a tier's scores. Its "
    f"interval is a stratified bootstrap over the seeds. It needs {tiers.FEWEST_SEEDS} seeds, and is too "
    "narrow with fewer than about 10. The worst task is the one with the lowest mean score."
)


def report_text(report: Any) -> str:
    if not report.trials:
        return prose(["Nothing was scored.", *report.notes])
    footnotes = _footnotes(report)
    cells = [_task_cells(row, (row["task"], row["algorithm"]) in footnotes) for row in report.summary()]
    remarks = [
        _TASK_LEGEND,
        *_references(report),
        *_broken_rules(report),
        *report.notes,
        *chain(*footnotes.values()),
    ]
    parts = [table(_TASK_HEADER, cells, text=("algorithm", "method")), prose(remarks)]
    if rows := report.tier_summary():
        cells = [line for row in rows for line in _tier_lines(row, footnotes)]
        parts += [table(_TIER_HEADER, cells, text=("algorithm", "worst task")), prose([_TIER_LEGEND])]
    if reasons := _missing_scores(report):
        parts[-1] += f"\n{prose(reasons)}"
    return "\n\n".join(parts)


def _footnotes(report: Any) -> dict[tuple[str, str], list[str]]:
    """The notes on the scores that count, by task and label. Each note names the seeds that have it."""
    footnotes = defaultdict(list)
    for (task, label), group in groups_of(report.trials).items():
        seeds_by_note = defaultdict(list)
        for trial in group:
            early = trial.within_budget
            if trial.final.note:
                seeds_by_note[trial.final.note].append(str(trial.seed))
            if early and early.note not in ("", trial.final.note):
                seeds_by_note[f"within {STEP_BUDGET:,} steps, {early.note}"].append(str(trial.seed))
        for note, seeds in seeds_by_note.items():
            footnotes[task, label].append(f"* {label} on {task}, seed {', '.join(seeds)}: {note}.")
    return footnotes


def _references(report: Any) -> list[str]:
    """Remarks on the tasks whose gaps are from the index policy, and the notes on greedy's scores."""
    widths: dict[str, float] = defaultdict(float)
    for trial in report.trials:
        widths[trial.task] = max(widths[trial.task], trial.final.bracket_width)
    return [
        f"On {task} gaps are from the index policy, which is within {width:.2%} of J*."
        for task, width in widths.items()
        if width
    ] + [f"Greedy on {task}: {score.note}." for task, score in report.greedy.items() if score.note]


def _broken_rules(report: Any) -> list[str]:
    """A remark for each way in which an algorithm's rows cannot be compared with the others."""
    remarks = []
    for name in sorted({trial.algorithm for trial in report.trials}):
        trials = [trial for trial in report.trials if trial.algorithm == name]
        if late := dict.fromkeys(trial.task for trial in trials if not trial.within_budget):
            remarks.append(f"{name} lacks a score within {STEP_BUDGET:,} steps on {', '.join(late)}.")
        if any(trial.observations_only is None for trial in trials):
            remarks.append(f"{name} has not said what it reads: give ladder observations_only=True or False.")
        releases = sorted({trial.release or "an unrecorded release" for trial in trials})
        if len(releases) > 1:
            remarks.append(f"The trials of {name} come from more than one release: {', '.join(releases)}.")
    return remarks


def _missing_scores(report: Any) -> list[str]:
    return [
        f"{algorithm} has no score across the {tier} tier: {reason}."
        for tier in TIERS
        for algorithm, trials in tiers.trials_by_algorithm(report.trials, tier).items()
        if (reason := tiers.why_no_score(trials, tier))
    ]


def _task_cells(row: dict[str, Any], has_note: bool) -> list[str]:
    return [
        row["task"],
        f"{row['algorithm']} *" if has_note else row["algorithm"],
        _READS[row["observations_only"]],
        str(len(row["seeds"])),
        "" if row["budget_median"] is None else percent(row["budget_median"], row["budget_median_error"]),
        f"{row['steps']:,}",
        percent(row["median"], row["median_error"]),
        percent(row["worst"], row["worst_error"]),
        *("not reached" if row[key] is None else f"{row[key]:,}" for key in ("steps_to_5", "steps_to_1")),
        "" if row["greedy"] is None else percent(row["greedy"], row["greedy_error"]),
        row["method"],
    ]


def _tier_lines(row: dict[str, Any], footnotes: dict[tuple[str, str], list[str]]) -> list[list[str]]:
    """A line for the scores within the budget, if there are any, and one for the final scores."""
    has_note = any((task, row["algorithm"]) in footnotes for task in TIERS[row["tier"]])
    stages = {f"≤ {STEP_BUDGET:,}": row["budget"], "final": row}
    return [
        [
            row["tier"],
            f"{row['algorithm']} *" if has_note else row["algorithm"],
            str(row["seeds"]),
            stage,
            _score_text(figures["iqm"], figures["error"]),
            "" if figures["interval"] is None else "{:.4f} to {:.4f}".format(*figures["interval"]),
            percent(1 / figures["iqm"] - 1) if figures["iqm"] else "infinite",
            _score_text(figures["mean"], figures["mean_error"]),
            f"{_score_text(figures['worst_score'], figures['worst_error'])} on {figures['worst_task']}",
        ]
        for stage, figures in stages.items()
        if figures
    ]


def _score_text(score: float, error: float) -> str:
    rounded_up = math.ceil(min(error, 1) * 1e4) / 1e4
    return f"{score:.4f} ± {rounded_up:.4f}"
