"""Policies that act on their belief about a Markov attack which they never see."""

from functools import cached_property

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, Estimate, findings_of, make_cost, noted, rates_of, with_rates
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.rule import OwnRule, Rule
from dos_power_baselines.core.unseen import Beliefs
from dos_power_baselines.dp.bellman import COST
from dos_power_baselines.dp.grid import Grid
from dos_power_baselines.sampling.monte_carlo import monte_carlo
from dos_power_baselines.solvers.optimum import WIDE, GridOptimum, Optimum
from dos_power_baselines.solvers.situations import Situation, WithBelief
from dos_power_env.model import State


class BeliefPolicy(Optimum):
    """It looks one step ahead from its exact belief, with the values of a `bound` that is told more.

    If the bound is the late optimum, this weights that one's prices by the belief.
    """

    def __init__(self, bound: Optimum) -> None:
        super().__init__(bound.solved, bound.accuracy, bound.seed, bound.accuracy.cross_check)
        self.bound = bound
        self.method = bound.method

    @property
    def answer_key(self) -> Optimum:
        return self.bound

    def situation(self, state: State, step: int, growth: Array | None = None) -> Situation:
        return WithBelief(self.solved, state, step, self.model.belief_in(state), growth)

    @cached_property
    def rule(self) -> Rule:
        return OwnRule(self.model, self.best_power, ["belief"])

    @cached_property
    def cost(self) -> Cost:
        ((cost, _),) = monte_carlo([self.rule], self.accuracy, self.seed, None, self.bound)
        return self.bound.with_gap(cost)

    @property
    def rates(self) -> tuple[Estimate, Estimate]:
        return rates_of(self.cost)

    @property
    def ends(self) -> list[Estimate]:
        bound = (
            self.bound.ends[0]
            if self.method == "fit"
            else Estimate(self.bound.cost.value, self.bound.cost.error)
        )
        return [bound, Estimate(self.cost.value, self.cost.error)]

    @property
    def bracket(self) -> tuple[float, float]:
        return self.bound.bracket[0], self.cost.value + self.cost.error


class OnBeliefGrid(GridOptimum):
    """The optimum over a line of nodes, as a lower bound for a sensor whose belief lies between them.

    Its excess is Q minus the values interpolated at that belief. So the excess of any policy in the real
    problem sums to that policy's cost above this bound.
    """

    @property
    def cost(self) -> Cost:
        return self.checked

    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array:
        solved = self.solved
        side = self.side
        belief = state.belief
        assert isinstance(solved.space, Grid) and isinstance(side, Beliefs) and side.line is not None
        values = solved.space.interpolate(solved.values[self.model.criterion.stage(step)][COST], state.error)
        # The nodes stand for beliefs about the step before, and this belief has moved on by the chain.
        first, last = side.weights[[0, -2], 1]
        share = np.clip((belief[1] - first) / (last - first or 1), 0, 1)
        value = side.mean_after(np.array([1 - share, share]), values) if step else values[-1]
        return WithBelief(solved, state, step, belief).q_value(power) - value


class BeliefOptimum(BeliefPolicy):
    """For two levels. The bound is so tight that this policy stands for the optimum, within its error."""

    bound: OnBeliefGrid

    @property
    def answer_key(self) -> Optimum:
        return self

    @cached_property
    def cost(self) -> Cost:
        """The bound, plus what the policy loses to it in episodes with the real attack and belief."""
        grid = self.bound.checked
        precision = self.accuracy.sampling
        shorter = self.accuracy._replace(sampling=precision._replace(budget=precision.budget / 8))
        ((played, _),) = monte_carlo([self.rule], shorter, self.seed, None, self.bound)
        error = max(played.error, grid.error) + abs(played.value - grid.value)
        cost = with_rates(make_cost(self.model, played.value, error, "grid"), *rates_of(played))
        doubts = list(findings_of(played))
        if 2 * error > WIDE * cost.value > 0:
            doubts.append(Kind.WIDE_BRACKET(share=2 * error / cost.value))
        else:  # the sampled part is tiny, and all of it is in the error, so its tail does not count
            doubts = [doubt for doubt in doubts if doubt.kind not in (Kind.RARE_LEVEL, Kind.HEAVY_TAIL)]
        return noted(cost, *findings_of(grid), *doubts)

    @property
    def bracket(self) -> tuple[float, float]:
        return max(self.cost.value - self.cost.error, 0.0), self.cost.value + self.cost.error
