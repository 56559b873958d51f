"""Trained agents. They act through NumPy; only training needs Stable-Baselines3 and torch."""

from dos_power_agents.agent import Agent
from dos_power_agents.run import Run
from dos_power_agents.sweep import Sweep, train_many
from dos_power_agents.training import to_sb3, train

__all__ = ["Agent", "Run", "Sweep", "to_sb3", "train", "train_many"]
