"""One way to step a Gymnasium environment, a vector one and a Stable-Baselines3 `VecEnv`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import Array, InputError


class Driver:
    """A single environment. `step` returns the observations, and which lanes start anew with them."""

    batched = False

    def __init__(self, env: Any) -> None:
        self.env, self.lanes = env, env.num_envs if self.batched else 1
        self.observation_space = getattr(env, "single_observation_space", env.observation_space)
        self.action_space = getattr(env, "single_action_space", env.action_space)

    def reset(self, seed: int | None) -> Any:
        observations, _ = self.env.reset(seed=seed)
        return observations

    def step(self, actions: Any) -> tuple[Any, Array]:
        observation, _, terminated, truncated, _ = self.env.step(actions)
        ended = bool(terminated or truncated)
        return self.reset(None) if ended else observation, np.array([ended])

    def layers(self) -> list[Any]:
        """The wrappers around all lanes together. Those inside a lane are the recorder's business."""
        return []

    @contextmanager
    def statistics_frozen(self) -> Iterator[None]:
        switches = [
            (layer, name, getattr(layer, name))
            for layer in self.layers()
            for name in ("update_running_mean", "training")
            if name in vars(layer) or hasattr(type(layer), name)
        ]
        for layer, name, _ in switches:
            setattr(layer, name, False)
        try:
            yield
        finally:
            for layer, name, before in switches:
                setattr(layer, name, before)


class _VectorDriver(Driver):
    batched = True

    def reset(self, seed: int | None) -> Any:
        self._resets_next = np.zeros(self.lanes, bool)
        return super().reset(seed)

    def step(self, actions: Any) -> tuple[Any, Array]:
        observations, _, terminated, truncated, _ = self.env.step(actions)
        ended, mode = np.asarray(terminated | truncated), self.env.metadata.get("autoreset_mode")
        if mode is gym.vector.AutoresetMode.SAME_STEP:
            return observations, ended
        if mode is gym.vector.AutoresetMode.DISABLED:
            if ended.any():
                observations, _ = self.env.reset(options={"reset_mask": ended.copy()})
            return observations, ended
        starts, self._resets_next = self._resets_next, ended
        return observations, starts

    def layers(self) -> list[Any]:
        return _chain(self.env, "env")


class _VecEnvDriver(Driver):
    batched = True

    def reset(self, seed: int | None) -> Any:
        if seed is not None:
            self.env.seed(seed)
        return self.env.reset()

    def step(self, actions: Any) -> tuple[Any, Array]:
        observations, _, ended, _ = self.env.step(actions)
        return observations, ended

    def layers(self) -> list[Any]:
        *outer, innermost = _chain(self.env, "venv")
        adapted = getattr(innermost, "envs", None)  # what `to_sb3` was given
        return [*outer, *(_chain(adapted, "env") if isinstance(adapted, gym.vector.VectorEnv) else [])]


def _chain(env: Any, link: str) -> list[Any]:
    layers = [env]
    while link in vars(layers[-1]):
        layers.append(vars(layers[-1])[link])
    return layers


def driver_for(env: Any) -> Driver:
    if isinstance(env, gym.Env):
        return Driver(env)
    if isinstance(env, gym.vector.VectorEnv):
        return _VectorDriver(env)
    if hasattr(env, "env_method"):
        return _VecEnvDriver(env)
    raise InputError(
        "rollout_cost(env, agent) takes a Gymnasium environment, a vector one or a Stable-Baselines3 VecEnv, "
        f"got {type(env).__name__}"
    )
