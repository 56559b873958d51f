"""Hyperparameters as data. `recipes.toml` holds one recipe per algorithm, and explains the keys."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dos_power_agents._lib import checks, disk

RECIPES = disk.read_document(Path(__file__).with_name("recipes.toml"))

_INTEGER_RANGES = {
    "steps": (1, 10**12),
    "lanes": (1, checks.MAX_LANES),
    "history": (0, checks.MAX_HISTORY),
    "checkpoints": (1, 10_000),
}
_SCHEDULES = ("learning_rate", "noise")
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
    for name, (least, most) in _INTEGER_RANGES.items():
        recipe[name] = checks.integer(name, recipe[name], least, most)
    widths = checks.powers("layers", recipe["layers"])
    recipe["layers"] = [checks.integer("layers", width, 1, _WIDEST_LAYER) for width in widths]
    for name in _SCHEDULES:
        if name in RECIPES[algo]:
            recipe[name] = _schedule(name, recipe[name])
    return recipe


def _schedule(name: str, value: Any) -> list[float]:
    """A first and a last value. One number stands for both."""
    ends = value if isinstance(value, list) else [value, value]
    return [checks.number(name, end, above=0) for end in checks.vector(name, ends, 2)]
