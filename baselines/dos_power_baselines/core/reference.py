"""What gaps are measured from: an optimum, a policy close to it, or a lower bound.

A reference says what each step of any policy costs above its own. With the optimal cost-to-go Q* and V*, the
regret of sending p is Q*(e, a, p) − V*(e, a), and

    J(π) − J* = E_π Σ γᵏ regret_k

for any policy at all, random or recurrent. The sum needs only each step's e, a and p, and its noise shrinks
with the gap. A reference that is built on a fitted price adds its Bellman residual to each regret, and the
result is called the excess. Where the reference's own policy has an excess too, its sum on the same random
numbers is subtracted.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import (
    LOWER_BOUND,
    OPTIMUM,
    Cost,
    Estimate,
    has_finding,
    has_other_starts,
    noted,
    rates_of,
    with_value,
)
from dos_power_baselines.core.findings import UNSURE_SAMPLE, Kind
from dos_power_baselines.core.rule import OwnRule, Rule, SomeModel
from dos_power_env.model import State

_ROUNDING = 1e-6  # The stopping rule and the price tables leave this error in a ratio of two costs on a grid.


class Bound(NamedTuple):
    """A lower bound on J*."""

    value: float
    error: float
    method: str


class Reference(ABC, Generic[SomeModel]):
    model: SomeModel
    name = OPTIMUM  # as `Cost.reference` gives it
    exact = True  # whether the excess is the regret alone
    paired = False  # whether the excess of its own policy must be subtracted
    any_start = False  # whether `value` holds from a start that the scenario's own law did not draw
    shortfall = 0.0  # the share of J* by which an exact reference's own policy may cost more
    effort = 2.0  # the work of a scored step, relative to an unscored one
    wide = 0.02  # A bracket with a larger relative width is called wide.
    # These describe the solver that found it.
    method = "grid"
    iterations = 0
    converged = True

    @property
    def reference(self) -> "Reference":
        """What other policies are measured against. A policy that only leans on a bound gives that bound."""
        return self

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """The cost of the reference's own policy."""

    @abstractmethod
    def best_power(self, state: State, step: int) -> Array:
        """What its own policy sends."""

    @abstractmethod
    def value(self, state: State, step: int) -> Array:
        """The cost from here on, to which any policy's later regrets add."""

    @abstractmethod
    def regret(self, state: State, power: Array, step: int) -> Array:
        """Q − V in each lane: what sending `power` costs above the best power."""

    def inner_noise(self, rng: np.random.Generator, lanes: int, draws: int) -> Array:
        """The fresh draws of w that `excess` needs, [draws, states, lanes]."""
        return np.zeros((0, lanes))

    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array:
        """The regret, plus the Bellman residual if the price is fitted. `noise` is from `inner_noise`."""
        return self.regret(state, power, step)

    @cached_property
    def rule(self) -> Rule[SomeModel]:
        """Its own policy."""
        return OwnRule(self.model, self.best_power, [])

    @property
    def rates(self) -> tuple[Estimate, Estimate]:
        """The mean power and the drop rate of its own policy."""
        return rates_of(self.cost)

    @property
    def bound(self) -> Bound:
        """The tightest lower bound that is known."""
        return Bound(self.cost.value, self.cost.error, self.cost.method)

    @property
    def sampled_bound(self) -> Estimate:
        """A lower bound by a route that uses no grid, where there is one."""
        return Estimate(self.bound.value, self.bound.error)

    @property
    def bracket(self) -> tuple[float, float]:
        """From the lower bound up to the cost of its own policy, errors included."""
        return max(self.bound.value - self.bound.error, 0.0), self.cost.value + self.cost.error

    @property
    def width(self) -> float:
        """The bracket's width, as a share of its lower end."""
        low, high = self.bracket
        return high / low - 1 if low else math.inf

    @property
    def gives_gaps(self) -> bool:
        """False if the cost of its own policy may be zero, or is infinite."""
        return self.cost.error < self.cost.value < math.inf

    def can_score(self, rule: Rule) -> bool:
        """Regrets say nothing of a policy that is told more than the reference, or holds another belief."""
        if not self.gives_gaps or ("belief" in self.rule.asks_for and rule.model.believed):
            return False
        is_told_the_attack = rule.model.observe_attack or "attack_state" in rule.asks_for
        return bool(self.model.observe_attack) or not is_told_the_attack

    def error_from_prices(self, excess: float) -> float:
        """What the error of its prices adds to a sum of excesses."""
        return error_from_prices(self.cost.value, self.cost.error, excess, self.exact)

    def with_gap(self, cost: Cost, paired_gap: Estimate | None = None) -> Cost:
        """The cost, with its gap and the bracket on J*.

        `paired_gap` comes from a sample in which the cost shared its random numbers with the reference.
        """
        if not self.gives_gaps:
            return cost
        low, high = self.bracket
        bracket = (low, math.inf if self.name == LOWER_BOUND else high)
        if paired_gap is None and (cost.bracket == bracket or has_other_starts(cost)):
            return cost
        gap = paired_gap or self._gap(cost)
        width = 0.0 if self.name in (OPTIMUM, LOWER_BOUND) else self.width
        if self.name == LOWER_BOUND and not self.exact and math.isfinite(gap.value):
            # The bound itself is only bracketed, so "at most" needs the whole of that bracket.
            gap = Estimate(gap.value, gap.error + (1 + gap.value) * self.width)
        return replace(cost, gap=gap, reference=self.name, bracket_width=width, bracket=bracket)

    def raised_to_bound(self, cost: Cost) -> Cost:
        """A sampled cost, raised to the lower bound if chance or a missed tail has left it below.

        If neither explains the shortfall, the cost keeps its value and gets a finding that it is impossible.
        A cost that was not sampled, or whose episodes had other starts, is returned as it is.
        """
        low = max(self.bound.value - self.bound.error, 0.0)
        if not cost.episodes or cost.value >= low or has_other_starts(cost):
            return cost
        is_chance = cost.value + 2 * cost.error >= low
        may_miss_a_tail = has_finding(cost, *UNSURE_SAMPLE) and not has_finding(cost, Kind.RETURNS_DISAGREE)
        if not (is_chance or may_miss_a_tail):
            return noted(cost, Kind.IMPOSSIBLE(bound=low))
        raised = with_value(cost, low, cost.error)
        if cost.gap:
            raised = replace(raised, gap=Estimate(low / self.cost.value - 1, cost.gap.error))
        return raised if cost.value + cost.error >= low else noted(raised, Kind.AT_LEAST(value=cost.value))

    def _gap(self, cost: Cost) -> Estimate:
        """The gap and its error, for a cost that was not sampled in a pair with the reference's own."""
        own = self.cost
        if cost is own or math.isinf(cost.value):
            return Estimate(0.0 if cost is own else math.inf, 0.0)
        if own.by_grid and len(own.by_grid) == len(cost.by_grid):
            # This is the sum of the regrets on each grid, since the recursion is linear in the stage cost.
            finest, *coarser = np.divide(cost.by_grid, own.by_grid)
            disagreement = max(abs(finest - ratio) for ratio in coarser)
            return Estimate(float(finest - 1), float(disagreement + _ROUNDING * finest))
        ratio = cost.value / own.value
        return Estimate(ratio - 1, (cost.value + cost.error) / (own.value - own.error) - ratio)


def error_from_prices(solved: float, error: float, excess: float, exact: bool) -> float:
    """The error that a sum of excesses inherits from a solution whose cost is `solved` ± `error`.

    An error in the price shifts a regret in proportion to the power's distance from the best. That distance
    goes as the square root of the regret.
    """
    size = abs(excess) / solved if solved > error else 1.0
    return error * (size + 2 * math.sqrt(size) if exact else size)
