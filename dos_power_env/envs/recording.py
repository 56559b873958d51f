"""What happens inside an environment, recorded for `rollout_cost`.

An agent may sit behind wrappers that change its observations, actions and rewards, in another process. Only
the environment itself knows the true error and the power really sent, so it keeps the record, and the caller
fetches it with the method calls that every vector environment passes on.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env.envs.snapshot import Snapshot, generators
from dos_power_env.model import Model, State, Steps, Tilt, TiltedLanes
from dos_power_env.model.recorder import Recorder

_OF_A_LOAN = ("_on_loan", "_before_loan", "_draws_frames", "_drawn", "_recorder", "_tilt", "_tilted_lanes")


class Recordable:
    """The methods by which `rollout_cost` borrows an environment. They are no part of the public interface.

    While it is borrowed, an environment reports no end of an episode, so no wrapper logs one.
    """

    _recorder: Recorder | None = None
    _model: Model
    _tilt: Tilt | None = None
    _tilted_lanes: TiltedLanes | None = None
    _on_loan = False
    _draws_frames = True
    _truncates = False  # whether each step reports a truncation, so that a vector environment resets next
    _drawn: list[State | None]  # during a loan, the start of each reset; None if the options picked it

    def current_state(self) -> tuple[State, Array]:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """A copy is not on loan. So a planner's copy meets the scenario's own law, and records nothing."""
        return {name: value for name, value in vars(self).items() if name not in _OF_A_LOAN}

    def begin_loan(self, in_subprocess: bool, draws_frames: bool = True) -> None:
        """In a subprocess the environment must save itself. Elsewhere the borrower's snapshot holds it."""
        self._before_loan = Snapshot([self, *generators()] if in_subprocess else [])
        self._on_loan = True
        self._draws_frames = draws_frames
        self._drawn = []

    def end_loan(self) -> None:
        self._before_loan.restore()

    def _tilted(self, first: State, rng: np.random.Generator) -> State:
        """The first state of all lanes, with its attack drawn again if rare levels are sought."""
        if self._tilt is not None:
            self._tilted_lanes, first = TiltedLanes.start(self._tilt, self._model, first, rng)
        return first

    def _note_start(self, options: dict[str, Any]) -> None:
        if self._on_loan:
            is_picked = any(value is not None for value in options.values())
            self._drawn.append(None if is_picked else copy.deepcopy(self.current_state()[0]))

    def begin_recording(self, steps: int, lose_all: bool) -> bool:
        """Record from the present state on. True if that state is one plain draw from the scenario's law."""
        state, clocks = self.current_state()
        self._recorder = Recorder(len(clocks), steps, lose_all, self._tilted_lanes)
        drawn = self._drawn
        self._drawn = []
        return len(drawn) == 1 and drawn[0] is not None and all(map(np.array_equal, drawn[0], state))

    def take_recording(self) -> tuple[list[Steps], bool]:
        """The new steps, and whether every lane's episode is complete."""
        assert self._recorder is not None
        return self._recorder.take(), not self._recorder.running.any()

    def prepare_recording(self, tilt: Tilt | None) -> None:
        """The next reset begins the episodes of the next recording."""
        self.end_recording()
        self._tilt = tilt

    def end_recording(self) -> None:
        self._recorder = self._tilted_lanes = self._tilt = None
        self._drawn = []
