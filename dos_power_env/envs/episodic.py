"""What the single environments of a loop and of a network share: their episodes and their frames."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_env._lib.checks import Array, choice
from dos_power_env.envs.base import ProblemEnv
from dos_power_env.model import State


class SingleEnv(ProblemEnv, gym.Env[Array, Array], ABC):
    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012
    _last_step: tuple[Any, Any, Any]

    def __init__(self, render_mode: str | None, frames: int) -> None:
        """The problem must be set first. A picture shows at most this many `frames`."""
        self.metadata = dict(
            self.metadata
        )  # Before Gymnasium 1.4, a vector environment writes its mode here.
        self.action_space = self.interface.action_space
        self.observation_space = self.interface.observation_space
        if render_mode is not None:
            choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._step: int | None = None
        self._steps_taken = 0
        self._frames: deque[dict[str, Any]] = deque(maxlen=frames)
        self._screen: Any = None

    @abstractmethod
    def _begin_episode(self, first: State) -> None:
        """Take on this first state, which has one lane."""

    @abstractmethod
    def _first_info(self) -> dict[str, Any]:
        """Nothing has been sent yet, but data collectors need the same keys as after a step."""

    @abstractmethod
    def _as_batch(self, values: tuple[Any, ...]) -> Any:
        """A state and the figures that follow it, each with an axis for the one lane."""

    @abstractmethod
    def _open_screen(self, window: bool) -> Any: ...

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode.

        Parameters
        ----------
        seed : int, optional
            Seeds this episode and all later ones.
        options : dict, optional
            `"error"` picks the first error, with a row for each loop of a network. For a single loop,
            `"attack"` picks the first attack power.

        Returns
        -------
        observation : ndarray
        info : dict
        """
        super().reset(seed=seed)
        # If a wrapper ends an episode while it is being recorded, the next one carries on from there.
        if self._recorder is None or not self._recorder.running.any():
            self._new_stream(0)
            self._begin_episode(self._tilted(self.interface.start(self._rng, 1, options or {}), self._rng))
            self._step = 0
            if not self._steps_taken:
                self._last_step = self._state, 0, 0.0 * self._state.attack
            self._note_start(options or {})
        self._seeded_from = self.np_random
        self._frames.clear()
        assert self._step is not None
        return self.interface.observe(self._state, self._step).ravel(), self._first_info()

    def _new_stream(self, step: int) -> None:
        """Each episode has a random stream of its own, so it does not depend on when the last one ended."""
        self._seeded_from = self.np_random
        self._rng = np.random.default_rng(self.np_random.integers(2**63))
        self._stream_start = step

    def current_state(self) -> tuple[State, Array]:
        """The state and the step, as a batch of one lane."""
        if self._step is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._as_batch((self._state, self._step))

    def last_step(self) -> tuple[State, Array, Array]:
        """The state, the step and the power when it last sent, as a batch of one lane."""
        return self._as_batch(self._last_step)

    def steps_taken(self) -> Array:
        """How often it has sent, over all its episodes."""
        return np.array([self._steps_taken])

    def _add_frame(self, frame: dict[str, Any]) -> None:
        self._frames.append(frame)
        if self.render_mode == "human" and not self._on_loan:
            self.render()

    def render(self) -> Any:
        """Draw the episode so far.

        Returns
        -------
        ndarray or None
            An RGB frame, with `render_mode="rgb_array"`.
        """
        if self.render_mode is None:
            gym.logger.warn('render() needs gym.make(..., render_mode="rgb_array") or "human"')
            return None
        if not self._draws_frames:  # Gymnasium's checker wants a picture, and this one is thrown away.
            return np.zeros((1, 1, 3), np.uint8)
        if self._screen is None:
            self._screen = self._open_screen(window=self.render_mode == "human")
        return self._screen.draw(list(self._frames))

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._screen is not None:
            self._screen.close()
        self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_screen": None}
