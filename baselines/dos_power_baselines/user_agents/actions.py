"""One way to ask a function, a torch module, or an object with `predict` for actions."""

import inspect
from contextlib import suppress
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.user_agents.fit_check import (
    Setting,
    check_fit,
    check_lane_by_lane,
    check_range,
    keeps_a_memory,
)
from dos_power_baselines.user_agents.libraries import (
    ask_module,
    function_to_write,
    is_torch_module,
    model_behind,
    predict_options,
)
from dos_power_env import Network
from dos_power_env.envs.snapshot import Snapshot
from dos_power_env.envs.stepping import Stepper, as_array


class Actor:
    """Plays an agent that acts on what the environment returns: a batch, or one observation."""

    def __init__(self, agent: Any, env: Stepper) -> None:
        agent = model_behind(agent)
        if isinstance(agent, type) or not (callable(agent) or hasattr(agent, "predict")):
            needs = "a function of the observation, a torch module, or an object with predict"
            raise InputError(f"{checks.refusal('the agent', needs, agent)}. {function_to_write(agent)}")
        if isinstance(env.scenario, Network) and hasattr(agent, "adapted_to"):
            agent = agent.adapted_to(env.scenario)
        setting = Setting(env.scenario, env.interface, env.observation_space, env.action_space, env.stack)
        self._notes = check_fit(agent, setting)
        self._env = env
        self._setting = setting
        self._agent = agent.with_clock() if hasattr(agent, "with_clock") else agent
        self._options = predict_options(agent) if hasattr(agent, "predict") else []
        # A callable object with no `reset` has its attributes put back before each episode.
        resets_itself = hasattr(agent, "predict") or hasattr(agent, "reset") or is_torch_module(agent)
        self._memory = Snapshot([] if resets_itself else [agent], depth=0, randomness=False)
        self._seen: list[tuple[Any, Array]] = []  # observations, with actions that differ from the last
        self._has_acted = self._gives_one_action = False
        self._first: tuple[Any, Array] | None = None  # the first observations, and the answer to them
        self._least, self._most = np.inf, -np.inf  # of its actions

    def begin(self) -> None:
        self._memory.restore()
        self._state = None
        if callable(getattr(self._agent, "reset", None)):
            self._agent.reset()

    def act(self, observations: Any, starts: Array) -> Any:
        wants_batches = len(self._seen) < 8 and self._env.lanes > 1
        kept = deepcopy(observations) if wants_batches or not self._has_acted else None
        if not self._has_acted and self._memory.holds_state and self._replays_noise(observations, starts):
            self._memory = Snapshot([])
            self._notes.append(
                "the agent's attributes seem to hold a random key, so they were carried from episode to "
                "episode. Give it a reset() that clears what belongs to one episode"
            )
        try:
            actions = self._actions(observations, starts)
        except Exception as error:  # the user's own code may raise anything
            if self._has_acted or isinstance(error, InputError):
                raise
            cause = f"the agent cannot act on an observation ({type(error).__name__}: {error})"
            raise InputError(f"{cause}. {function_to_write(self._agent)}") from error
        self._has_acted = True
        if isinstance(actions, np.ndarray | np.generic):
            self._first = self._first or (kept, np.array(actions))
            self._least, self._most = min(self._least, actions.min()), max(self._most, actions.max())
            if wants_batches and not (self._seen and np.array_equal(actions, self._seen[-1][1])):
                self._seen.append((kept, np.array(actions)))
        return actions

    def doubts(self) -> list[str]:
        """Notes on the episodes so far. It comes last, since its questions may disturb the agent's state."""

        def ask(observations: Any) -> Array:
            self.begin()
            return self._actions(deepcopy(observations), np.ones(self._env.lanes, bool))

        batches = [batch for batch, _ in self._seen]
        if len(batches) == 1 and isinstance(batches[0], np.ndarray):  # as with a horizon of one step
            batches.append(batches[0][::-1])
        if self._first and "action_masks" not in self._options and keeps_a_memory(ask, *self._first):
            self._notes.append(
                "the agent seems to carry a memory from one episode into the next, and then this cost is not "
                "its own. Pass an object with __call__ or predict, and with a reset() that clears the memory"
            )
        elif not check_lane_by_lane(ask, batches) and self._gives_one_action:
            self._notes.append(
                "the agent gives all lanes one action, which changes from call to call. If it is random or "
                "reads the observation, this cost is not its own: return an action for each lane"
            )
        self._memory.restore()
        self._notes += check_range(self._agent, self._setting, self._least, self._most)
        if self._env.stray:
            self._notes.append(f"{self._env.stray}, so the agent may never have seen it in training")
        return self._notes

    def _replays_noise(self, observations: Any, starts: Array) -> bool:
        """Whether its answers to one observation look like noise, and are the same in every episode."""
        runs = []
        with suppress(Exception):  # such as a table of actions that has run out
            for _ in range(2):
                runs.append([np.ravel(self._actions(deepcopy(observations), starts))[0] for _ in range(400)])
                self._memory.restore()
        self._memory.restore()
        if len(runs) < 2 or runs[0] != runs[1] or np.count_nonzero(np.diff(runs[0][50:])) < 8:
            return False
        centred = runs[0][50:] - np.mean(runs[0][50:])
        return max(abs(centred[lag:] @ centred[:-lag]) for lag in range(1, 150)) < 0.4 * centred @ centred

    def _answer(self, observations: Any, starts: Array) -> Any:
        if not hasattr(self._agent, "predict"):
            if is_torch_module(self._agent):
                answer = ask_module(
                    self._agent, observations if self._env.batched else as_array(observations)[None]
                )
            else:
                answer = self._agent(observations)
            has_empty_state = isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None
            return answer[0] if has_empty_state else answer
        masks = self._env.stack.action_masks() if "action_masks" in self._options else None
        offered = {
            "state": self._state,
            "episode_start": starts,
            "deterministic": True,
            "action_masks": masks,
        }
        answer = self._agent.predict(observations, **{name: offered[name] for name in self._options})
        if isinstance(answer, tuple):
            answer, self._state = answer
        if self._state is not None and "state" not in self._options:
            raise InputError("predict returns a state, so it must take it back in an argument named state")
        return answer

    def _actions(self, observations: Any, starts: Array) -> Any:
        answer = self._answer(observations, starts)
        env = self._env
        space = self._env.action_space
        if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
            return answer
        if isinstance(answer, tuple):
            raise InputError(
                f"the agent returned {len(answer)} values, and not the action alone. To carry a state, give "
                f"it predict(observations, state, episode_start). {function_to_write(self._agent)}"
            )
        actions = as_array(answer)
        count = env.lanes * int(np.prod(space.shape))
        shape = (env.lanes, *space.shape) if env.batched else space.shape
        if isinstance(space, gym.spaces.Discrete) and actions.size == count * space.n > count:
            actions = space.start + actions.reshape(count, -1).argmax(axis=1)  # logits, or Q-values
        if actions.dtype.kind not in "biuf" or (actions.size != count and actions.ndim > 0):
            got = actions.shape if actions.dtype.kind in "biuf" else type(answer).__name__
            advice = function_to_write(self._agent)
            raise InputError(f"the agent must return actions of shape {shape}, got {got}. {advice}")
        self._gives_one_action |= actions.size < count
        return np.broadcast_to(actions.ravel(), count).reshape(shape).copy()[()]


def is_policy(agent: Any) -> bool:
    """Whether this is a callable `(e, a, step)` of the true state, and no function of the observation."""
    if hasattr(agent, "predict") or is_torch_module(agent) or not callable(agent):
        return False
    try:
        signature = inspect.signature(agent)
        signature.bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in with no signature
        return False
    return list(signature.parameters)[1:2] in (["a"], ["attack"])  # as in (e, a=None, step=0)
