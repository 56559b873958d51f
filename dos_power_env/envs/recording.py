"""What happens inside an environment, recorded for `rollout_cost`.

An agent may sit behind wrappers that change its observations, actions and rewards, in another process. Only
the environment itself knows the true error and the power really sent, so it keeps the record, and the caller
fetches it with the method calls that every vector environment passes on.
"""

from __future__ import annotations

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model import State
from dos_power_env.model.steps import Steps

_NO_LIMIT = 2**62


class Recorder:
    """Records the first `steps` steps of one episode in each lane, from the next reset on.

    With `lose_all`, every packet is lost, which shows how the agent treats a growing error.
    """

    def __init__(self, lanes: int, steps: int, lose_all: bool) -> None:
        self.steps, self.lose_all = steps, lose_all
        self.running = np.zeros(lanes, bool)
        self.started, self._step = False, 0
        self._rows: list[tuple[Any, ...]] = []
        self._changed: list[tuple[Any, str, Any]] = []

    def start(self, wrappers: list[gym.Wrapper]) -> None:
        """Lift these wrappers' time limits and freeze their running statistics, until `stop`."""
        self.running[:], self.started = True, True
        for wrapper in wrappers:
            for name, value in (("_max_episode_steps", _NO_LIMIT), ("update_running_mean", False)):
                if hasattr(wrapper, name):
                    self._changed.append((wrapper, name, getattr(wrapper, name)))
                    setattr(wrapper, name, value)

    def stop(self) -> None:
        for wrapper, name, value in self._changed:
            setattr(wrapper, name, value)

    def add(self, state: State, power: Lanes, channel_draw: Lanes, noise: Array, diverged: Lanes) -> None:
        if self.running.any():
            values = state.error, state.attack, state.attack_state, power, channel_draw, noise, diverged
            self._rows.append((self.running.copy(), self._step, *map(np.array, values)))
            self._step += 1
            self.running &= np.logical_not(diverged) & (self._step < self.steps)

    def take(self) -> Steps | None:
        """The steps recorded since the last call."""
        rows, self._rows = self._rows, []
        if not rows:
            return None
        running, steps, *values = zip(*rows, strict=True)
        count, lanes = len(rows), len(self.running)

        def flat(column: tuple[Array, ...], is_vector: bool) -> Array:
            if is_vector:
                return np.reshape(column, (count, -1, lanes)).swapaxes(0, 1).reshape(-1, count * lanes)
            return np.ravel(column)

        names = Steps._fields[2:]
        fields = [
            flat(column, name in ("error", "noise")) for name, column in zip(names, values, strict=True)
        ]
        every = Steps(np.tile(np.arange(lanes), count), np.repeat(steps, lanes), *fields)
        return every.take(np.flatnonzero(np.concatenate(running)))


class Recordable:
    """The methods by which `rollout_cost` drives a recorder. They are no part of the public interface."""

    _recorder: Recorder | None = None

    def begin_recording(self, steps: int, lose_all: bool) -> None:
        self.end_recording()
        self._recorder = Recorder(getattr(self, "num_envs", 1), steps, lose_all)

    def take_recording(self) -> tuple[Steps | None, bool]:
        """The new steps, and whether every lane's episode is complete."""
        assert self._recorder is not None
        return self._recorder.take(), not self._recorder.running.any()

    def end_recording(self) -> None:
        if self._recorder is not None:
            self._recorder.stop()
        self._recorder = None


def wrappers_around(env: gym.Env) -> list[gym.Wrapper]:
    """The wrappers through which the present call has reached this environment.

    Gymnasium gives an environment no reference to its wrappers, so they are found on the call stack.
    """
    found, frame = {}, inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
        if isinstance(caller, gym.Wrapper) and caller.unwrapped is env:
            found[id(caller)] = caller
        frame = frame.f_back
    return list(found.values())
