"""Transmit-power scheduling under a jamming attack. Importing this package registers its Gymnasium ids."""

import gymnasium as _gym

from dos_power_env._attacks import Attack
from dos_power_env._attacks.trace import Trace
from dos_power_env._checks import InputError, ModelWarning
from dos_power_env._env import DoSPowerEnv
from dos_power_env._interface import EPISODE_STEPS as _EPISODE_STEPS
from dos_power_env._scenario import Scenario
from dos_power_env._vector_env import DoSPowerVectorEnv

__all__ = ["Attack", "DoSPowerEnv", "DoSPowerVectorEnv", "InputError", "ModelWarning", "Scenario", "Trace"]

for _id, _limit, _kwargs in (
    ("DoSPower-v0", _EPISODE_STEPS, {}),
    ("DoSPowerFinite-v0", None, {"_problem": "finite"}),
    ("DoSPowerBlind-v0", _EPISODE_STEPS, {"_problem": "blind"}),
):
    _gym.register(
        _id,
        entry_point="dos_power_env:DoSPowerEnv",
        vector_entry_point="dos_power_env:DoSPowerVectorEnv",
        max_episode_steps=_limit,
        kwargs=_kwargs,
    )
