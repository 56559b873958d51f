"""The policy interface, and adapters to and from Stable-Baselines3's `predict`.

A policy is a callable `(e[N, n], a[N], step) -> power[N]` that treats each row on its own and keeps no state.
One with an attribute `history = h > 0` gets a fourth argument, `past[N, h, 2]`: the attack and the power of
the last h steps, newest first, and zeros before the first step.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dos_power_env import InputError, Scenario
from dos_power_env._checks import Array, refusal
from dos_power_env._interface import Interface
from dos_power_env._linalg import covariance_root
from dos_power_env._model import gaussian

Policy = Callable[..., Any]


def as_policy(scenario: Scenario, policy: Any) -> Policy:
    """Accept a policy as it is, or an object with `predict` that acts in the default environment."""
    if hasattr(policy, "predict") and (not callable(policy) or hasattr(policy, "observation_space")):
        return from_predictor(scenario, policy)
    if not callable(policy) or isinstance(policy, type):
        raise refusal("a policy", "a callable (e, a, step) -> power, or an object with predict", policy)
    if hasattr(policy, "_adapted_to"):
        return policy._adapted_to(scenario)
    _require_batched(scenario, policy)
    return policy


def _require_batched(s: Scenario, policy: Policy) -> None:
    """A rule written for one error at a time often runs on a batch too, and would be scored wrongly."""
    rng, sizes = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 8)
    e, attack = gaussian(rng, covariance_root(s._spread), 8) * sizes, s.attack.start(rng.random(8))[0]
    past, step = np.zeros((2, history_of(policy), 8)), (s.horizon or 0) // 2

    def powers(rows: slice) -> Array:
        return send(s, policy, e[:, rows], attack[rows], step, past[..., rows])

    together, *again = (powers(slice(None)) for _ in range(8))
    if all(np.array_equal(together, other) for other in again):  # a random policy cannot be checked this way
        apart = np.concatenate([powers(slice(i, i + 2)) for i in range(0, 8, 2)])
        if not np.allclose(together, apart, rtol=1e-2, atol=1e-4 * together.max()):
            raise InputError(
                "a policy gets a batch, e[N, n] and a[N], and must treat each row on its own, but this one's "
                "power depends on the other rows. Write e[:, 0] for e[0], and give axis=1 to norms and sums"
            )


def named(policies: Any) -> Mapping[str, Any]:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise refusal("policies", 'a dict such as {"mine": policy}', policies)
    return policies


def history_of(policy: Policy) -> int:
    history = getattr(policy, "history", 0)
    return history if isinstance(history, int) else 0


def send(s: Scenario, policy: Policy, e: Array, attack: Array, step: int, past: Array | None = None) -> Array:
    """Ask a policy for its powers, on errors shaped [states, lanes], and clip them as the environment does.

    This is the one place where evaluators call a policy, so it is here that an unseen attack is hidden.
    """
    told = attack.copy() if s.observe_attack else np.full(len(attack), s.attack.mean)
    arguments: list[Any] = [e.T.copy(order="F"), told, step]
    if past is not None and past.size:
        arguments.append(past.T.copy())
        if not s.observe_attack:
            arguments[-1][..., 0] = s.attack.mean
    try:
        answer = policy(*arguments)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # raised inside the policy, not by the call
            raise
        raise InputError(
            f"a policy must take (e, a, step), and then past if it has a history: {error}"
        ) from None
    try:
        power = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        raise refusal("a policy's result", "an array of powers", answer) from None
    if power.shape not in ((), attack.shape, (*attack.shape, 1)):
        raise InputError(f"a policy must return one power per row, shape {attack.shape}, got {power.shape}")
    if np.isnan(power).any():
        row = np.isnan(power).argmax()
        raise InputError(
            f"the policy returned {None if answer is None else 'NaN'} at e = {e[:, row]}, step {step}"
        )
    return np.broadcast_to(power.reshape(-1), attack.shape).clip(0, s.p_max)


class _FromPredictor:
    def __init__(self, interface: Interface, model: Any) -> None:
        self._interface, self._model, self.history = interface, model, interface.history
        parameters = inspect.signature(model.predict).parameters.values()
        asks = any(p.name == "deterministic" or p.kind is p.VAR_KEYWORD for p in parameters)
        self._options = {"deterministic": True} if asks else {}

    def __call__(self, e: Array, a: Array, step: int = 0, past: Any = None) -> Array:
        io = self._interface
        observations = io.observe(np.clip(e, -io.box, io.box).T, a, step, np.transpose(past))
        answer = self._model.predict(observations, **self._options)
        actions = np.asarray(answer[0] if isinstance(answer, tuple) else answer, dtype=float).reshape(-1)
        return io.power(actions.clip(io.low, io.high), a)


def from_predictor(
    scenario: Scenario, model: Any, *, action_mode: str = "amplitude", history: int = 0
) -> Policy:
    """Turn an object with `predict(observations, deterministic=True)` into a policy.

    `action_mode` and `history` are those of the environment that the model was trained in.
    """
    io = Interface(Scenario.load(scenario), action_mode, history)
    seen, actions = getattr(model, "observation_space", None), getattr(model, "action_space", None)
    if seen is not None and seen.shape != io.observation_space.shape:
        raise InputError(
            f"the model takes observations of shape {seen.shape}, and this scenario gives "
            f"{io.observation_space.shape}. If it was trained on this problem with a history, use "
            "from_predictor(scenario, model, history=...); if behind a wrapper, apply that in its predict"
        )
    if actions is not None and actions != io.action_space:
        raise InputError(
            f"the model acts in {actions}, but action_mode={action_mode!r} is {io.action_space}. "
            "Name its mode with from_predictor(scenario, model, action_mode=...)"
        )
    return _FromPredictor(io, model)


class _Predictor:
    def __init__(self, interface: Interface, policy: Policy) -> None:
        self._interface, self._policy = interface, policy
        self.observation_space, self.action_space = interface.observation_space, interface.action_space

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        io, (size,) = self._interface, self.observation_space.shape
        if np.shape(observation)[-1:] != (size,):
            raise InputError(f"an observation must have {size} entries, got shape {np.shape(observation)}")
        e, a, steps, past = io.unpack(np.reshape(observation, (-1, size)))
        power = np.empty(len(a))
        for step in np.unique(steps):
            now = steps == step
            power[now] = send(io.scenario, self._policy, e[:, now], a[now], int(step), past[..., now])
        return io.action(power, a).astype(np.float32).reshape(*np.shape(observation)[:-1], 1), None


def as_predictor(scenario: Scenario, policy: Policy, *, action_mode: str = "amplitude") -> _Predictor:
    """Give a policy a `predict` method that maps the environment's observations to its actions.

    An infinite-horizon observation has no clock, so there the policy is always told step 0.
    """
    return _Predictor(Interface(Scenario.load(scenario), action_mode, history_of(policy)), policy)
