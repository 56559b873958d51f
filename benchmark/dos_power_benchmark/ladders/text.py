"""The ladder's report as text: a table of the tasks, and one of the tiers."""

import math
from collections import defaultdict
from itertools import chain
from typing import Any

from dos_power_baselines.api import percent
from dos_power_benchmark.ladders import tiers
from dos_power_benchmark.ladders.summary import groups_of
from dos_power_benchmark.ladders.tasks import TIERS
from dos_power_benchmark.reports.layout import prose, table

_TASK_HEADER = (
    "task",
    "algorithm",
    "steps",
    "seeds",
    "median gap",
    "worst gap",
    "to 5%",
    "to 1%",
    "greedy's gap",
    "method",
)
_TASK_LEGEND = (
    "A gap is J / J* − 1 for the final agent. ± is the error of scoring it, not the spread over seeds. "
    "The columns to 5% and to 1% say after how many steps most seeds reached that gap, and stayed there."
)
_TIER_HEADER = ("tier", "algorithm", "seeds", "IQM score", "95% interval", "as a gap")
_TIER_LEGEND = (
    "A trial scores 1 / (1 + gap), and the IQM is the mean of the middle half of a tier's scores. Its "
    f"interval is a stratified bootstrap over the seeds. It needs {tiers.FEWEST_SEEDS} seeds, and is too "
    "narrow with fewer than about 10."
)


def report_text(report: Any) -> str:
    if not report.trials:
        return prose(["Nothing was scored.", *report.notes])
    footnotes = _footnotes(report)
    cells = [_task_cells(row, (row["task"], row["algorithm"]) in footnotes) for row in report.summary()]
    remarks = [_TASK_LEGEND, *_references(report), *report.notes, *chain(*footnotes.values())]
    parts = [table(_TASK_HEADER, cells, text=("algorithm", "method")), prose(remarks)]
    if rows := report.tier_summary():
        parts += [table(_TIER_HEADER, map(_tier_cells, rows), text=("algorithm",)), prose([_TIER_LEGEND])]
    if reasons := _missing_scores(report):
        parts[-1] += f"\n{prose(reasons)}"
    return "\n\n".join(parts)


def _footnotes(report: Any) -> dict[tuple[str, str], list[str]]:
    """The notes on the final scores, by task and label. Each note names the seeds that have it."""
    footnotes = defaultdict(list)
    for (task, label), group in groups_of(report.trials).items():
        for note in dict.fromkeys(trial.final.note for trial in group if trial.final.note):
            seeds = ", ".join(str(trial.seed) for trial in group if trial.final.note == note)
            footnotes[task, label].append(f"* {label} on {task}, seed {seeds}: {note}.")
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
        f"{row['steps']:,}",
        str(len(row["seeds"])),
        percent(row["median"], row["median_error"]),
        percent(row["worst"], row["worst_error"]),
        *("not reached" if row[key] is None else f"{row[key]:,}" for key in ("steps_to_5", "steps_to_1")),
        "" if row["greedy"] is None else percent(row["greedy"], row["greedy_error"]),
        row["method"],
    ]


def _tier_cells(row: dict[str, Any]) -> list[str]:
    iqm = row["iqm"]
    error = math.ceil(min(row["error"], 1) * 1e4) / 1e4  # The error is rounded up to the digits shown.
    return [
        row["tier"],
        row["algorithm"],
        str(row["seeds"]),
        f"{iqm:.4f} ± {error:.4f}",
        "" if row["interval"] is None else "{:.4f} to {:.4f}".format(*row["interval"]),
        percent(1 / iqm - 1) if iqm else "infinite",
    ]
