"""Hyperparameters as data."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dos_power_agents._lib import checks, disk

RECIPES = disk.read_document(Path(__file__).with_name("recipes.toml"))


def recipe_for(algo: str, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The algorithm's recipe with these changes. Stable-Baselines3's own keys are checked later."""
    changed = RECIPES[checks.choice("algorithm", algo, RECIPES)] | dict(overrides or {})
    try:
        recipe = json.loads(json.dumps(changed, allow_nan=False))
    except (TypeError, ValueError):
        raise checks.refusal(
            "a recipe", "plain JSON values, so that the run can record it", overrides
        ) from None
    for name, least, most in (
        ("steps", 1, 10**12),
        ("lanes", 1, checks.MAX_LANES),
        ("history", 0, checks.MAX_HISTORY),
        ("checkpoints", 1, 10_000),
    ):
        recipe[name] = checks.integer(name, recipe[name], least, most)
    recipe["layers"] = [
        checks.integer("layers", width, 1, 4_096) for width in checks.powers("layers", recipe["layers"])
    ]
    for name in {"learning_rate", "noise"} & set(RECIPES[algo]):
        ends = recipe[name] if isinstance(recipe[name], list) else [recipe[name]] * 2
        recipe[name] = [checks.number(name, end, above=0) for end in checks.vector(name, ends, 2)]
    return recipe
