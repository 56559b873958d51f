"""Reaching our environments and their wrappers, through vector environments and subprocesses."""

import re
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.envs.recording import Recordable
from dos_power_env.envs.spaces import Interface
from dos_power_env.model import State, joined

# Layers that change neither a start, nor a step, nor what an action or an observation's space means.
_NEUTRAL = re.compile(
    r"DoSPower(Network)?(Vector)?Env|(Sync|Async)VectorEnv|(Dummy|Subproc|Batched)VecEnv|PassiveEnvChecker"
    r"|OrderEnforcing|(Patched)?TimeLimit|Autoreset|ClipAction|DictInfoToList|NumpyToTorch|VecCheckNan"
    r"|(Vector)?Record(Regret|EpisodeStatistics|Video)|(Vector)?Scale(Observation|Reward)"
    r"|(Vec)?Monitor|(Normalize|Clip|Transform)Reward|RenderCollection|HumanRendering"
)


class Stack:
    """A Gymnasium environment, a vector one or a Stable-Baselines3 `VecEnv`, with all that it wraps.

    `layers` holds the objects in this process, outermost first. Wrappers in a subprocess can be reached only
    by the name of an attribute, which finds the outermost one that has it.
    """

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gym.Env | gym.vector.VectorEnv) and not hasattr(type(env), "env_method"):
            raise InputError(
                "this takes a Gymnasium environment, a vector one or a Stable-Baselines3 VecEnv, got "
                f"{type(env).__name__}. In place of another library's, pass "
                'gym.make_vec("DoSPower-v0", 500), with the id, arguments and wrappers of your training'
            )
        self.env = env
        self.layers = [layer for layer in _layers(env) if hasattr(layer, "__dict__")]
        self._own = [layer for layer in self.layers if isinstance(layer, Recordable)]
        pools = [x for x in self.layers if hasattr(type(x), "env_method") or hasattr(type(x), "call")]
        is_batched = any(isinstance(layer, gym.vector.VectorEnv) for layer in self._own)
        self._pool: Any = pools[-1] if pools and not is_batched else None  # it holds single environments
        self.in_subprocesses = not self._own
        if self.in_subprocesses and not self.lanes_have("begin_recording"):
            raise InputError(f'expected an environment made from an id such as "DoSPower-v0", got {env}')

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of each of our environments. A batched one answers once for all its lanes."""
        if self.in_subprocesses:
            return self._call_lanes(method, *arguments)
        return [getattr(env, method)(*arguments) for env in self._own]

    def _call_lanes(self, method: str, *arguments: Any) -> list[Any]:
        call = self._pool.env_method if hasattr(self._pool, "env_method") else self._pool.call
        return list(call(method, *arguments))

    def lanes_have(self, name: str) -> bool:
        """Whether each single environment inside a vector one, or a wrapper of it, has this attribute."""
        return self._pool is not None and all(self._call_lanes("has_wrapper_attr", name))

    def remote_values(self, name: str) -> list[Any]:
        """An attribute of each subprocess. Empty if they lack it, or there are none."""
        found = self.in_subprocesses and self.lanes_have(name)
        return self._call_lanes("get_wrapper_attr", name) if found else []

    def set_remote_values(self, name: str, values: list[Any]) -> None:
        if hasattr(self._pool, "env_method"):  # its `set_attr` stops at the outermost wrapper
            for lane, value in enumerate(values):
                self._pool.env_method("set_wrapper_attr", name, value, indices=lane)
        elif values:
            self._pool.set_attr(name, values)

    def owners(self, name: str) -> list[Any]:
        """The layers in this process that have an attribute themselves, and do not just pass it on."""
        return [layer for layer in self.layers if name in vars(layer) or hasattr(type(layer), name)]

    def values(self, name: str) -> list[Any]:
        return [getattr(layer, name) for layer in self.owners(name)] + self.remote_values(name)

    def has(self, name: str) -> bool:
        return bool(self.owners(name)) or self.lanes_have(name)

    def observation_statistics(self) -> list[Any]:
        """The running means and variances with which wrappers normalise the observations."""
        found = [layer.obs_rms for layer in self.owners("obs_rms") if vars(layer).get("norm_obs", True)]
        found += self.remote_values("obs_rms")
        parts = [part for one in found for part in (one.values() if isinstance(one, dict) else [one])]
        return [part for part in parts if hasattr(part, "count") and hasattr(part, "var")]

    def remote_layer_names(self) -> list[str]:
        """The class of each layer in the first subprocess, which stands for all."""
        return re.findall(r"<(\w+)(?=<| instance)", self.call("__str__")[0]) if self.in_subprocesses else []

    def layer_names(self) -> set[str]:
        return {*(type(layer).__name__ for layer in self.layers), *self.remote_layer_names()}

    def active_wrappers(self) -> set[str]:
        """The names of the wrappers that may change what an agent sees or does."""
        names = {name for name in self.layer_names() if not _NEUTRAL.fullmatch(name)}
        return names if any(self.values("norm_obs")) else names - {"VecNormalize"}

    def action_masks(self) -> Any:
        """What sb3-contrib's maskable models need, or None if no wrapper offers it."""
        owners = self.owners("action_masks")
        if owners and (self._pool is None or not isinstance(owners[0], gym.Env)):
            masks = owners[0].action_masks()
            return masks if isinstance(self.env, gym.Env) else masks_by_lane(masks, self.env.num_envs)
        return np.stack(self._call_lanes("action_masks")) if self.lanes_have("action_masks") else None

    def problem(self) -> tuple[Any, Interface]:
        """The scenario or network, and the interface, that all lanes share."""
        (problem, interface), *others = self.call("problem")
        for other_problem, other in others:
            if (other_problem, other.history, other.show) != (problem, interface.history, interface.show):
                raise InputError("the lanes of this vector environment hold different problems")
        return problem, interface

    @property
    def interface(self) -> Interface:
        return self.problem()[1]

    def states(self) -> tuple[State, Array]:
        """Every lane's state and step."""
        return joined(self.call("current_state"))

    def last_steps(self) -> tuple[State, Array, Array]:
        """Every lane's state, step and power when it last sent."""
        return joined(self.call("last_step"))

    def steps_taken(self) -> Array:
        """How often each lane has sent, over all its episodes."""
        return np.concatenate(self.call("steps_taken"))


def _layers(env: Any) -> list[Any]:
    attributes = getattr(env, "__dict__", {})
    inner: Any = next((attributes[link] for link in ("venv", "env", "envs") if link in attributes), [])
    return [
        env,
        *(layer for one in (inner if isinstance(inner, list) else [inner]) for layer in _layers(one)),
    ]


def masks_by_lane(masks: Any, lanes: int) -> Array:
    """A row of action masks for each lane. A vector wrapper may give that, or one row for all."""
    rows = np.atleast_2d(masks)
    if len(rows) not in (1, lanes):
        raise InputError(
            f"action_masks must give one row, or one for each of {lanes} lanes, got {rows.shape}"
        )
    return np.repeat(rows, lanes // len(rows), axis=0)


def problem_of(env: Any) -> tuple[Any, Interface]:
    return Stack(env).problem()


class ModeAware(gym.vector.VectorWrapper):
    """A vector wrapper that works in every autoreset mode, and shows the mode where TorchRL looks for it."""

    @property
    def autoreset_mode(self) -> gym.vector.AutoresetMode:
        return self.metadata["autoreset_mode"]
