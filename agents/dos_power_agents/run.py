"""A run's settings and its folder.

| File | Holds |
| --- | --- |
| `run.json` | the scenario, algorithm, recipe, seed and library versions |
| `checkpoint.npz` | all that is needed to go on; removed at the end |
| `curve.csv`, `curve.png` | the true cost and gap at each checkpoint |
| `agent.json`, `weights.npz` | the final agent |
| `result.json` | its cost and gap. Written last, so it marks the run as finished |
"""

from __future__ import annotations

import dataclasses
import math
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from dos_power_agents._lib import checks, disk
from dos_power_agents.agent import Agent
from dos_power_agents.recipe import recipe_for
from dos_power_baselines import Cost, Estimate
from dos_power_env import InputError, Scenario

VERSION = 1
FILES = ("run.json", "checkpoint.npz", "curve.csv", "curve.png", "weights.npz", "agent.json", "result.json")
_LIBRARIES = ("dos-power-env", "gymnasium", "numpy", "scipy", "stable-baselines3", "torch")


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides the agent of a run."""

    scenario: Scenario
    algo: str
    seed: int
    recipe: dict[str, Any]

    @classmethod
    def checked(cls, scenario: Any, algo: str, seed: int, overrides: Any) -> Settings:
        """Settings from a user's arguments. `overrides` replace entries of the algorithm's recipe."""
        seed = checks.integer("seed", seed, 0, 2**31)
        return cls(Scenario.load(scenario), algo, seed, recipe_for(algo, overrides))

    @classmethod
    def saved_in(cls, folder: Path) -> Settings:
        saved = _read(folder / "run.json", ("scenario", "algo", "seed", "recipe"))
        return cls.checked(saved["scenario"], saved["algo"], saved["seed"], saved["recipe"])

    def _identity(self) -> dict[str, Any]:
        return {
            "algo": self.algo,
            "seed": self.seed,
            "recipe": self.recipe,
            "fingerprint": self.scenario.fingerprint,
        }

    def describe(self) -> dict[str, Any]:
        """What `run.json` and the saved agent record."""
        versions = {"python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        return self._identity() | {"scenario": self.scenario.to_dict(), "versions": versions}

    def require_match(self, folder: Path) -> None:
        """Refuse a folder that holds another run."""
        saved = _read(folder / "run.json", tuple(self._identity()))
        if differing := [key for key, value in self._identity().items() if saved[key] != value]:
            what = " and ".join(differing).replace("fingerprint", "scenario")
            raise InputError(
                f"{folder} holds a run with another {what}. Choose another folder, or overwrite it"
            )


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
        That agent's true cost J.
    gap : Estimate or None
        J / J* − 1 with its error, or None where no optimum is known.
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


def start(folder: Path, settings: Settings) -> None:
    """Record a new run in the folder, in place of any that it holds."""
    clear(folder)
    disk.write_json(folder / "run.json", {"version": VERSION} | settings.describe())


def clear(folder: Path) -> None:
    """Remove a run's own files. `result.json` goes first, so that a part never passes for a finished run."""
    for name in reversed(FILES):
        (folder / name).unlink(missing_ok=True)
    for tensorboard_log in folder.glob("events.out.tfevents.*"):
        tensorboard_log.unlink(missing_ok=True)


def write_result(folder: Path, cost: Cost, gap: Estimate | None, seconds: float) -> None:
    """Mark the run as finished. JSON has no infinity, so an infinite figure is stored as null."""
    result = {
        "version": VERSION,
        "cost": {name: disk.finite_or_none(figure) for name, figure in vars(cost).items()},
        "gap": None if gap is None else [disk.finite_or_none(figure) for figure in gap],
        "seconds": seconds,
    }
    disk.write_json(folder / "result.json", result)


def read_run(folder: Path) -> Run:
    """Open a finished run."""
    result = _read(folder / "result.json", ("cost", "gap", "seconds"))
    cost = result["cost"]
    for name in ("value", "error", "total"):
        cost[name] = _infinite_if_null(cost[name])
    gap = Estimate(*map(_infinite_if_null, result["gap"])) if result["gap"] else None
    return Run(folder, Agent.load(folder), Cost(**cost), gap, result["seconds"])


def _infinite_if_null(figure: float | None) -> float:
    return math.inf if figure is None else figure


def _read(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    document = disk.read_document(path)
    disk.check_version(document.get("version"), VERSION, path)
    if missing := [key for key in keys if key not in document]:
        raise InputError(f"{path} lacks {' and '.join(missing)}")
    return document
