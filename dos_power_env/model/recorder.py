"""The record of plain episodes, whether an environment plays them or an evaluator does."""

from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model.state import State, Steps, any_loop, joined
from dos_power_env.model.tilt import TiltedLanes


class Recorder:
    """Records the next `steps` steps of each lane, or fewer if its error diverges.

    With `lose_all`, one loop in each lane loses every packet, which shows how the agent treats a growing
    error. In a network that loop is picked at random.
    """

    def __init__(self, lanes: int, steps: int, lose_all: bool, tilt: TiltedLanes | None = None) -> None:
        self._tilt = tilt
        self._weight = np.ones(lanes)
        self.running = np.ones(lanes, bool)
        self._steps = steps
        self._lose_all = lose_all
        self._victims: Array | None = None
        self._step = 0
        self._rows: list[Steps] = []

    def channel_draws(self, drawn: Lanes) -> Lanes:
        """The draws to use in place of these. A draw below zero loses any packet."""
        if not (self._lose_all and self.running.any()):
            return drawn
        if self._victims is None:
            draws = np.reshape(drawn, (-1, len(self.running)))
            self._victims = (draws == draws.min(axis=0)).reshape(np.shape(drawn))
        return np.where(self._victims, -1.0, drawn)[()]

    def attack_draws(self, drawn: Lanes) -> Lanes:
        """The draws to use in place of these. Call it once a step, before `add`."""
        if self._tilt is None:
            return drawn
        self._weight = self._tilt.weight  # This step's state does not depend on these draws.
        return self._tilt.tilted(drawn)

    def add(self, state: State, *rest: Any) -> None:
        """One step of every lane, with the later fields of `Steps`. A single lane may have no axis."""
        if not self.running.any():
            return
        without_history = state._replace(past=state.past[:, :0])
        if state.error.ndim == 1:
            steps = Steps._make([0, self._step, without_history, *rest, self._weight[0]])
            diverged = steps.diverged
        else:
            lanes = np.arange(state.lanes)
            steps = Steps._make(
                [lanes, np.full(state.lanes, self._step), without_history, *rest, self._weight]
            )
            diverged = any_loop(steps.diverged)
            steps = steps if self.running.all() else steps.take(lanes[self.running])
        self._rows.append(steps)
        self._step += 1
        self.running &= np.logical_not(diverged) & (self._step < self._steps)

    def take(self) -> list[Steps]:
        """The steps recorded since the last call, in order. Those of one lane are joined."""
        rows = self._rows
        self._rows = []
        if len(self.running) > 1 or not rows:
            return rows
        return [joined(rows, has_lanes=np.ndim(rows[0].step) > 0)]
