"""The one place where evaluators call a policy.

A policy is a callable `(e[N, n], a[N], step) -> power[N]` that treats each row on its own and keeps no state.
One with an attribute `history = h > 0` gets a fourth argument, `past[N, h, 2]`: the attack and the power of
the last h steps, newest first, and zeros before the first step. If it also has a parameter named `acks`,
it gets [N, h] with a 1 for each of those packets that arrived. A policy with a parameter `age` gets the
number of packets lost since the last delivery, and one with `belief` the probability of each level of a
Markov attack, as [N, levels]. One with `attack_state` gets what the attack remembers, and the attack even if
the scenario hides it.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.side import SideProcess
from dos_power_env.model import ErrorModel, State

Policy = Callable[..., Any]

_EXTRAS = ("age", "attack_state", "belief")
_BATCH = 20_000  # rows that a policy is asked about at once, when it is asked at many attack levels


class Rule:
    """A policy at work on one error model. It hides an unseen attack, and checks and clips the powers."""

    def __init__(self, model: ErrorModel, policy: Policy) -> None:
        believed = getattr(policy, "_filter", None) if _vouches(policy, "_has_no_clock") else None
        if believed is not None and not believed.agrees_with(model.filter):
            model = replace(model, believed=believed)  # a policy keeps the belief that it was planned with
        self.model = model
        self.policy = policy
        history = getattr(policy, "history", 0)
        self.history = int(history) if isinstance(history, Integral) else 0
        self.ignores_error, self.has_no_clock = (
            _vouches(policy, x) for x in ("ignores_error", "_has_no_clock")
        )
        self.asks_for = _extra_parameters(policy, self.history)
        self.was_rounded = False  # whether it has asked for a power between two levels

    @property
    def remembers(self) -> bool:
        """Whether its power depends on more than the error, the attack and the step."""
        return bool(self.history or self.asks_for or self.model.late)

    def send(self, state: State, step: int) -> Array:
        """The power in each lane."""
        arguments = self._arguments(state, step)
        if "belief" in self.asks_for:
            state = state._replace(belief=self.model.belief_in(state))
        try:
            answer = self.policy(*arguments, **{x: getattr(state, x).T.copy() for x in self.asks_for})
        except TypeError as error:
            raised_inside_policy = error.__traceback__ and error.__traceback__.tb_next
            if raised_inside_policy:
                raise
            raise InputError(
                f"a policy must take (e, a, step), and past or acks only if it has a history: {error}. "
                "For a function of the observation, use rollout_cost(env, agent), "
                "or make a policy of it with from_predictor(scenario, agent)"
            ) from None
        asked = _checked_powers(answer, state, step)
        channel = self.model.channel
        power = channel.allowed(asked)
        if channel.radio.levels is not None and not self.was_rounded:
            self.was_rounded = not np.allclose(power, asked.clip(channel.p_min, channel.radio.p_max))
        return power

    def send_at(self, error: Array, attack: Array, step: int) -> Array:
        """The power at these errors and attacks, with nothing in the history and no delivery yet."""
        state = State.of(error, attack, self.history, age=step)
        if "attack_state" in self.asks_for:
            _, first = self.model.attack.start(np.zeros(1))
            state = state._replace(attack_state=np.repeat(first, len(attack)))
        return self.send(state, step)

    def mean_response(self, law: SideProcess, error: Array, step: int) -> tuple[Array, Array]:
        """The mean power and the mean drop probability at each error: two arrays [states, lanes]."""
        power, q = np.reshape(self.response(law.attacks.ravel(), error, step), (2, *law.attacks.shape, -1))
        return law.mean(power), law.mean(q)

    def response(self, attacks: Array, error: Array, step: int) -> tuple[Array, Array]:
        """The power and the drop probability, [attacks, lanes], at attacks [attacks] or [attacks, lanes]."""
        attacks = np.broadcast_to(attacks.reshape(len(attacks), -1), (len(attacks), error.shape[1]))
        asked = attacks if self.model.shows_attack else attacks[:1]
        groups = np.array_split(asked, min(len(asked), 1 + asked.size // _BATCH))
        powers = [self.send_at(np.tile(error, len(some)), some.ravel(), step) for some in groups]
        power = np.broadcast_to(np.concatenate(powers).reshape(asked.shape), attacks.shape)
        return power, np.asarray(self.model.channel.drop_probability(power, attacks))

    def _arguments(self, state: State, step: int) -> list[Any]:
        """Copies with the lanes first, so that a policy may write to them."""
        attack = np.array(state.attack, dtype=float)
        past = state.past[:2].T.copy()
        if not self.model.observe_attack and "attack_state" not in self.asks_for:
            attack[:] = state.last_attack if self.model.late else self.model.attack.mean
            past[..., 0] = past[..., 0] if self.model.late else self.model.attack.mean
        arguments = [state.error.T.copy(order="F"), attack, step]
        return [*arguments, past] if self.history else arguments


class OwnRule(Rule):
    """A solver's policy, which is a function of the model's whole state and needs no checks."""

    def __init__(self, model: ErrorModel, policy: Callable[[State, int], Array], asks_for: list[str]) -> None:
        super().__init__(model, policy)
        self.has_no_clock = True
        self.asks_for = asks_for

    def send(self, state: State, step: int) -> Array:
        return self.policy(state, step)


def _extra_parameters(policy: Policy, history: int) -> list[str]:
    """Which of `_EXTRAS` the policy takes. One that `functools.partial` has bound stays so."""
    if _vouches(policy, "_has_no_clock") and hasattr(policy, "_asks_for"):
        return policy._asks_for  # noqa: SLF001  (one of our own, whose needs depend on its scenario)
    try:
        later = list(inspect.signature(getattr(policy, "forward", policy)).parameters)[4 if history else 3 :]
    except (TypeError, ValueError):
        return []
    bound = policy.keywords if isinstance(policy, partial) else {}
    known = (*_EXTRAS, "acks") if history else _EXTRAS
    return [name for name in later if name in known and name not in bound]


def _vouches(policy: Policy, claim: str) -> bool:
    """Only the class that wrote the rule can vouch for it. A subclass may have changed the rule."""
    author = next((cls for cls in type(policy).__mro__ if "__call__" in vars(cls)), object)
    return vars(author).get(claim) is True


def _checked_powers(answer: Any, state: State, step: int) -> Array:
    shape = state.attack.shape
    try:
        power = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        raise checks.refusal("a policy's result", "an array of powers", answer) from None
    if power.shape not in ((), shape, (*shape, 1)):
        raise InputError(f"a policy must return one power per row, shape {shape}, got {power.shape}")
    if np.isnan(power).any():
        error = state.error[:, np.isnan(power).argmax()]
        raise InputError(
            f"the policy returned {None if answer is None else 'NaN'} at e = {error}, step {step}"
        )
    return np.broadcast_to(power.reshape(-1), shape)
