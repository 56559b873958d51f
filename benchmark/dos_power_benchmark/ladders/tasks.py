"""The tasks of the ladder. People publish figures on them, so they never change."""

from collections.abc import Iterable

from dos_power_benchmark._lib import InputError, checks

# Each task is a preset.
TIERS = {
    "basic": ("paper", "power-levels", "bursts", "filtered-reactor", "average-cost", "reactive-jammer"),
    "hard": ("hidden-jammer", "small-network", "large-network"),
    "channels": ("hopping-jammer", "fading-network"),
}
TASKS = TIERS["basic"]  # the default
ALL_TASKS = tuple(task for tasks in TIERS.values() for task in tasks)


def chosen_tasks(tasks: str | Iterable[str] | None) -> list[str]:
    """The tasks and tiers that a user names, as each task once and in the ladder's order."""
    if tasks is None:
        return list(TASKS)
    names = list(tasks) if isinstance(tasks, Iterable) and not isinstance(tasks, str) else [tasks]
    if not names:
        raise InputError(f"name at least one of the tasks or tiers: {', '.join([*ALL_TASKS, *TIERS])}")
    checked = [checks.choice("task", name, [*ALL_TASKS, *TIERS]) for name in names]
    return sorted({task for name in checked for task in TIERS.get(name, [name])}, key=ALL_TASKS.index)


def chosen_seeds(seeds: Iterable[int]) -> list[int]:
    """The seeds that a user names, each once."""
    listed = list(seeds) if isinstance(seeds, Iterable) else []
    if not listed:
        raise checks.refusal("seeds", "a list of seeds, such as [0, 1, 2] or range(5)", seeds)
    return list(dict.fromkeys(checks.integer("seed", seed, 0, 2**31) for seed in listed))
