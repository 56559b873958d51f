"""Time the PPO recipe against that of release 1.0. Use an idle machine. Usage: learning_speed.py [SEED ...]

The two recipes take turns on the paper's example, one run at a time. A seed takes about four minutes.
"""

import sys
import tempfile
from pathlib import Path
from statistics import median

from dos_power_agents.algorithms.recipe import recipe_for
from dos_power_agents.runs.curve import CurveOptions
from dos_power_agents.runs.settings import Settings
from dos_power_agents.runs.training import train_with
from dos_power_baselines.core.cost import percent
from dos_power_env import Scenario

RECIPES = {
    "release 1.0": {
        "steps": 15_000_000,
        "lanes": 512,
        "history": 0,
        "checkpoints": 10,
        "layers": [32, 32],
        "learning_rate": [2e-3, 2e-5],
        "noise": [0.15, 0.04],
        "n_steps": 64,
        "batch_size": 2048,
        "n_epochs": 2,
        "gae_lambda": 0.0,
    },
    "today": recipe_for("ppo"),
}
TARGET_TIME_RATIO = 1 / 3


def seconds_to_train(name: str, seed: int) -> float:
    """Train with one of the recipes, and print the outcome. The time includes the scoring of checkpoints."""
    with tempfile.TemporaryDirectory() as folder:
        settings = Settings(Scenario(), "ppo", seed, RECIPES[name])
        run = train_with(settings, Path(folder), CurveOptions.checked("standard", plot=True))
    assert run.gap is not None
    gap = f"{percent(*run.gap)} ({run.cost.method})"
    print(f"{name:<12} seed {seed}  {run.seconds:4.0f} s  gap {gap}", flush=True)
    return run.seconds


if __name__ == "__main__":
    seeds = [int(seed) for seed in sys.argv[1:]] or range(5)
    ratio = median(seconds_to_train("today", seed) / seconds_to_train("release 1.0", seed) for seed in seeds)
    verdict = "" if ratio <= TARGET_TIME_RATIO else "   MISSED"
    print(f"today's time / release 1.0's: {ratio:.3f}   target <= {TARGET_TIME_RATIO:.3f}{verdict}")
