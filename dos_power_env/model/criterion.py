"""How the stage costs add up to J: discounted with no end, up to a horizon, or as an average per step.

A criterion owns the weights of the steps. It also says which steps differ from each other, and how long a
sampled episode must be. So solvers and evaluators need not ask which of the three they are given.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array

_AVERAGE_MEMORY = 50.0
_NEGLIGIBLE = 1e-4  # the share of the discounted time that may lie beyond an episode's last step
_LONGEST_CUT = 50_000
_STRETCHES = (1, 2, 4, 8, 16)  # of an episode whose cost is still growing at its end
_LATE_SHARE = 4e-3  # of the cost in an episode's last quarter, above which it is. A level cost has 1e-3
_SETTLING = tuple(60 * 2**doublings for doublings in range(9))


class Window(NamedTuple):
    """The steps of an episode that are simulated, and how they stand for all the steps.

    A *cut* window ends where the discount has made the rest negligible. A *steady* one waits `settling` steps
    for the start to be forgotten, and lets the mean of the next steps stand for all later ones. That mean is
    tapered, because a rule that sends on a fixed cycle keeps all episodes in phase, and a sharp edge would
    count a part of a cycle.
    """

    shares: Array  # step k has the weight γᵏ shares[k]
    drift_shares: Array  # likewise, for a sum that is near zero if the episodes are long enough
    tolerance: float = 0.0  # of that sum, relative to the cost
    settling: int = 0  # zero unless the window is steady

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
        """The part that belongs to all later steps."""
        return self.duration - self.start_weight

    @property
    def memory(self) -> float:
        """About how many steps count towards J, or towards the state in which an average is taken."""
        return self.duration

    @property
    def fading(self) -> float:
        """The discount that has that memory with no horizon."""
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
        """Which of those this step is."""
        return 0

    def steps_within(self, limit: int) -> int:
        """How many of the first `limit` steps there are."""
        return limit

    def is_last(self, step: int) -> bool:
        return self.steps_within(step + 2) == step + 1

    @abstractmethod
    def later_costs(self, transition: Array, costs: Array) -> tuple[Array, Array]:
        """Sum costs that depend on the state of a Markov chain alone.

        `costs[k]`, shaped [states, ...], is what the step after stage k costs in each state. The result is
        the sum over all the steps after each stage, and the part of J that lies in no such sum.
        """

    def steady_windows(self) -> Iterator[Window]:
        """Ever longer ones, as long as they are shorter than a cut one. They need a policy with no clock."""
        return iter(())

    def plain_windows(self) -> list[Window]:
        """For episodes of an agent that may have a clock: the cut ones if there are any, else the steady."""
        return list(self.cut_windows()) or list(self.steady_windows())

    def cut_windows(self) -> Iterator[Window]:
        """Ever longer ones. There are none if the discount fades too slowly, and no horizon ends them."""
        fades = math.log(_NEGLIGIBLE) / math.log(self.gamma) + 2 if self.gamma < 1 else 1e18
        for stretch in _STRETCHES if fades < _LONGEST_CUT or not self.lasting_discount else ():
            steps = self.steps_within(stretch * int(fades))
            shares = np.ones(steps)
            late = np.zeros(steps)
            if (beyond := self.steps_within(2**62) - steps) > 0:  # the last step stands for all that follow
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
    limit = (transition + np.eye(len(transition))) / 2  # the same shares, but this chain has no period
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit


def _taper(settling: int) -> tuple[Array, Array]:
    """Weights that sum to 1 over twice `settling` steps, and those of the later half minus the earlier."""
    angles = np.pi * (np.arange(2 * settling) + 0.5) / settling
    weights = np.pad((1 - np.cos(angles)) ** 2 / (3 * settling), (settling, 0))
    return weights, -weights * np.pad(np.sin(angles), (settling, 0))
