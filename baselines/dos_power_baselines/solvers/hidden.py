"""Policies that act on their belief about a Markov attack which they never see."""

from functools import cached_property

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import (
    FITTED_POLICY,
    Cost,
    Estimate,
    findings_of,
    make_cost,
    noted,
    rates_of,
    with_rates,
)
from dos_power_baselines.core.findings import MISSED_TAIL, Kind
from dos_power_baselines.core.reference import Bound
from dos_power_baselines.core.rule import OwnRule, Rule
from dos_power_baselines.core.unseen import Beliefs
from dos_power_baselines.dp.bellman import COST
from dos_power_baselines.dp.grid import Grid
from dos_power_baselines.sampling.monte_carlo import monte_carlo
from dos_power_baselines.solvers.decisions import Decision, WithBelief
from dos_power_baselines.solvers.optimum import GridOptimum, Optimum
from dos_power_env.model import State


class BeliefPolicy(Optimum):
    """It looks one step ahead from its exact belief, with the values of a `relaxed` optimum.

    The relaxed optimum is told more, and so bounds J* from below. If it is the optimum of a late view, this
    policy weights its prices by the belief.
    """

    def __init__(self, relaxed: Optimum) -> None:
        super().__init__(relaxed.solved, relaxed.accuracy, relaxed.seed, relaxed.accuracy.cross_check)
        self.relaxed = relaxed
        self.method = relaxed.method

    @property
    def reference(self) -> Optimum:
        return self.relaxed

    def decision(self, state: State, step: int, growth: Array | None = None) -> Decision:
        return WithBelief(self.solved, state, step, self.model.belief_in(state), growth)

    @cached_property
    def rule(self) -> Rule:
        return OwnRule(self.model, self.best_power, ["belief"])

    @cached_property
    def cost(self) -> Cost:
        return self.relaxed.with_gap(monte_carlo(self.rule, self.relaxed, self.accuracy, self.seed))

    @property
    def rates(self) -> tuple[Estimate, Estimate]:
        return rates_of(self.cost)

    @property
    def ends(self) -> list[Estimate]:
        return [Estimate(x.value, x.error) for x in (self.relaxed.bound, self.cost)]

    @property
    def bound(self) -> Bound:
        return self.relaxed.bound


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
        # Rows 0 and −2 are the ends of the line. The last row is the state of the first step.
        first, last = side.weights[[0, -2], 1]
        share = np.clip((belief[1] - first) / (last - first or 1), 0, 1)
        value = side.mean_after(np.array([1 - share, share]), values) if step else values[-1]
        return WithBelief(solved, state, step, belief).q_value(power) - value


class BeliefOptimum(BeliefPolicy):
    """For two levels. The bound is so tight that this policy stands for the optimum, within its error."""

    relaxed: OnBeliefGrid

    @property
    def reference(self) -> Optimum:
        return self

    @cached_property
    def cost(self) -> Cost:
        """The bound, plus what the policy loses to it in episodes with the real attack and belief."""
        grid = self.relaxed.checked
        precision = self.accuracy.sampling
        shorter = self.accuracy._replace(sampling=precision._replace(budget=precision.budget / 8))
        played = monte_carlo(self.rule, self.relaxed, shorter, self.seed)
        error = max(played.error, grid.error) + abs(played.value - grid.value)
        cost = with_rates(make_cost(self.model, played.value, error, "grid"), *rates_of(played))
        doubts = list(findings_of(played))
        if 2 * error > self.wide * cost.value > 0:
            doubts.append(Kind.WIDE_BRACKET(policy=FITTED_POLICY, share=2 * error / cost.value))
        else:  # The sampled part is tiny, and all of it is in the error, so its tail does not count.
            doubts = [doubt for doubt in doubts if doubt.kind not in MISSED_TAIL]
        return noted(cost, *findings_of(grid), *doubts)

    @property
    def bound(self) -> Bound:
        return Bound(self.cost.value, self.cost.error, "grid")
