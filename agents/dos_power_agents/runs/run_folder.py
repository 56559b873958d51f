"""A run's folder.

| File | Holds |
| --- | --- |
| `run.json` | the scenario, algorithm, recipe, seed and library versions |
| `checkpoint.npz` | all that is needed to go on; removed at the end |
| `curve.csv`, `curve.png` | the true cost and gap in the course of training |
| `agent.json`, `weights.npz` | the final agent |
| `result.json` | its cost and gap. Written last, so it marks the run as finished |
"""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dos_power_agents._lib import checks, disk
from dos_power_agents.runs import report_files
from dos_power_agents.saved.agent import Agent
from dos_power_baselines import Cost, Estimate
from dos_power_baselines.api import OPTIMUM
from dos_power_env import InputError

VERSION = 1
_COST_FIELDS = ("value", "error", "method", "total", "mean_power", "drop_rate", "note")
CURVE_FILES = ("curve.csv", "curve.png")
FILES = ("run.json", "checkpoint.npz", *CURVE_FILES, "weights.npz", "agent.json", "result.json")


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished run.

    Parameters
    ----------
    folder : Path
        Where its files are.
    agent : Agent
        The agent at the end of training, which need not be the best one met.
    cost : Cost
        That agent's true cost J, with its gap and the bracket on J*.
    gap : Estimate or None
        J / J* − 1 with its error, or None where no optimum is known. If `cost.reference` is
        `"lower bound"`, a bound stands in for J*, and the true gap is at most this. If it is
        `"index policy"`, the gap is from that policy, which is within `cost.bracket_width` of J*.
    seconds : float
        The time that training and scoring took, summed over resumptions.
    """

    folder: Path
    agent: Agent
    cost: Cost
    gap: Estimate | None
    seconds: float


def started(folder: Path) -> bool:
    """Whether the folder holds any file of a run."""
    return any((folder / name).exists() for name in FILES)


def finished(folder: Path) -> bool:
    """Whether the folder holds a run that has its result."""
    return (folder / "result.json").is_file()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other processes from training in it. The lock ends with its process."""
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"another process is training in {folder}") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    with lock:
        yield


def start(folder: Path, settings: dict[str, Any]) -> None:
    """Record a new run in the folder, in place of any that it holds."""
    clear(folder)
    disk.write_json(folder / "run.json", {"version": VERSION} | settings)


def clear(folder: Path) -> None:
    """Remove a run's own files. `result.json` goes first, so that a part never passes for a finished run."""
    for name in reversed(FILES):
        path = folder / name
        if name in CURVE_FILES:
            report_files.remove_or_warn(path)
            report_files.remove_or_warn(report_files.spare_path(path))
            continue
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot remove {path}: {error.strerror}") from None
    for tensorboard_log in folder.glob("events.out.tfevents.*"):
        report_files.remove_or_warn(tensorboard_log)


def read_settings(folder: Path) -> dict[str, Any]:
    """The content of `run.json`."""
    path = folder / "run.json"
    settings = _read(path, ("scenario", "fingerprint", "algo", "seed", "recipe"))
    if not isinstance(settings["recipe"], dict):
        raise checks.refusal(f"the recipe in {path}", "a table of named entries", settings["recipe"])
    return settings


def write_result(folder: Path, cost: Cost, gap: Estimate | None, seconds: float) -> None:
    """Mark the run as finished. JSON has no infinity, so an infinite figure is stored as null."""
    result = {
        "version": VERSION,
        "cost": {name: disk.finite_or_none(getattr(cost, name)) for name in _COST_FIELDS},
        "gap": None if gap is None else [disk.finite_or_none(figure) for figure in gap],
        "seconds": seconds,
    }
    if cost.average:
        result["measure"] = "average cost per step"
    if cost.gap and cost.bracket:
        result |= {
            "reference": cost.reference,
            "bracket_width": disk.finite_or_none(cost.bracket_width),
            "bracket": [disk.finite_or_none(end) for end in cost.bracket],
            "paired_error": cost.gap.error,
        }
    disk.write_json(folder / "result.json", result)


def read_run(folder: Path) -> Run:
    """Open a finished run."""
    result = _read(folder / "result.json", ("cost", "gap", "seconds"))
    cost = result["cost"]
    for name in ("value", "error", "total"):
        cost[name] = _infinite_if_null(cost[name])
    gap = Estimate(*map(_infinite_if_null, result["gap"])) if result["gap"] else None
    labels: dict[str, Any] = {"average": "measure" in result}
    if gap:  # A result of an earlier release may lack any of these keys.
        labels["gap"] = Estimate(gap.value, result.get("paired_error", gap.error))
        labels["reference"] = result.get("reference", OPTIMUM)
        labels["bracket_width"] = _infinite_if_null(result.get("bracket_width", 0.0))
        labels["bracket"] = tuple(map(_infinite_if_null, result.get("bracket", ()))) or None
    return Run(folder, Agent.load(folder), Cost(**cost, **labels), gap, result["seconds"])


def _infinite_if_null(figure: float | None) -> float:
    return math.inf if figure is None else figure


def _read(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    document = disk.read_document(path)
    disk.check_version(document.get("version"), VERSION, path)
    if missing := [key for key in keys if key not in document]:
        raise InputError(f"{path} lacks {' and '.join(missing)}")
    return document
