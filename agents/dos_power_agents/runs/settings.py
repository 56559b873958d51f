"""What a user asks of a run, and the complete settings that follow from it.

A new run takes today's built-in recipe, with the user's overrides. A stored run keeps the recipe in its
`run.json`, whole, whatever the built-in one has become since.
"""

from __future__ import annotations

import json
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from dos_power_agents._lib import checks
from dos_power_agents.algorithms.recipe import RECIPES, recipe_for
from dos_power_agents.runs import run_folder
from dos_power_env import InputError, Scenario
from dos_power_env.network import lam_in, load_problem

_LIBRARIES = ("dos-power-env", "gymnasium", "numpy", "scipy", "stable-baselines3", "torch")


@dataclass(frozen=True)
class Settings:
    """Everything that decides which agent a run trains. The `recipe` is complete."""

    scenario: Scenario
    algo: str
    seed: int
    recipe: dict[str, Any]

    def describe(self) -> dict[str, Any]:
        """What `run.json` and the saved agent record."""
        versions = {"python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        return {
            "algo": self.algo,
            "seed": self.seed,
            "recipe": self.recipe,
            "fingerprint": self.scenario.fingerprint,
            "scenario": self.scenario.to_dict(),
            "versions": versions,
        }

    def require_match(self, folder: Path) -> None:
        """Refuse a folder that holds another run, and say what differs."""
        stored = run_folder.read_settings(folder)
        differences = [name for name in ("algo", "seed") if stored[name] != getattr(self, name)]
        if stored["fingerprint"] != self.scenario.fingerprint:
            differences.append("scenario")
        if stored["recipe"] != self.recipe:
            differences.append(f"recipe (it has {contrast(stored['recipe'], self.recipe)})")
        if differences:
            raise InputError(
                f"{folder} holds a run with another {' and '.join(differences)}. "
                "Choose another folder, or overwrite it"
            )


@dataclass(frozen=True)
class Request:
    """A run as a user names it. `overrides` holds only those entries of the recipe that the user gave."""

    scenario: Scenario
    algo: str
    seed: int
    overrides: Mapping[str, Any]

    @classmethod
    def checked(cls, scenario: Any, algo: str, seed: int, overrides: Mapping[str, Any] | None) -> Request:
        """A request from a user's arguments. The overrides are checked once the recipe is known."""
        return cls(
            load_problem(scenario),
            checks.choice("algorithm", algo, RECIPES),
            checks.integer("seed", seed, 0, 2**31),
            dict(overrides or {}),
        )

    @property
    def name(self) -> str:
        """The default name of the run's folder, such as `ppo-lam0.3-seed1`."""
        lam = lam_in(self.scenario.to_dict())
        if lam is None:  # The loops of a network may differ in λ.
            return f"{self.algo}-seed{self.seed}"
        return f"{self.algo}-lam{lam:.12g}-seed{self.seed}"

    def new_settings(self) -> Settings:
        """The settings of a run that starts now."""
        recipe = recipe_for(self.algo, self.overrides, self.scenario)
        return Settings(self.scenario, self.algo, self.seed, recipe)

    def stored_settings(self, folder: Path) -> Settings:
        """The settings of the run in this folder. A run that conflicts with the request is refused."""
        stored = run_folder.read_settings(folder)
        recipe = stored["recipe"]
        if stored["algo"] == self.algo:  # With another algorithm, the algorithm is the conflict to report.
            recipe = recipe | self._changes_to(recipe)
        settings = Settings(self.scenario, self.algo, self.seed, recipe)
        settings.require_match(folder)
        return settings

    def _changes_to(self, recipe: dict[str, Any]) -> dict[str, Any]:
        """The overrides that this recipe does not already hold as given, in the form that a run records."""
        changes = {name: value for name, value in self.overrides.items() if not _holds(recipe, name, value)}
        if not changes:
            return {}
        recorded = recipe_for(self.algo, changes)  # For example, a learning rate r is recorded as [r, r].
        return {name: recorded[name] for name in changes}


def _holds(recipe: dict[str, Any], name: str, value: Any) -> bool:
    """Whether the recipe has this value under this name, once the value has been through JSON."""
    try:
        return name in recipe and recipe[name] == json.loads(json.dumps(value))
    except (TypeError, ValueError):
        return False


def contrast(recipe: Mapping[str, Any], other: Mapping[str, Any]) -> str:
    """Where a recipe differs from another, as in `steps = 2048, no n_epochs`."""
    entries = [
        f"{name} = {value}" for name, value in recipe.items() if name not in other or other[name] != value
    ]
    entries += [f"no {name}" for name in other if name not in recipe]
    return ", ".join(entries)
