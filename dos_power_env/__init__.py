"""Transmit-power scheduling under a jamming attack. Importing this package registers its Gymnasium ids."""

from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.envs.ids import register_ids as _register_ids
from dos_power_env.envs.single import DoSPowerEnv
from dos_power_env.envs.vector import DoSPowerVectorEnv
from dos_power_env.model import Attack, Channel
from dos_power_env.network import Network
from dos_power_env.network.envs import DoSPowerNetworkEnv, DoSPowerNetworkVectorEnv
from dos_power_env.scenario import Scenario, Trace

__all__ = [
    "Attack",
    "Channel",
    "DoSPowerEnv",
    "DoSPowerNetworkEnv",
    "DoSPowerNetworkVectorEnv",
    "DoSPowerVectorEnv",
    "InputError",
    "ModelWarning",
    "Network",
    "Scenario",
    "Trace",
]

_register_ids()
