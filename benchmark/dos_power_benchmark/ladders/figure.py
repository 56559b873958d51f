"""The ladder's picture: the gap against environment steps, in a panel for each task."""

import itertools
import math
from pathlib import Path
from typing import Any

from dos_power_agents.runs.curve import STEP_BUDGET
from dos_power_benchmark.ladders.report import LadderReport
from dos_power_benchmark.ladders.summary import groups_of, median_gap
from dos_power_benchmark.ladders.trial import Trial
from dos_power_env._lib import plotting  # noqa: PLC2701

_COLUMNS = 3
# The axis of gaps is linear below this percentage, since a sampled gap can be zero or negative.
_LINEAR_BELOW = 0.1
# A gap above this percentage is marked at the top of its panel, so that it does not squeeze the other gaps.
_HIGHEST = 10_000
_MARKERS = "os^DvPX*"


def draw(report: LadderReport, path: Path) -> None:
    trials = report.trials
    groups = groups_of(trials)
    tasks = list(dict.fromkeys(task for task, _ in groups))
    labels = sorted({label for _, label in groups})
    looks = dict(zip(labels, zip(itertools.cycle(plotting.COLOURS), itertools.cycle(_MARKERS)), strict=False))
    columns = min(len(tasks), _COLUMNS)
    rows = math.ceil(len(tasks) / _COLUMNS)
    size = (max(3.3 * columns, 6.0), 2.8 * rows + 0.8)
    figure, grid = plotting.new_figure(rows, columns, size, sharex=True, sharey=True, squeeze=False)
    panels = dict(zip(tasks, grid.flat, strict=False))
    for unused in grid.flat[len(tasks) :]:
        unused.remove()

    lines = {}
    for (task, label), group in groups.items():
        lines[label] = _draw_group(panels[task], group, *looks[label])
        lines[label].set_label(plotting.literal(label))
    for task, axes in panels.items():
        if task in report.greedy:
            axes.axhline(100 * report.greedy[task].gap, color="grey", linestyle="--", linewidth=1)
        axes.axvline(STEP_BUDGET, color="grey", linestyle=":", linewidth=1)
        is_bracketed = any(trial.task == task and trial.final.bracket_width for trial in trials)
        axes.set_title(f"{task} (to the index policy)" if is_bracketed else task, fontsize=10)
        axes.set_xscale("log")
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(labelbottom=True)
        axes.autoscale_view()
        axes.xaxis.set_minor_formatter("")
    gaps = [100 * score.gap for trial in trials for score in trial.curve]
    grid.flat[0].set_xlim(_whole_decades(trials))
    shown = [gap for gap in gaps if gap <= _HIGHEST] + [100 * score.gap for score in report.greedy.values()]
    grid.flat[0].set_ylim(1.2 * min([0, *shown]), 3 * max([1, *shown]))

    caption = f"bold: the median; thin: each seed; dashed: greedy; dotted: {STEP_BUDGET:,} steps"
    if max(gaps) > _HIGHEST:
        caption += f"\n×: infinite, or above {_HIGHEST:,}%"
    figure.supxlabel(f"environment steps\n{caption}", fontsize=10)
    figure.supylabel("gap to the optimum (%)", fontsize=10)
    plotting.legend(figure, [lines[label] for label in labels], loc="outside upper center", ncols=6)
    plotting.save_figure(figure, path)


def _whole_decades(trials: list[Trial]) -> tuple[float, float]:
    """Limits for the steps that leave at least two labelled ticks."""
    steps = [score.steps for trial in trials for score in trial.curve if score.steps > 0] or [1]
    first = math.floor(math.log10(min(steps)))
    return 0.8 * 10.0**first, 1.25 * 10.0 ** max(first + 1, math.ceil(math.log10(max(steps))))


def _draw_group(axes: Any, group: list[Trial], colour: str, marker: str) -> Any:
    """Draw each seed's curve, and the median at the steps that all seeds share. Returns the median's line."""
    curves = [{score.steps: score for score in trial.curve if score.steps > 0} for trial in group]
    for curve in curves:
        gaps = [_in_panel(score.gap) for score in curve.values()]
        axes.plot(list(curve), gaps, ".-", color=colour, linewidth=0.6, markersize=2, alpha=0.45)
        if diverged := [steps for steps, score in curve.items() if 100 * score.gap > _HIGHEST]:
            axes.plot(
                diverged, [0.97] * len(diverged), "x", color=colour, transform=axes.get_xaxis_transform()
            )
    shared = [steps for steps in curves[0] if all(steps in curve for curve in curves)]
    medians = [_in_panel(median_gap([curve[steps] for curve in curves]).value) for steps in shared]
    (line,) = axes.plot(shared, medians, color=colour, marker=marker, markersize=3.5, linewidth=1.8)
    return line


def _in_panel(gap: float) -> float:
    """A gap in percent. One that is too large to show is NaN, which leaves a break in its curve."""
    return 100 * gap if 100 * gap <= _HIGHEST else math.nan
