"""A benchmark's report as a table: the cells and notes that its text, LaTeX and HTML all show."""

import math
from decimal import Decimal
from typing import Any

from dos_power_baselines.api import percent
from dos_power_benchmark._lib import for_stdout
from dos_power_benchmark.reports.layout import Sheet, error_of, in_full, prose, rounded, table, with_error
from dos_power_benchmark.reports.network import bracket_text, describe_network, is_from_index_policy
from dos_power_benchmark.reports.record import Record, Row, is_average

_SHOWN_SOURCES = 12
_MODELS = {"iid": "an i.i.d.", "markov": "a Markov"}
_VIEWS = {True: "seen", False: "unseen", "late": "seen late"}
_WORST_CASE = (
    "The worst case is the most that any jammer with a peak power of {peak:.4g} and a mean of {mean:.4g} can "
    "make the policy cost, by value iteration on a grid."
)


def describe(scenario: dict[str, Any]) -> str:
    if "loop" in scenario:
        return describe_network(scenario)
    states = len(scenario["B"])
    inputs = len(scenario["B"][0])
    horizon = scenario["horizon"]
    parts = [
        "1 state" if states == 1 else f"{states} states",
        scenario.get("objective") or ("1 input" if inputs == 1 else f"{inputs} inputs"),
        "average cost per step" if is_average(scenario) else f"γ = {scenario['gamma']:g}",
        f"λ = {scenario['lam']:g}",
        f"horizon {horizon}" if horizon else "infinite horizon",
        f"{scenario['attack']['kind']} attack ({_VIEWS[scenario['observe_attack']]})",
    ]
    if "C" in scenario:
        parts.append("Kalman filter")
    if "delay" in scenario:
        parts.append("no delay")
    if "power_levels" in scenario:
        parts.append(f"{len(scenario['power_levels'])} power levels")
    if "channel" in scenario:
        parts.append(f"{scenario['channel']['kind']} channel")
    return ", ".join(parts)


def title_of(report: Record, separator: str = ": ") -> str:
    """The problem in a line. A sweep's field comes first, unless it is λ, which the line gives anyway."""
    if report.varied is None or report.varied["field"] == "lam":
        return describe(report.scenario)
    value = report.varied["value"]
    shown = f"{value:.10g}" if isinstance(value, float) else value
    return f"{report.varied['field']} = {shown}{separator}{describe(report.scenario)}"


def shown_gap_error(row: Row) -> float | None:
    """Where J* is only bracketed, the bracket is stated once, apart from the rows."""
    return row.gap_error if row.paired_error is None else row.paired_error


def gap_text(row: Row) -> str:
    if row.gap is None:
        return ""
    text = percent(row.gap, shown_gap_error(row))
    return f"at most {text}" if row.gap_at_most and row.gap and math.isfinite(row.gap) else text


def report_text(report: Record) -> str:
    sheet, *parts = sheets_of(report)
    heading = for_stdout(sheet.title)
    if sources := report.sources:
        lines = [f"Read {source}." for source in sources[:_SHOWN_SOURCES]]
        if len(sources) > _SHOWN_SOURCES:
            lines.append(f"The JSON and `dos-power check` list {len(sources) - _SHOWN_SOURCES:,} more.")
        heading += f"\n{prose(lines)}"
    tables = [table(one.header, one.rows) for one in (sheet, *parts)]
    return "\n\n".join([heading, *tables, prose(note for one in (sheet, *parts) for note in one.notes)])


def sheets_of(report: Record) -> list[Sheet]:
    """The table of costs and, if a network has names or pays for power, a table of their parts."""
    rows = [row for row in report.rows if row.energy is not None]
    if not any(row.energy or row.by_name for row in rows):
        return [sheet_of(report)]
    names = list(rows[0].by_name or ())
    cells = []
    for row in rows:
        energy = row.energy or 0.0, row.energy_error or 0.0
        control = row.total_cost - energy[0], row.error + energy[1]
        figures = [control, energy, *(row.by_name or {}).values()]
        cells.append([row.policy, *(in_full(with_error(*figure)) for figure in figures)])
    header = ["policy", "control cost", "energy", *(f"J of {name}" for name in names)]
    note = "The total cost is the control cost plus the energy, which is λ times the power, summed as J is."
    notes = [note, *(f"For {row.policy}, {row.by_name_note}." for row in rows if row.by_name_note)]
    title = f"The parts of the cost: {in_full(title_of(report))}"
    return [sheet_of(report), Sheet(title, header, cells, notes)]


def sheet_of(report: Record) -> Sheet:
    remarks = {row.policy: _remarks(row) for row in report.rows}
    distinct = dict.fromkeys(remark for some in remarks.values() for remark in some)
    marks = {remark: f"[{i}]" for i, remark in enumerate(distinct, start=1)}
    rows = [
        {"policy": " ".join([row.policy, *(marks[remark] for remark in remarks[row.policy])])}
        | {column: in_full(cell) for column, cell in _cells(row, report).items()}
        for row in report.rows
    ]
    notes = [_optimum(report), *(f"{mark} {remark}" for remark, mark in marks.items()), *report.notes]
    if limits := report.jammer_limits:
        notes.insert(1, _WORST_CASE.format(**limits))
    cells = [list(row.values()) for row in rows]
    return Sheet(in_full(title_of(report)), list(rows[0]), cells, list(map(in_full, notes)))


def _cells(row: Row, report: Record) -> dict[str, str]:
    """A row's text, by column."""
    heading = "average cost J" if is_average(report.scenario) else "cost J"
    cells = {heading: rounded(row.cost, row.error), "error": error_of(row.cost, row.error)}
    if report.bracket:
        cells["gap"] = gap_text(row)
    if not report.bracket or any(other.gap_at_most for other in report.rows):
        cells["J − best"] = _difference(row, report.best)
    if report.jammer_limits:
        known = row.worst_case is not None
        cells["worst case"] = with_error(row.worst_case or 0, row.worst_case_error or 0) if known else ""
    if any(other.ordinary_cost is not None for other in report.rows):
        known = row.ordinary_cost is not None and row.ordinary_error is not None
        cells["ordinary episodes"] = (
            with_error(row.ordinary_cost or 0, row.ordinary_error or 0) if known else ""
        )
    return cells | {
        "total cost": rounded(row.total_cost, row.error),
        "mean power": _rate(row.mean_power, row.mean_power_error, "#.3g"),
        "drop rate": _rate(row.drop_rate, row.drop_rate_error, ".3f"),
        "method": row.method,
    }


def _rate(value: float | None, error: float | None, style: str) -> str:
    """Its error is shown where that reaches the digits printed."""
    if value is None:
        return ""
    text = f"{value:{style}}".rstrip(".")
    error = error or 0.0
    last_digit = 10.0 ** Decimal(text).as_tuple().exponent if value > 0 else math.inf  # type: ignore[operator]
    return with_error(value, error) if error > last_digit / 2 else text


def _remarks(row: Row) -> list[str]:
    remarks = []
    if row.sees_attack:
        remarks.append("a reference only: it sees the attack, which this scenario hides")
    if row.planned_on:
        remarks.append(
            f"planned on {_MODELS[row.planned_on]} model of the attack, and scored on the real one"
        )
    if row.note:
        remarks.append(row.note)
    if row.worst_case_note:
        remarks.append(
            f"{'no worst case' if row.worst_case is None else 'worst case'}: {row.worst_case_note}"
        )
    if row.ordinary_cost is not None:
        remarks.append(
            '"ordinary episodes" is the mean cost of plain episodes, with a 95% half-width. They miss '
            "the rare large errors that make J infinite, so it is not J"
        )
    return remarks


def _difference(row: Row, best: str | None) -> str:
    if row.difference is None or row.difference_error is None:
        return ""
    return "best" if row.policy == best else with_error(row.difference, row.difference_error)


def _optimum(report: Record) -> str:
    if report.bracket is None or report.lower_bound is None:
        paired = " Differences are paired: the rows meet the same random numbers." if report.best else ""
        return f"No optimum is known for this scenario.{paired}"
    low, high = report.bracket
    bound = report.lower_bound
    if is_from_index_policy(report):
        return bracket_text(report, low, high, bound)
    if any(row.gap_at_most for row in report.rows):
        floor = "the cost of value-iteration-informed, which knows the jammer's state"
        if bound.get("of") == "late":
            floor = f"the optimum of a sensor that sees the attack one step late ({bound['method']})"
        return (
            f"The optimum J* lies in [{low:.5g}, {high:.5g}]: above {floor}, and below the best other row. "
            "Gaps are to that lower bound, so the true ones are no larger. Differences are paired: the rows "
            "meet the same random numbers."
        )
    if bound["method"] == "grid":
        return f"The optimum J* lies in [{low:.7g}, {high:.7g}], by value iteration on a grid."
    text = f"With 95% confidence the optimum J* lies in [{low:.5g}, {high:.5g}]"
    ends = (
        f"above the lower bound {with_error(bound['value'], bound['error'])} (monte-carlo) and below the "
        "cost of value-iteration."
    )
    if low <= 0:
        return f"{text}: {ends}"
    width = f"{high / low - 1:.2%}"
    text += f", a bracket {width} wide: {ends}"
    if all(row.paired_error is None for row in report.rows):
        return f"{text} Each gap's error covers the bracket."
    return f"{text} Gaps are to value-iteration, which is within {width} of J*."
