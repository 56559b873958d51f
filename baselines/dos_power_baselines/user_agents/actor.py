"""The players of an environment: an agent that acts on observations, and a rule that reads the true state."""

import inspect
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.sampling.rare_levels import tilt_for
from dos_power_baselines.user_agents.fit_check import Setting, check_fit, check_range, for_problem
from dos_power_baselines.user_agents.inspector import Inspector, check_lane_by_lane
from dos_power_baselines.user_agents.libraries import (
    ask_module,
    function_to_write,
    is_torch_module,
    model_behind,
    predict_options,
)
from dos_power_env.envs.snapshot import Snapshot, generators, random_states
from dos_power_env.envs.stepping import Stepper, as_array, interleaved
from dos_power_env.model import State

_LOSSES = (0, 1, 4, 16, 64)  # The search for a clock uses the observations after this many lost packets.


class Actor(Inspector):
    """Plays a function, a torch module or an object with `predict`, on a batch or on one observation."""

    def __init__(self, agent: Any, env: Stepper) -> None:
        agent = model_behind(agent)
        if isinstance(agent, type) or not (callable(agent) or hasattr(agent, "predict")):
            needs = "a function of the observation, a torch module, or an object with predict"
            raise InputError(f"{checks.refusal('the agent', needs, agent)}. {function_to_write(agent)}")
        agent = for_problem(agent, env.scenario)
        self._setting = Setting(
            env.scenario, env.interface, env.observation_space, env.action_space, env.stack
        )
        self.findings = [Kind.AGENT(doubt=note) for note in check_fit(agent, self._setting)]
        self._env = env
        self._agent = agent.with_clock() if hasattr(agent, "with_clock") else agent
        self._options = predict_options(agent) if hasattr(agent, "predict") else []
        resets_itself = hasattr(agent, "predict") or hasattr(agent, "reset") or is_torch_module(agent)
        super().__init__(self._agent, env.scenario.model.criterion, resets_itself)
        self._seen: list[tuple[Any, Array]] = []  # observations, with actions that differ from the last
        self._watched: list[Any] | None = None  # all observations, while some are gathered for `frame`
        self._has_acted = False
        self._gives_one_action = False
        self._least_action = np.inf
        self._largest_action = -np.inf

    def begin(self) -> None:
        super().begin()
        self._state = None

    @cached_property
    def frame(self) -> int:
        """The steps after which its answers repeat, at observations of many ages, sizes and levels."""
        env = self._env
        if isinstance(env.action_space, gym.spaces.Dict | gym.spaces.Tuple):
            return 0
        watched: list[Any] = []
        self._watched = watched
        list(env.record(self, 1, _LOSSES[-1] + 1, 0, True, tilt_for(env.scenario.model, None)))
        self._watched = None
        questions = [watched[losses] for losses in _LOSSES if losses < len(watched)]
        if env.lanes >= 4 * len(questions):  # One batch has room for them all.
            questions = [interleaved(*questions)]
        return max(self._frame_at(question, self._without_noise()) for question in questions)

    def act(self, observations: Any, starts: Array) -> Any:
        if self._watched is not None:
            self._watched.append(deepcopy(observations))
        wants_batches = len(self._seen) < 8 and self._env.lanes > 1
        kept = deepcopy(observations) if wants_batches or not self._has_acted else None
        if not self._has_acted:
            self._free_a_random_key(observations)
        try:
            actions = self._actions(observations, starts)
        except Exception as error:  # The user's own code may raise anything.
            if self._has_acted or isinstance(error, InputError):
                raise
            cause = f"the agent cannot act on an observation ({type(error).__name__}: {error})"
            raise InputError(f"{cause}. {function_to_write(self._agent)}") from error
        self._has_acted = True
        if isinstance(actions, np.ndarray | np.generic):
            self._first = self._first or (kept, np.array(actions))
            self._least_action = min(self._least_action, actions.min())
            self._largest_action = max(self._largest_action, actions.max())
            if wants_batches and not (self._seen and np.array_equal(actions, self._seen[-1][1])):
                self._seen.append((kept, np.array(actions)))
        return actions

    def doubts(self) -> list[Finding]:
        """The findings so far. Ask last, since the questions may disturb the agent's state."""
        batches = [batch for batch, _ in self._seen]
        if len(batches) == 1 and isinstance(
            batches[0], np.ndarray
        ):  # That happens with a horizon of one step.
            batches.append(batches[0][::-1])
        if "action_masks" not in self._options and self._carries_a_memory():
            self.findings.append(Kind.CARRIES_A_MEMORY())
        else:
            is_steady = check_lane_by_lane(self._first_answer, batches)
            if (self._gives_one_action and not is_steady) or self._draws_once_for_a_rare_event():
                self.findings.append(Kind.ONE_DRAW())
        self._attributes.restore()
        notes = check_range(self._agent, self._setting, self._least_action, self._largest_action)
        if self._env.stray:
            notes.append(f"{self._env.stray}, so the agent may never have seen it in training")
        return self.findings + [Kind.AGENT(doubt=note) for note in notes]

    def _draws_once_for_a_rare_event(self) -> bool:
        """Whether it seems steady, yet takes random numbers, and as many for half of the lanes as for all."""
        if not (self._first and isinstance(self._first[0], np.ndarray) and self._env.lanes > 1):
            return False
        question = self._first[0]
        rewind = Snapshot(generators(self._agent)).restore
        before = random_states(self._agent)
        answer = self._first_answer(question)
        after_all = random_states(self._agent)
        if after_all == before or not np.array_equal(answer, self._first_answer(question)):
            return False
        rewind()
        with suppress(Exception):  # The user's code may need its own number of lanes.
            half = question[::2].copy()
            self.begin()
            self._output(half, np.ones(len(half), bool))
        return random_states(self._agent) == after_all

    def _answer(self, question: Any, step: int) -> Array:
        return np.asarray(self._actions(deepcopy(question), np.full(self._env.lanes, step == 0)), dtype=float)

    def _output(self, observations: Any, starts: Array) -> Any:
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
        answer = self._output(observations, starts)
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
        if isinstance(space, gym.spaces.Discrete) and actions.size > count and actions.shape[-1] == space.n:
            actions = space.start + actions.argmax(axis=-1)  # logits, or Q-values
        if actions.dtype.kind not in "biuf" or (actions.size != count and actions.ndim > 0):
            got = actions.shape if actions.dtype.kind in "biuf" else type(answer).__name__
            advice = function_to_write(self._agent)
            raise InputError(f"the agent must return actions of shape {shape}, got {got}. {advice}")
        self._gives_one_action |= actions.size < count
        axes = actions.squeeze().shape
        by_loop = (env.lanes, *env.scenario.model.shape, 2)  # Each loop has a priority and an amplitude.
        if axes and axes not in (_without_ones(shape), _without_ones(by_loop)):
            return actions  # Reshaping could mix up its entries, so the environment takes or refuses it.
        return np.broadcast_to(actions.ravel(), count).reshape(shape).copy()[()]


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


class RulePlayer:
    """Plays a rule behind wrappers. It reads the true state, and its actions pass through the wrappers."""

    def __init__(self, rule: Rule, env: Stepper) -> None:
        self._rule = rule
        self._env = env
        self._actions_for = env.power_encoder()
        self.begin = rule.begin
        if rule.model.believed:
            raise InputError("this policy was planned for another attack: score it by expected_cost")
        if rule.history > env.interface.history:
            raise InputError(f"behind wrappers, this policy needs gym.make(..., history={rule.history})")

    @property
    def frame(self) -> int:
        return self._rule.frame

    def act(self, observations: Any, starts: Array) -> Any:
        state, steps = self._env.stack.states()
        state = state._replace(past=state.past[:, : self._rule.history])
        return self._actions_for(send_by_step(self._rule, state, steps), state.attack)

    def doubts(self) -> list[Finding]:
        note = "a policy reads the true state, so the wrappers of the observations had no effect on it"
        return self._rule.doubts() + ([Kind.AGENT(doubt=note)] if self._env.alters_observations else [])


def send_by_step(rule: Rule, state: State, steps: Array) -> Array:
    """The powers of lanes that may each be at a step of their own."""
    power = np.empty(state.attack.shape)
    for step in np.unique(steps):
        lanes = np.flatnonzero(steps == step)
        power[..., lanes] = rule.send(state.take(lanes), int(step))
    return power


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
