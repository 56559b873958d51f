"""A trained agent: a small network that acts through NumPy, stored as JSON and plain arrays."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_agents._lib import Array, checks, disk
from dos_power_agents.recipe import RECIPES
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env.envs.scaling import Features
from dos_power_env.envs.spaces import power_of_amplitude
from dos_power_env.scenario.files import arrays

VERSION = 1
SHIPPED = Path(__file__).with_name("shipped")
_ACTIVATIONS: dict[str, Any] = {"tanh": np.tanh, "clip": lambda x: x.clip(-1, 1)}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Agent:
    """A policy `(e, a, step) -> power`, with a `predict` for the environment's raw observations.

    Its scalings travel with it. `about` records its algorithm, recipe, seed, scenario and library versions.
    """

    _features: Features
    _layers: list[tuple[Array, Array, str]]  # weights [out, in], bias and activation
    about: dict[str, Any]

    @property
    def history(self) -> int:
        return self._features.history

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """The deterministic action for `action_mode="amplitude"`, as Stable-Baselines3 returns it."""
        size = self._features.layout.size
        if np.shape(observation)[-1:] != (size,):
            raise InputError(
                f"this agent takes observations of {size} entries, got shape {np.shape(observation)}"
            )
        x = self._features(observation)
        for weights, bias, activation in self._layers:
            x = _ACTIVATIONS[activation](x @ weights.T + bias)
        return x, None

    def __call__(self, e: Any, a: Any, step: int = 0, past: Any = None) -> Array:
        features, error = self._features, np.atleast_2d(e).T
        if features.history and past is None:
            raise InputError(
                f"this agent needs `past`, the attack and power of the last {self.history} steps"
            )
        if len(error) != features.layout.states:
            raise InputError(
                f"this agent takes errors of shape (N, {features.layout.states}), got {np.shape(e)}"
            )
        amplitudes, _ = self.predict(features.layout.pack(error, a, step, np.transpose(past), float))
        return power_of_amplitude(amplitudes[:, 0].astype(float), features.p_max)

    def trained_on(self, scenario: Scenario) -> bool:
        return bool(self.about.get("fingerprint") == scenario.fingerprint)

    def adapted_to(self, s: Scenario) -> Agent:
        """Called by the evaluators: refuse a scenario of another shape, and flag any other change."""
        f = self._features
        mine = _shape(f.views.shape[2], f.observe_attack, f.horizon)
        if mine != (theirs := _shape(s.states, s.observe_attack, s.horizon)):
            raise InputError(f"the agent was trained for {mine}, and this scenario has {theirs}")
        if not self.trained_on(s):
            warnings.warn("the agent was trained on another scenario", ModelWarning, stacklevel=2)
        return dataclasses.replace(self, _features=dataclasses.replace(f, horizon=s.horizon))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `agent.json` and `weights.npz` into this folder."""
        path = Path(folder) / "agent.json"
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Pass overwrite=True to replace it")
        scalings = dataclasses.asdict(self._features)
        numbers = {"views": scalings.pop("views")}
        for i, (weights, bias, _) in enumerate(self._layers):
            numbers |= {f"weights_{i}": weights, f"bias_{i}": bias}
        content = arrays.npz_bytes(numbers)
        disk.write_atomically(path.with_name("weights.npz"), content)
        document = {
            "version": VERSION,
            "scalings": scalings,
            "activations": [activation for *_, activation in self._layers],
            "weights_sha256": hashlib.sha256(content).hexdigest(),
            "about": self.about,
        }
        disk.write_json(path, document)

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Agent:
        """Open a run's folder or its `agent.json`, or the shipped `"ppo"`, `"sac"` or `"td3"`."""
        path = Path(source).expanduser()
        if isinstance(source, str) and source in RECIPES and not (path / "agent.json").exists():
            path = SHIPPED / source
        path = path if path.suffix == ".json" else path / "agent.json"
        if not path.is_file():
            unfinished = path.with_name("run.json").is_file()
            raise InputError(
                f"no saved agent at {source}" + ": that run is unfinished, so resume it" * unfinished
            )
        document, weights = disk.read_document(path), path.with_name("weights.npz")
        disk.check_version(document.get("version"), VERSION, path)
        if hashlib.sha256(disk.read_bytes(weights)).hexdigest() != document.get("weights_sha256"):
            raise InputError(f"{weights} is damaged, or belongs to another agent than {path}")
        try:
            return _from_parts(document, arrays.read_npz(weights))
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path} is not a valid agent: {cause}") from None

    def __repr__(self) -> str:
        return f"<Agent: {self.about.get('algo')}, seed {self.about.get('seed')}>"


def shipped_agents(s: Scenario) -> dict[str, Agent]:
    """Those that were trained on this scenario, by algorithm."""
    agents = {algo: Agent.load(SHIPPED / algo) for algo in RECIPES if (SHIPPED / algo).is_dir()}
    return {algo: agent for algo, agent in agents.items() if agent.trained_on(s)}


def _shape(states: int, observe_attack: bool, horizon: int | None) -> str:
    seen, ends = "a seen" if observe_attack else "an unseen", "a finite" if horizon else "an infinite"
    return f"{states} state{'s' * (states > 1)}, {seen} attack and {ends} horizon"


def _from_parts(document: dict[str, Any], numbers: dict[str, Array]) -> Agent:
    given = Features(numbers["views"], **document["scalings"])
    features = Features(
        checks.array("views", given.views),
        checks.number("noise_power", given.noise_power, above=0),
        checks.number("p_max", given.p_max, above=0),
        checks.flag("observe_attack", given.observe_attack),
        None if given.horizon is None else checks.integer("horizon", given.horizon, 1, checks.MAX_HORIZON),
        checks.integer("history", given.history, 0, checks.MAX_HISTORY),
    )
    layers = [
        (numbers[f"weights_{i}"], numbers[f"bias_{i}"], checks.choice("activation", activation, _ACTIVATIONS))
        for i, activation in enumerate(document["activations"])
    ]
    agent = Agent(features, layers, dict(document["about"]))
    if features.views.ndim != 3 or agent.predict(np.zeros(features.layout.size))[0].shape != (1,):
        raise ValueError("its arrays do not give one action")
    return agent
