"""The columns that set each row's cost beside another: gaps, differences and worst cases."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dos_power_baselines import Comparison, ConvergenceError, Cost
from dos_power_baselines.api import (
    INDEX_POLICY,
    LOWER_BOUND,
    Accuracy,
    Kind,
    Limits,
    Reference,
    Rule,
    gap_to_optimum,
    has_finding,
    has_other_starts,
    worst_case_of,
)
from dos_power_benchmark._lib import InputError
from dos_power_benchmark.reports.record import Row
from dos_power_benchmark.reports.report import Report
from dos_power_env.network import AnyModel


def with_gaps(report: Report, reference: Reference, costs: dict[str, Cost], informed: str | None) -> Report:
    """Each `gap_error` covers the whole bracket. `informed` names the reference's row, if it is told more."""
    low, high = reference.bracket
    if not math.isfinite(reference.cost.value):
        return replace(
            report, notes=["The solver's policy has no finite cost, so there are no gaps.", *report.notes]
        )
    at_most = reference.name == LOWER_BOUND
    if at_most:
        if report.best is None:
            return report
        high = max(high, report[report.best].cost + report[report.best].error)
    elif reference.name == INDEX_POLICY:  # J* is also below the cost of any row that is sure.
        high = min([high, *(row.cost + row.error for row in report.rows if not row.note and high < math.inf)])
    rows = []
    for row in report.rows:
        if gap := gap_to_optimum(costs[row.policy]):
            row = replace(row, gap=gap.value, gap_error=gap.error, gap_at_most=at_most)
        if at_most and row.policy == informed:
            row = replace(row, note="a reference only: it is told the jammer's state")
        rows.append(row)
    bound: dict[str, Any] = reference.bound._asdict()
    if at_most and not informed:
        bound["of"] = "late"
    notes = [] if reference.gives_gaps else ["J* may be zero, so a gap has no meaning here."]
    return replace(report, lower_bound=bound, bracket=[low, high], rows=rows, notes=notes + report.notes)


def with_parts(row: Row, cost: Cost, model: AnyModel) -> Row:
    """A network's row, with the cost of its energy and of each name."""
    if not cost.by_loop or math.isinf(cost.value):
        return row
    weights = model.duration * np.ravel(model.lam)
    energy, error = weights @ np.array([[part.mean_power, part.mean_power_error] for part in cost.by_loop])
    if not np.ptp(weights):  # The loops' errors then partly cancel, as the error of their mean shows.
        error = weights.sum() * cost.mean_power_error
    by_name = {name: [part.value, part.error] for name, part in cost.by_name.items()}
    unsure = [name for name, part in cost.by_name.items() if has_finding(part, Kind.UNSURE_PART)]
    note = f"J of {', '.join(unsure)}: {Kind.UNSURE_PART()}" if unsure else None
    row = replace(row, energy=float(energy), energy_error=float(error))
    return replace(row, by_name=by_name or None, by_name_note=note)


def with_differences(report: Report, comparison: Comparison, reference: str | None) -> Report:
    """Each cost minus the best. The `reference` row is told more than the others, and is never the best."""
    comparable = [row for row in report.rows if not has_other_starts(comparison.costs[row.policy])]
    contenders = (row for row in comparable if not row.sees_attack and row.policy != reference)
    best = next((row.policy for row in contenders if math.isfinite(row.cost)), None)
    if best is None:
        return report
    differences = {row.policy: comparison.difference(row.policy, best) for row in comparable}
    rows = []
    for row in report.rows:
        value, error = differences.get(row.policy, (None, None))
        rows.append(replace(row, difference=value, difference_error=error))
    return replace(report, best=best, rows=rows)


def with_worst_cases(report: Report, rules: Mapping[str, Rule], limits: Limits, accuracy: Accuracy) -> Report:
    rows = [_with_worst_case(row, rules.get(row.policy), limits, accuracy) for row in report.rows]
    return replace(report, rows=rows, jammer_limits={"peak": limits.peak, "mean": limits.mean or 0.0})


def _with_worst_case(row: Row, rule: Rule | None, limits: Limits, accuracy: Accuracy) -> Row:
    if rule is None:
        return replace(row, worst_case_note="an agent that acts in its own environment has none")
    try:
        cost = worst_case_of(rule, limits, accuracy)
    except (InputError, ConvergenceError) as error:
        return replace(row, worst_case_note=str(error))
    note = cost.note
    if cost.value + cost.error < row.cost - row.error:
        note = "it is below J, because the scenario's own attack is not within the limits"
    return replace(row, worst_case=cost.value, worst_case_error=cost.error, worst_case_note=note or None)
