"""Gymnasium wrappers that prepare the environments for any RL library.

They apply the same fixed scalings as `dos-power train`. Put `ScaleObservation` directly on the environment.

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
from dos_power_env.envs.scaling import Features, cost_unit, scale_reward

__all__ = ["ScaleObservation", "ScaleReward", "VectorScaleObservation", "VectorScaleReward"]


def _features(env: Any) -> tuple[Features, gym.spaces.Box]:
    features = Features.of(env.unwrapped.interface.model, env.unwrapped.interface.history)
    # Every feature is a logarithm of a float32, or smaller.
    return features, gym.spaces.Box(-1.0, 200.0, (features.size,))


class ScaleObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Show the error as its cost after 1, 2, 3, 4, 6 and 10 lost packets, and all else on a unit scale."""

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._features, self.observation_space = _features(env)

    def observation(self, observation: Array) -> Array:
        return self._features(observation)


class ScaleReward(gym.RewardWrapper, gym.utils.RecordConstructorArgs):
    """Divide the reward by an ordinary stage cost. Beyond 50 such units, it grows only logarithmically."""

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._unit = cost_unit(env.get_wrapper_attr("scenario").error_model)

    def reward(self, reward: SupportsFloat) -> float:
        return float(scale_reward(np.asarray(reward), self._unit))


class VectorScaleObservation(gym.vector.VectorWrapper):
    """`ScaleObservation` for the batched environment, in any autoreset mode."""

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self.features, self.single_observation_space = _features(env)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: Array) -> Array:
        """Scale raw observations, in a batch of any size."""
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


class VectorScaleReward(gym.vector.VectorRewardWrapper):
    """`ScaleReward` for the batched environment."""

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._unit = cost_unit(vars(env.unwrapped)["scenario"].error_model)

    def rewards(self, rewards: Any) -> Any:
        return scale_reward(rewards, self._unit)
