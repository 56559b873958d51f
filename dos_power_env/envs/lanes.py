"""Reaching our environments through wrappers, vector environments and subprocesses."""

from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.envs.recording import Recordable
from dos_power_env.envs.spaces import Interface
from dos_power_env.model import State
from dos_power_env.scenario import Scenario


def call_each(env: Any, method: str, *arguments: Any) -> list[Any]:
    """Call a method of each of our environments inside `env`. A batched one answers once for all its lanes.

    `env` is a Gymnasium environment, a vector one, or a Stable-Baselines3 `VecEnv`.
    """
    inner = env.unwrapped
    if isinstance(getattr(inner, "envs", None), gym.vector.VectorEnv):  # the result of `to_sb3`
        return call_each(inner.envs, method, *arguments)
    if isinstance(inner, Recordable):
        return [getattr(inner, method)(*arguments)]
    if hasattr(inner, "env_method") and inner.has_attr(method):
        return list(inner.env_method(method, *arguments))
    if hasattr(inner, "call") and all(inner.call("has_wrapper_attr", method)):
        return list(inner.call(method, *arguments))
    raise InputError(f'expected an environment made from an id such as "DoSPower-v0", got {inner}')


def problem_of(env: Any) -> tuple[Scenario, Interface]:
    """The scenario and the interface that all lanes share."""
    (scenario, interface), *others = call_each(env, "problem")
    for other_scenario, other in others:
        if other_scenario != scenario or other.layout != interface.layout:
            raise InputError("the lanes of this vector environment hold different problems")
    return scenario, interface


def lane_states(env: Any) -> tuple[State, Array]:
    """Every lane's state and step."""
    states, steps = zip(*call_each(env, "current_state"), strict=True)
    fields = (np.concatenate(field, axis=-1) for field in zip(*states, strict=True))
    return State(*fields), np.concatenate(steps)


class ModeAware(gym.vector.VectorWrapper):
    """A vector wrapper that works in every autoreset mode, and shows the mode where TorchRL looks for it."""

    @property
    def autoreset_mode(self) -> gym.vector.AutoresetMode:
        return self.metadata["autoreset_mode"]
