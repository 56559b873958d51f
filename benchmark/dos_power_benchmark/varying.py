"""A sweep: the benchmark at each value of one field, saved point by point."""

import inspect
import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from dos_power_baselines.api import named
from dos_power_benchmark._lib import InputError, checks, disk
from dos_power_benchmark.fields import with_field
from dos_power_benchmark.reports.report import Report, Reports, load_results
from dos_power_benchmark.scoring import benchmark, require_scorable
from dos_power_env.network import Problem, load_problem

Policies = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | None


class _Point(NamedTuple):
    """One value of a sweep, checked and ready to be scored."""

    problem: Problem
    policies: Mapping[str, Any]
    varied: dict[str, Any]  # This becomes `Report.varied`, by which a resumed sweep recognises the point.


def vary(
    problem: Any,
    field: str,
    values: Iterable[Any],
    policies: Policies = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    pdf: bool = False,
    callback: Callable[[Report], object] | None = None,
    **options: Any,
) -> Reports:
    """Run `benchmark` at each value of one field. All values are checked before any is scored.

    Parameters
    ----------
    problem : Scenario, Network, str or path
        The problem, a preset's name or a file.
    field : str
        A path into `problem.to_dict()`, such as `"lam"`, `"channels"`, `"attack.levels[1]"`,
        `"loop[0].count"` or `"loop.motor.count"`. Numbers count from 0.
    values : list
        The values that the field takes.
    policies : dict or callable, optional
        Your policies, as `benchmark` takes them, or a function that makes that dict from each problem.
    out : str or path, optional
        A folder for the files of `dos-power benchmark --out`. The tables are written after each point.
    resume : bool
        Keep the points that `out` holds, and score the rest. Your policies are recognised by name alone.
    overwrite : bool
        Replace the results that `out` holds.
    pdf : bool
        Write the figures in `out` as PDF too.
    callback : callable, optional
        It is given each report as soon as that is ready.
    **options
        Other arguments of `benchmark`, such as `seed` and `accuracy`.

    Returns
    -------
    Reports
        A `Report` for each value, in their order.
    """
    from dos_power_benchmark.reports import files  # matplotlib is slow to import

    points = _planned(load_problem(problem), field, values, policies, options)
    if (resume or pdf) and out is None:
        raise InputError("resume and pdf need a folder: give it as out, or with --out")
    finished: dict[int, Report] = {}
    if out is not None:
        finished = _kept(Path(out), points, resume, overwrite)
        disk.require_free(Path(out), files.FILES, overwrite or bool(finished))
    for number, point in enumerate(points):
        if number not in finished:
            report = benchmark(point.problem, point.policies, **options)
            finished[number] = replace(report, varied=point.varied)
        reports = Reports(finished[done] for done in sorted(finished))
        if out is not None:
            files.write_tables(Path(out), reports)
        if callback:
            callback(finished[number])
    if out is not None:
        files.write_figures(Path(out), reports, pdf)
    return reports


def _planned(base: Problem, field: str, values: Any, policies: Any, options: dict[str, Any]) -> list[_Point]:
    """The sweep's points. Whatever would stop the sweep at a later point is refused here."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (listed := list(values)):
        raise checks.refusal(f"the values of {field}", "a list of one or more", values)
    defaults = inspect.getfullargspec(benchmark).kwonlydefaults or {}
    settings = defaults | {checks.choice("option", name, defaults): x for name, x in options.items()}
    del settings["progress"]  # It changes no figure.
    settings["release"] = metadata.version("dos-power-env")
    # A single policy is callable too, but it takes three arguments, and is refused as no dict.
    makes_policies = callable(policies) and len(inspect.signature(policies).parameters) == 1
    points: dict[Problem, _Point] = {}
    for value in listed:
        try:
            problem = with_field(base, field, value)
            if problem in points:
                raise InputError(f"it gives the same problem as {points[problem].varied['value']}")
            own = named(policies(problem) if makes_policies else policies or {})
            require_scorable(problem, own)
        except InputError as error:
            raise InputError(f"{field} = {value}: {error}") from None
        varied = {"field": field, "value": value, "problem": problem.fingerprint, "policies": sorted(own)}
        points[problem] = _Point(problem, own, json.loads(json.dumps(varied | settings, default=_plain)))
    return list(points.values())


def _plain(value: Any) -> Any:
    """What JSON holds in place of a NumPy value or an object, such as an attack."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _kept(folder: Path, points: list[_Point], resume: bool, overwrite: bool) -> dict[int, Report]:
    """The stored reports to go on from, by the number of their point. None is ever dropped unasked."""
    path = folder / "results.json"
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite")
    if overwrite or not path.exists():
        return {}
    if not resume:
        raise InputError(f"{path} exists. Keep its points with --resume, or replace them with --overwrite")
    planned = [point.varied for point in points]
    kept = {}
    for report in load_results(path):
        stored = report.varied or {}
        differences = [[key for key in wanted if stored.get(key) != wanted[key]] for wanted in planned]
        if nearest := min(differences, key=len):
            raise InputError(
                f"{path} holds a result that is no point of this sweep: it differs in its {nearest[0]}. "
                "Ask for the same sweep, with all of its values, or choose another folder"
            )
        kept[differences.index([])] = report
    return kept
