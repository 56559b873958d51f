"""The files of `dos-power benchmark --out`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_baselines.api import percent
from dos_power_benchmark._lib import disk
from dos_power_benchmark.reports.curves import cost_figure, label_of
from dos_power_benchmark.reports.layout import in_full, with_error
from dos_power_benchmark.reports.network import is_from_index_policy
from dos_power_benchmark.reports.record import Row, measure_of
from dos_power_benchmark.reports.report import Report, Reports, results_document
from dos_power_benchmark.reports.tables import gap_text, shown_gap_error, title_of
from dos_power_env._lib import plotting  # noqa: PLC2701
from dos_power_env.model import criterion_for
from dos_power_env.network import lam_in, loops_in

_FIGURES = [f"{name}.{ending}" for name in ("gaps", "sweep", "tradeoff") for ending in ("png", "pdf")]
FILES = ("results.json", "results.csv", "results.tex", *_FIGURES)


def write_tables(folder: Path, reports: Reports) -> None:
    """Write the results as JSON, CSV and LaTeX, and remove the figures of the results that they replace."""
    disk.write_json(folder / "results.json", results_document(reports))
    rows = [
        ({report.varied["field"]: report.varied["value"]} if report.varied else {})
        | {"lam": lam_in(report.scenario)}
        | measure_of(report.scenario)
        | {name: value for name, value in row.columns().items() if name != "by_name"}
        | {
            f"{figure} of {name}": value
            for name, part in (row.by_name or {}).items()
            for figure, value in zip(("cost", "error"), part, strict=True)
        }
        for report in reports
        for row in report.rows
    ]
    disk.write_csv(folder / "results.csv", rows)
    disk.write_atomically(folder / "results.tex", reports.to_latex())
    for name in _FIGURES:
        (folder / name).unlink(missing_ok=True)


def write_figures(folder: Path, reports: Reports, pdf: bool) -> None:
    plotting.save_png(_gaps(reports), folder / "gaps.png", pdf)
    if reports[0].varied:
        plotting.save_png(cost_figure(reports), folder / "sweep.png", pdf)
    if len({lam_in(report.scenario) for report in reports} - {None}) == len(reports) > 1:
        plotting.save_png(_tradeoff(reports), folder / "tradeoff.png", pdf)


def _gaps(reports: Sequence[Report]) -> Any:
    """A bar per row and a panel per report: the gap or, with no optimum, the excess over the best row."""
    heights = [len(report.rows) + 4 for report in reports]
    size = 7.2, 0.26 * sum(heights) + 0.3
    figure, panels = plotting.new_figure(len(reports), size=size, squeeze=False, height_ratios=heights)
    largest = 1.0
    for report, axes in zip(reports, panels[:, 0], strict=True):
        base = report[report.best].cost if report.best else math.nan
        for place, row in enumerate(report.rows):
            if row.gap is not None:
                value = row.gap
                error = shown_gap_error(row) or 0.0
                text = gap_text(row)
            elif row.difference is not None and base > 0:
                value = row.difference / base
                error = (row.difference_error or 0.0) / base
                text = percent(value, error)
            else:
                value = 0.0
                error = 0.0
                text = f"J = {with_error(row.cost, row.error)}"
            value, error = (100 * value, 100 * error) if math.isfinite(value) else (0.0, 0.0)
            axes.barh(place, value, 0.6, xerr=error, color=plotting.style(row.policy)["color"], ecolor="0.4")
            end = max(value + error, 0)
            axes.annotate(
                f"{in_full(text)}  ({row.method})",
                (end, place),
                (4, 0),
                textcoords="offset points",
                va="center",
                size=8,
            )
            largest = max(largest, end)
        axes.set_yticks(range(len(report.rows)), map(label_of, report.rows), size=9)
        axes.set_ylim(len(report.rows) - 0.5, -0.5)
        axes.grid(visible=False, axis="y")
        reference = "index policy" if is_from_index_policy(report) else "optimum"
        axes.set_xlabel(f"gap to the {reference} (%)" if report.bracket else "cost above the best row (%)")
        axes.set_title(plotting.literal(title_of(report, "\n")), size=9, loc="right")
    for axes in panels.flat:
        _scale_percentages(axes, largest)
    return figure


def _scale_percentages(axes: Any, largest: float) -> None:
    """Logarithmic above 1%, with room for a label beside the longest bar."""
    axes.set_xscale("symlog", linthresh=1)
    decades = math.floor(math.log10(largest)) + 1
    axes.set_xticks([0, *10.0 ** np.arange(0, decades, math.ceil(decades / 5))])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlim(right=min(100 * largest**1.4, 1e300))


def _tradeoff(reports: Sequence[Report]) -> Any:
    """Each policy's two terms of the stage cost, as λ varies."""
    curves: dict[str, list[tuple[Row, float]]] = {}
    by_lam = {lam_in(report.scenario) or 0.0: report for report in reports}
    lams = sorted(by_lam)
    for lam in lams:
        loops = loops_in(by_lam[lam].scenario)
        duration = criterion_for(loops[0]["gamma"], loops[0].get("horizon")).duration
        count = sum(loop.get("count", 1) for loop in loops)  # The mean power is a mean over these.
        for row in by_lam[lam].rows:
            if row.mean_power is not None and math.isfinite(row.cost):
                error_cost = row.cost / duration - lam * count * row.mean_power
                curves.setdefault(row.policy, []).append((row, error_cost))
    figure, axes = plotting.new_figure(size=(7.6, 4.2))
    for index, (name, points) in enumerate(curves.items()):
        if len(points) > 1 and name != "max-power":  # its one far point would squeeze all the curves
            powers = [row.mean_power for row, _ in points]
            errors = [error for _, error in points]
            axes.plot(powers, errors, label=label_of(points[0][0]), **plotting.style(name, index))
    axes.set(xlabel="mean power", ylabel="mean cost of the error per step")
    if all(row.mean_power and error > 0 for points in curves.values() for row, error in points):
        axes.set(xscale="log", yscale="log")
        plotting.label_log_axis(axes.xaxis)
        plotting.label_log_axis(axes.yaxis)
    axes.set_title(f"λ from {lams[-1]:g} (left) to {lams[0]:g} (right)", size=9)
    plotting.legend(figure, axes.lines, loc="outside right upper")
    return figure
