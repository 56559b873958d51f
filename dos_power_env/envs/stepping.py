"""One way to step a Gymnasium environment, a vector one and a Stable-Baselines3 `VecEnv`."""

import copy
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.envs.lanes import Stack
from dos_power_env.envs.spaces import is_unbounded, same_space
from dos_power_env.model import Steps, Tilt

_FETCH_EVERY = 32  # steps


class Player(Protocol):
    def begin(self) -> None:
        """Every lane is about to start an episode."""

    def act(self, observations: Any, starts: Array) -> Any: ...


class Stepper:
    """Plays a single environment. `step` returns the observations, and which lanes start anew with them.

    Attributes
    ----------
    lanes : int
        The rows of a batch of observations.
    episodes : int
        How many run at once. They are fewer than the lanes if a wrapper shows each loop as a lane.
    own_starts : bool
        Whether every recorded episode began with a plain draw from the scenario's law.
    stray : str
        Describes the first observation that lay outside its space, if any did.
    alters_observations : bool
        Whether a first observation was neither the raw nor the scaled one.
    progress : float
        The share of the present recording that is done.
    """

    batched = False

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.env = stack.env
        self.scenario, self.interface = stack.problem()
        self.lanes = self.env.num_envs if self.batched else 1
        self.episodes = len(stack.steps_taken())
        self.observation_space = getattr(self.env, "single_observation_space", self.env.observation_space)
        self.action_space = getattr(self.env, "single_action_space", self.env.action_space)
        self.start_options: list[dict[str, Any]] = []  # what `VecEnv.set_options` has queued
        self.own_starts = True
        self.alters_observations = False
        self.stray = ""
        self.progress = 0.0
        # VecNormalize keeps the space of the observations that it takes in.
        self._normaliser = next((layer for layer in stack.owners("norm_obs") if layer.norm_obs), None)
        # VecFrameStack orders its bounds by entry and its observations by frame, so one frame is checked.
        self._frame_stacks = stack.owners("stacked_obs")

    def reset(self, seed: int | None) -> Any:
        observations, _ = self.env.reset(seed=seed)
        return observations

    def step(self, actions: Any) -> tuple[Any, Array]:
        observation, _, terminated, truncated, _ = self.env.step(actions)
        ended = bool(terminated or truncated)
        return self.reset(None) if ended else observation, np.array([ended])

    def record(
        self, player: Player, rounds: int, length: int, seed: int, lose_all: bool, tilt: Tilt | None
    ) -> Iterator[Steps]:
        """Run its `episodes` for `length` steps, `rounds` times over. It must be `borrowed`."""
        # Vector environments give their lanes consecutive seeds, so consecutive seeds of ours must lie apart.
        first_seed = int(np.random.SeedSequence(seed).generate_state(1)[0]) // 2
        for number in range(rounds):
            self.stack.call("prepare_recording", tilt)
            observations = self.reset(None if number else first_seed)
            starts = np.ones(self.lanes, bool)
            self.own_starts &= all(self.stack.call("begin_recording", length, lose_all))
            if self.scenario.model.horizon is not None and self.stack.states()[1].any():
                raise InputError(
                    "a wrapper takes steps inside reset, so the episodes fall short of the horizon"
                )
            if number == 0:
                self.alters_observations = not self._is_plain(observations)
                self.stray = self.stray or self._overrun_clock(length * (not lose_all))
            player.begin()
            for calls in itertools.count(1):
                self.progress = (number + min(calls / length, 1)) / rounds
                fetches = calls % _FETCH_EVERY == 0 or calls >= length
                if not (lose_all or self.stray) and (self.batched or fetches or number == 0):
                    self.stray = self._stray(observations)
                observations, starts = self.step(like(observations, player.act(observations, starts)))
                if fetches or lose_all:
                    records, complete = zip(*self.stack.call("take_recording"), strict=True)
                    for index, recorded in enumerate(records):
                        for steps in recorded:
                            yield steps._replace(episode=steps.episode + index + number * self.episodes)
                    if all(complete):
                        break

    def power_encoder(self) -> Callable[[Array, Array], Any]:
        """A function from the lanes' powers and attacks to the actions that ask the wrappers for them."""
        interface = self.interface
        space = self.action_space
        rescales = "RescaleAction" in self.stack.active_wrappers()
        is_known = isinstance(space, gym.spaces.Box) and rescales != is_unbounded(space)  # or ClipAction
        if not (is_known or same_space(interface.action_space, space)):
            raise InputError(
                f"a policy gives powers, and we cannot tell which action in {space} sends one. Pass a "
                "function of the observation, or an environment without that wrapper of its actions"
            )

        def actions_for(power: Array, attack: Array) -> Any:
            actions = interface.actions(power, attack)
            if rescales:
                share = (actions - interface.low) / (interface.high - interface.low)
                actions = space.low + share * (space.high - space.low)
            return actions if self.batched else actions[0]

        return actions_for

    def _is_plain(self, observations: Any) -> bool:
        if not isinstance(self.observation_space, gym.spaces.Box):
            return False
        interface = self.interface
        seen = as_array(observations).reshape(self.lanes, -1)
        raw = interface.observe(*self.stack.states())
        scaled = interface.features(raw)
        return any(seen.shape == plain.shape and np.allclose(seen, plain) for plain in (raw, scaled))

    def _overrun_clock(self, length: int) -> str:
        """The clock of `TimeAwareObservation`, whose bounds a later wrapper may hide."""
        end = min(self.stack.values("max_timesteps"), default=length)
        if length <= end + 1:
            return ""
        return f"a clock in the observation ran to {length:,}, outside its space [0, {end}]"

    def _stray(self, observations: Any) -> str:
        space = self.observation_space
        if self._normaliser is not None:
            space = self._normaliser.venv.observation_space
            observations = self._normaliser.old_obs
        for layer in self._frame_stacks:
            if space is layer.observation_space and len(space.shape or ()) == 1:
                space = layer.venv.observation_space
                observations = observations[:, -space.shape[0] :]
        return _outside(space, observations)


class _VectorStepper(Stepper):
    batched = True

    def reset(self, seed: int | None) -> Any:
        self._resets_next = np.zeros(self.lanes, bool)
        return super().reset(seed)

    def step(self, actions: Any) -> tuple[Any, Array]:
        observations, _, terminated, truncated, _ = self.env.step(actions)
        ended = as_array(terminated | truncated)
        mode = self.env.metadata.get("autoreset_mode")
        if mode is gym.vector.AutoresetMode.SAME_STEP:
            return observations, ended
        if mode is gym.vector.AutoresetMode.DISABLED:
            if ended.any():
                observations, _ = self.env.reset(options={"reset_mask": ended.copy()})
            return observations, ended
        starts = self._resets_next
        self._resets_next = ended
        return observations, starts


class _VecEnvStepper(Stepper):
    batched = True

    def __init__(self, stack: Stack) -> None:
        super().__init__(stack)
        self.start_options = copy.deepcopy(vars(self.env.unwrapped).get("_options", []))

    def reset(self, seed: int | None) -> Any:
        if seed is not None:
            self.env.seed(seed)
        if any(self.start_options):  # a reset uses them up
            self.env.set_options(self.start_options)
        return self.env.reset()

    def step(self, actions: Any) -> tuple[Any, Array]:
        observations, _, ended, _ = self.env.step(actions)
        return observations, ended


def stepper_for(env: Any) -> Stepper:
    stack = Stack(env)
    if isinstance(env, gym.Env):
        return Stepper(stack)
    return _VectorStepper(stack) if isinstance(env, gym.vector.VectorEnv) else _VecEnvStepper(stack)


def as_array(values: Any) -> Array:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def interleaved(first: Any, *others: Any) -> Any:
    """A batch whose lanes come from each of these batches in turn."""
    if isinstance(first, dict):
        return {name: interleaved(part, *(other[name] for other in others)) for name, part in first.items()}
    if isinstance(first, tuple):
        return tuple(map(interleaved, first, *others))
    mixed = as_array(first).copy()
    for turn, other in enumerate(others, 1):
        lanes = slice(turn, None, 1 + len(others))
        mixed[lanes] = as_array(other)[lanes]
    return like(first, mixed)


def like(observations: Any, values: Any) -> Any:
    """An array as a tensor if the observations are tensors, and otherwise as it is."""
    if hasattr(observations, "detach") and isinstance(values, np.ndarray | np.generic):
        return sys.modules["torch"].as_tensor(values, device=observations.device)
    return values


def _outside(space: gym.Space, observations: Any) -> str:
    """Describe an entry of one observation, or of a batch, that lies outside the space beyond rounding."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        names: Any = space.keys() if isinstance(space, gym.spaces.Dict) else range(len(space))
        return next(filter(None, (_outside(space[name], observations[name]) for name in names)), "")
    if not isinstance(space, gym.spaces.Box):
        return ""
    low = space.low.ravel()
    high = space.high.ravel()
    values = as_array(observations)
    if values.size % low.size:
        return f"an observation has the shape {values.shape}, and its space {space.shape}"
    values = values.reshape(-1, low.size)
    slack = 1e-5 * (1 + np.abs(values))
    lanes, entries = np.nonzero((values + slack < low) | (values - slack > high))
    if not len(lanes):
        return ""
    entry = entries[0]
    bounds = f"[{low[entry]:g}, {high[entry]:g}]"
    return (
        f"entry {entry} of an observation reached {values[lanes[0], entry]:.4g}, outside its space {bounds}"
    )
