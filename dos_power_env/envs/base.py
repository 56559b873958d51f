"""What all the environments share: their problem, their spec, and the step of a batch of lanes."""

import dataclasses
import os
import warnings
from enum import Enum
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from gymnasium.envs.registration import EnvSpec

from dos_power_env._lib.checks import Array, InputError, ModelWarning
from dos_power_env.envs.ids import scenario_for
from dos_power_env.envs.recording import Recordable
from dos_power_env.envs.spaces import Interface, LoopInterface
from dos_power_env.model import Draws, Model, State, any_loop, channel_of
from dos_power_env.model.attacks import make_attack
from dos_power_env.model.channels import make_channel
from dos_power_env.scenario import Scenario


class Problem(Protocol):
    """A scenario or a network."""

    @property
    def model(self) -> Model: ...

    @property
    def gamma(self) -> float: ...


class Outcome(NamedTuple):
    """What one step gave in each lane."""

    reward: Array
    diverged: Array
    info: dict[str, Array]


class ProblemEnv(Recordable):
    """Holds a problem, its model and the agent's interface to it. By default that is a single loop."""

    scenario: Problem
    interface: Interface
    _state: State
    _spec: EnvSpec | None = None
    # The `np_random` that the running episodes were seeded from. Once that is replaced, they are reseeded.
    _seeded_from: np.random.Generator | None = None

    def _set_problem(self, variant: str | None, source: Any, fields: dict[str, Any], *interface: Any) -> None:
        """`variant` is what the id promises. `interface` is the action mode, the history and the extras."""
        self.scenario = scenario = scenario_for(variant, source, fields)
        self._model = scenario.model
        self.interface = LoopInterface(scenario.model, *interface)

    @property
    def reward_unit(self) -> float:
        """The stage cost that a scaled reward of −1 stands for."""
        return self.interface.cost_unit

    def problem(self) -> tuple[Problem, Interface]:
        return self.scenario, self.interface

    def _step_lanes(self, power: Array, draws: Draws, steps: Array) -> Outcome:
        """Send these powers in lanes that stand at these steps."""
        model = self._model
        before = self._state
        noise = model.noise(draws.normals)
        _, channel_draws, attack_draws = draws
        if self._recorder:
            channel_draws = self._recorder.channel_draws(channel_draws)
            attack_draws = self._recorder.attack_draws(attack_draws)
        q, cost = model.stage(before, power, steps)
        lost = channel_draws < q
        self._state = after = model.advance(before, power, lost, noise, attack_draws)
        outside = self.interface.diverged(after)
        if self._recorder:
            self._recorder.add(before, power, noise, channel_draws, attack_draws, outside)
        self._last_step = before, steps, power
        if self._on_loan:  # A loop that has diverged goes on as after a delivery.
            after.error[:, outside] = after.age[outside] = after.first[outside] = 0
            outside = np.zeros_like(outside)
        info = {
            "power": model.loop_power(power).T.copy(),
            "drop_probability": q.T,
            "delivered": ~lost.T,
            "age": after.age.T.copy(),
        }
        if model.shape:  # The reward is the sum over the loops, so each loop's cost is shown too.
            info["cost"] = cost.T
            cost = cost.sum(axis=0)
        if len(model.shape) == 2:
            info["channel"] = channel_of(power).T
        diverged = any_loop(outside)
        return Outcome(-cost, diverged, info | {"diverged": diverged.copy()})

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
        scenario = cast(Scenario, self.scenario)
        if not _can_be_rebuilt(scenario, arguments):
            return None
        result = {name: plain(value) for name, value in arguments.items()}
        if not isinstance(result.get("attack"), dict | None):
            result["attack"] = scenario.attack.to_dict()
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
