"""A benchmark's results, and their JSON form. JSON has no infinity, so an infinite figure is null there."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dos_power_baselines import Cost, Estimate
from dos_power_baselines.api import FITTED_POLICY, INDEX_POLICY, LOWER_BOUND, OPTIMUM
from dos_power_benchmark._lib import checks, disk
from dos_power_benchmark.reports.markup import as_html, as_latex
from dos_power_benchmark.reports.network import is_from_index_policy, width_of
from dos_power_benchmark.reports.record import Record, Row, is_average, measure_of
from dos_power_benchmark.reports.tables import report_text, sheets_of, shown_gap_error
from dos_power_env import InputError

VERSION = 1
# A file has these fields of a report only if they are set.
_OPTIONAL = ("jammer_limits", "varied", "sources")


@dataclasses.dataclass(frozen=True)
class Report(Record):
    """A benchmark's results. `print(report)` gives the table, and `report["greedy"]` one row.

    Attributes
    ----------
    scenario : dict
        Its fields.
    lower_bound : dict or None
        A bound on J* with its `value`, `error` and `method`, or None where no optimum is known. It also has
        `"of": "late"` if it is the optimum of a late view.
    bracket : list of float or None
        The interval that holds J*. Its upper end is `math.inf` if the cost that would give it is unsure.
    best : str or None
        The row that the differences are taken from, if the rows have them.
    rows : list of Row
        Cheapest first.
    notes : list of str
        Warnings about the whole table.
    seed : int
    release : str
        The version of this package.
    jammer_limits : dict or None
        The `peak` and the `mean` power behind the rows' worst cases.
    varied : dict or None
        In a sweep, the `field` and its `value` here, with the settings that the point was scored under.
    sources : list of str or None
        What was taken from each data file, and whether a plant was sampled.
    """

    def __getitem__(self, policy: str) -> Row:
        return {row.policy: row for row in self.rows}[policy]

    @property
    def costs(self) -> dict[str, Cost]:
        """Each row as a `Cost`, by name, with its gap and the bracket as `expected_cost` gives them."""
        return {row.policy: self._cost_of(row) for row in self.rows}

    def _cost_of(self, row: Row) -> Cost:
        cost = Cost(
            row.cost,
            row.error,
            row.method,
            row.total_cost,
            row.mean_power,
            row.drop_rate,
            row.note,
            ordinary=None
            if row.ordinary_cost is None
            else Estimate(row.ordinary_cost, row.ordinary_error or 0.0),
            average=is_average(self.scenario),
            mean_power_error=row.mean_power_error or 0.0,
            drop_rate_error=row.drop_rate_error or 0.0,
        )
        if row.gap is None or self.bracket is None:
            return cost
        low, high = self.bracket
        reference = LOWER_BOUND if row.gap_at_most else OPTIMUM
        width = 0.0
        if row.paired_error is not None:
            reference = INDEX_POLICY if is_from_index_policy(self) else FITTED_POLICY
            width = width_of(self)
        gap = Estimate(row.gap, shown_gap_error(row) or 0.0)
        return dataclasses.replace(
            cost, gap=gap, reference=reference, bracket_width=width, bracket=(low, high)
        )

    def __str__(self) -> str:
        return report_text(self)

    def _repr_html_(self) -> str:
        return "".join(map(as_html, sheets_of(self)))

    def to_latex(self) -> str:
        """Set the table in LaTeX, with its bracket and notes.

        Returns
        -------
        str
            A `table` environment, and a second one for the parts of a network's cost. They need
            the packages booktabs and graphicx.
        """
        return "\n".join(map(as_latex, sheets_of(self)))

    def to_dict(self) -> dict[str, Any]:
        """Describe the report in plain JSON values.

        Returns
        -------
        dict
            What `dos-power benchmark --json` prints.
        """
        rows = [{k: disk.finite_or_none(v) for k, v in row.columns().items()} for row in self.rows]
        fields = vars(self) | {"rows": rows}
        fields["bracket"] = self.bracket and [disk.finite_or_none(end) for end in self.bracket]
        for name in _OPTIONAL:
            if fields[name] is None:
                del fields[name]
        return {"version": VERSION} | measure_of(self.scenario) | fields


class Reports(list[Report]):
    """A list of `Report`, with one for each value of a sweep. `print` and a notebook show every table."""

    def __str__(self) -> str:
        return "\n\n".join(map(str, self))

    def _repr_html_(self) -> str:
        return "".join(as_html(sheet) for report in self for sheet in sheets_of(report))

    def to_latex(self) -> str:
        """Set the tables in LaTeX.

        Returns
        -------
        str
            A `table` environment for each value, as `Report.to_latex` gives it.
        """
        return "\n".join(report.to_latex() for report in self)

    def plot(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Any:
        """Draw each policy's cost against the varied field, with the bracket on the optimum.

        Parameters
        ----------
        path : str or path, optional
            A file to save the figure in, whose name ends in `.pdf`, `.png` or `.svg`.
        overwrite : bool
            Whether an existing file may be replaced.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from dos_power_benchmark.reports import curves  # matplotlib is slow to import

        figure = curves.cost_figure(self)
        if path is not None:
            checks.choice("ending of a figure's file", Path(path).suffix, (".pdf", ".png", ".svg"))
            if Path(path).exists() and not overwrite:
                raise InputError(f"{path} exists. Pass overwrite=True to replace it")
            curves.plotting.save_figure(figure, Path(path))
        return figure


def results_document(reports: Sequence[Report]) -> dict[str, Any]:
    if len(reports) == 1 and reports[0].varied is None:
        return reports[0].to_dict()
    return {"version": VERSION, "reports": [report.to_dict() for report in reports]}


def load_results(path: str | os.PathLike[str]) -> Reports:
    """Open the JSON that `dos-power benchmark` wrote.

    Parameters
    ----------
    path : str or path
        The file, or a folder that holds a `results.json`.

    Returns
    -------
    Reports
        A list of one `Report`, or of one for each finished point of a sweep.
    """
    path = Path(path, "results.json") if Path(path).is_dir() else path
    document = disk.read_document(Path(path))
    disk.check_version(document.get("version"), VERSION, path)
    try:
        return Reports(map(_report, document.get("reports", [document])))
    except (KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a benchmark result: {cause}") from None


def _report(saved: dict[str, Any]) -> Report:
    # Null stands for infinity in a column that this report fills, and for no figure in any other.
    unbounded = ["cost", "error", "total_cost", "worst_case"]
    if saved["bracket"] and saved["bracket"][0] > 0:
        unbounded.append("gap")
    if saved["best"]:
        unbounded += ["difference", "difference_error"]
    rows = [
        Row(**row | {key: math.inf for key in unbounded if row.get(key, 0) is None}) for row in saved["rows"]
    ]
    saved = dict.fromkeys(_OPTIONAL) | saved
    saved["bracket"] = saved["bracket"] and [math.inf if end is None else end for end in saved["bracket"]]
    report = Report(**{field.name: saved[field.name] for field in dataclasses.fields(Report)})
    return dataclasses.replace(report, rows=rows)
