"""Hyperparameters as data. `recipes.toml` holds one recipe per algorithm, and explains the keys."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dos_power_agents._lib import InputError, checks, disk

RECIPES = disk.read_document(Path(__file__).with_name("recipes.toml"))
# Keys of ours that an algorithm takes, though its recipe leaves them out.
OPTIONAL_KEYS = {
    "ppo": ("episode_steps", "power_noise"),
    "sac": ("episode_steps",),
    "td3": ("episode_steps", "fast_kernels"),
}

_INTEGER_RANGES = {
    "steps": (1, 10**12),
    "lanes": (1, checks.MAX_LANES),
    "history": (0, checks.MAX_HISTORY),
    "checkpoints": (1, 10_000),
    "episode_steps": (1, 10**9),
}
_FLAGS = ("fast_kernels", "control_variate")
_SCHEDULES = ("learning_rate", "noise", "power_noise")
_WIDEST_LAYER = 4_096


def recipe_for(algo: str, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """An algorithm's recipe with some changes. Stable-Baselines3's own keys are checked later.

    Parameters
    ----------
    algo : {"ppo", "sac", "td3"}
    overrides : mapping, optional
        Entries to replace or add.

    Returns
    -------
    dict
        The whole recipe, in plain JSON values.
    """
    changed = RECIPES[checks.choice("algorithm", algo, RECIPES)] | dict(overrides or {})
    try:
        recipe = json.loads(json.dumps(changed, allow_nan=False))
    except (TypeError, ValueError):
        raise checks.refusal(
            "a recipe", "plain JSON values, so that the run can record it", overrides
        ) from None
    recipe = {name: _checked(name, value) for name, value in recipe.items()}
    for name, reason in _idle_keys(algo, recipe).items():
        if name in recipe:
            raise InputError(f"{name} would have no effect on this {algo} run: {reason}")
    return recipe


def scheduled(values: list[float], share_done: float) -> float:
    """The value of a schedule at some point of a run.

    Parameters
    ----------
    values : list of float
        Its values at evenly spaced points, from the start to the end. It moves geometrically between them.
    share_done : float
        0 at the start and 1 at the end.

    Returns
    -------
    float
    """
    intervals = len(values) - 1
    position = min(share_done, 1.0) * intervals
    index = min(int(position), intervals - 1)
    before, after = values[index], values[index + 1]
    return float(before * (after / before) ** (position - index))


def _checked(name: str, value: Any) -> Any:
    """One entry of a recipe, in the form in which it is stored."""
    if name in _INTEGER_RANGES:
        least, most = _INTEGER_RANGES[name]
        return checks.integer(name, value, least, most)
    if name in _FLAGS:
        return checks.flag(name, value)
    if name in _SCHEDULES:
        return _schedule(name, value)
    if name == "layers":
        return [checks.integer(name, width, 1, _WIDEST_LAYER) for width in checks.powers(name, value)]
    if name == "train_freq":
        return _train_frequency(value)
    return value


def _schedule(name: str, value: Any) -> list[float]:
    """Two values or more. One number stands for a constant."""
    values = [checks.number(name, entry, above=0) for entry in checks.powers(name, value)]
    if len(values) == 1:
        values.append(values[0])
    return values


def _train_frequency(value: Any) -> int:
    """Steps between updates, from 2 or from Stable-Baselines3's `(2, "step")`, which may come as text."""
    if isinstance(value, str):
        value = [int(word) if word.isdecimal() else word for word in re.findall(r"[-.\w]+", value)]
    if isinstance(value, list) and len(value) == 2:
        value, unit = value
        if unit != "step":
            raise checks.refusal("the unit of train_freq", '"step", since the lanes step together', unit)
    return checks.integer("train_freq", value, 1, 10**9)


def _idle_keys(algo: str, recipe: dict[str, Any]) -> dict[str, str]:
    """The keys that Stable-Baselines3 would accept and ignore, given the rest of the recipe, and why."""
    idle = {
        "sde_sample_freq": "state-dependent exploration is not used",
        "use_sde_at_warmup": "state-dependent exploration is not used",
        "stats_window_size": "the log of Stable-Baselines3 is not kept",
    }
    if algo == "ppo" and recipe.get("ent_coef") != 0:
        idle["ent_coef"] = "the policy's entropy follows the schedule `noise`, so change that"
    if algo == "sac" and not str(recipe["ent_coef"]).startswith("auto"):
        idle["target_entropy"] = 'it needs ent_coef="auto"'
    if algo == "sac" and recipe.get("gradient_steps", 1) == 1 and recipe.get("target_update_interval") != 1:
        idle["target_update_interval"] = "it counts within one round of gradient_steps, which is 1. Lower tau"
    if algo == "td3" and recipe["target_policy_noise"] == 0:
        idle["target_noise_clip"] = "target_policy_noise is 0"
    return idle
