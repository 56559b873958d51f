"""Hyperparameters as data. `recipes.toml` holds one recipe per algorithm, and explains the keys."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dos_power_agents._lib import InputError, checks, disk
from dos_power_agents.algorithms.tasks import task_for
from dos_power_env import Scenario

RECIPES = disk.read_document(Path(__file__).with_name("recipes.toml"))
ADJUSTMENTS = RECIPES.pop("when")  # by the kind of scenario, and then by the algorithm
# Keys of ours that an algorithm takes, though its recipe leaves them out.
_FOR_ALL = ("discount", "episode_steps", "acks", "reward_scale")
OPTIONAL_KEYS = {
    "ppo": (
        *_FOR_ALL,
        "proposals",
        "constant_proposals",
        "constant_noise",
        "entropy",
        "centre_critic",
        "stagger",
        "share_weights",
    ),
    "sac": _FOR_ALL,
    "td3": (*_FOR_ALL, "fast_kernels"),
    "dqn": _FOR_ALL,
    "stock-ppo": (*_FOR_ALL, "layers"),
}

_INTEGER_RANGES = {
    "steps": (1, 10**12),
    "lanes": (1, checks.MAX_LANES),
    "history": (0, checks.MAX_HISTORY),
    "checkpoints": (1, 10_000),
    "proposals": (1, 64),
    "constant_proposals": (0, 64),
    "episode_steps": (1, 10**9),
}
_FLAGS = ("fast_kernels", "control_variate", "centre_critic", "stagger", "soap", "acks", "share_weights")
_SCHEDULES = ("learning_rate", "noise", "power_noise", "constant_noise", "entropy", "exploration")
_WIDEST_LAYER = 4_096
_FEWEST_LANES = 8  # of a network, whose loops may all meet the same attack


def recipe_for(
    algo: str, overrides: Mapping[str, Any] | None = None, scenario: Scenario | None = None
) -> dict[str, Any]:
    """An algorithm's recipe with some changes. Stable-Baselines3's own keys are checked later.

    Parameters
    ----------
    algo : {"ppo", "sac", "td3", "dqn", "stock-ppo"}
    overrides : mapping, optional
        Entries to replace or add.
    scenario : Scenario, optional
        The recipe is adjusted to it, before the overrides.

    Returns
    -------
    dict
        The whole recipe, in plain JSON values.
    """
    overrides = dict(overrides or {})
    changed = _built_in(checks.choice("algorithm", algo, RECIPES), scenario, overrides) | overrides
    try:
        recipe = json.loads(json.dumps(changed, allow_nan=False))
    except (TypeError, ValueError):
        raise checks.refusal(
            "a recipe", "plain JSON values, so that the run can record it", overrides
        ) from None
    recipe = {name: _checked(name, value) for name, value in recipe.items()}
    idle = _idle_keys(algo, recipe) | (task_for(scenario).idle_keys(recipe) if scenario else {})
    for name, reason in idle.items():
        if name in recipe:
            raise InputError(f"{name} would have no effect on this {algo} run: {reason}")
    return recipe


def obstacle(algo: str, scenario: Scenario) -> str | None:
    """Why an algorithm cannot learn on a scenario.

    Parameters
    ----------
    algo : str
    scenario : Scenario

    Returns
    -------
    str or None
        None if it can.
    """
    return task_for(scenario).obstacle(algo)


def _built_in(algo: str, scenario: Scenario | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    recipe = dict(RECIPES[algo])
    if scenario is None:
        return recipe
    if reason := obstacle(algo, scenario):
        raise InputError(f"{reason}. ppo takes any kind")
    task = task_for(scenario)
    for kind, applies in task.kinds(overrides).items():
        if applies:
            recipe |= ADJUSTMENTS[kind].get("all", {}) | ADJUSTMENTS[kind].get(algo, {})
    if recipe.get("share_weights"):
        recipe |= _divided_among(scenario.model.loops, recipe)
    idle = task.idle_keys(recipe)
    return {name: value for name, value in recipe.items() if name not in idle}


def _divided_among(loops: int, recipe: dict[str, Any]) -> dict[str, int]:
    """Each step of a network gives a sample for every loop, so it needs fewer steps and lanes."""
    lanes = max(2 ** round(math.log2(recipe["lanes"] / loops)), _FEWEST_LANES)
    batch_size = lanes * loops * recipe["batch_size"] // recipe["lanes"]
    return {"steps": recipe["steps"] // loops, "lanes": lanes, "batch_size": batch_size}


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
    if name == "discount":
        return _discount(value)
    if name == "reward_scale":
        return checks.number(name, value, above=0)
    if name == "layers":
        return [checks.integer(name, width, 1, _WIDEST_LAYER) for width in checks.powers(name, value)]
    if name == "train_freq":
        return _train_frequency(value)
    return value


def _discount(value: Any) -> float:
    discount = checks.number("discount", value, above=0)
    if discount >= 1:
        raise checks.refusal("discount", "below 1, or the values that are learned would be infinite", value)
    return discount


def _schedule(name: str, value: Any) -> list[float]:
    """Two values or more. One number stands for a constant."""
    values = [checks.number(name, entry, above=0) for entry in checks.powers(name, value)]
    if len(values) == 1:
        values.append(values[0])
    if name == "exploration" and max(values) > 1:
        raise checks.refusal(name, "a probability, at most 1", value)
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
    if recipe.get("acks") and recipe.get("history") == 0:
        idle["acks"] = "it shows one acknowledgement for each step of history, and history is 0"
    if recipe.get("share_weights"):
        idle["reward_scale"] = "with share_weights each loop has a reward of its own"
    if algo == "ppo" and recipe.get("ent_coef") != 0:
        idle["ent_coef"] = "the policy's entropy follows the schedule `noise` or, with levels, `entropy`"
    if algo == "ppo" and not recipe.get("control_variate"):
        needy = [name for name in ("centre_critic", "stagger") if recipe.get(name)]
        idle |= dict.fromkeys(needy, "it needs control_variate. Set it to false")
    if algo == "dqn":
        for name in ("exploration_fraction", "exploration_initial_eps", "exploration_final_eps"):
            idle[name] = "the schedule `exploration` takes its place"
    if algo == "sac" and not str(recipe["ent_coef"]).startswith("auto"):
        idle["target_entropy"] = 'it needs ent_coef="auto"'
    if algo == "sac" and recipe.get("gradient_steps", 1) == 1 and recipe.get("target_update_interval") != 1:
        idle["target_update_interval"] = "it counts within one round of gradient_steps, which is 1. Lower tau"
    if algo == "td3" and recipe["target_policy_noise"] == 0:
        idle["target_noise_clip"] = "target_policy_noise is 0"
    return idle
