"""Many loops on few channels: `Network`, its equations, and its environments."""

from dos_power_env.network.model import AnyModel, Group, Link, NetworkModel, best_send, by_link
from dos_power_env.network.network import Network, lam_in, load_problem, loops_in, sources_of
from dos_power_env.scenario import Scenario

Problem = Scenario | Network

__all__ = [
    "AnyModel",
    "Group",
    "Link",
    "Network",
    "NetworkModel",
    "Problem",
    "best_send",
    "by_link",
    "lam_in",
    "load_problem",
    "loops_in",
    "sources_of",
]
