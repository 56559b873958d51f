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
    scenario: Scenario
    algo: str
    seed: int
    recipe: dict[str, Any]

    @classmethod
    def checked(cls, scenario: Any, algo: str, seed: int, overrides: Any) -> Settings:
        return cls(
            Scenario.load(scenario), algo, checks.integer("seed", seed, 0, 2**31), recipe_for(algo, overrides)
        )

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
        versions = {"python": platform.python_version()} | {
            name: metadata.version(name) for name in _LIBRARIES
        }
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
    """A finished run. `gap` is J / J* − 1 with its error, or None where no optimum is known."""

    folder: Path
    agent: Agent
    cost: Cost
    gap: Estimate | None
    seconds: float


def write_result(folder: Path, cost: Cost, gap: Estimate | None, seconds: float) -> None:
    """An infinite figure is stored as null."""
    figures = {k: disk.finite_or_none(v) for k, v in vars(cost).items()}
    gaps = gap and [disk.finite_or_none(x) for x in gap]
    disk.write_json(
        folder / "result.json", {"version": VERSION, "cost": figures, "gap": gaps, "seconds": seconds}
    )


def started(folder: Path) -> bool:
    return any((folder / name).exists() for name in FILES)


def finished(folder: Path) -> bool:
    return (folder / "result.json").is_file()


def read_run(folder: Path) -> Run:
    result = _read(folder / "result.json", ("cost", "gap", "seconds"))
    infinite = {name: math.inf for name in ("value", "error", "total") if result["cost"][name] is None}
    gap = result["gap"] and Estimate(*(math.inf if x is None else x for x in result["gap"]))
    return Run(folder, Agent.load(folder), Cost(**result["cost"] | infinite), gap, result["seconds"])


def clear(folder: Path) -> None:
    """Remove a run's own files, the mark of a finished run first."""
    for path in [*(folder / name for name in reversed(FILES)), *folder.glob("events.out.tfevents.*")]:
        path.unlink(missing_ok=True)


def _read(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    document = disk.read_document(path)
    disk.check_version(document.get("version"), VERSION, path)
    if missing := [key for key in keys if key not in document]:
        raise InputError(f"{path} lacks {' and '.join(missing)}")
    return document
