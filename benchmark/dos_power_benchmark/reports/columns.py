"""The columns that set each row's cost beside another: gaps, differences and worst cases."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dos_power_baselines import Comparison, ConvergenceError, Cost
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import has_other_starts
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.games.best_response import best_response
from dos_power_baselines.games.limits import Limits
from dos_power_baselines.network.solution import NetworkSolution
from dos_power_baselines.solvers.optimum import Optimum
from dos_power_benchmark._lib import InputError
from dos_power_benchmark.reports.record import Row
from dos_power_benchmark.reports.report import Report


def with_gaps(report: Report, optimum: Optimum, costs: dict[str, Cost]) -> Report:
    low, high = optimum.bracket
    if not math.isfinite(high):
        return replace(
            report, notes=["The solver's policy has no finite cost, so there are no gaps.", *report.notes]
        )
    notes = ["J* may be zero, so a gap has no meaning here."] if low <= 0 else []
    gaps = [optimum.gap_to_optimum(costs[row.policy]) for row in report.rows]
    return replace(
        report,
        lower_bound=_lower_bound(optimum),
        bracket=[low, high],
        rows=[
            replace(row, gap=gap.value, gap_error=gap.error) if gap else row
            for row, gap in zip(report.rows, gaps, strict=True)
        ],
        notes=notes + report.notes,
    )


def _lower_bound(optimum: Optimum) -> dict[str, Any]:
    """The grid's optimum is far more exact than a sampled bound on it."""
    bound, method = (optimum.cost, "grid") if optimum.method == "grid" else (optimum.ends[0], "monte-carlo")
    return {"value": bound.value, "error": bound.error, "method": method}


def with_network_gaps(report: Report, solution: NetworkSolution, costs: dict[str, Cost]) -> Report:
    """Gaps to the exact optimum or to the index policy. Their `gap_error` covers the whole bracket."""
    (low, high) = solution.bracket
    bound = solution.lower_bound
    if not math.isfinite(high):
        return report
    rows = []
    for row in report.rows:
        if (gap := costs[row.policy].gap) is not None:
            slack = (1 + gap.value) * costs[row.policy].bracket_width if math.isfinite(gap.value) else 0.0
            row = replace(row, gap=gap.value, gap_error=gap.error + slack)
        rows.append(row)
    lower_bound = {"value": bound.value, "error": bound.error, "method": solution.bound_method}
    return replace(report, lower_bound=lower_bound, bracket=[low, high], rows=rows)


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


def with_informed_gaps(
    report: Report, solution: Optimum, costs: dict[str, Cost], informed: str | None
) -> Report:
    """Gaps to the optimum, or to a bound on it. That is the row `informed`, if one is named."""
    at_most = solution.reference == "lower bound"
    (low, high) = solution.bracket
    if at_most:
        best = report[report.best] if report.best else None
        if best is None:
            return report
        high = max(high, best.cost + best.error)
    rows = []
    for row in report.rows:
        if gap := solution.gap_to_optimum(costs[row.policy]):
            row = replace(row, gap=gap.value, gap_error=gap.error, gap_at_most=at_most)
        if at_most and row.policy == informed:
            row = replace(row, note="a reference only: it is told the jammer's state")
        rows.append(row)
    bound = _lower_bound(solution) | ({"of": "late"} if at_most and not informed else {})
    return replace(report, lower_bound=bound, bracket=[low, high], rows=rows)


def with_worst_cases(report: Report, rules: Mapping[str, Rule], limits: Limits, accuracy: Accuracy) -> Report:
    rows = [_with_worst_case(row, rules.get(row.policy), limits, accuracy) for row in report.rows]
    return replace(report, rows=rows, jammer_limits={"peak": limits.peak, "mean": limits.mean or 0.0})


def _with_worst_case(row: Row, rule: Rule | None, limits: Limits, accuracy: Accuracy) -> Row:
    if rule is None:
        return replace(row, worst_case_note="an agent that acts in its own environment has none")
    try:
        cost = best_response(rule, limits, accuracy).cost
    except (InputError, ConvergenceError) as error:
        return replace(row, worst_case_note=str(error))
    note = cost.note
    if cost.value + cost.error < row.cost - row.error:
        note = "it is below J, because the scenario's own attack is not within the limits"
    return replace(row, worst_case=cost.value, worst_case_error=cost.error, worst_case_note=note or None)
