"""The rules of the ladder, which its files repeat."""

from typing import Any

from dos_power_agents.runs.curve import STEP_BUDGET

RULES = (
    f"Each trial has a score within {STEP_BUDGET:,} environment steps, and a final one with its steps.",
    "Each algorithm declares whether it read anything but observations and rewards.",
    "Every agent is scored as a policy, by the same methods and random numbers. One with a memory, noise or "
    "wrappers that do more than scale is scored from episodes, and its note says so.",
    "Every seed that was run is reported. Tuning uses other seeds.",
    "A tier's IQM comes with the mean and the worst task.",
)


def observations_only(recipe: dict[str, Any]) -> bool:
    """A built-in recipe's declaration. With either of these keys, PPO also reads the environment's `info`."""
    return not (recipe.get("control_variate") or recipe.get("share_weights"))
