"""The one place where evaluators call a policy, for a single loop or a network.

A policy is a callable `(e, a, step) -> power`, whose arrays have a row for each of N situations. It treats
each row on its own, and keeps no state. It may ask for more by the names of its later parameters, which the
model lists as its `extras`. A single loop's policy with an attribute `history = h > 0` gets a fourth
argument, `past[N, h, 2]`: the attack and the power of the last h steps, newest first, with zeros before the
first step.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, Generic, TypeVar

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.side import SideProcess
from dos_power_env.model import ErrorModel, State
from dos_power_env.network import AnyModel

Policy = Callable[..., Any]
SomeModel = TypeVar("SomeModel", bound=AnyModel, covariant=True)

LONGEST_FRAME = 5_120  # A rule that counts steps or losses is followed for this many steps.
_BATCH = 20_000  # When a policy is asked at many attack levels, it gets at most this many rows at once.


class Rule(Generic[SomeModel]):
    """A policy at work on one model. It is shown only what the model shows, and its powers are checked.

    This class trusts the policy. A user's policy comes through `admit`, which inspects it.
    """

    def __init__(self, model: SomeModel, policy: Policy) -> None:
        self.policy = policy
        self.ignores_error = vouches(policy, "ignores_error")
        self.has_no_clock = vouches(policy, "_has_no_clock")
        # One of our own policies may bring the filter that it was planned with. Its beliefs come from that.
        believed = getattr(policy, "_filter", None) if self.has_no_clock else None
        self.model: SomeModel = model.believing(believed) if believed else model  # type: ignore[assignment]
        history = getattr(policy, "history", 0)
        self.history = int(history) if isinstance(history, Integral) and "acks" in model.extras else 0
        # `asks_for` names the model's extras that the policy takes. Only a policy with a history gets acks.
        offered = [name for name in model.extras if self.history or name != "acks"]
        self.asks_for = [name for name in _later_parameters(policy, self.history) if name in offered]
        self.findings: list[Finding] = []
        # One of our own policies takes the state as it is, if it may see all of it.
        author = _author(policy)
        may_see_state = getattr(policy, "_model", None) is model and model.observe_attack
        self.sends_itself = may_see_state and is_ours(author) and "send" in vars(author)

    keeps_state = False

    def begin(self) -> None:
        """Every lane is about to start an episode."""

    def doubts(self) -> list[Finding]:
        """What was found about the policy while it was scored."""
        return self.findings

    def own_cost(self) -> Cost | None:
        """One of our own policies may know its cost in closed form."""
        closed_form = vars(_author(self.policy)).get("closed_form_cost_on")
        return closed_form(self.policy, self.model) if closed_form else None

    @property
    def is_random(self) -> bool:
        return self.has_no_clock and getattr(self.policy, "_is_random", False)

    @property
    def frame(self) -> int:
        """The steps after which its use of the clock repeats. It is zero if it ignores the step."""
        return 0

    def scan_in_full(self) -> None:
        """Late steps matter more than their discount says, so `frame` must rest on `LONGEST_FRAME` steps."""

    @property
    def may_count(self) -> bool:
        """Whether it may count steps or losses, and so act on a cycle of any length."""
        return not self.has_no_clock and ("age" in self.asks_for or self.is_random or self.frame > 0)

    @property
    def remembers(self) -> bool:
        """Whether its power depends on more than the error, the attack and the step."""
        return bool(self.history or self.asks_for or self.model.late)

    def send(self, state: State, step: int) -> Array:
        """The powers, with their lanes last. Rounding one to a power that the radio has adds a finding."""
        if self.sends_itself:
            return self.policy.send(state, step)  # type: ignore[attr-defined]
        asked = self._checked(self._call(self.arguments(state), step), state.error.T, state.lanes, step)
        power = self.model.allowed(asked)
        if Kind.ROUNDED() not in self.findings:
            clipped = asked.clip(self.model.p_min, self.model.p_max)
            # A change as small as float32's rounding error does not count.
            if (np.abs(power - clipped) > 1e-5 * clipped + 1e-8 * self.model.p_max).any():
                self.findings.append(Kind.ROUNDED())
        return power

    def arguments(self, state: State) -> dict[str, Any]:
        """What the policy is shown, by name. It gets copies with the lanes first, and may write to them."""
        shown = self.model.shown(state, self.asks_for)
        return {name: None if values is None else values.copy().T for name, values in shown.items()}

    def _call(self, given: dict[str, Any], step: int) -> Any:
        """Call the policy. An error that comes from a wrong signature or a missing e becomes advice."""
        arguments = [given["e"], given["a"], step]
        if self.history:
            arguments.append(given["past"])
        try:
            return self.policy(*arguments, **{name: given[name] for name in self.asks_for})
        except (TypeError, AttributeError) as error:
            raised_inside_policy = error.__traceback__ and error.__traceback__.tb_next
            if not raised_inside_policy and isinstance(error, TypeError):
                raise InputError(
                    f"a policy must take (e, a, step), and then at most {', '.join(self.model.extras)}. It "
                    f"gets past or acks only if it has a history: {error}. For a function of the "
                    "observation, use rollout_cost(env, agent), or make a policy of it with "
                    "from_predictor(scenario, agent)"
                ) from None
            if given["e"] is None and "NoneType" in str(error):
                raise InputError(
                    'with observe="age" a policy gets None for e. Give it a parameter age or loss'
                ) from error
            raise

    def _checked(self, answer: Any, errors: Array | None, lanes: int, step: int) -> Array:
        """The policy's answer as powers with their lanes last. One row may stand for all."""
        row = self.model.shape
        shape = (lanes, *row)
        try:
            power = np.asarray(answer, dtype=float)
        except (TypeError, ValueError):
            raise checks.refusal("a policy's result", "an array of powers", answer) from None
        if power.shape == (lanes, 1) and not row:
            power = power[:, 0]
        is_mask = bool(row) and np.asarray(answer).dtype == bool  # Booleans would give no powers.
        if is_mask or power.shape not in (row, shape):
            wanted = "each loop's power, or 0 where it waits, in" if row else "one power per row,"
            got = "booleans" if is_mask else f"shape {power.shape}"
            raise InputError(f"a policy must return {wanted} shape {shape}, got {got}")
        power = np.broadcast_to(power, shape)
        if np.isnan(power).any():
            error = None if errors is None else errors[np.nonzero(np.isnan(power))[0][0]]
            raise InputError(
                f"the policy returned {None if answer is None else 'NaN'} at e = {error}, step {step}"
            )
        return power.T

    def send_at(self: LoopRule, error: Array, attack: Array, step: int) -> Array:
        """The power at these errors and attacks, with nothing in the history and no delivery yet."""
        state = State.of(error, attack, self.history, age=step)
        if "attack_state" in self.asks_for:
            _, first = self.model.attack.start(np.zeros(1))
            state = state._replace(attack_state=np.repeat(first, len(attack)))
        return self.send(state, step)

    def mean_response(self: LoopRule, law: SideProcess, error: Array, step: int) -> tuple[Array, Array]:
        """The mean power and the mean drop probability at each error: two arrays [states, lanes]."""
        power, q = np.reshape(self.response(law.attacks.ravel(), error, step), (2, *law.attacks.shape, -1))
        return law.mean(power), law.mean(q)

    def response(self: LoopRule, attacks: Array, error: Array, step: int) -> tuple[Array, Array]:
        """The power and the drop probability, [attacks, lanes], at attacks [attacks] or [attacks, lanes]."""
        attacks = np.broadcast_to(attacks.reshape(len(attacks), -1), (len(attacks), error.shape[1]))
        # A policy that is not shown the attack gives one power at all attacks, so it is asked only once.
        asked = attacks if self.model.shows_attack else attacks[:1]
        groups = np.array_split(asked, min(len(asked), 1 + asked.size // _BATCH))
        powers = [self.send_at(np.tile(error, len(some)), some.ravel(), step) for some in groups]
        power = np.broadcast_to(np.concatenate(powers).reshape(asked.shape), attacks.shape)
        return power, np.asarray(self.model.channel.drop_probability(power, attacks))


LoopRule = Rule[ErrorModel]


class OwnRule(Rule[SomeModel]):
    """A solver's policy, which is a function of the model's whole state and needs no checks."""

    def __init__(self, model: SomeModel, policy: Callable[[State, int], Array], asks_for: list[str]) -> None:
        super().__init__(model, policy)
        self.has_no_clock = True
        self.asks_for = asks_for

    def send(self, state: State, step: int) -> Array:
        return self.policy(state, step)


def _later_parameters(policy: Policy, history: int) -> list[str]:
    """The names of the parameters after the positional ones, but for those that a `partial` has bound."""
    caller = next((cls for cls in type(policy).__mro__ if "__call__" in vars(cls)), object)
    if hasattr(policy, "_asks_for") and is_ours(caller):
        return policy._asks_for  # noqa: SLF001  (What our own policies need depends on their problem.)
    try:
        names = list(inspect.signature(getattr(policy, "forward", policy)).parameters)
    except (TypeError, ValueError):
        return []
    bound = policy.keywords if isinstance(policy, partial) else {}
    # The positional parameters are e, a and step, and then `past` if there is a history.
    return [name for name in names[4 if history else 3 :] if name not in bound]


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith(("dos_power_baselines.", "dos_power_agents."))


def _author(policy: Policy) -> type:
    """The most derived of the policy's classes that has a say in what it sends."""
    return next(
        (cls for cls in type(policy).__mro__ if vars(cls).keys() & {"__call__", "send", "price"}), object
    )


def vouches(policy: Policy, claim: str) -> bool:
    """Whether the class that wrote the policy's rule sets the attribute `claim` to True.

    An inherited claim does not count, since a subclass may have changed the rule.
    """
    return vars(_author(policy)).get(claim) is True
