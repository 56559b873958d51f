"""The built-in recipes on the ladder. Each trial is an ordinary run, in a folder of its own."""

import csv
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dos_power_agents import Run
from dos_power_agents.algorithms.recipe import RECIPES, obstacle
from dos_power_agents.runs.settings import Request
from dos_power_agents.sweeps.sweep import train_plan
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_benchmark._lib import InputError, checks, disk
from dos_power_benchmark.ladders import files
from dos_power_benchmark.ladders.report import LadderReport
from dos_power_benchmark.ladders.tasks import chosen_seeds, chosen_tasks
from dos_power_benchmark.ladders.trial import Score, Trial, score_of
from dos_power_env.network import load_problem


def ladder_of_recipes(
    algos: Iterable[str],
    seeds: Iterable[int],
    tasks: Iterable[str] | None,
    out: Path,
    *,
    steps: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    overwrite: bool = False,
    accuracy: str = "standard",
) -> tuple[LadderReport, dict[Path, str]]:
    """Train what is missing, and return the report on all that `out` holds, with the runs that failed."""
    plan, notes = _plan(algos, chosen_seeds(seeds), chosen_tasks(tasks), out, steps)
    files.stored(out)  # a damaged report is refused now, and not after hours of training
    sweep = train_plan(
        plan, jobs=jobs, cluster=cluster, overwrite=overwrite, accuracy=accuracy, progress=True
    )
    failures = sweep.failures | {
        run.folder: "it was scored without an optimum. Overwrite it" for run in sweep.runs if run.gap is None
    }
    trials = [_trial(run) for run in sweep.runs if run.folder not in failures]
    failed = [(folder.parent.name, plan[folder].algo, plan[folder].seed) for folder in failures]
    notes += [f"{algo} on {task} failed with seed {seed}, which is left out." for task, algo, seed in failed]
    return files.update(out, LadderReport(trials, notes), failed, accuracy_named(accuracy)), failures


def _plan(
    algos: Iterable[str], seeds: list[int], tasks: list[str], out: Path, steps: int | None
) -> tuple[dict[Path, Request], list[str]]:
    """The run for each folder, and a note for each algorithm that cannot do some of the tasks."""
    overrides = {} if steps is None else {"steps": steps}
    plan, notes = {}, []
    for algo in dict.fromkeys(checks.choice("algorithm", algo, RECIPES) for algo in algos):
        left_out = defaultdict(list)
        for task in tasks:
            scenario = load_problem(task)
            if reason := obstacle(algo, scenario):
                left_out[reason].append(task)
                continue
            for seed in seeds:
                plan[out / task / f"{algo}-seed{seed}"] = Request.checked(scenario, algo, seed, overrides)
        notes += [f"Left out of {', '.join(names)}: {reason}." for reason, names in left_out.items()]
    if not plan:
        raise InputError(f"there is nothing to train. {' '.join(notes)}")
    return plan, notes


def _trial(run: Run) -> Trial:
    assert run.gap is not None
    about, curve = run.agent.about, _stored_curve(run)
    steps = curve[-1].steps if curve else about["recipe"]["steps"]
    final = score_of(steps, run.cost, run.gap)
    scores = (*(replace(score, bracket_width=final.bracket_width) for score in curve[:-1]), final)
    task = run.folder.parent.name
    return Trial(task, about["algo"], about["seed"], scores, round(run.seconds, 1), about["recipe"])


def _stored_curve(run: Run) -> list[Score]:
    """The scores in `curve.csv`. There are none if it is lost or out of date, which costs only a line."""
    with suppress(InputError, KeyError, TypeError, ValueError, csv.Error):
        rows = csv.DictReader(disk.read_text(run.folder / "curve.csv").splitlines())
        curve = [_stored_score(row) for row in rows]
        if curve and curve[-1].cost == run.cost.value:
            return curve
    return []


def _stored_score(row: dict[str, str]) -> Score:
    cost, error, gap, gap_error = (float(row[name]) for name in ("cost", "error", "gap", "gap_error"))
    return Score(int(row["steps"]), cost, error, gap, gap_error, row["method"], row["note"])
