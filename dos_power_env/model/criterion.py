"""How the stage costs add up to J: discounted with no end, up to a horizon, or as an average per step.

A criterion gives the weights of the steps. It also says which steps differ from each other, and how long a
sampled episode must be. So solvers and evaluators need not ask which of the three criteria they are given.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array

# Under an average cost, the state is taken to depend on about this many past steps.
_AVERAGE_MEMORY = 50.0
# This share of the discounted time may lie beyond an episode's last step.
_NEGLIGIBLE = 1e-4
# With no horizon, there are no cut windows if the discount needs this many steps or more to fade.
_LONGEST_CUT = 50_000
# An unfinished episode is tried again, longer by each of these factors in turn.
_STRETCHES = (1, 2, 4, 8, 16)
# An episode counts as unfinished if its last quarter holds more than this share of its cost. With a constant
# stage cost, that share is 1e-3.
_LATE_SHARE = 4e-3
# Steady windows wait this many steps for the start to be forgotten, each twice as long as the one before.
_SETTLING = tuple(60 * 2**doublings for doublings in range(9))
# This count of steps stands for infinity.
_ENDLESS = 2**62


class Window(NamedTuple):
    """The steps of an episode that are simulated, and how they stand for all the steps.

    A *cut* window ends where the discount has made the rest negligible. A *steady* one waits `settling` steps
    for the start to be forgotten, and lets the mean of the next steps stand for all later ones. That mean is
    tapered, because a rule that sends on a fixed cycle keeps all episodes in phase, and a sharp edge would
    count a part of a cycle.

    Attributes
    ----------
    shares : ndarray
        In the cost, step k has the weight γᵏ shares[k].
    drift_shares : ndarray
        In the drift, step k has the weight γᵏ drift_shares[k]. The drift is near zero if the episodes are
        long enough.
    tolerance : float
        The largest drift that is accepted, relative to the cost.
    settling : int
        The steps that a steady window waits. A cut window has zero.
    """

    shares: Array
    drift_shares: Array
    tolerance: float = 0.0
    settling: int = 0

    @property
    def steps(self) -> int:
        return len(self.shares)


@dataclass(frozen=True)
class Criterion(ABC):
    gamma: float

    @property
    @abstractmethod
    def duration(self) -> float:
        """J of a stage cost that is always 1."""

    @property
    def start_weight(self) -> float:
        """The part of `duration` that belongs to step 0."""
        return 1.0

    @property
    def later_weight(self) -> float:
        """The part of `duration` that belongs to all the steps after step 0."""
        return self.duration - self.start_weight

    @property
    def memory(self) -> float:
        """About how many steps count towards J, or towards the state in which an average is taken."""
        return self.duration

    @property
    def fading(self) -> float:
        """The discount that would give the same `memory` with no horizon."""
        return max(1 - 1 / self.memory, 1e-9)

    @property
    def lasting_discount(self) -> float:
        """The factor per step on the weight of the far future. A horizon makes it zero."""
        return self.gamma

    @property
    def stages(self) -> int:
        """How many steps differ from each other. With no horizon all are alike."""
        return 1

    def stage(self, step: int) -> int:
        """The index of this step among the `stages`."""
        return 0

    def steps_within(self, limit: int) -> int:
        """The number of steps in an episode, or `limit` if that is less."""
        return limit

    def is_last(self, step: int) -> bool:
        """Whether the horizon ends the episode after this step."""
        return self.steps_within(step + 2) == step + 1

    @abstractmethod
    def later_costs(self, transition: Array, costs: Array) -> tuple[Array, Array]:
        """Sum costs that depend on the state of a Markov chain alone.

        `costs[k]`, shaped [states, ...], is what the step after stage k costs in each state. The result is
        the sum over all the steps after each stage, and the part of J that lies in no such sum.
        """

    def steady_windows(self) -> Iterator[Window]:
        """Ever longer steady windows, while they are shorter than a cut one.

        They are valid only for a policy that does not depend on the step.
        """
        return iter(())

    def plain_windows(self) -> list[Window]:
        """Windows for an agent that may count its steps: the cut ones if there are any, else the steady."""
        return list(self.cut_windows()) or list(self.steady_windows())

    def cut_windows(self) -> Iterator[Window]:
        """Ever longer cut windows. With no horizon, there are none if the discount fades too slowly."""
        fade_steps = math.log(_NEGLIGIBLE) / math.log(self.gamma) + 2 if self.gamma < 1 else _ENDLESS
        if fade_steps >= _LONGEST_CUT and self.lasting_discount > 0:
            return
        for stretch in _STRETCHES:
            steps = self.steps_within(stretch * int(fade_steps))
            shares = np.ones(steps)
            late = np.zeros(steps)
            if (beyond := self.steps_within(_ENDLESS) - steps) > 0:
                # The last step stands for all later steps, and the drift is the last quarter's cost.
                shares[-1] = (1 - self.gamma ** (beyond + 1)) / (1 - self.gamma)
                late[3 * steps // 4 :] = shares[3 * steps // 4 :]
            yield Window(shares, late, _LATE_SHARE)


class Discounted(Criterion):
    @property
    def duration(self) -> float:
        return 1 / (1 - self.gamma)

    def later_costs(self, transition: Array, costs: Array) -> tuple[Array, Array]:
        mix = self.gamma * transition
        return np.linalg.solve(np.eye(len(mix)) - mix, mix @ costs[0])[None], np.zeros_like(costs[0])

    def steady_windows(self) -> Iterator[Window]:
        for settling in _SETTLING:
            if settling < self.memory / 2:
                discounts = self.gamma ** np.arange(3 * settling)
                # `rest` is the weight of all the steps after the window, relative to each step's discount.
                rest = self.gamma * discounts[-1] * self.duration / discounts
                taper, sides = _taper(settling)
                yield Window(1 + rest * taper, rest * sides, _NEGLIGIBLE, settling)


@dataclass(frozen=True)
class Finite(Criterion):
    horizon: int

    @property
    def duration(self) -> float:
        return float(self.horizon) if self.gamma == 1 else (1 - self.gamma**self.horizon) / (1 - self.gamma)

    @property
    def lasting_discount(self) -> float:
        return 0.0

    @property
    def stages(self) -> int:
        return self.horizon

    def stage(self, step: int) -> int:
        return step

    def steps_within(self, limit: int) -> int:
        return min(limit, self.horizon)

    def later_costs(self, transition: Array, costs: Array) -> tuple[Array, Array]:
        sums = np.zeros_like(costs)
        following = np.zeros_like(costs[0])
        for stage in reversed(range(self.horizon)):
            sums[stage] = following = self.gamma * transition @ (costs[stage] + following)
        return sums, np.zeros_like(following)


class Average(Criterion):
    """The mean stage cost in the long run. Sums over later steps are relative: they leave that mean out."""

    @property
    def duration(self) -> float:
        return 1.0

    @property
    def start_weight(self) -> float:
        return 0.0

    @property
    def memory(self) -> float:
        return _AVERAGE_MEMORY

    def later_costs(self, transition: Array, costs: Array) -> tuple[Array, Array]:
        limit = long_run(transition)
        mean = limit @ costs[0]
        relative = np.linalg.solve(np.eye(len(limit)) - transition + limit, transition @ costs[0] - mean)
        return relative[None], mean

    def steady_windows(self) -> Iterator[Window]:
        return (Window(*_taper(settling), _NEGLIGIBLE, settling) for settling in _SETTLING)


def criterion_for(gamma: float, horizon: int | None) -> Criterion:
    if horizon is not None:
        return Finite(gamma, horizon)
    return Average(gamma) if gamma == 1 else Discounted(gamma)


def long_run(transition: Array) -> Array:
    """Row i is the share of the time that a chain started in state i spends in each state."""
    # The lazy chain has the same shares and no period, so its powers converge. It is run for 2⁵⁰ steps.
    limit = (transition + np.eye(len(transition))) / 2
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit


def _taper(settling: int) -> tuple[Array, Array]:
    """The weights of a steady window's mean and of its drift, each for 3 · `settling` steps.

    Both are zero for the first `settling` steps. The mean's weights form a smooth bump that sums to 1. The
    drift's weights are negative on the earlier half of the bump, and positive on the later half.
    """
    angles = np.pi * (np.arange(2 * settling) + 0.5) / settling
    weights = np.pad((1 - np.cos(angles)) ** 2 / (3 * settling), (settling, 0))
    return weights, -weights * np.pad(np.sin(angles), (settling, 0))
