"""What the single and the batched environment share: their problem, their spec, and a check of the limit."""

import dataclasses
import os
import warnings
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.envs.ids import scenario_for
from dos_power_env.envs.recording import Recordable
from dos_power_env.envs.spaces import LoopInterface
from dos_power_env.model.attacks import make_attack
from dos_power_env.model.channels import make_channel
from dos_power_env.scenario import Scenario


class Problem(Recordable):
    """Holds the scenario, its error model and the agent's interface to it."""

    _spec: EnvSpec | None = None

    def _set_problem(self, problem: str | None, source: Any, fields: dict[str, Any], *interface: Any) -> None:
        """`interface` holds the action mode, the history and the extras to show."""
        self.scenario = scenario_for(problem, source, fields)
        self._model = self.scenario.error_model
        self.interface = LoopInterface(self._model, *interface)

    def problem(self) -> tuple[Scenario, LoopInterface]:
        return self.scenario, self.interface

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the environment was made, in plain values so that JSON can hold it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and (arguments := self._plain_arguments(spec.kwargs)) is not None:
            spec = dataclasses.replace(spec, kwargs=arguments)
        self._spec = spec

    def _plain_arguments(self, arguments: dict[str, Any]) -> dict[str, Any] | None:
        if not _can_be_rebuilt(self.scenario, arguments):
            return None
        result = {name: plain(value) for name, value in arguments.items()}
        if not isinstance(result.get("attack"), dict | None):
            result["attack"] = self.scenario.attack.to_dict()
        return result

    def _warn_if_short(self, limit: int | None) -> None:
        horizon = self._model.horizon
        if horizon is not None and limit is not None and limit < horizon:
            warnings.warn(
                f"episodes are truncated after {limit} steps, short of horizon={horizon}: "
                "use DoSPowerFinite-v0, or raise max_episode_steps",
                ModelWarning,
                stacklevel=3,
            )


def _can_be_rebuilt(scenario: Scenario, arguments: dict[str, Any]) -> bool:
    """False for an attack or a channel object that its plain fields do not describe."""
    if all(isinstance(arguments.get(name), str | dict | None) for name in ("scenario", "attack", "channel")):
        return True
    try:
        make_attack(scenario.attack.to_dict())
        channel = make_channel(scenario.channel.to_dict()).attached_to(scenario.channel.radio)
    except InputError:
        return False
    return channel == scenario.channel


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.to_dict() if hasattr(value, "identifying_fields") or isinstance(value, Scenario) else value
