"""What each kind of problem offers. Only here is it asked whether a problem is a loop or a network."""

from typing import Any

from dos_power_baselines.methods.base import Methods
from dos_power_baselines.methods.loop import LoopMethods
from dos_power_baselines.methods.network import NetworkMethods
from dos_power_env import Network
from dos_power_env.network import load_problem

__all__ = ["Methods", "methods_for"]


def methods_for(source: Any) -> Methods:
    """`source` is a scenario or a network, or anything that their `load` opens."""
    problem = load_problem(source)
    return NetworkMethods(problem) if isinstance(problem, Network) else LoopMethods(problem)
