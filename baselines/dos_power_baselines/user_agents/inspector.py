"""The one place that inspects a user's policy or agent: whether it has a memory, is random, or keeps a clock.

A memory shows when recorded questions are asked again in another order. Noise also changes an answer, so each
row of a question has a twin: noise parts the twins, and a memory moves both alike.

The *subject* is the policy or agent. A *question* is a batch of its inputs, and an *answer* is what it
returns. It keeps a *clock* if its answer to one question changes with the step. Its *frame* is the length of
that clock's cycle, as `_frame_at` measures it.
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
_TIME_CONSTANTS = 20  # After this many times 1 / (1 − γ) steps, the discount leaves nothing of the cost.
_SPARE_STEPS = 64  # The search goes on for this many steps more, so that it is never very short.


class Inspector(ABC):
    """Questions and answers are batches with their lanes first."""

    findings: list[Finding]
    _first: tuple[Any, Array] | None = None  # the first question, and the answer to it
    _least_scan = 0  # The search for a clock asks at every step up to this one, whatever the discount.

    def __init__(self, subject: Any, criterion: Criterion, leave_attributes: bool) -> None:
        """The subject's attributes are put back before each episode, unless `leave_attributes` is true."""
        self._subject = subject
        self._criterion = criterion
        self._attributes = Snapshot([] if leave_attributes else [subject], depth=0, randomness=False)

    @abstractmethod
    def _answer(self, question: Any, step: int) -> Array: ...

    def begin(self) -> None:
        """Every lane is about to start an episode."""
        self._attributes.restore()
        if callable(getattr(self._subject, "reset", None)):
            self._subject.reset()

    def _first_answer(self, question: Any, answer: Callable[[Any, int], Array] | None = None) -> Array:
        """Start a new episode, and ask at step 0. `answer` takes the place of `_answer`."""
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
        """Ask one question at step after step, and return how many steps it takes to see the whole clock.

        - If the answers vary, that is their period or the steps before it sets in, as in `_frame_of`.
        - If they first change long after the consecutive steps, it is the step at which a change was seen.
        - If the subject runs out of actions, it is the number of consecutive steps that were to be asked.
        - It is zero if no clock shows, if noise hides any clock, or if the problem has a horizon.
        """
        criterion = self._criterion
        if not criterion.lasting_discount:  # There is a horizon, so the long run does not matter.
            return 0
        if criterion.start_weight:  # The cost is discounted, and `memory` is 1 / (1 − γ).
            count = min(int(_TIME_CONSTANTS * criterion.memory) + _SPARE_STEPS, _MOST_STEPS)
            count = max(count, self._least_scan)
        else:  # The cost is an average, in which late steps count as much as early ones.
            count = LONGEST_FRAME
        late = np.geomspace(count, 5 * _MOST_STEPS, _LATE_STEPS).astype(int).tolist()
        try:
            first = self._first_answer(question, answer)
            if not all(_agree(first, self._first_answer(question, answer)) for _ in range(4)):
                return 0  # Its noise hides any clock.
            answers = [_fingerprint(first, first)]
            answers += [_fingerprint(answer(question, step), first) for step in range(1, count)]
            if len(set(answers)) > 1:
                return _frame_of(answers)
            return next((step for step in late if not _agree(answer(question, step), first)), 0)
        except (IndexError, StopIteration):  # A table of actions has run out.
            return count

    def _free_a_random_key(self, question: Any) -> None:
        """Stop putting the subject's attributes back, and add a finding, if they hold its random state.

        A subject may keep that state in a plain attribute, like a JAX key. Putting it back would give every
        episode the same noise. The sign is that two episodes give the same answers, and that those look like
        noise.
        """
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
        """Whether a state that `begin` does not reset has changed the answer to the first question.

        The question is asked at the start of many episodes. A memory makes those answers settle or cycle,
        away from the recorded one. Random answers do neither.
        """
        if self._first is None:
            return False
        question, first = self._first
        try:
            if all(_agree(self._first_answer(question), first, 1e-3) for _ in range(12)):
                return False
            # The first quarter of the answers is left out, to give them time to settle.
            later = [self._first_answer(question) for _ in range(_REPEATS)][_REPEATS // 4 :]
        except (IndexError, StopIteration):  # A table of actions has run out.
            return False
        repeats = any(_agree(np.array(later[lag:]), np.array(later[:-lag]), 1e-3) for lag in range(1, 50))
        return repeats and not _agree(np.array(later), first, 1e-3)


def shows_a_memory(before: Array, after: Array, is_random: bool = False) -> bool:
    """Whether answers differ more between two askings than between twins.

    `before` and `after` answer the same questions, as [questions, lanes, ...]. Lanes 2i and 2i + 1 are twins.
    """
    floor = 1e-6 * np.abs(before).max()

    def apart(one: Array, other: Array) -> Array:
        distance = np.abs(one - other)
        distance = np.where(distance > floor + 1e-5 * np.abs(one), distance, 0.0)
        return distance.reshape(*distance.shape[:2], -1).sum(axis=2)

    old = before[:, ::2], before[:, 1::2]
    new = after[:, ::2], after[:, 1::2]
    between_twins = apart(*old) + apart(*new)
    between_times = sum(apart(one, other) for one in old for other in new)
    # Four distances are set against two. Without a memory all have the same mean, so a shift has mean zero.
    shifts = between_times - 2 * between_twins
    # Twins may also change together by chance, so a policy that is known to be random needs more evidence.
    if not (is_random or between_twins.any()):
        return bool(shifts.any())
    return bool(shifts.sum() > _SURE * np.linalg.norm(shifts) > 0)


def twins_differ(answers: Array) -> bool:
    """Whether equal rows of a question got different answers, which shows noise."""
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
        # Mixing the batches has changed the answers. Noise explains that if asking again changes them too.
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
    """The period of a sequence's later half, or the steps before that period sets in, if those are more.

    If no period shows, the result is the length of the sequence.
    """
    values = np.array(answers)
    half = len(values) // 2
    # A period must be the distance from the last value back to an equal one. The shortest is tried first.
    for period in (np.flatnonzero(values[-2::-1][:half] == values[-1]) + 1).tolist():
        breaks = np.flatnonzero(values[period:] != values[:-period])
        settled = breaks[-1] + 1 if breaks.size else 0
        if settled <= min(half, len(values) - 2 * period):
            return max(period, int(settled))
    return len(values)


def _looks_like_noise(answers: Array) -> bool:
    """Whether the answers change several times, and have no strong autocorrelation at any lag."""
    if np.count_nonzero(np.diff(answers)) < 8:
        return False
    centred = answers - answers.mean()
    strongest = max(abs(centred[lag:] @ centred[:-lag]) for lag in range(1, 150))
    return bool(strongest < 0.4 * centred @ centred)
