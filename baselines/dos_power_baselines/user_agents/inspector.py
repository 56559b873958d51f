"""The one place that inspects a user's policy or agent: whether it has a memory, is random, or keeps a clock.

A memory shows when recorded questions are asked again in another order. Noise also changes an answer, so each
row of a question has a twin: noise parts the twins, and a memory moves both alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.rule import LONGEST_FRAME
from dos_power_env.envs.snapshot import Snapshot, generators
from dos_power_env.envs.stepping import interleaved
from dos_power_env.model.criterion import Criterion

_SURE = 5.0  # A shift of this many standard deviations is no chance.
_REPEATS = 400  # A question is asked this often, to see whether its answers settle or cycle.
_MOST_STEPS = 20_000  # The search for a clock asks at every step up to this one, at most.
_LATE_STEPS = 64  # It then asks at this many later steps.


class Inspector(ABC):
    """Questions and answers are batches with their lanes first."""

    findings: list[Finding]
    _first: tuple[Any, Array] | None = None  # the first question, and the answer to it

    def __init__(self, subject: Any, criterion: Criterion, resets_itself: bool) -> None:
        """Unless the subject `resets_itself`, its attributes are put back before each episode."""
        self._subject = subject
        self._criterion = criterion
        self._attributes = Snapshot([] if resets_itself else [subject], depth=0, randomness=False)

    @abstractmethod
    def _answer(self, question: Any, step: int) -> Array: ...

    def begin(self) -> None:
        """Every lane is about to start an episode."""
        self._attributes.restore()
        if callable(getattr(self._subject, "reset", None)):
            self._subject.reset()

    def _first_answer(self, question: Any, answer: Callable[[Any, int], Array] | None = None) -> Array:
        self.begin()
        return (answer or self._answer)(question, 0)

    def _without_noise(self) -> Callable[[Any, int], Array]:
        """`_answer`, with the same random numbers at every call if its generators can be reached."""
        rewind = Snapshot(generators(self._subject)).restore

        def answer(question: Any, step: int) -> Array:
            result = self._answer(question, step)
            rewind()
            return result

        return answer

    def _frame_at(self, question: Any, answer: Callable[[Any, int], Array]) -> int:
        """The steps after which its answers to one question repeat. It is zero if they never change."""
        criterion = self._criterion
        if not criterion.lasting_discount:
            return 0
        count = min(int(20 * criterion.memory) + 64, _MOST_STEPS) if criterion.start_weight else LONGEST_FRAME
        late = np.geomspace(count, 5 * _MOST_STEPS, _LATE_STEPS).astype(int).tolist()
        with suppress(IndexError, StopIteration):  # A table of actions may run out.
            first = self._first_answer(question, answer)
            if not all(_agree(first, self._first_answer(question, answer)) for _ in range(4)):
                return 0  # Its noise hides any clock.
            answers = [_fingerprint(first, first)]
            answers += [_fingerprint(answer(question, step), first) for step in range(1, count)]
            if len(set(answers)) > 1:
                return _frame_of(answers)
            return next((step for step in late if not _agree(answer(question, step), first)), 0)
        return count

    def _free_a_random_key(self, question: Any) -> None:
        """Attributes that make noise must not be put back, or every episode would meet the same noise."""
        if not self._attributes.holds_state:
            return
        runs = []
        with suppress(Exception):  # The user's code may raise anything, as when its table runs out.
            for _ in range(2):
                self.begin()
                runs.append([np.ravel(self._answer(question, 0))[0] for _ in range(_REPEATS)])
        self._attributes.restore()
        if len(runs) == 2 and runs[0] == runs[1] and _looks_like_noise(np.array(runs[0][50:])):
            self._attributes = Snapshot([])
            self.findings.append(Kind.RANDOM_KEY())

    def _carries_a_memory(self) -> bool:
        """Whether its first answer now settles or cycles elsewhere. A random answer does neither."""
        if self._first is None:
            return False
        question, first = self._first
        try:
            if all(_agree(self._first_answer(question), first, 1e-3) for _ in range(12)):
                return False
            later = [self._first_answer(question) for _ in range(_REPEATS)][_REPEATS // 4 :]
        except (IndexError, StopIteration):  # A table of actions has run out.
            return False
        repeats = any(_agree(np.array(later[lag:]), np.array(later[:-lag]), 1e-3) for lag in range(1, 50))
        return repeats and not _agree(np.array(later), first, 1e-3)


def shows_a_memory(before: Array, after: Array) -> bool:
    """From two answers to the same questions, [questions, lanes, ...], whose lanes come in equal pairs."""
    floor = 1e-6 * np.abs(before).max()

    def apart(one: Array, other: Array) -> Array:
        distance = np.abs(one - other)
        distance = np.where(distance > floor + 1e-5 * np.abs(one), distance, 0.0)
        return distance.reshape(*distance.shape[:2], -1).sum(axis=2)

    old = before[:, ::2], before[:, 1::2]
    new = after[:, ::2], after[:, 1::2]
    between_twins = apart(*old) + apart(*new)
    between_times = sum(apart(one, other) for one in old for other in new)
    shifts = between_times - 2 * between_twins  # Without a memory, their mean is zero.
    if not between_twins.any():
        return bool(shifts.any())
    return bool(shifts.sum() > _SURE * np.linalg.norm(shifts) > 0)


def twins_differ(answers: Array) -> bool:
    return not _agree(answers[:, ::2], answers[:, 1::2])


def check_lane_by_lane(ask: Callable[[Any], Array], batches: Sequence[Any]) -> bool:
    """Refuse an agent whose answer in one lane depends on the others. False if it is too random to tell.

    A rule that was written for one observation often runs on a batch too, and would be scored wrongly.
    """
    for first, second in pairwise(batches):
        questions = first, second, interleaved(first, second)
        answers = [ask(batch) for batch in questions]
        expected = interleaved(*answers[:2])
        if np.allclose(answers[2], expected, rtol=1e-2, atol=1e-4 * np.abs(expected).max(), equal_nan=True):
            continue
        if not all(np.array_equal(answers[i], ask(questions[i])) for i in range(3) for _ in range(16)):
            return False
        raise InputError(
            "the agent gets a batch, with a row for each lane, and must treat each row on its own. But its "
            "answer depends on the other rows. Write x[:, 0] for x[0], and give axis=1 to argmax, norms and "
            "sums. Or let it see one observation at a time: lambda batch: [agent(x) for x in batch]"
        )
    return True


def _agree(one: Array, other: Array, share: float = 1e-5) -> bool:
    return bool((np.abs(one - other) <= share * np.abs(other) + 1e-6 * np.abs(other).max()).all())


def _fingerprint(answer: Array, first: Array) -> int:
    """Equal for answers that agree to about three digits."""
    return hash(np.float16(np.arcsinh(answer / (np.abs(first).max() or 1.0))).tobytes())


def _frame_of(answers: list[int]) -> int:
    """The period of a sequence's later half, or the steps before that period sets in, if those are more."""
    values = np.array(answers)
    half = len(values) // 2
    for period in (np.flatnonzero(values[-2::-1][:half] == values[-1]) + 1).tolist():
        breaks = np.flatnonzero(values[period:] != values[:-period])
        settled = breaks[-1] + 1 if breaks.size else 0
        if settled <= min(half, len(values) - 2 * period):
            return max(period, int(settled))
    return len(values)


def _looks_like_noise(answers: Array) -> bool:
    if np.count_nonzero(np.diff(answers)) < 8:
        return False
    centred = answers - answers.mean()
    return bool(max(abs(centred[lag:] @ centred[:-lag]) for lag in range(1, 150)) < 0.4 * centred @ centred)
