"""Many loops on few channels: `Network`, its equations, and its environments."""

from dos_power_env.network.model import Draws, Group, NetworkModel, NetworkState
from dos_power_env.network.network import Network, names_a_network

__all__ = ["Draws", "Group", "Network", "NetworkModel", "NetworkState", "names_a_network"]
