"""The natively batched Gymnasium vector environment of a network."""

from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env.envs.ids import UnknownArgument
from dos_power_env.envs.vector import DoSPowerVectorEnv
from dos_power_env.network.base import NetworkProblem
from dos_power_env.network.model import Draws


class DoSPowerNetworkVectorEnv(NetworkProblem, DoSPowerVectorEnv):
    """Many lanes of `DoSPowerNetworkEnv`, stepped as one array. See that class for the problem.

    Seeds, limits and resets are those of `DoSPowerVectorEnv`.

    Parameters
    ----------
    num_envs : int
        The number of lanes.
    scenario : Network, str or path, optional
    **arguments
        `max_episode_steps`, `autoreset_mode`, and those of `DoSPowerNetworkEnv`.

    Examples
    --------
    >>> import gymnasium as gym
    >>> envs = gym.make_vec("DoSPowerNetwork-v0", num_envs=1000)
    >>> observations, _ = envs.reset(seed=0)
    >>> envs.step(envs.action_space.sample())[4]["delivered"].shape
    (1000, 3)
    """

    def __init__(self, num_envs: int = 1, scenario: Any = None, **arguments: Any) -> None:
        for name in arguments.keys() & {"history", "show"}:
            raise UnknownArgument(f"unexpected keyword argument {name!r}: it is for a single loop")
        super().__init__(num_envs, scenario, **arguments)

    def _powers(self, actions: Any) -> Array:
        return self.interface.power(actions, self.num_envs)

    def _draw(self) -> Draws:
        return self._model.draw(self._rng, self.num_envs)

    def _start_from(self, draws: Any, lanes: Array) -> Any:
        return self._model.start(Draws(*(values[:, lanes] for values in draws)))

    def _advance(self, power: Array, draws: Any) -> tuple[Array, Array, Array, dict[str, Array]]:
        reward, diverged, info = self._send(power, draws)
        self._steps = self._steps + 1
        self._calls = self._calls + 1
        at_limit = False if self._limit is None or self._on_loan else self._steps >= self._limit
        return reward, np.zeros(self.num_envs, bool), diverged | at_limit, info
