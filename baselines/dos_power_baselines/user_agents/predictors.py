"""Adapters between policies of the true state, and agents that act on observations."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.arguments import state_from
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.rule import Policy, Rule
from dos_power_baselines.methods import methods_for
from dos_power_baselines.user_agents.actor import is_policy, send_by_step
from dos_power_baselines.user_agents.fit_check import USE_ROLLOUTS, Setting, check_fit, for_problem
from dos_power_baselines.user_agents.libraries import is_torch_module, model_behind, predict_options
from dos_power_env.envs.snapshot import Snapshot, generators
from dos_power_env.envs.spaces import Interface
from dos_power_env.model import State
from dos_power_env.network import Problem, load_problem

# To see whether an agent is random, it is asked this often about this many states. An ε-greedy agent may draw
# only once for a whole batch.
_SAMPLES = 128


class _Function(NamedTuple):
    act: Callable[[Array], Any]

    def predict(self, observations: Array) -> Any:
        return self.act(observations)


class FromPredictor:
    """An agent as a policy. `action_space` replaces the interface's for a player of the game."""

    def __init__(
        self, problem: Problem, interface: Interface, agent: Any, scaled: bool, action_space: Any = None
    ) -> None:
        agent = for_problem(model_behind(agent), problem)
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
        features = interface.features
        seen = getattr(agent, "observation_space", None)
        if scaled and seen not in (None, features.space):
            raise InputError(f"scaled=True, but the model takes the unscaled observations {seen}")
        self._features = features if scaled or seen == features.space else None
        observation_space = features.space if self._features else interface.observation_space
        actions = action_space or interface.action_space
        setting = Setting(problem, interface, observation_space, actions, in_game=action_space is not None)
        self.doubts = [Kind.AGENT(doubt=note) for note in check_fit(agent, setting)]
        self._asks_for = list(interface.show) if problem.model.sees_errors else ["age"]
        self._problem_model = problem.model
        self._interface = interface
        self._model = agent if hasattr(agent, "predict") else _Function(agent)
        self._options = {"deterministic": True} if "deterministic" in predict_options(self._model) else {}
        self.history = interface.history

    def __call__(
        self, e: Any, a: Any, step: int = 0, past: Any = None, age: Any = None, acks: Any = None
    ) -> Array:
        state = self._state(e, a, step, past if acks is None else np.dstack([past, acks]), age)
        return self._interface.powers(self._actions(state, step), state.attack).T

    def actions(self, e: Any, a: Any, step: int = 0) -> Array:
        return self._actions(self._state(e, a, step, None, None), step).reshape(-1)

    def hidden_randomness(self) -> list[Finding]:
        """A finding if the agent mixes its actions when it is not asked for the most likely one."""
        if not self._options:
            return []
        rng = np.random.default_rng(0)
        state = self._interface.start(rng, _SAMPLES, {})
        error = state.error * np.geomspace(0.1, 100, _SAMPLES)
        state = state._replace(
            error=error, age=rng.integers(32, size=_SAMPLES), first=rng.random(_SAMPLES) < 0.5
        )
        sampler = copy.copy(self)
        sampler._options = {"deterministic": False}  # noqa: SLF001  (a copy of itself)
        before = Snapshot(generators(self._model))
        likeliest = self._actions(state, 0)
        mixes = any((sampler._actions(state, 0) != likeliest).any() for _ in range(_SAMPLES))  # noqa: SLF001
        before.restore()
        return [Kind.LIKELIEST_ACTION()] if mixes else []

    def _state(self, e: Any, a: Any, step: int, past: Any, age: Any) -> State:
        """Its errors are clipped to the observation box. A late attack is shown as it is given."""
        state = state_from(self._problem_model, e, a, step, age)
        box = self._interface.box[..., None]
        return state._replace(
            error=state.error.clip(-box, box), past=np.transpose(past) if self.history else state.past
        )

    def _actions(self, state: State, step: int) -> Array:
        observations = self._interface.observe(state, step)
        answer = self._model.predict(
            self._features(observations) if self._features else observations, **self._options
        )
        if isinstance(answer, tuple) and len(answer) == 2 and _is_memory(answer[1]):
            raise InputError(
                f"the model's predict returns a state, which cannot be carried here. {USE_ROLLOUTS}"
            )
        actions = np.asarray(answer[0] if isinstance(answer, tuple) else answer, dtype=float)
        return np.broadcast_to(actions.ravel(), state.lanes) if actions.size == 1 else actions


def _is_memory(state: Any) -> bool:
    return state is not None and not (isinstance(state, tuple | list | dict) and not state)


def policy_of_agent(
    problem: Problem, agent: Any, action_mode: str | None = None, history: int = 0, scaled: bool = False
) -> FromPredictor:
    own_actions = getattr(model_behind(agent), "action_space", None)
    interface = methods_for(problem).interface(action_mode, history, own_actions)
    return FromPredictor(problem, interface, agent, checks.flag("scaled", scaled))


def from_predictor(
    scenario: Problem, model: Any, *, action_mode: str | None = None, history: int = 0, scaled: bool = False
) -> Policy:
    """Turn an agent that acts on observations into a policy.

    Parameters
    ----------
    scenario : Scenario or Network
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
    policy = policy_of_agent(load_problem(scenario), model, action_mode, history, scaled)
    for doubt in policy.doubts:
        warnings.warn(str(doubt), ModelWarning, stacklevel=2)
    return policy


class _Predictor:
    def __init__(self, interface: Interface, rule: Rule) -> None:
        self._interface = interface
        self._rule = rule
        self.observation_space = interface.observation_space
        self.action_space = interface.action_space
        self._counts_steps = False

    def with_clock(self) -> "_Predictor":
        """A copy that counts the steps in its state, for lanes that all start together."""
        clocked = copy.copy(self)
        clocked._counts_steps = self._rule.model.horizon is None  # noqa: SLF001  (a copy of itself)
        return clocked

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, int | None]:
        (size,) = self.observation_space.shape
        shape = np.shape(observation)
        if shape[-1:] != (size,):
            raise InputError(f"an observation must have {size} entries, got shape {shape}")
        seen, steps = self._interface.unpack(np.reshape(observation, (-1, size)))
        next_state = None
        if self._counts_steps:
            steps = steps + (state or 0)
            next_state = (state or 0) + 1
        actions = self._interface.actions(send_by_step(self._rule, seen, steps), seen.attack)
        return actions.reshape(shape[:-1] + actions.shape[1:]), next_state


def as_predictor(
    scenario: Problem, policy: Policy, *, action_mode: str | None = None, show: Sequence[str] = ()
) -> _Predictor:
    """Let a policy act in the environment.

    Parameters
    ----------
    scenario : Scenario or Network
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
    methods = methods_for(scenario)
    rule = Rule(methods.model, policy)
    if "acks" in show and not rule.history:
        raise InputError('show="acks" needs a policy with the same `history` as the environment')
    interface = methods.interface(action_mode, rule.history, None, show)
    for name in sorted(set(rule.asks_for) - set(interface.tells)):
        remedy = f', or pass show=["{name}"] here and to the environment' * (name in interface.offers)
        raise InputError(
            f"this policy reads the {name}, which is not in the observation. "
            f"Pass it to rollout_cost, expected_cost or simulate as it is{remedy}"
        )
    if rule.model.believed:
        raise InputError("this policy was planned for another attack: score it by expected_cost")
    return _Predictor(interface, rule)
