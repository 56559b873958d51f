"""Stable-Baselines3 zips and rl-baselines3-zoo folders, with the wrappers of their training.

Opening any of these files can run code in it, so `named_policy` asks for the user's consent first.
"""

import importlib
import json
import re
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from dos_power_agents._lib import InputError, ModelWarning, disk
from dos_power_baselines.api import methods_for, was_normalised
from dos_power_env import Scenario
from dos_power_env.envs.lanes import problem_of

_LANES, _WRAPPED_LANES = 500, 50  # wrappers of single environments make each lane an object of its own
_INTERFACE = ("action_mode", "history")
_PACKAGES = {"sb3_contrib": "sb3-contrib", "sbx": "sbx-rl"}
# A zip does not name its algorithm, but each has a setting of its own. DDPG is a TD3.
_ALGORITHMS = {
    "_last_lstm_states": "sb3_contrib.RecurrentPPO",
    "top_quantiles_to_drop_per_net": "sb3_contrib.TQC",
    "n_quantiles": "sb3_contrib.QRDQN",
    "cg_max_steps": "sb3_contrib.TRPO",
    "exploration_fraction": "stable_baselines3.DQN",
    "clip_range": "stable_baselines3.PPO",
    "target_entropy": "stable_baselines3.SAC",
    "policy_delay": "stable_baselines3.TD3",
    "n_steps": "stable_baselines3.A2C",
}


@dataclass(frozen=True)
class SavedModel:
    """A model, and what the files beside it say of its environment."""

    model: Any
    statistics: Path | None  # of VecNormalize
    config: dict[str, Any]  # the zoo's hyperparameters
    arguments: dict[str, Any]  # the zoo's command line

    def for_scenario(self, scenario: Scenario) -> Any:
        """The model itself if the exact evaluators can score it, and otherwise the pair (env, model)."""
        from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

        self._flag_another_scenario(scenario)
        recurrent = hasattr(self.model.policy, "lstm_actor")
        wrapped = any(self.config.get(name) for name in ("env_wrapper", "vec_env_wrapper", "frame_stack"))
        if not (recurrent or wrapped or self.statistics or self._interface):
            return self.model
        env = self._make_env(scenario)
        for wrap in _wrappers(self.config.get("vec_env_wrapper")):
            env = wrap(env)
        if self.statistics:
            try:
                env = VecNormalize.load(str(self.statistics), env)
            except (AssertionError, ValueError) as error:
                raise InputError(f"{self.statistics} does not fit this scenario: {error}") from None
        if self.config.get("frame_stack"):
            env = VecFrameStack(env, self.config["frame_stack"])
        return env, self.model

    @property
    def _env_arguments(self) -> dict[str, Any]:
        return (self.config.get("env_kwargs") or {}) | (self.arguments.get("env_kwargs") or {})

    @property
    def _interface(self) -> dict[str, Any]:
        return {name: value for name, value in self._env_arguments.items() if name in _INTERFACE}

    def _flag_another_scenario(self, scenario: Scenario) -> None:
        if "env" in self.arguments:
            trained_on, _ = problem_of(gym.make(self.arguments["env"], **self._env_arguments))
            if trained_on != scenario:
                warnings.warn("the agent was trained on another scenario", ModelWarning, stacklevel=2)

    def _make_env(self, scenario: Scenario) -> Any:
        from stable_baselines3.common.vec_env import DummyVecEnv

        from dos_power_agents.sb3.vec_env import BatchedVecEnv

        ids = methods_for(scenario).interface(None, 0, None)
        scaled_space = gym.make(ids.scaled_id, scenario=scenario, **self._interface).observation_space
        scaled = "Scaled" in self.arguments.get("env", "") or self.model.observation_space == scaled_space
        wrappers = _wrappers(self.config.get("env_wrapper"))
        if wrappers and "env" in self.arguments:  # the scaling may be among the wrappers
            scaled = "Scaled" in self.arguments["env"]
        name = ids.scaled_id if scaled else ids.env_id
        arguments: dict[str, Any] = {"scenario": scenario} | self._interface
        if not wrappers:
            return BatchedVecEnv(gym.make_vec(name, _LANES, max_episode_steps=None, **arguments))

        def make_one() -> gym.Env:
            env = gym.make(name, max_episode_steps=scenario.model.horizon, **arguments)
            for wrap in wrappers:
                env = wrap(env)
            return env

        return DummyVecEnv([make_one] * _WRAPPED_LANES)


def model_in(folder: Path) -> Path | None:
    """The final model of a zoo run, or else its best."""
    final = [path for path in sorted(folder.glob("*.zip")) if (folder / path.stem / "config.yml").is_file()]
    best = folder / "best_model.zip"
    return final[0] if final else best if best.is_file() else None


def open_model(path: Path) -> SavedModel:
    model = _load(path)
    zoo = next(path.parent.glob("*/config.yml"), None)
    if zoo is not None and not zoo.with_name("args.yml").is_file():
        zoo = None
    config, arguments = (_read_yaml(zoo), _read_yaml(zoo.with_name("args.yml"))) if zoo else ({}, {})
    statistics = _find_statistics(path, zoo)
    verdict = was_normalised(model)
    if verdict == "no":
        statistics = None  # they belong to another model, or scale only its rewards
    if statistics is None and (verdict == "yes" or (verdict != "no" and config.get("normalize"))):
        raise InputError(
            f"{path} was trained behind VecNormalize, and needs its statistics. Save them as "
            f"{path.with_suffix('') / 'vecnormalize.pkl'}, or call rollout_cost(env, model) from Python"
        )
    return SavedModel(model, statistics, config, arguments)


def _load(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.read("data"))
        return _imported(_algorithm(fields)).load(path, device="cpu")
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot load {path} as a Stable-Baselines3 model: {error}") from None


def _algorithm(fields: dict[str, Any]) -> str:
    """The dotted name of the class that wrote a zip with these fields."""
    library, *path = fields.get("policy_class", {}).get("__module__", "").split(".")
    if library == "sbx":
        return "sbx.CrossQ" if path[0] == "crossq" else f"sbx.{path[0].upper()}"
    if "maskable" in path:
        return "sb3_contrib.MaskablePPO"
    return next((name for mark, name in _ALGORITHMS.items() if mark in fields), "stable_baselines3.PPO")


def _find_statistics(path: Path, zoo: Path | None) -> Path | None:
    """Where SB3's checkpoints, the zoo, or its documentation's example put them, in that order."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    places = [path.with_name(f"{checkpoint}.pkl")] if checkpoint != path.stem else []
    places += [zoo.with_name("vecnormalize.pkl")] if zoo else []
    places += [path.with_suffix("") / "vecnormalize.pkl"]
    if len(list(path.parent.glob("*.zip"))) == 1:  # among several models, it could belong to any
        places += [path.with_name(name) for name in ("vecnormalize.pkl", "vec_normalize.pkl")]
    return next((place for place in places if place.is_file()), None)


def _read_yaml(path: Path) -> dict[str, Any]:
    try:
        import yaml
    except ImportError:
        raise InputError(f"reading {path} needs PyYAML: pip install pyyaml") from None
    try:
        return dict(yaml.load(disk.read_text(path), yaml.UnsafeLoader))  # the zoo writes Python objects
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())}") from None


def _wrappers(entries: Any) -> list[Callable[[Any], Any]]:
    """The zoo lists a wrapper by its dotted name, or as a table from that name to its arguments."""
    listed = entries if isinstance(entries, list) else [entries] if entries else []
    tables = [entry if isinstance(entry, dict) else {entry: {}} for entry in listed]
    return [partial(_imported(name), **options) for table in tables for name, options in table.items()]


def _imported(name: Any) -> Any:
    if not isinstance(name, str):
        return name
    module, _, attribute = name.rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        advice = f"pip install {_PACKAGES[module]}" if module in _PACKAGES else "make it importable"
        raise InputError(f"the model needs {name}, so {advice}: {error}") from None
