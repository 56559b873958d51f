"""Policies named on the command line: a saved agent, `module:name`, an SB3 zip or a zoo folder."""

import importlib
import re
import runpy
import sys
from pathlib import Path
from typing import Any

from dos_power_agents._lib import require_rl
from dos_power_agents.saved import sb3_files
from dos_power_agents.saved.agent import Agent
from dos_power_env import InputError


def load_policy(source: str, allow_pickle: bool) -> Any:
    """What this names. A Stable-Baselines3 model comes as a `SavedModel`, which needs its scenario."""
    path = Path(source).expanduser()
    if path.suffix.lower() == ".zip":
        return _sb3_model(path, allow_pickle)
    if not path.exists() and (named := re.fullmatch(r"([\w.]+|.+\.py):(\w+)", source)):
        return _imported(*named.groups())
    if path.suffix == ".py":
        raise InputError(f"name the policy in that file, as in {source}:my_policy")
    if not (path / "agent.json").exists():
        if Path(f"{path}.zip").exists():
            return _sb3_model(Path(f"{path}.zip"), allow_pickle)
        if path.is_dir() and (model := sb3_files.model_in(path)):
            return _sb3_model(model, allow_pickle)
    return Agent.load(source)


def _imported(module: str, name: str) -> Any:
    sys.path.append(str(Path(module).absolute().parent))  # the file's folder, or the current one
    try:
        names = runpy.run_path(module) if module.endswith(".py") else vars(importlib.import_module(module))
    except Exception as error:  # the user's own code may raise anything
        raise InputError(f"cannot import {module}: {type(error).__name__}: {error}") from None
    if name not in names:
        raise InputError(f"{module} has no {name!r}")
    return names[name]


def _sb3_model(path: Path, allow_pickle: bool) -> Any:
    if not allow_pickle:
        raise InputError(
            f"{path} looks like a Stable-Baselines3 zip, and loading one can run any code in it. "
            "If you trust the file, pass --allow-pickle"
        )
    require_rl("reading a Stable-Baselines3 zip")
    return sb3_files.open_model(path)
