"""Scoring the baselines, the shipped agents and a user's policies on one scenario."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata
from typing import Any

from dos_power_agents.agent import shipped_agents
from dos_power_baselines import Comparison, Cost, ValueIteration
from dos_power_baselines.core.laws import has_known_optimum
from dos_power_baselines.core.scheduler import Policy, Scheduler
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.scoring.admission import admit, named
from dos_power_baselines.scoring.compare import compare_schedulers
from dos_power_baselines.scoring.lineup import Baseline, lineup
from dos_power_benchmark._lib import InputError, ModelWarning, progress_bar
from dos_power_benchmark.reports.record import Row
from dos_power_benchmark.reports.report import Report
from dos_power_env import Scenario

_WIDE = 0.02  # the relative width above which a bracket is called wide


def benchmark(
    scenario: Any = None,
    policies: Mapping[str, Any] | None = None,
    *,
    shipped: bool = True,
    seed: int = 0,
    episodes: int | None = None,
    progress: bool = False,
) -> Report:
    """Score every baseline, and policies of your own.

    Parameters
    ----------
    scenario : Scenario, str or path, optional
        The problem, a preset's name or a file. By default the paper's example.
    policies : dict, optional
        Your policies by name, as `expected_cost` takes them.
    shipped : bool
        Whether the shipped agents join, on the scenario that they were trained on.
    seed, episodes
        For the rows that need Monte Carlo, as in `expected_cost`.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Report
        Warnings become its `notes`.

    Examples
    --------
    >>> report = benchmark(policies={"half": lambda e, a, step: 1.5}, shipped=False)
    >>> round(report["greedy"].gap, 3), report["half"].method
    (0.249, 'grid')
    """
    policies = named({} if policies is None else policies)
    with _warnings_noted() as notes, progress_bar("planning", 3, progress) as update:
        s = Scenario.load(scenario)
        require_enough_power(s.error_model)
        baselines, agents = lineup(s), shipped_agents(s) if shipped else {}
        if taken := {*baselines, *agents} & set(policies):
            raise InputError(f"the name {taken.pop()!r} belongs to a built-in row: give your policy another")
        guests, flags = _admitted(s, agents | dict(policies))
        built = _built(s, baselines, seed, notes)

        update(advance=1, description="the optimum")
        optimum: Any = built.pop("value-iteration") if has_known_optimum(s.error_model) else None
        costs = {"value-iteration": optimum.cost} if optimum else {}
        update(advance=1, description="scoring")
        hosts = {name: Scheduler(baselines[name].shown(s).error_model, built[name]) for name in built}
        comparison = compare_schedulers(hosts | guests, "auto", seed, episodes)
        update(advance=1)

    costs |= comparison.costs
    rows = [_row(name, cost, baselines.get(name), flags.get(name, "")) for name, cost in costs.items()]
    rows.sort(key=lambda row: row.cost)
    notes = [note for note in dict.fromkeys(notes) if not _belongs_to_a_row(note, rows)]
    if shipped and not agents:
        notes.append(
            "The shipped agents know only the paper's example. `dos-power train` makes one for this."
        )
    report = Report(s.to_dict(), None, None, None, rows, notes, seed, metadata.version("dos-power-env"))
    return _with_gaps(report, optimum, costs) if optimum else _with_differences(report, comparison)


@contextmanager
def _warnings_noted() -> Iterator[list[str]]:
    notes: list[str] = []
    with warnings.catch_warnings(action="always", category=ModelWarning):
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any) -> None:
            if category is ModelWarning:
                notes.append(str(message))
            else:
                show(message, category, *place)

        warnings.showwarning = note  # type: ignore[assignment]
        yield notes


def _belongs_to_a_row(note: str, rows: list[Row]) -> bool:
    return any(part and note.endswith(part) for row in rows for part in row.note.split("; "))


def _admitted(s: Scenario, policies: Mapping[str, Any]) -> tuple[dict[str, Scheduler], dict[str, str]]:
    """The policies ready to be scored, and what each was flagged for."""
    admitted, flags = {}, {}
    for name, policy in policies.items():
        with _warnings_noted() as notes:
            try:
                admitted[name] = admit(s, policy)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        flags[name] = "; ".join(notes)
    return admitted, flags


def _built(s: Scenario, baselines: dict[str, Baseline], seed: int, notes: list[str]) -> dict[str, Policy]:
    built = {}
    for name, baseline in baselines.items():
        try:
            with _warnings_noted() as found:
                built[name] = baseline.policy(s, seed)
        except InputError as error:
            if not baseline.planned_on:
                raise
            notes.append(f"{name} is left out: {error}.")
        notes += [
            f"Under the {baseline.planned_on} model, {note}" if baseline.planned_on else note
            for note in found
        ]
    return built


def _row(name: str, cost: Cost, baseline: Baseline | None, flag: str) -> Row:
    return Row(
        name,
        cost.value,
        cost.error,
        cost.method,
        cost.total,
        cost.mean_power,
        cost.drop_rate,
        planned_on=baseline.planned_on if baseline else None,
        sees_attack=bool(baseline and baseline.sees_attack),
        note="; ".join(filter(None, (flag, cost.note))),
    )


def _with_gaps(report: Report, optimum: ValueIteration, costs: dict[str, Cost]) -> Report:
    low, high = optimum.bracket
    if not math.isfinite(high):
        return replace(
            report, notes=["The solver's policy has no finite cost, so there are no gaps.", *report.notes]
        )
    # The grid's optimum is far more exact than a sampled bound on it.
    bound, method = (
        (optimum.cost, "grid") if optimum.method == "grid" else (optimum.lower_bound, "monte-carlo")
    )
    notes = []
    if low <= 0:
        notes.append("J* may be zero, so a gap has no meaning here.")
    elif high > (1 + _WIDE) * low:
        notes.append(f"The bracket is wide: value-iteration itself may be {high / low - 1:.1%} above J*.")
    gaps = [optimum.gap(costs[row.policy]) for row in report.rows]
    return replace(
        report,
        lower_bound={"value": bound.value, "error": bound.error, "method": method},
        bracket=[low, high],
        rows=[
            replace(row, gap=gap.value, gap_error=gap.error) if gap else row
            for row, gap in zip(report.rows, gaps, strict=True)
        ],
        notes=notes + report.notes,
    )


def _with_differences(report: Report, comparison: Comparison) -> Report:
    best = next((row.policy for row in report.rows if not row.sees_attack and math.isfinite(row.cost)), None)
    if best is None:
        return report
    differences = [comparison.difference(row.policy, best) for row in report.rows]
    rows = [
        replace(row, difference=value, difference_error=error)
        for row, (value, error) in zip(report.rows, differences, strict=True)
    ]
    return replace(report, best=best, rows=rows)
