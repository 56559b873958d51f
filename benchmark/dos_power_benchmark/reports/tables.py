"""Results as plain text. No figure is ever cut short to fit a terminal, and no name is read as markup."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dos_power_agents import Sweep
from dos_power_benchmark.reports.record import Record, Row

_MODELS = {"iid": "an i.i.d.", "markov": "a Markov"}
_WIDTH = 100  # of prose


def rounded(value: float, error: float) -> str:
    """The value, to the second digit of its error but to no more than seven digits."""
    if not math.isfinite(value):
        return "infinite"
    known = math.floor(math.log10(abs(value) / error)) + 2 if value and 0 < error < math.inf else 7
    return f"{value:#.{min(max(known, 2), 7)}g}".replace(".e", "e").rstrip(".") if value else "0"


def with_error(value: float, error: float) -> str:
    return rounded(value, error) + f" ± {error:.2g}" * math.isfinite(value)


def percent(value: float | None, error: float | None = None) -> str:
    """A gap. Its error is rounded up, so that it still covers."""
    if value is None or not math.isfinite(value):
        return "" if value is None else "infinite"
    style = ".2f" if max(abs(value), error or 0) < 1e4 else ".2e"
    text = f"{round(100 * value, 2) + 0.0:{style}}%"
    return text if error is None else f"{text} ± {math.ceil(min(1e4 * error, 1e300)) / 100:{style}}%"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column and the method are text; the rest are figures."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        grid.add_column(name, justify="left" if index == 0 or name == "method" else "right")
    for row in rows:
        grid.add_row(*(Text(_printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def describe(scenario: dict[str, Any]) -> str:
    states, inputs, horizon = len(scenario["B"]), len(scenario["B"][0]), scenario["horizon"]
    return (
        f"{states} state{'s' * (states > 1)}, {inputs} input{'s' * (inputs > 1)}, "
        f"γ = {scenario['gamma']:g}, λ = {scenario['lam']:g}, "
        f"{f'horizon {horizon}' if horizon else 'infinite horizon'}, "
        f"{scenario['attack']['kind']} attack ({'seen' if scenario['observe_attack'] else 'unseen'})"
    )


def report_text(report: Record) -> str:
    remarks = {row.policy: _remarks(row) for row in report.rows}
    distinct = dict.fromkeys(remark for some in remarks.values() for remark in some)
    marks = {remark: f"[{i}]" for i, remark in enumerate(distinct, start=1)}
    against = "gap" if report.bracket else "J − best"
    rows = [
        (
            " ".join([row.policy, *(marks[remark] for remark in remarks[row.policy])]),
            rounded(row.cost, row.error),
            f"{row.error:.2g}" * math.isfinite(row.cost),
            percent(row.gap, row.gap_error) if report.bracket else _difference(row, report.best),
            rounded(row.total_cost, row.error),
            "" if row.mean_power is None else f"{row.mean_power:#.3g}".rstrip("."),
            "" if row.drop_rate is None else f"{row.drop_rate:.3f}",
            row.method,
        )
        for row in report.rows
    ]
    header = ("policy", "cost J", "error", against, "total cost", "mean power", "drop rate", "method")
    notes = [_optimum(report), *(f"{mark} {remark}" for remark, mark in marks.items()), *report.notes]
    prose = "\n".join(textwrap.fill(_printable(note), _WIDTH, break_on_hyphens=False) for note in notes)
    return f"{describe(report.scenario)}\n\n{table(header, rows)}\n\n{prose}"


def _remarks(row: Row) -> list[str]:
    remarks = ["a reference only: it sees the attack, which this scenario hides"] * row.sees_attack
    if row.planned_on:
        remarks.append(
            f"planned on {_MODELS[row.planned_on]} model of the attack, and scored on the real one"
        )
    return remarks + [row.note] * bool(row.note)


def _difference(row: Row, best: str | None) -> str:
    if row.difference is None or row.difference_error is None:
        return ""
    return "best" if row.policy == best else with_error(row.difference, row.difference_error)


def _optimum(report: Record) -> str:
    if report.bracket is None or report.lower_bound is None:
        paired = " Differences are paired: every row meets the same luck." * bool(report.best)
        return f"No optimum is known for this scenario.{paired}"
    (low, high), bound = report.bracket, report.lower_bound
    if bound["method"] == "grid":
        return f"The optimum J* lies in [{low:.7g}, {high:.7g}], by value iteration on a grid."
    width = f", a bracket {high / low - 1:.2%} wide" if low > 0 else ""
    return (
        f"With 95% confidence the optimum J* lies in [{low:.5g}, {high:.5g}]{width}: above the lower bound "
        f"{with_error(bound['value'], bound['error'])} (monte-carlo) and below the cost of value-iteration. "
        "Each gap's error covers the bracket."
    )


def sweep_text(sweep: Sweep) -> str:
    runs = [
        (
            str(run.folder),
            rounded(run.cost.value, run.cost.error),
            f"{run.cost.error:.2g}" * math.isfinite(run.cost.value),
            percent(*run.gap) if run.gap else "no optimum",
            f"{run.seconds:.0f}",
            run.cost.method + f" ({run.cost.note})" * bool(run.cost.note),
        )
        for run in sweep.runs
    ]
    text = table(("run", "cost J", "error", "gap", "seconds", "method"), runs)
    if len(runs) < 2:
        return text
    header = ("algorithm", "λ", "seeds", "measure", "median", "worst", "worst seed", "mean ± 95% over seeds")
    return f"{text}\n\n{table(header, map(_over_seeds, sweep.summary()))}"


def _over_seeds(group: dict[str, Any]) -> list[str]:
    gap, interval = group["measure"] == "gap", group["interval"]
    median, worst, mean = (
        percent(group[key]) if gap else rounded(group[key], group["error"])
        for key in ("median", "worst", "mean")
    )
    if interval is not None:
        mean = (percent if gap else with_error)(group["mean"], interval)
    labels = group["algo"], f"{group['lam']:g}", str(len(group["seeds"])), group["measure"]
    return [*labels, median, worst, str(group["worst_seed"]), mean]
