"""What the single and the batched network environment share: their problem, their step and its record."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.envs.base import Problem, plain
from dos_power_env.envs.ids import unknown_arguments_as_type_errors
from dos_power_env.envs.recording import Recorder
from dos_power_env.network.files import SETTINGS
from dos_power_env.network.model import Draws, NetworkState, NetworkSteps
from dos_power_env.network.network import Network
from dos_power_env.network.spaces import NetworkInterface
from dos_power_env.scenario.scenario import FIELDS


class NetworkRecorder(Recorder):
    """With `lose_all`, each lane loses every packet of one loop, which shows whether the agent serves it."""

    _victims: Array | None = None

    def spoiled(self, draws: Draws) -> Draws:
        """The victim's channel draw is below zero."""
        if not self.loses_all:
            return draws
        if self._victims is None:
            self._victims = draws.channel == draws.channel.min(axis=0)
        return draws._replace(channel=np.where(self._victims, -1.0, draws.channel))

    def add_step(self, state: NetworkState, power: Array, draws: Draws, diverged: Array) -> None:
        if (lanes := np.flatnonzero(self.running)).size:
            own = Draws(*(values[:, lanes] for values in draws))
            self._rows.append(
                NetworkSteps(lanes, self._step, state.take(lanes), power[:, lanes], own, diverged[:, lanes])
            )
            self._step += 1
            self.running &= ~diverged.any(axis=0) & (self._step < self.steps)

    def take(self) -> list[Any]:
        rows = self._rows
        self._rows = []
        return rows


class NetworkProblem(Problem):
    """Its `scenario` is a `Network`."""

    scenario: Any
    interface: Any
    _model: Any
    _state: Any
    _recorder: Any
    _recorder_type = NetworkRecorder

    def _set_problem(self, problem: str | None, source: Any, fields: dict[str, Any], *interface: Any) -> None:
        action_mode, *_ = interface
        with unknown_arguments_as_type_errors("Network", fields):
            self.scenario = Network.load(source, **fields)
        self._model = self.scenario.model
        self.interface = NetworkInterface(self._model, action_mode)

    def _plain_arguments(self, arguments: dict[str, Any]) -> dict[str, Any] | None:
        if all(isinstance(value, str | int | float | None) for value in arguments.values()):
            return arguments
        with suppress(InputError):
            if Network.load(self.scenario.to_dict()) == self.scenario:
                of_network = {"scenario", "loops", "sampling_time", *SETTINGS, *FIELDS}
                others = {name: plain(value) for name, value in arguments.items() if name not in of_network}
                return others | {"scenario": self.scenario.to_dict()}
        return None

    def _send(self, power: Array, draws: Draws) -> tuple[Array, Array, dict[str, Array]]:
        """Step every lane, and return its reward, whether it diverged, and `info`."""
        model = self._model
        before = self._state
        recorder = self._recorder
        draws = draws if recorder is None else recorder.spoiled(draws)
        q, cost = model.stage(before, power)
        lost = draws.channel < q
        self._state = model.advance(before, power, lost, draws)
        outside = self.interface.diverged(self._state)
        if recorder is not None:
            recorder.add_step(before, power, draws, outside)
        self._last_step = before, before.step, power
        if self._on_loan:  # loops that have diverged go on, as after a delivery
            self._state.error[:, outside] = self._state.age[outside] = 0
            outside = np.zeros_like(outside)
        diverged = outside.any(axis=0)
        info = {"power": power.T.copy(), "drop_probability": q.T, "delivered": ~lost.T, "cost": cost.T}
        return (
            -cost.sum(axis=0),
            diverged,
            info | {"age": self._state.age.T.copy(), "diverged": diverged.copy()},
        )
