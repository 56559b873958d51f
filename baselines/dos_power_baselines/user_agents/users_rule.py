"""A user's policy `(e, a, step)` as a rule, with the questions that inspect it.

A *question* is a batch of the policy's arguments, and an *answer* is the powers that it returns. Each row of
a question comes twice, as *twins*, so that noise in the policy shows as a difference between them.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.rule import LONGEST_FRAME, Policy, Rule, SomeModel
from dos_power_baselines.core.side import attack_law, has_law
from dos_power_baselines.core.stability import error_reach, per_loop
from dos_power_baselines.user_agents.inspector import (
    Inspector,
    check_lane_by_lane,
    shows_a_memory,
    twins_differ,
)
from dos_power_env.model import State, by_loop, joined

_QUESTIONS = 12
# The questions are asked again in this order. A regular one would keep in step with some count of the calls.
_SHUFFLED = (np.random.default_rng(0).permutation(2 * _QUESTIONS) % _QUESTIONS).tolist()
# One question is asked again after this many calls. A prime keeps out of step with a policy's own count.
_AUDIT_EVERY = 47
_OLDEST = 600  # The search for a clock uses ages up to this one. A policy's 3.0**age is still finite there.
_KEEPS_A_STATE = (
    "this policy keeps a state, or counts its calls: its answer to one question changes from call to call. "
    "But the evaluator asks about errors in any order. Use the arguments step and age, or a `history`, in "
    "place of the state. If it is random, draw a number for each row. Or score it from episodes, by "
    "rollout_cost(env, policy), or as the pair (env, policy) in a benchmark"
)


class UsersRule(Rule[SomeModel], Inspector):
    """A user's policy, which is inspected at once. An `InputError` refuses one that cannot be scored.

    `may_keep_state` is for evaluators that call the policy once a step, with each episode in a row of its
    own.
    """

    def __init__(self, model: SomeModel, policy: Policy, may_keep_state: bool) -> None:
        Rule.__init__(self, model, policy)
        # Attributes need putting back only if the policy may keep a state, and has no `reset` to clear it.
        leave_attributes = not may_keep_state or hasattr(policy, "reset")
        Inspector.__init__(self, policy, model.criterion, leave_attributes)
        self._may_keep_state = may_keep_state
        self._calls = 0

        if not may_keep_state:  # A policy may create its state in `reset`. It must get as far as the refusal.
            Inspector.begin(self)

        # Record the answers with which all later ones are compared.
        self._states = _states(self)
        twins = np.repeat(np.arange(self._states[0].lanes), 2)
        self._questions = [self._question(state.take(twins)) for state in self._states]
        self._first = self._questions[0], self._first_answer(self._questions[0])
        self._answers = self._answers_in(range(_QUESTIONS))
        self._is_random = twins_differ(self._answers)
        self.keeps_state = self._check_for_memory(_SHUFFLED)
        if self.keeps_state:  # If that state is the seed of its noise, it must run on between episodes.
            self._free_a_random_key(self._questions[0])
        # The last question is checked too, since in the first one all rows have the same age.
        for question in (self._questions[0], self._questions[-1]):
            check_lane_by_lane(self._first_answer, _by_size(question))
        self.begin()

    def begin(self) -> None:
        if self._may_keep_state:
            Inspector.begin(self)

    @property
    def is_random(self) -> bool:
        return self._is_random

    @cached_property
    def frame(self) -> int:
        """The length of the policy's cycle in the step, or zero if it shows none. See `_frame_at`."""
        question = self._questions[-1]
        is_random = self.is_random
        with suppress(IndexError):  # A table by age may end before the oldest rows.
            wide = self._question(_of_all_ages(self._states))
            is_random |= not np.array_equal(self._first_answer(wide), self._first_answer(wide))
            question = wide
        frame = self._frame_at(question, self._without_noise() if is_random else self._answer)
        if frame:
            self._audit()
        self.begin()
        return frame

    def scan_in_full(self) -> None:
        if not (self.frame or self._least_scan):
            self._least_scan = LONGEST_FRAME
            del self.frame

    def send(self, state: State, step: int) -> Array:
        self._calls += 1
        if self._calls % _AUDIT_EVERY == 0:
            self._audit()
        return super().send(state, step)

    def doubts(self) -> list[Finding]:
        """The findings so far. Ask last, since the questions may disturb the policy's state."""
        self._audit()
        if self.keeps_state and self._carries_a_memory():
            self.findings.append(Kind.CARRIES_A_MEMORY())
        self._attributes.restore()
        return self.findings

    def _audit(self) -> None:
        """Check one question again, since a count of calls with a long period shows only during scoring."""
        if not (self._may_keep_state or Kind.ONE_DRAW() in self.findings):
            self._check_for_memory([self._calls // _AUDIT_EVERY % _QUESTIONS])

    def _check_for_memory(self, order: Any) -> bool:
        """Ask the questions with these numbers again, and return whether the answers show a memory.

        A memory raises `InputError` unless the policy may keep a state. Any noise that shows marks the rule
        as random. One random draw for all rows only looks like a memory, and adds a finding instead.
        """
        again = self._answers_in(order)
        self._is_random |= twins_differ(again)
        if not shows_a_memory(self._answers[list(order)], again, self._is_random):
            return False
        if self._draws_once_for_all_rows():
            self._is_random = True
            self.findings.append(Kind.ONE_DRAW())
            return False
        if not self._may_keep_state:
            raise InputError(_KEEPS_A_STATE)
        return True

    def _draws_once_for_all_rows(self) -> bool:
        """Whether its answers vary, and stop doing so when its generators are held still."""
        held = self._without_noise()
        in_order = range(_QUESTIONS)
        first = self._answers_in(in_order, held)
        varies = any(shows_a_memory(first, self._answers_in(in_order)) for _ in range(8))
        held(self._questions[0], 0)  # This rewinds the generators.
        return varies and not shows_a_memory(first[_SHUFFLED], self._answers_in(_SHUFFLED, held))

    def _answers_in(self, order: Any, answer: Any = None) -> Array:
        """The answers to these questions. Question k is asked at step k, or at a horizon's last step."""
        last_step = self.model.criterion.steps_within(_QUESTIONS) - 1
        return np.array([(answer or self._answer)(self._questions[k], min(k, last_step)) for k in order])

    def _question(self, state: State) -> dict[str, Array]:
        return {name: values for name, values in self.arguments(state).items() if values is not None}

    def _answer(self, question: dict[str, Array], step: int) -> Array:
        given = {"e": None} | {name: values.copy(order="K") for name, values in question.items()}
        power = self._checked(self._call(given, step), question.get("e"), len(question["a"]), step)
        return np.clip(power, self.model.p_min, self.model.p_max).T


def _states(rule: Rule) -> list[State]:
    """The states along a run of random powers and losses, with errors of all sizes and rare attacks."""
    model = rule.model
    rng = np.random.default_rng(0)
    lanes = int(np.clip(10_000 // model.loops, 8, 64))
    sizes = np.geomspace(1e-2, 300 * per_loop(model, error_reach).max(), lanes)
    state = model.draw_start(rng, lanes, rule.history)
    states = []
    for _ in range(_QUESTIONS):
        normals, u, attack_draws = model.draw(rng, lanes)
        power = model.p_max * rng.random(u.shape)
        lost = u < 0.7
        inputs = power, lost, model.noise(normals), attack_draws
        # The errors are drawn afresh and then scaled. The rest of the state follows the run.
        unscaled = model.advance(model.draw_start(rng, lanes), *inputs).error
        states.append(_at_all_levels(rule, state._replace(error=unscaled * sizes), rng))
        state = model.advance(state._replace(error=unscaled), *inputs)
        sizes = rng.permutation(sizes)
    return states


def _at_all_levels(rule: Rule, state: State, rng: np.random.Generator) -> State:
    """In every other lane, the levels of an i.i.d. or Markov attack are all equally likely, however rare."""
    model = rule.model
    if not all(map(has_law, dict.fromkeys(model.jammer_models))):
        return state
    laws = [attack_law(jammer) for jammer in model.jammer_models]
    now, before = np.stack(
        [rng.choice(law.attacks[law.reachable].ravel(), (2, state.lanes)) for law in laws], 1
    )
    memories = zip(model.jammer_models, now, by_loop(state.attack_state), strict=True)
    attack_state = np.array([jammer.attack.state_for_attack(*own) for jammer, *own in memories])
    drawn = {"attack": model.attack_from(now), "attack_state": attack_state.reshape(state.attack_state.shape)}
    if model.late:
        drawn["last_attack"] = model.attack_from(before)
    is_drawn = np.arange(state.lanes) % 2 == 0
    return state._replace(**{name: np.where(is_drawn, x, getattr(state, name)) for name, x in drawn.items()})


def _of_all_ages(states: list[State]) -> State:
    """Lanes from all these states, with old ages in half of them. A large network gets fewer lanes."""
    rng = np.random.default_rng(0)
    pooled = joined(states)
    state = pooled.take(rng.permutation(pooled.lanes)[: max(20_000 * pooled.lanes // pooled.age.size, 16)])
    old = state.age[..., ::2]
    old[:] = _OLDEST ** rng.random(old.shape)
    return state


def _by_size(question: dict[str, Array]) -> list[dict[str, Array]]:
    """A question's rows without their twins, in equal batches.

    The first question's errors grow from row to row, so its batches hold errors of different sizes.
    """
    rows = np.arange(0, len(question["a"]), 2)
    batches = max(2, len(rows) // 8)
    parts = rows[: len(rows) // batches * batches].reshape(batches, -1)
    return [{name: values[part] for name, values in question.items()} for part in parts]
