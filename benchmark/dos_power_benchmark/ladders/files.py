"""A ladder's folder.

| File | Holds |
| --- | --- |
| `ladder.json` | the rules, and every trial with its curve. The other files are made from it |
| `ladder.csv` | a row for each trial, with its final score and the one within the budget of steps |
| `ladder.png` | the gap against environment steps, in a panel for each task |
"""

import math
import os
from collections.abc import Collection
from dataclasses import asdict
from fnmatch import fnmatchcase
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from typing import Any

from dos_power_agents.runs import report_files
from dos_power_baselines.api import STANDARD, Accuracy
from dos_power_benchmark._lib import InputError, checks, disk
from dos_power_benchmark.ladders import rules
from dos_power_benchmark.ladders.greedy import with_greedy
from dos_power_benchmark.ladders.report import LadderReport
from dos_power_benchmark.ladders.summary import groups_of
from dos_power_benchmark.ladders.tasks import ALL_TASKS
from dos_power_benchmark.ladders.trial import Score, Trial

VERSION = 2
FILES = ("ladder.json", "ladder.csv", "ladder.png")
DOCUMENT, TABLE, PICTURE = FILES
# These two notes record a missing trial. They take its task, algorithm and seed, in that order. A folder
# keeps such a note until it holds that trial. The file has no other record of a missing trial, so the wording
# of both notes is part of the stored format, and must not change.
FAILED = "{1} on {0} failed with seed {2}, which is left out."
DECLINED = "{1} is left out of {0} with seed {2}: train gave no agent."
# These figures are stored as null where they are infinite, since JSON has no infinity.
_FIGURES = ("cost", "cost_error", "gap", "gap_error")


def load_ladder(source: str | os.PathLike[str]) -> LadderReport:
    """Open the report that `ladder` or `dos-power ladder` wrote.

    Parameters
    ----------
    source : str or path
        Its folder, or its `ladder.json`.

    Returns
    -------
    LadderReport
    """
    path = Path(source).expanduser()
    if path.suffix.lower() != ".json" or path.is_dir():
        path = path / DOCUMENT
    document = disk.read_document(path)
    disk.check_version(document.get("version"), VERSION, path)
    try:
        greedy = {task: _score(entry) for task, entry in dict(document.get("greedy", {})).items()}
        trials = [_trial(entry) for entry in document["trials"]]
        if len({trial.identity for trial in trials}) < len(trials):
            raise ValueError("it has two trials with the same task, algorithm and seed")
        return LadderReport(trials, [str(note) for note in document["notes"]], greedy)
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a ladder's report: {cause}") from None


def stored(folder: Path) -> LadderReport:
    """The folder's report, which is empty if it has none."""
    return load_ladder(folder / DOCUMENT) if (folder / DOCUMENT).exists() else LadderReport([])


def update(
    folder: Path,
    report: LadderReport,
    dropped: Collection[tuple[str, str, int]] = (),
    accuracy: Accuracy = STANDARD,
) -> LadderReport:
    """Add a report to the folder's, and return the whole. Old trials stay unless replaced or `dropped`.

    Greedy is scored with this `accuracy` on any task that is new to the folder.
    """
    before = stored(folder)
    trials = {trial.identity: trial for trial in before.trials if trial.identity not in dropped}
    trials |= {trial.identity: trial for trial in report.trials}
    in_order = [trial for group in groups_of(trials.values()).values() for trial in group]
    notes = list(dict.fromkeys([*_still_missing(before.notes, trials), *report.notes]))
    whole = with_greedy(LadderReport(in_order, notes, before.greedy), accuracy)
    disk.write_json(folder / DOCUMENT, _document(whole))
    if whole.trials:
        from dos_power_benchmark.ladders import figure  # Importing matplotlib is slow.

        report_files.write_or_warn(folder / TABLE, lambda path: disk.write_csv(path, _rows(whole)))
        report_files.write_or_warn(folder / PICTURE, lambda path: figure.draw(whole, path))
    else:
        report_files.remove_or_warn(folder / TABLE)
        report_files.remove_or_warn(folder / PICTURE)
    return whole


def _still_missing(notes: list[str], held: Collection[tuple[str, str, int]]) -> list[str]:
    """The stored notes that record a missing trial, except for the trials that the folder now holds."""
    forms = FAILED, DECLINED
    outdated = {form.format(*identity) for form in forms for identity in held}
    return [
        note
        for note in notes
        if note not in outdated and any(fnmatchcase(note, form.format("*", "*", "*")) for form in forms)
    ]


def _rows(report: LadderReport) -> list[dict[str, Any]]:
    return [_row(trial, label) for (_, label), group in groups_of(report.trials).items() for trial in group]


def _row(trial: Trial, label: str) -> dict[str, Any]:
    early = asdict(trial.within_budget) if trial.within_budget else {}
    return (
        {"task": trial.task, "algorithm": label, "seed": trial.seed, "seconds": trial.seconds}
        | asdict(trial.final)
        | {f"budget_{name}": early.get(name) for name in ("steps", "gap", "gap_error", "method", "note")}
        | {"observations_only": trial.observations_only, "release": trial.release}
    )


def _document(report: LadderReport) -> dict[str, Any]:
    return {
        "version": VERSION,
        "release": metadata.version("dos-power-env"),
        "rules": rules.RULES,
        "step_budget": rules.STEP_BUDGET,
        "notes": report.notes,
        "greedy": {task: _entry(score) for task, score in report.greedy.items()},
        "trials": [
            asdict(trial) | {"curve": [_entry(score) for score in trial.curve]} for trial in report.trials
        ],
    }


def _entry(score: Score) -> dict[str, Any]:
    entry = asdict(score) | {name: disk.finite_or_none(getattr(score, name)) for name in _FIGURES}
    if not score.bracket_width:
        del entry["bracket_width"]
    return entry


def _trial(entry: dict[str, Any]) -> Trial:
    curve = tuple(_score(score) for score in entry["curve"])
    if not curve:
        raise ValueError("a trial has no score")
    if any(later.steps < earlier.steps for earlier, later in pairwise(curve)):
        raise ValueError("a trial's scores are not in the order of their steps")
    # Version 1 has no declarations, but that of a built-in algorithm follows from its recipe.
    recipe = entry["recipe"]
    declared = entry.get("observations_only", rules.observations_only(dict(recipe)) if recipe else None)
    return Trial(
        task=checks.choice("task", entry["task"], ALL_TASKS),
        algorithm=str(entry["algorithm"]),
        seed=checks.integer("seed", entry["seed"], 0, 2**31),
        curve=curve,
        seconds=checks.number("seconds", entry["seconds"], least=0),
        recipe=recipe,
        observations_only=None if declared is None else checks.flag("observations_only", declared),
        release=str(entry["release"]) if entry.get("release") else None,
    )


def _score(entry: dict[str, Any]) -> Score:
    figures = {
        name: math.inf if entry[name] is None else checks.number(name, entry[name]) for name in _FIGURES
    }
    if figures["gap"] <= -1 or min(figures["cost"], figures["cost_error"], figures["gap_error"]) < 0:
        raise ValueError("a score has a negative cost or error")
    return Score(
        steps=checks.integer("steps", entry["steps"], 0, 2**63),
        bracket_width=checks.number("bracket_width", entry.get("bracket_width", 0.0), least=0),
        method=str(entry["method"]),
        note=str(entry["note"]),
        **figures,
    )
