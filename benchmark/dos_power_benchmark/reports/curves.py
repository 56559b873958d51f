"""The figure of a sweep: each policy's cost against the varied field, with the bracket on J*."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dos_power_benchmark._lib import InputError
from dos_power_benchmark.reports.record import Record, Row, is_average
from dos_power_env._lib import plotting  # noqa: PLC2701
from dos_power_env.network import lam_in

# An axis is logarithmic if its largest figure is more than this many times its smallest.
_WIDE_VALUES = 30
_WIDE_COSTS = 5
# Each policy with an infinite cost gets a line of marks above the axes. This is its share of their height.
_LINE_HEIGHT = 0.04


def label_of(row: Row) -> str:
    label = plotting.literal(row.policy)
    if row.planned_on:
        label += f" (planned on {row.planned_on})"
    return f"{label} (sees the attack)" if row.sees_attack else label


def cost_figure(reports: Sequence[Record]) -> Any:
    # Earlier releases swept only λ, and did not say so in their files.
    varied = [report.varied or {"field": "lam", "value": lam_in(report.scenario)} for report in reports]
    if len({point["field"] for point in varied}) != 1:
        raise InputError("a figure needs the reports of one sweep, which all vary the same field")
    figure, axes = plotting.new_figure(size=(7.6, 4.2))
    places = _places(axes, [point["value"] for point in varied])
    points = sorted(zip(places, reports, strict=True), key=lambda point: point[0])
    _draw_costs(axes, points)
    _draw_brackets(axes, points)
    axes.set_xlabel("λ" if varied[0]["field"] == "lam" else plotting.literal(varied[0]["field"]))
    averages = [is_average(report.scenario) for report in reports]
    mixed = "cost J (an average per step where γ = 1)" if any(averages) else "cost J"
    axes.set_ylabel("average cost J" if all(averages) else mixed)
    labelled = [line for line in axes.lines if line.get_gid() == "legend"]
    plotting.legend(figure, labelled, loc="outside right upper")
    return figure


def _places(axes: Any, values: list[Any]) -> list[Any]:
    """Lay out the horizontal axis, and give each value's place. Words and lists are evenly spaced."""
    if not all(type(value) in (int, float) for value in values):
        axes.set_xticks(range(len(values)), [plotting.literal(str(value)) for value in values])
        return list(range(len(values)))
    if 0 < _WIDE_VALUES * min(values) < max(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    elif all(isinstance(value, int) for value in values):
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return values


def _draw_costs(axes: Any, points: Sequence[tuple[float, Record]]) -> None:
    """A curve for each policy. It has a break wherever the policy has no finite cost."""
    rows = [{label_of(row): row for row in report.rows} for _, report in points]
    places = np.array([place for place, _ in points])
    height = 1.02  # This leaves room for the arrow of a bracket with no upper end.
    for index, label in enumerate(dict.fromkeys(label for some in rows for label in some)):
        own = [some.get(label) for some in rows]
        costs = np.array([row.cost if row else math.nan for row in own])
        errors = np.array([row.error if row else math.nan for row in own])
        style = plotting.style(next(row.policy for row in own if row), index)
        finite = np.where(np.isinf(costs), math.nan, costs)
        axes.plot(places, finite, label=label, gid="legend", **style)
        axes.vlines(places, finite - errors, finite + errors, color=style["color"], linewidth=0.8)
        if np.isinf(costs).any():
            height += _LINE_HEIGHT
            above = {"transform": axes.get_xaxis_transform(), "clip_on": False, "linestyle": ""}
            axes.plot(places, np.where(np.isinf(costs), height, math.nan), **style | above)
            axes.text(-0.015, height, "∞", transform=axes.transAxes, ha="right", va="center")
    every = [(place, row) for place, report in points for row in report.rows if math.isfinite(row.cost)]
    if noted := [(place, row.cost) for place, row in every if row.note]:
        ring = {"color": "0.4", "markersize": 9, "fillstyle": "none", "markeredgewidth": 0.7}
        axes.plot(*np.transpose(noted), "o", label="has a note in the table", gid="legend", **ring)
    levels = [row.cost for _, row in every]
    if levels and 0 < _WIDE_COSTS * min(levels) < max(levels):
        axes.set_yscale("log")


def _draw_brackets(axes: Any, points: Sequence[tuple[float, Record]]) -> None:
    """A bar from each lower bound to its upper end. A bar with no upper end runs off the top, as an arrow."""
    brackets = np.array([(place, *report.bracket) for place, report in points if report.bracket])
    places, lows, highs = brackets.reshape(-1, 3).T
    if len(brackets):
        mark = {"color": "0.55", "markersize": 14, "markeredgewidth": 1.5, "zorder": 1.5, "gid": "legend"}
        axes.plot(places, lows, "_", label="lower bound, and bracket on J*", **mark)
        axes.vlines(places, lows, highs, color="0.85", linewidth=14, zorder=1)
    top = axes.set_ylim(axes.get_ylim())[1]
    if (is_open := np.isinf(highs)).any():
        axes.vlines(places[is_open], lows[is_open], top, color="0.93", linewidth=14, zorder=1)
        arrow = {"color": "0.55", "markersize": 9, "clip_on": False, "gid": "legend"}
        axes.plot(places[is_open], [top] * is_open.sum(), marker=10, ls="", label="no upper end", **arrow)
    if axes.get_yscale() == "log":
        plotting.label_log_axis(axes.yaxis)
