"""Adapters between policies and objects with Stable-Baselines3's `predict`."""

import inspect
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.scheduler import Policy, Scheduler
from dos_power_env import Scenario
from dos_power_env.envs.spaces import Interface


class _FromPredictor:
    def __init__(self, interface: Interface, model: Any) -> None:
        self._interface, self._model, self.history = interface, model, interface.history
        parameters = inspect.signature(model.predict).parameters.values()
        asks = any(p.name == "deterministic" or p.kind is p.VAR_KEYWORD for p in parameters)
        self._options = {"deterministic": True} if asks else {}

    def __call__(self, e: Array, a: Array, step: int = 0, past: Any = None) -> Array:
        interface = self._interface
        error = np.clip(e, -interface.box, interface.box).T
        answer = self._model.predict(
            interface.layout.pack(error, a, step, np.transpose(past)), **self._options
        )
        actions = np.asarray(answer[0] if isinstance(answer, tuple) else answer, dtype=float).reshape(-1)
        return interface.power(actions.clip(interface.low, interface.high), a)


def from_predictor(
    scenario: Scenario, model: Any, *, action_mode: str = "amplitude", history: int = 0
) -> Policy:
    """Turn an object with `predict` into a policy.

    Parameters
    ----------
    scenario : Scenario
    model : object
        Has `predict(observations, deterministic=True)`, and acts in the environment with no wrappers.
    action_mode, history
        Those of the environment that the model was trained in.

    Returns
    -------
    callable
        A policy `(e, a, step) -> power`.
    """
    interface = Interface(Scenario.load(scenario).error_model, action_mode, history)
    seen, actions = getattr(model, "observation_space", None), getattr(model, "action_space", None)
    if seen is not None and seen.shape != interface.observation_space.shape:
        raise InputError(
            f"the model takes observations of shape {seen.shape}, and this scenario gives "
            f"{interface.observation_space.shape}. If it was trained on this problem with a history, use "
            "from_predictor(scenario, model, history=...); if behind a wrapper, apply that in its predict"
        )
    if actions is not None and actions != interface.action_space:
        raise InputError(
            f"the model acts in {actions}, but action_mode={action_mode!r} is {interface.action_space}. "
            "Name its mode with from_predictor(scenario, model, action_mode=...)"
        )
    return _FromPredictor(interface, model)


class _Predictor:
    def __init__(self, interface: Interface, scheduler: Scheduler) -> None:
        self._interface, self._scheduler = interface, scheduler
        self.observation_space, self.action_space = interface.observation_space, interface.action_space

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        size, shape = self._interface.layout.size, np.shape(observation)
        if shape[-1:] != (size,):
            raise InputError(f"an observation must have {size} entries, got shape {shape}")
        seen, steps = self._interface.unpack(np.reshape(observation, (-1, size)))
        power = np.empty(len(steps))
        for step in np.unique(steps):
            lanes = np.flatnonzero(steps == step)
            power[lanes] = self._scheduler.send(seen.take(lanes), int(step))
        return self._interface.action(power, seen.attack).astype(np.float32).reshape(*shape[:-1], 1), None


def as_predictor(scenario: Scenario, policy: Policy, *, action_mode: str = "amplitude") -> _Predictor:
    """Let a policy act in the environment.

    Parameters
    ----------
    scenario : Scenario
    policy : callable
        `(e, a, step) -> power`. With no horizon an observation has no clock, so it is always told step 0.
    action_mode : str
        That of the environment.

    Returns
    -------
    object
        Its `predict` maps observations to actions, as a Stable-Baselines3 model's does.
    """
    scheduler = Scheduler(Scenario.load(scenario).error_model, policy)
    return _Predictor(Interface(scheduler.model, action_mode, scheduler.history), scheduler)
