"""The tasks of the ladder. People publish figures on them, so they never change."""

from collections.abc import Iterable

from dos_power_benchmark._lib import InputError, checks

# Each is a preset.
TASKS = ("paper", "power-levels", "bursts", "filtered-reactor", "average-cost", "reactive-jammer")


def chosen_tasks(tasks: str | Iterable[str] | None) -> list[str]:
    """The tasks that a user names, each once and in the ladder's order. By default, all."""
    if tasks is None:
        return list(TASKS)
    names = list(tasks) if isinstance(tasks, Iterable) and not isinstance(tasks, str) else [tasks]
    if not names:
        raise InputError(f"name at least one of the tasks: {', '.join(TASKS)}")
    return sorted({checks.choice("task", name, TASKS) for name in names}, key=TASKS.index)


def chosen_seeds(seeds: Iterable[int]) -> list[int]:
    """The seeds that a user names, each once."""
    listed = list(seeds) if isinstance(seeds, Iterable) else []
    if not listed:
        raise checks.refusal("seeds", "a list of seeds, such as [0, 1, 2] or range(5)", seeds)
    return list(dict.fromkeys(checks.integer("seed", seed, 0, 2**31) for seed in listed))
