"""A solution is an answer key: it says what each step of any policy costs above the optimum.

With the optimal cost-to-go Q* and V*, the regret of sending p is Q*(e, a, p) − V*(e, a), and

    J(π) − J* = E_π Σ γᵏ regret_k

for any policy at all, random or recurrent. The sum needs only each step's e, a and p, and its noise shrinks
with the gap. A solution built on a fitted price adds its Bellman residual to each regret. That sum, the
excess, is then measured against the same sum for the fitted policy, on the same random numbers.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, Estimate, has_other_starts, with_value
from dos_power_baselines.core.rule import Rule
from dos_power_env.model import ErrorModel, State

_ROUNDING = 1e-6  # of a ratio of two costs on the grid: the stopping rule and the price tables


class Solution(ABC):
    model: ErrorModel
    reference = "optimum"  # what gaps are measured from; see `Cost.reference`
    exact = True  # whether the excess is the regret alone
    any_start = False  # whether `value` holds from a start that the scenario's own law did not draw
    shortfall = 0.0  # the share of J* by which an exact solution's own policy may cost more
    effort = 2.0  # the work of a scored step, relative to an unscored one

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """The cost of the solution's own policy."""

    @abstractmethod
    def best_power(self, state: State, step: int) -> Array: ...

    @abstractmethod
    def value(self, state: State, step: int) -> Array: ...

    @abstractmethod
    def regret(self, state: State, power: Array, step: int) -> Array: ...

    def inner_noise(self, rng: np.random.Generator, lanes: int, draws: int) -> Array:
        """The fresh draws of w that `excess` needs, [draws, states, lanes]."""
        return np.zeros((0, self.model.states, lanes))

    @abstractmethod
    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array: ...

    @property
    @abstractmethod
    def rule(self) -> Rule:
        """The solution's own policy."""

    def can_score(self, rule: Rule) -> bool:
        """Regrets say nothing of a policy that is told more than the solution, or holds another belief."""
        told_more = rule.model.observe_attack or "attack_state" in rule.asks_for
        if "belief" in self.rule.asks_for and rule.model.believed:
            return False
        return self.model.observe_attack or not told_more

    @property
    def bracket(self) -> tuple[float, float]:
        return max(self.cost.value - self.cost.error, 0.0), self.cost.value + self.cost.error

    @property
    def gives_gaps(self) -> bool:
        """False if J* may be zero, or the solution's policy has no finite cost."""
        low, high = self.bracket
        return 0 < low <= high < math.inf

    def cost_from_excess(self, plain: Cost, excess: Estimate) -> Cost:
        """A sampled cost, with its value taken from the mean of the episodes' discounted excess."""
        own = self.cost
        value = own.value + excess.value
        # An error in the price shifts a regret in proportion to the power's distance from the best. That
        # distance goes as the root of the gap.
        size = abs(excess.value) / own.value
        from_the_price = own.error * (size + 2 * math.sqrt(size) if self.exact else size)
        gap = Estimate(excess.value / own.value, (excess.error + from_the_price) / own.value + self.shortfall)
        error = own.error + excess.error + from_the_price
        return replace(with_value(plain, value, error), gap=gap)

    def with_gap(self, cost: Cost) -> Cost:
        """The cost, with its gap to the solution's own policy."""
        if not self.gives_gaps:
            return cost
        low, high = self.bracket
        if self.reference == "lower bound":
            return replace(cost, gap=self.gap_to_optimum(cost), reference=self.reference)
        gap = self._paired_gap(cost) or self._unpaired_gap(cost, self.cost.value - self.cost.error, high)
        return replace(
            cost, gap=gap, reference=self.reference, bracket_width=0 if self.exact else high / low - 1
        )

    def gap_to_optimum(self, cost: Cost) -> Estimate | None:
        """The same gap, with an error that covers the whole bracket on J*."""
        if has_other_starts(cost):
            return cost.gap
        if not self.gives_gaps:
            return None
        low, high = self.bracket
        if (paired := self._paired_gap(cost)) is None:
            return self._unpaired_gap(cost, low, high)
        return (
            paired
            if self.exact
            else Estimate(paired.value, paired.error + (1 + paired.value) * (high / low - 1))
        )

    def _paired_gap(self, cost: Cost) -> Estimate | None:
        """The gap, if this cost shares its errors with the solution's own."""
        own = self.cost
        if cost is own:
            return Estimate(0.0, 0.0)
        if cost.gap is not None and math.isclose(cost.value, own.value * (1 + cost.gap.value), rel_tol=1e-12):
            return cost.gap
        if len(own.by_grid) == len(cost.by_grid) > 0:
            # This is the sum of the regrets on each grid, since the recursion is linear in the stage cost.
            finest, *coarser = np.divide(cost.by_grid, own.by_grid)
            disagreement = max(abs(finest - ratio) for ratio in coarser)
            return Estimate(float(finest - 1), float(disagreement + _ROUNDING * finest))
        return None

    def _unpaired_gap(self, cost: Cost, low: float, high: float) -> Estimate:
        if not math.isfinite(cost.value):
            return Estimate(math.inf, 0.0)
        ratio = cost.value / self.cost.value
        most, least = (cost.value + cost.error) / max(low, 1e-300), (cost.value - cost.error) / high
        return Estimate(ratio - 1, max(most - ratio, ratio - least))
