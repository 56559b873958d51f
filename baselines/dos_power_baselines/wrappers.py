"""Gymnasium wrappers that put the answer key in `info`, so that a training loop can log its true regret.

`info["regret"]` is what the step's power cost above the best one. Summed over an episode with the scenario's
discount, its mean is J − J*. `info["optimal_value"]` is the least cost from the observation returned, so a
perfect critic of the unscaled reward gives minus that. With more than two states both come from the fitted
price, and are approximate. Against a periodic or a hidden Markov jammer, they are measured from the
optimum that knows its state, a lower bound on J*. They are for logging: an agent that learns from them has
been given the answer.

>>> import gymnasium as gym
>>> env = RecordRegret(gym.make("DoSPower-v0", action_mode="power"))
>>> _, info = env.reset(seed=0, options={"error": [0.1, 0.0], "attack": 0.5})
>>> round(info["optimal_value"], 3), round(env.step(0.0)[4]["regret"], 3)
(2.404, 0.441)
"""

from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.scoring.answers import answer_key, why_no_key
from dos_power_env.envs.lanes import ModeAware, lane_states, problem_of
from dos_power_env.model import State

__all__ = ["RecordRegret", "VectorRecordRegret"]


class _Follower:
    """Follows the true state of an environment's lanes."""

    def __init__(self, env: Any) -> None:
        scenario, _ = problem_of(env)
        key = answer_key(scenario)
        if key is None:
            raise InputError(f"no optimum is known, so there is no regret: {why_no_key(scenario)}")
        self._env, self._key, self._horizon = env, key, scenario.horizon

    def look(self) -> Array:
        """Read the lanes' states, and return their optimal values."""
        self._state, self.steps = lane_states(self._env)
        return self._by_step(lambda lanes, state, step: self._key.value(state, step))

    def regret(self, power: Array) -> Array:
        """Of sending these powers in the states last read."""
        return self._by_step(lambda lanes, state, step: self._key.regret(state, power[lanes], step))

    def _by_step(self, function: Any) -> Array:
        """Zero in a lane that has reached the horizon."""
        clock, result = self.steps if self._horizon else np.zeros_like(self.steps), np.zeros(len(self.steps))
        for step in np.unique(clock[clock != self._horizon]).tolist():
            lanes = np.flatnonzero(clock == step)
            state: State = self._state.take(lanes)
            result[lanes] = function(lanes, state, step)
        return result

    def require_single_steps(self, before: Array) -> None:
        if (self.steps > before + 1).any():
            raise InputError("a wrapper takes several steps at once: put RecordRegret inside it")


class RecordRegret(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Add `regret` and `optimal_value` to `info`.

    Parameters
    ----------
    env : gymnasium.Env
        One of our environments, behind any wrappers that leave `info["power"]` in place.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._follower = _Follower(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"regret": 0.0, "optimal_value": self._follower.look().item()}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        follower, before = self._follower, self._follower.steps
        added = {"regret": follower.regret(np.array([info["power"]])).item()}
        added["optimal_value"] = follower.look().item()
        follower.require_single_steps(before)
        return observation, reward, terminated, truncated, info | added


class VectorRecordRegret(ModeAware):
    """`RecordRegret` for a vector environment. A lane that only resets in a call has a regret of zero.

    Parameters
    ----------
    env : gymnasium.vector.VectorEnv
        Batched, synchronous or asynchronous, in any autoreset mode.
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._follower = _Follower(env)
        self._only_resets = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        observations, info = self.env.reset(seed=seed, options=options)
        self._only_resets &= ~np.asarray(mask)
        return observations, info | self._entries(np.zeros(self.num_envs), np.ones(self.num_envs, bool))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, reward, terminated, truncated, info = self.env.step(actions)
        power, stepped, before = info["power"], ~self._only_resets, self._follower.steps
        if "final_info" in info:
            power = np.where(info["_final_info"], info["final_info"]["power"], power)
        if self.autoreset_mode is gym.vector.AutoresetMode.NEXT_STEP:
            self._only_resets = terminated | truncated
        entries = self._entries(stepped * self._follower.regret(power), stepped)
        self._follower.require_single_steps(before)
        return observations, reward, terminated, truncated, info | entries

    def _entries(self, regret: Array, stepped: Array) -> dict[str, Array]:
        values = {"regret": regret, "optimal_value": self._follower.look()}
        return values | {"_regret": stepped, "_optimal_value": np.ones(self.num_envs, bool)}
