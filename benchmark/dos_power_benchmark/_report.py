"""A benchmark's results, and their JSON form. JSON has no infinity, so an infinite figure is null there."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dos_power_env import InputError
from dos_power_env._files import disk

VERSION = 1


@dataclasses.dataclass(frozen=True)
class Row:
    """One policy's result. `cost` is J and `total_cost` is Ψ; both have `error`, and come from `method`.

    Where the optimum is known, `gap` is J / J* − 1. Where it is not, `difference` is J minus the best row's.
    `planned_on` names the model, "iid" or "markov", that stood in for the attack when the policy was built.
    `sees_attack` marks a reference row that is shown an attack which the scenario hides.
    """

    policy: str
    cost: float
    error: float
    method: str
    total_cost: float
    mean_power: float | None
    drop_rate: float | None
    gap: float | None = None
    gap_error: float | None = None
    difference: float | None = None
    difference_error: float | None = None
    planned_on: str | None = None
    sees_attack: bool = False
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Report:
    """The rows, cheapest first. `print(report)` gives the table, and `report["greedy"]` one row.

    J* lies within `bracket`. `lower_bound` has a `value`, an `error` and a `method`. Both are None where no
    optimum is known; `best` then names the row that the differences are taken from.
    """

    scenario: dict[str, Any]
    lower_bound: dict[str, Any] | None
    bracket: list[float] | None
    best: str | None
    rows: list[Row]
    notes: list[str]
    seed: int
    release: str

    def __getitem__(self, policy: str) -> Row:
        return {row.policy: row for row in self.rows}[policy]

    def __str__(self) -> str:
        from dos_power_benchmark._tables import report_text  # which imports this module

        return report_text(self)

    def to_dict(self) -> dict[str, Any]:
        """What `dos-power benchmark --json` prints."""
        rows = [{k: disk.finite_or_none(v) for k, v in vars(row).items()} for row in self.rows]
        return {"version": VERSION} | vars(self) | {"rows": rows}


def results_document(reports: Sequence[Report]) -> dict[str, Any]:
    if len(reports) == 1:
        return reports[0].to_dict()
    return {"version": VERSION, "reports": [report.to_dict() for report in reports]}


def load_results(path: str | os.PathLike[str]) -> list[Report]:
    """Open the JSON of `dos-power benchmark`: one report for each λ. A folder means its `results.json`."""
    path = Path(path, "results.json") if Path(path).is_dir() else path
    document = disk.read_document(Path(path))
    disk.check_version(document.get("version"), VERSION, path)
    try:
        return [_report(saved) for saved in document.get("reports", [document])]
    except (KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a benchmark result: {cause}") from None


def _report(saved: dict[str, Any]) -> Report:
    unbounded = ["cost", "error", "total_cost"]
    unbounded += ["gap"] * bool(saved["bracket"] and saved["bracket"][0] > 0)
    unbounded += ["difference", "difference_error"] * bool(saved["best"])
    rows = [Row(**row | {key: math.inf for key in unbounded if row[key] is None}) for row in saved["rows"]]
    report = Report(**{field.name: saved[field.name] for field in dataclasses.fields(Report)})
    return dataclasses.replace(report, rows=rows)
