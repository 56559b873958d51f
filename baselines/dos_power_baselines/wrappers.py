"""Gymnasium wrappers that put the answer key in `info`, so that a training loop can log its true regret.

`info["regret"]` is what the step's power cost above the best one. Summed over an episode with the scenario's
discount, its mean is J − J*. `info["optimal_value"]` is the least cost from the observation returned, so a
perfect critic of the unscaled reward gives minus that. With more than two states both come from the fitted
price, and are approximate. Against a periodic jammer, they are measured from the optimum that knows its
state, a lower bound on J*. Against a hidden Markov one with more than two levels or states, the bound is the
optimum that sees it late. In a network with no exact optimum it is `IndexPolicy.relaxed_bound`, so the index
policy has a regret too. They are for logging: an agent that learns from them has been given the answer.

>>> import gymnasium as gym
>>> env = RecordRegret(gym.make("DoSPower-v0", action_mode="power"))
>>> _, info = env.reset(seed=0, options={"error": [0.1, 0.0], "attack": 0.5})
>>> round(info["optimal_value"], 3), round(env.step(0.0)[4]["regret"], 3)
(2.404, 0.441)
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import STANDARD
from dos_power_baselines.methods import methods_for
from dos_power_env.envs.lanes import ModeAware, Stack
from dos_power_env.envs.stepping import like

__all__ = ["RecordRegret", "VectorRecordRegret"]


class _Grader:
    """Reads the true states and powers from the environment itself, whatever its wrappers do."""

    def __init__(self, env: Any) -> None:
        self._stack = Stack(env)
        methods = methods_for(self._stack.problem()[0])
        reference = methods.reference(STANDARD)
        if reference is None:
            raise InputError(
                f"no optimum is known, so there is no regret: {methods.why_no_optimum(STANDARD)}"
            )
        self._value = reference.value
        self._regret = reference.regret
        self._criterion = methods.model.criterion

    def values(self) -> Array:
        state, steps = self._stack.states()
        return self._by_step(steps, lambda lanes, step: self._value(state.take(lanes), step))

    def step(self, actions: Any) -> tuple[Any, Array, Array]:
        """What the environment returns, each lane's regret, and whether it sent and did not only reset."""
        before = self._stack.steps_taken()
        outcome = self._stack.env.step(actions)
        taken = self._stack.steps_taken() - before
        state, steps, power = self._stack.last_steps()
        if (taken > 1).any():
            raise InputError("a wrapper takes several steps at once: put RecordRegret inside it")
        regret = self._by_step(steps, lambda lanes, k: self._regret(state.take(lanes), power[..., lanes], k))
        return outcome, taken * regret, taken > 0

    def _by_step(self, steps: Array, function: Callable[[Array, int], Array]) -> Array:
        """Zero in a lane that has reached the horizon."""
        stages = np.minimum(steps, self._criterion.stages - 1)
        result = np.zeros(len(steps))
        goes_on = steps < self._criterion.steps_within(2**62)
        for stage in np.unique(stages[goes_on]).tolist():
            lanes = np.flatnonzero(goes_on & (stages == stage))
            result[lanes] = function(lanes, stage)
        return result


class RecordRegret(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Add `regret` and `optimal_value` to `info`. A step that only resets has a regret of zero.

    Parameters
    ----------
    env : gymnasium.Env
        One of our environments, behind any wrappers that take one step at a time.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._grader = _Grader(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"regret": 0.0, "optimal_value": self._grader.values().item()}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        (observation, reward, terminated, truncated, info), regret, _ = self._grader.step(action)
        added = {"regret": regret.item(), "optimal_value": self._grader.values().item()}
        return observation, reward, terminated, truncated, info | added


class VectorRecordRegret(ModeAware):
    """`RecordRegret` for a vector environment.

    Parameters
    ----------
    env : gymnasium.vector.VectorEnv
        Batched, synchronous or asynchronous, in any autoreset mode.
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._grader = _Grader(env)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        regret = np.zeros(self.num_envs)
        every = np.ones(self.num_envs, bool)
        return observations, self._added_to(info, observations, regret, every)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        (observations, reward, terminated, truncated, info), regret, stepped = self._grader.step(actions)
        return (
            observations,
            reward,
            terminated,
            truncated,
            self._added_to(info, observations, regret, stepped),
        )

    def _added_to(self, info: Any, observations: Any, regret: Array, stepped: Array) -> dict[str, Any]:
        if not isinstance(info, dict):
            raise InputError("VectorRecordRegret needs info as a dict: put it inside DictInfoToList")
        added = {"regret": regret, "optimal_value": self._grader.values()}
        added |= {"_regret": stepped, "_optimal_value": np.ones(self.num_envs, bool)}
        return info | {name: like(observations, values) for name, values in added.items()}
