"""The batched environment as a `VecEnv`, since Stable-Baselines3 rejects Gymnasium's vector environments."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env import VecEnv

from dos_power_agents._lib import Array
from dos_power_env import DoSPowerVectorEnv, InputError
from dos_power_env.envs.lanes import ModeAware, masks_by_lane
from dos_power_env.scenario.scenario import FIELDS

# Every lane gets these entries of the environment's info at every step.
_KEYS = ("power", "drop_probability", "delivered", "diverged", "age")
# `set_attr` refuses these attributes, because changing them would not change the running environment.
_FIXED = {*FIELDS, "scenario", "interface", "action_mode", "history", "observation_space", "action_space"}


class BatchedVecEnv(VecEnv):
    """Lanes share one object, so an attribute or a method is the same for all of them."""

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(getattr(envs, "unwrapped", None), DoSPowerVectorEnv):
            raise InputError(f'expected the result of gym.make_vec("DoSPower-v0", ...), got {envs}')
        if envs.metadata["autoreset_mode"] is not AutoresetMode.SAME_STEP:
            if not _follows_a_change_of_mode(envs):
                raise InputError('Stable-Baselines3 needs gym.make_vec(..., autoreset_mode="SameStep")')
            envs.metadata["autoreset_mode"] = AutoresetMode.SAME_STEP
        self.envs = envs
        self._returns = np.zeros(envs.num_envs)
        self._lengths = np.zeros(envs.num_envs, int)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Array:
        options = self._options[0]
        if any(other.keys() != options.keys() for other in self._options):
            raise InputError(
                "every lane must be given the same reset options, though their values may differ"
            )
        per_lane = {key: [np.ravel(lane[key]) for lane in self._options] for key in options}
        seeds: Any = self._seeds
        observations, _ = self.envs.reset(seed=seeds, options=per_lane)
        self._returns[:] = self._lengths[:] = 0
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        columns = (*(info[key].tolist() for key in _KEYS), (truncated & ~terminated).tolist())
        keys = (*_KEYS, "TimeLimit.truncated")
        infos = [dict(zip(keys, lane, strict=True)) for lane in zip(*columns, strict=True)]
        ended = terminated | truncated
        _pass_on(info, infos)
        _pass_on(info.get("final_info", {}), infos)
        self._returns += rewards
        self._lengths += 1
        for lane in np.flatnonzero(ended):
            infos[lane]["terminal_observation"] = info["final_obs"][lane]
            # A model saves these, as it does a Monitor's, and the evaluators check it against them.
            infos[lane].setdefault(
                "episode", {"r": self._returns[lane].item(), "l": self._lengths[lane].item()}
            )
            self._returns[lane] = self._lengths[lane] = 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def _lanes(self, indices: Any) -> list[int]:
        """The lanes that Stable-Baselines3's `indices` select, with negative indices counted from the end."""
        return [range(self.num_envs)[i] for i in self._get_indices(indices)]

    def _owner(self, name: str) -> Any:
        """The outermost wrapper that has this attribute, or else the environment itself."""
        env = self.envs
        while isinstance(env, VectorWrapper) and not hasattr(env, name):
            env = env.env
        return env

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        name = f"single_{attr_name}" if attr_name in ("observation_space", "action_space") else attr_name
        return [getattr(self._owner(name), name)] * len(self._lanes(indices))

    def _require_all(self, indices: Any, what: str) -> None:
        if len(set(self._lanes(indices))) < self.num_envs:
            raise InputError(f"the lanes share one environment, so {what} applies to all of them or none")

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self._require_all(indices, "set_attr")
        if attr_name in _FIXED:
            raise InputError(
                f"{attr_name} is fixed when the environment is made: make a new one to change it"
            )
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any
    ) -> list[Any]:
        lanes = self._lanes(indices)
        if method_name == "reset":
            options = {
                **(method_kwargs.pop("options", None) or {}),
                "reset_mask": np.isin(range(self.num_envs), lanes),
            }
            observations, _ = self.envs.reset(options=options, **method_kwargs)
            self._returns[lanes] = self._lengths[lanes] = 0
            return [(observations[lane], {}) for lane in lanes]
        if method_name in ("step", "close"):
            self._require_all(indices, method_name)
        result = getattr(self._owner(method_name), method_name)(*method_args, **method_kwargs)
        if method_name == "action_masks":
            return list(masks_by_lane(result, self.num_envs)[lanes])
        return [result] * len(lanes)

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: Any = None) -> list[bool]:
        return [False] * len(self._lanes(indices))


def _follows_a_change_of_mode(envs: VectorEnv) -> bool:
    """Whether the autoreset mode can still be changed. Other wrappers than ours may have read it already."""
    while isinstance(envs, ModeAware):
        envs = envs.env
    return envs is envs.unwrapped


def _pass_on(info: dict[str, Any], infos: list[dict[str, Any]]) -> None:
    """Give each lane's info the entries that wrappers have added for it, such as `episode` or `regret`."""
    for key in info.keys() - {*_KEYS, "final_obs", "final_info"}:
        if not key.startswith("_"):
            # Gymnasium marks the lanes that have an entry in a mask, whose key starts with an underscore.
            for lane in np.flatnonzero(info.get(f"_{key}", np.ones(len(infos)))).tolist():
                infos[lane][key] = _of_lane(info[key], lane)


def _of_lane(values: Any, lane: int) -> Any:
    if isinstance(values, dict):
        return {key: _of_lane(entry, lane) for key, entry in values.items() if not key.startswith("_")}
    return values[lane].item() if isinstance(values[lane], np.generic) else values[lane]
