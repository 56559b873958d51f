"""Trained agents. They act through NumPy; only training needs Stable-Baselines3 and torch."""

import sys

from dos_power_agents.runs.run_folder import Run
from dos_power_agents.runs.training import train
from dos_power_agents.saved.agent import Agent
from dos_power_agents.sb3.adapter import to_sb3
from dos_power_agents.sweeps.sweep import Sweep, train_many

__all__ = ["Agent", "Run", "Sweep", "to_sb3", "train", "train_many"]

# A pickle names each class by its module. Those of releases 1.0 and 1.1 look for these.
sys.modules["dos_power_agents.agent"] = sys.modules[Agent.__module__]
sys.modules["dos_power_agents.run"] = sys.modules[Run.__module__]
sys.modules["dos_power_agents.sweep"] = sys.modules[Sweep.__module__]
