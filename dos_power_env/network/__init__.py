"""Many loops on few channels: `Network`, its equations, and its environments."""

from dos_power_env.network.model import Draws, Group, NetworkModel, NetworkState, NetworkSteps
from dos_power_env.network.network import Network, lam_in, load_problem, loops_in, names_a_network

__all__ = [
    "Draws",
    "Group",
    "Network",
    "NetworkModel",
    "NetworkState",
    "NetworkSteps",
    "lam_in",
    "load_problem",
    "loops_in",
    "names_a_network",
]
