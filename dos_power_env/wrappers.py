"""Gymnasium wrappers that prepare the environments for any RL library.

They apply the same fixed scalings as `dos-power train`. `DoSPowerScaled-v0` is `DoSPower-v0` behind both,
and `DoSPowerNetworkScaled-v0` is `DoSPowerNetwork-v0` behind both.

>>> import gymnasium as gym
>>> env = ScaleReward(ScaleObservation(gym.make("DoSPower-v0", scenario="batch-reactor")))
>>> env.reset(seed=0)[0].shape
(7,)
"""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from dos_power_env._lib.checks import Array
from dos_power_env.envs.lanes import ModeAware, Stack
from dos_power_env.envs.scaling import scale_reward
from dos_power_env.envs.single import DoSPowerEnv
from dos_power_env.envs.vector import DoSPowerVectorEnv
from dos_power_env.network.envs import DoSPowerNetworkEnv, DoSPowerNetworkVectorEnv

__all__ = ["ScaleObservation", "ScaleReward", "VectorScaleObservation", "VectorScaleReward"]


class ScaleObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Show the error as its cost after 1, 2, 3, 4, 6 and 10 lost packets, and all else on a unit scale.

    Parameters
    ----------
    env : gymnasium.Env
        One of our environments, with no other wrapper that changes its observations.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._features = Stack(env).interface.features
        self.observation_space = self._features.space

    def observation(self, observation: Array) -> Array:
        return self._features(observation)


class ScaleReward(gym.RewardWrapper, gym.utils.RecordConstructorArgs):
    """Divide the reward by an ordinary stage cost. Beyond 50 such units, it grows only logarithmically.

    Parameters
    ----------
    env : gymnasium.Env
        One of our environments.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._unit = Stack(env).interface.cost_unit

    def reward(self, reward: SupportsFloat) -> float:
        return float(scale_reward(np.asarray(reward), self._unit))


class VectorScaleObservation(ModeAware):
    """`ScaleObservation` for a vector environment, in any autoreset mode.

    Parameters
    ----------
    env : gymnasium.vector.VectorEnv
        Batched, synchronous or asynchronous.
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self.features = Stack(env).interface.features
        self.single_observation_space = self.features.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: Array) -> Array:
        """Scale observations.

        Parameters
        ----------
        observations : ndarray
            Raw ones, in a batch of any size.

        Returns
        -------
        ndarray
        """
        return self.features(observations)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return self.observations(observations), info

    def step(self, actions: Any) -> tuple[Array, Any, Any, Any, dict[str, Any]]:
        observations, reward, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            lanes = np.flatnonzero(info["_final_obs"])
            for lane, scaled in zip(lanes, self.features(np.stack(info["final_obs"][lanes])), strict=True):
                info["final_obs"][lane] = scaled
        return self.observations(observations), reward, terminated, truncated, info


class VectorScaleReward(ModeAware, gym.vector.VectorRewardWrapper):
    """`ScaleReward` for a vector environment.

    Parameters
    ----------
    env : gymnasium.vector.VectorEnv
        Batched, synchronous or asynchronous.
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._unit = Stack(env).interface.cost_unit

    def rewards(self, rewards: Any) -> Any:
        return scale_reward(rewards, self._unit)


def make_scaled(**arguments: Any) -> gym.Env:
    """The entry point of `DoSPowerScaled-v0`."""
    return ScaleReward(ScaleObservation(DoSPowerEnv(**arguments)))


def make_scaled_vector(**arguments: Any) -> gym.vector.VectorEnv:
    return VectorScaleReward(VectorScaleObservation(DoSPowerVectorEnv(**arguments)))


def make_scaled_network(**arguments: Any) -> gym.Env:
    """The entry point of `DoSPowerNetworkScaled-v0`."""
    return ScaleReward(ScaleObservation(DoSPowerNetworkEnv(**arguments)))


def make_scaled_network_vector(**arguments: Any) -> gym.vector.VectorEnv:
    return VectorScaleReward(VectorScaleObservation(DoSPowerNetworkVectorEnv(**arguments)))


make_scaled.metadata = DoSPowerEnv.metadata  # type: ignore[attr-defined]  # where Gymnasium finds render modes
make_scaled_network.metadata = DoSPowerNetworkEnv.metadata  # type: ignore[attr-defined]
