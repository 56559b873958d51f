"""The built-in recipes on the ladder. Each trial is an ordinary run, in a folder of its own."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dos_power_agents import Run
from dos_power_agents.algorithms.recipe import RECIPES, obstacle
from dos_power_agents.runs import run_folder
from dos_power_agents.runs.report_files import spare_path
from dos_power_agents.runs.settings import Request
from dos_power_agents.sweeps.sweep import train_plan
from dos_power_baselines.api import accuracy_named
from dos_power_benchmark._lib import InputError, checks, disk
from dos_power_benchmark.ladders import files, rules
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
    # A damaged report is refused now, and not after hours of training.
    earlier = files.stored(out).trials
    stored = {} if overwrite else {trial.identity: trial for trial in earlier}
    sweep = train_plan(
        plan, jobs=jobs, cluster=cluster, overwrite=overwrite, accuracy=accuracy, progress=True
    )
    failures = sweep.failures | {
        run.folder: "it was scored without an optimum. Overwrite it" for run in sweep.runs if run.gap is None
    }
    trials = [_trial(run, stored) for run in sweep.runs if run.folder not in failures]
    failed = [(folder.parent.name, plan[folder].algo, plan[folder].seed) for folder in failures]
    notes += [files.FAILED.format(*identity) for identity in failed]
    notes += [
        f"The learning curve of {x.algorithm} on {x.task} with seed {x.seed} has only its final score."
        for x in trials
        if len(x.curve) == 1
    ]
    return files.update(out, LadderReport(trials, notes), failed, accuracy_named(accuracy)), failures


def _plan(
    algos: Iterable[str], seeds: list[int], tasks: list[str], out: Path, steps: int | None
) -> tuple[dict[Path, Request], list[str]]:
    """The run for each folder, and a note for each algorithm that cannot do some of the tasks."""
    overrides = {} if steps is None else {"steps": steps}
    plan = {}
    notes = []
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


def _trial(run: Run, stored: Mapping[tuple[str, str, int], Trial]) -> Trial:
    assert run.gap is not None
    about = run.agent.about
    identity = run.folder.parent.name, about["algo"], about["seed"]
    curve = _curve(run, stored[identity].curve if identity in stored else ())
    final = score_of(curve[-1].steps if curve else about["recipe"]["steps"], run.cost, run.gap)
    scores = (*(replace(score, bracket_width=final.bracket_width) for score in curve[:-1]), final)
    declared = rules.observations_only(about["recipe"])
    return Trial(*identity, scores, round(run.seconds, 1), about["recipe"], declared, _release(run))


def _release(run: Run) -> str | None:
    """The release that trained a run, or both of them if one began it and another finished it."""
    records = run_folder.read_settings(run.folder), run.agent.about
    releases = dict.fromkeys(record.get("versions", {}).get("dos-power-env") for record in records)
    return " to ".join(filter(None, releases)) or None


def _curve(run: Run, reported: Sequence[Score]) -> Sequence[Score]:
    """The longest record of the run's scores that ends in the run's final cost.

    The records are the stored report's curve and the run's own files. The costs need only be close, since a
    spreadsheet may have rounded a file.
    """
    curves = [reported]
    for path in (run.folder / "curve.csv", spare_path(run.folder / "curve.csv")):
        with suppress(InputError, KeyError, TypeError, ValueError, csv.Error):
            curves.append([_stored_score(row) for row in csv.DictReader(disk.read_text(path).splitlines())])
    current = (x for x in curves if x and math.isclose(x[-1].cost, run.cost.value, rel_tol=1e-8))
    return max(current, key=len, default=())


def _stored_score(row: dict[str, str]) -> Score:
    cost, error, gap, gap_error = (float(row[name]) for name in ("cost", "error", "gap", "gap_error"))
    return Score(int(row["steps"]), cost, error, gap, gap_error, row["method"], row["note"])
