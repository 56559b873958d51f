"""Adapters between policies of the true state, and agents that act on observations."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.rule import Policy, Rule
from dos_power_baselines.user_agents.actions import is_policy
from dos_power_baselines.user_agents.fit_check import USE_ROLLOUTS, Setting, check_fit
from dos_power_baselines.user_agents.libraries import is_torch_module, model_behind, predict_options
from dos_power_env import Scenario
from dos_power_env.envs.scaling import Features
from dos_power_env.envs.spaces import LoopInterface
from dos_power_env.envs.stepping import Stepper
from dos_power_env.model import State


class _Function(NamedTuple):
    act: Callable[[Array], Any]

    def predict(self, observations: Array) -> Any:
        return self.act(observations)


class FromPredictor:
    """An agent as a policy. `action_space` replaces the interface's for an agent that is no sensor."""

    def __init__(
        self, scenario: Scenario, interface: LoopInterface, agent: Any, scaled: bool, action_space: Any = None
    ) -> None:
        agent = model_behind(agent)
        if is_torch_module(agent) and not hasattr(agent, "predict"):
            function = "lambda x: module(torch.as_tensor(x)).detach()"
            raise InputError(f"pass a torch module as a function, such as {function}. Or: {USE_ROLLOUTS}")
        if not (callable(agent) or hasattr(agent, "predict")):
            raise checks.refusal("the agent", "a function of the observation, or have a predict", agent)
        if is_policy(agent):
            raise InputError(
                "this takes a function of the observation alone. For a policy (e, a, step), pass "
                "as_predictor(env.unwrapped.scenario, policy), with the action_mode of the environment"
            )
        features = Features.matching(interface)
        seen = getattr(agent, "observation_space", None)
        if scaled and seen not in (None, features.space):
            raise InputError(f"scaled=True, but the model takes the unscaled observations {seen}")
        self._features = features if scaled or seen == features.space else None
        observation_space = features.space if self._features else interface.observation_space
        setting = Setting(scenario, interface, observation_space, action_space or interface.action_space)
        for note in check_fit(agent, setting):
            warnings.warn(note, ModelWarning, stacklevel=3)
        self._interface = interface
        self._model = agent if hasattr(agent, "predict") else _Function(agent)
        self._options = {"deterministic": True} if "deterministic" in predict_options(self._model) else {}
        self.history = interface.history

    def __call__(self, e: Array, a: Array, step: int = 0, past: Any = None) -> Array:
        interface = self._interface
        return interface.power(self.actions(e, a, step, past).clip(interface.low, interface.high), a)

    def actions(self, e: Array, a: Array, step: int = 0, past: Any = None) -> Array:
        interface = self._interface
        error = np.clip(e, -interface.box, interface.box).T
        observations = interface.layout.pack(error, a, step, np.transpose(past))
        answer = self._model.predict(
            self._features(observations) if self._features else observations, **self._options
        )
        if isinstance(answer, tuple) and len(answer) == 2 and _is_memory(answer[1]):
            raise InputError(
                f"the model's predict returns a state, which cannot be carried here. {USE_ROLLOUTS}"
            )
        return np.asarray(answer[0] if isinstance(answer, tuple) else answer, dtype=float).reshape(-1)


def _is_memory(state: Any) -> bool:
    return state is not None and not (isinstance(state, tuple | list | dict) and not state)


def from_predictor(
    scenario: Scenario, model: Any, *, action_mode: str | None = None, history: int = 0, scaled: bool = False
) -> Policy:
    """Turn an agent that acts on observations into a policy.

    Parameters
    ----------
    scenario : Scenario
    model : object or callable
        Has `predict(observations, deterministic=True)`, or is a function of a batch of observations. It keeps
        no state.
    action_mode : str, optional
        That of the environment that the model was trained in.
    history : int
        Likewise.
    scaled : bool
        Whether it was trained on `DoSPowerScaled-v0`, or behind `ScaleObservation`. A model whose
        `observation_space` shows this needs no flag.

    Returns
    -------
    callable
        A policy `(e, a, step) -> power`.
    """
    if action_mode is None and isinstance(getattr(model_behind(model), "action_space", None), Box):
        action_mode = "amplitude"
    scenario = Scenario.load(scenario)
    interface = LoopInterface(scenario.error_model, action_mode, history)
    return FromPredictor(scenario, interface, model, checks.flag("scaled", scaled))


def _send(rule: Rule, state: State, steps: Array) -> Array:
    """The powers of lanes that may each be at a step of their own."""
    power = np.empty(len(steps))
    for step in np.unique(steps):
        lanes = np.flatnonzero(steps == step)
        power[lanes] = rule.send(state.take(lanes), int(step))
    return power


class PolicyActor:
    """Plays a policy behind wrappers. It reads the true state, and its actions pass through them."""

    def __init__(self, rule: Rule, env: Stepper) -> None:
        self._rule = rule
        self._env = env
        self._actions_for = env.power_encoder()
        if rule.model.believed:
            raise InputError("this policy was planned for another attack: score it by expected_cost")
        if rule.history > env.interface.history:
            raise InputError(f"behind wrappers, this policy needs gym.make(..., history={rule.history})")

    def begin(self) -> None:
        """A policy is told the step, and needs no reset."""

    def act(self, observations: Any, starts: Array) -> Any:
        state, steps = self._env.stack.states()
        state = state._replace(past=state.past[:, : self._rule.history])
        return self._actions_for(_send(self._rule, state, steps), state.attack)

    def doubts(self) -> list[str]:
        note = "a policy reads the true state, so the wrappers of the observations had no effect on it"
        return [note] if self._env.alters_observations else []


class _Predictor:
    def __init__(self, interface: LoopInterface, rule: Rule) -> None:
        self._interface = interface
        self._rule = rule
        self.observation_space = interface.observation_space
        self.action_space = interface.action_space
        self._counts_steps = False

    def with_clock(self) -> "_Predictor":
        """A copy that counts the steps in its state, for lanes that all start together."""
        clocked = copy.copy(self)
        clocked._counts_steps = self._interface.model.horizon is None  # noqa: SLF001  (a copy of itself)
        return clocked

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, int | None]:
        size = self._interface.layout.size
        shape = np.shape(observation)
        if shape[-1:] != (size,):
            raise InputError(f"an observation must have {size} entries, got shape {shape}")
        seen, steps = self._interface.unpack(np.reshape(observation, (-1, size)))
        next_state = None
        if self._counts_steps:
            steps = steps + (state or 0)
            next_state = (state or 0) + 1
        actions = self._interface.actions(_send(self._rule, seen, steps), seen.attack)
        return actions.reshape(shape[:-1] + actions.shape[1:]), next_state


def as_predictor(
    scenario: Scenario, policy: Policy, *, action_mode: str | None = None, show: Sequence[str] = ()
) -> _Predictor:
    """Let a policy act in the environment.

    Parameters
    ----------
    scenario : Scenario
    policy : callable
        `(e, a, step) -> power`. With no horizon an observation has no clock, so it is always told step 0.
    action_mode : str
        That of the environment.
    show : list of {"age", "belief"}
        Likewise. A policy that reads one of these needs it here.

    Returns
    -------
    object
        Its `predict` maps observations to actions, as a Stable-Baselines3 model's does.
    """
    rule = Rule(Scenario.load(scenario).error_model, policy)
    if "acks" in show and not rule.history:
        raise InputError('show="acks" needs a policy with the same `history` as the environment')
    interface = LoopInterface(rule.model, action_mode, rule.history, show)
    for name in set(rule.asks_for) - set(interface.show):
        remedy = "" if name == "attack_state" else f', or pass show=["{name}"] here and to the environment'
        raise InputError(
            f"this policy reads the {name}, which is not in the observation. "
            f"Pass it to rollout_cost, expected_cost or simulate as it is{remedy}"
        )
    if rule.model.believed:
        raise InputError("this policy was planned for another attack: score it by expected_cost")
    return _Predictor(interface, rule)
