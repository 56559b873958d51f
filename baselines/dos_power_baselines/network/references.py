"""What gaps are measured from in a network: the index policy with its bracket, or the exact optimum."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache

import numpy as np

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.accuracy import Accuracy, Precision
from dos_power_baselines.core.cost import (
    INDEX_POLICY,
    ConvergenceError,
    Cost,
    has_finding,
    infinite_cost,
    make_cost,
    rates_of,
    with_parts,
    with_rates,
)
from dos_power_baselines.core.findings import UNSURE_SAMPLE
from dos_power_baselines.core.reference import Bound
from dos_power_baselines.core.rule import OwnRule, Rule
from dos_power_baselines.network import whittle
from dos_power_baselines.network.foresight import bound_with_foresight
from dos_power_baselines.network.joint import JointOptimum, plan_for, solve_jointly
from dos_power_baselines.network.relaxation import Relaxation, following_charges, regrets_only
from dos_power_baselines.network.starvation import starvation
from dos_power_baselines.sampling.plain import plain_sample
from dos_power_env.network import NetworkModel

_TIGHT = 0.005  # No work is spent on a bracket whose relative width is already below this.
_LARGEST_ERROR = 0.01  # A joint solution with a larger relative error is no exact optimum.
_UNSURE_SLACK = 0.02  # An unsure sample may miss a joint solution by this further share.


class IndexReference(Relaxation):
    """The index policy. Its cost is sampled, from this many `episodes` or else to the bracket's tolerance."""

    name = INDEX_POLICY
    paired = True
    wide = 0.03

    def __init__(self, model: NetworkModel, accuracy: Accuracy, seed: int, episodes: int | None) -> None:
        super().__init__(model, accuracy, seed)
        self.effort = 2.0 if self.exact else 8.0
        self._accuracy = accuracy
        self._seed = seed
        self._episodes = episodes

    @cached_property
    def cost(self) -> Cost:
        return self.raised_to_bound(self._sampled)

    @cached_property
    def bracket(self) -> tuple[float, float]:
        """Its upper end is the cost of the best policy that is known, or infinite if that cost is unsure."""
        low, high = super().bracket
        if has_finding(self.cost, *UNSURE_SAMPLE):
            return low, math.inf
        if high > (1 + _TIGHT) * low and whittle.is_worth_a_row(self.model):
            with suppress(InputError, ConvergenceError):
                rule = OwnRule(self.model, whittle.whittle_for(self.model).best_power, [])
                cost = self.raised_to_bound(self._sample(rule))
                if not has_finding(cost, *UNSURE_SAMPLE):
                    high = min(high, cost.value + cost.error)
        return low, high

    @property
    def width(self) -> float:
        """The most by which the index policy may be above J*."""
        low, high = self.bracket
        return (self.cost.value + self.cost.error) / low - 1 if low and high < math.inf else math.inf

    @cached_property
    def _sampled(self) -> Cost:
        # With an attack seen late, the best link for a large error is not simply the one that saves the most.
        if self.model.late and (reason := starvation(self.rule, self._accuracy)):
            return infinite_cost(self.model, "growth-rate", reason)
        return self._sample(self.rule)

    def _sample(self, rule: Rule) -> Cost:
        accuracy = self._accuracy
        relaxation = regrets_only(self.model, accuracy, self._seed)
        finer = accuracy._replace(sampling=Precision(accuracy.bracket.tolerance, accuracy.sampling.budget))
        return plain_sample(rule, relaxation, finer, self._seed, self._episodes).cost

    def _bounds(self) -> Iterator[Bound]:
        """Ever tighter bounds, which take ever more work."""
        model = self.model
        best: Relaxation = self
        yield Bound(*self.relaxed_bound, "relaxation")
        charges = following_charges(model, self._accuracy.followed_states // (4 if model.sees_errors else 1))
        # By errors, solving the loops again is slow, and repays that only where the bracket is wide.
        is_worth_it = (
            not model.sees_errors or self._sampled.value > (1 + self.wide) * self.relaxed_bound.value
        )
        if charges and charges.durations > self.charges.durations and is_worth_it:
            with suppress(InputError, ConvergenceError):
                following = Relaxation(model, self._accuracy, self._seed, charges)
                best = max(self, following, key=lambda relaxation: relaxation.relaxed_bound.value)
                yield Bound(*following.relaxed_bound, "relaxation")
        if len(model.shape) == 1 and model.channels < model.loops and not model.average:
            yield Bound(*bound_with_foresight(best, self.rule, self._accuracy, self._seed), "foresight")

    @cached_property
    def bound(self) -> Bound:
        """The bound with the highest lower end."""
        cost = self._sampled
        bounds = []
        for bound in self._bounds():
            bounds.append(bound)
            if cost.value < (1 + _TIGHT) * bound.value:
                break
        value, error, method = max(bounds, key=lambda bound: bound.value - bound.error)
        # The index policy's cost checks the bound, since no lower bound can exceed the cost of a policy.
        if value - 3 * error > cost.value + 3 * cost.error and not has_finding(cost, *UNSURE_SAMPLE):
            raise ConvergenceError(f"the bound {value:.5g} on this network is above a cost of {cost}")
        return Bound(max(float(value), 0.0), float(error), method)


@lru_cache(maxsize=4)
def index_reference(
    model: NetworkModel, accuracy: Accuracy, seed: int, episodes: int | None
) -> IndexReference:
    return IndexReference(model, accuracy, seed, episodes)


@lru_cache(maxsize=4)
def exact_or_reason(model: NetworkModel, accuracy: Accuracy, seed: int) -> JointOptimum | str:
    """The exact optimum, or else the reason why the joint state cannot be solved."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return _checked_optimum(model, accuracy, seed)
    except (InputError, ConvergenceError) as error:
        return str(error)


def _checked_optimum(model: NetworkModel, accuracy: Accuracy, seed: int) -> JointOptimum:
    """The solved policy is played twice.

    Its own regrets show what the axes cut off. The relaxation's regrets know nothing of the joint grid, and
    give its cost by another route.
    """
    plan = plan_for(model, accuracy)
    relaxation = Relaxation(model, accuracy, seed)
    optimum = solve_jointly(relaxation, plan, accuracy)
    brief = accuracy._replace(sampling=Precision(accuracy.sampling.tolerance, accuracy.rates.budget))
    cut_off = plain_sample(optimum.rule, optimum, brief, seed).excess
    played = plain_sample(optimum.rule, regrets_only(model, accuracy, seed), brief, seed).cost
    value = optimum.cost.value
    error = optimum.cost.error + abs(cut_off.value) + cut_off.error
    slack = _UNSURE_SLACK * value if has_finding(played, *UNSURE_SAMPLE) else 0.0
    if not abs(played.value - value) <= error + 2 * played.error + slack:
        error = abs(played.value - value) + played.error
    if not error <= _LARGEST_ERROR * value + 1e-4 * relaxation.charge * model.duration:
        raise ConvergenceError(f"the joint state gives its cost only as {value:.4g} ± {error:.2g}")
    cost = with_rates(make_cost(model, value, error, "grid"), *rates_of(played))
    optimum.solved_cost = with_parts(cost, played)
    optimum.paired = True  # Pairing cancels what the axes cut off.
    return optimum
