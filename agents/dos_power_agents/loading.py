"""Policies named on the command line: a saved agent, `module:function`, or a Stable-Baselines3 zip."""

import importlib
import json
import re
import runpy
import sys
import zipfile
from pathlib import Path
from typing import Any

from dos_power_agents.agent import Agent
from dos_power_agents.training import require_rl
from dos_power_env import InputError


def load_policy(source: str, allow_pickle: bool) -> Any:
    path = Path(source).expanduser()
    if path.suffix.lower() == ".zip":
        return _sb3_model(path, allow_pickle)
    if not path.exists() and (named := re.fullmatch(r"([\w.]+|.+\.py):(\w+)", source)):
        return _imported(*named.groups())
    if path.suffix == ".py":
        raise InputError(f"name the policy in that file, as in {source}:my_policy")
    if not path.exists() and Path(f"{path}.zip").exists():
        return _sb3_model(Path(f"{path}.zip"), allow_pickle)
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
    import stable_baselines3 as sb3

    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.read("data"))
        # A zip does not name its algorithm, but each has a setting of its own. DDPG is a TD3.
        marks = {
            "clip_range": sb3.PPO,
            "target_entropy": sb3.SAC,
            "policy_delay": sb3.TD3,
            "n_steps": sb3.A2C,
        }
        algorithm: Any = next((marks[key] for key in marks if key in fields), sb3.PPO)
        return algorithm.load(path, device="cpu")
    except Exception as error:
        raise InputError(f"cannot load {path} as a PPO, A2C, SAC, TD3 or DDPG model: {error}") from None
