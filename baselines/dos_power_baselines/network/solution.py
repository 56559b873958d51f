"""What gaps are measured from in a network: the index policy with its bracket, or the exact optimum."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import ConvergenceError, Cost, Estimate, noted, with_value
from dos_power_baselines.network import foresight
from dos_power_baselines.network.joint import plan_for, solve_jointly
from dos_power_baselines.network.relaxation import AnswerKey, relaxation_of, require_solvable
from dos_power_baselines.network.sampled import cost_from, sample
from dos_power_baselines.network.starvation import heavy_tails_at_full_power
from dos_power_env.network import NetworkModel

WIDE = 0.03  # the relative width above which a network's bracket is called wide
_LARGEST_ERROR = 0.01  # relative; a joint solution with a larger one is no exact optimum


class NetworkSolution(ABC):
    key: AnswerKey
    reference: str  # see `Cost.reference`
    cost: Cost  # of the key's own policy

    @property
    @abstractmethod
    def lower_bound(self) -> Estimate: ...

    @property
    def bound_method(self) -> str:
        return self.cost.method

    @property
    def bracket(self) -> tuple[float, float]:
        low = max(self.lower_bound.value - self.lower_bound.error, 0.0)
        return min(low, max(self.cost.value - self.cost.error, 0.0)), self.cost.value + self.cost.error

    @property
    def width(self) -> float:
        """The most by which the key's policy may be above the optimum, as a fraction."""
        low, high = self.bracket
        return high / low - 1 if low else math.inf

    def with_gap(self, cost: Cost) -> Cost:
        """A cost that is paired with this policy's has its gap already."""
        own = self.cost
        if not own.error < own.value < math.inf:
            return replace(cost, gap=None)
        if cost is own or math.isinf(cost.value):
            gap = Estimate(0.0 if cost is own else math.inf, 0.0)
        else:
            ratio = cost.value / own.value
            gap = cost.gap or Estimate(ratio - 1, (cost.value + cost.error) / (own.value - own.error) - ratio)
        width = 0.0 if self.reference == "optimum" else self.width
        return replace(cost, gap=gap, reference=self.reference, bracket_width=width)


class IndexSolution(NetworkSolution):
    reference = "index policy"

    def __init__(self, model: NetworkModel, accuracy: Accuracy, seed: int) -> None:
        self.key = self.relaxation = relaxation_of(model, accuracy, seed)
        self._accuracy = accuracy
        self._seed = seed

    @cached_property
    def cost(self) -> Cost:  # type: ignore[override]
        key = self.key
        accuracy = self._accuracy
        tally = sample(
            key,
            lambda state, _: key.best_power(state),
            accuracy,
            self._seed,
            tolerance=accuracy.bracket.tolerance,
        )
        return noted(cost := cost_from(tally), *([] if cost.note else heavy_tails_at_full_power(key.model)))

    @cached_property
    def _best_bound(self) -> tuple[Estimate, str]:
        """The bound with the highest lower end, and its method."""
        bounds = [(self.relaxation.bound, "relaxation")]
        if foresight.applies(self.relaxation):
            bounds.append(
                (foresight.bound_with_foresight(self.relaxation, self._accuracy, self._seed), "foresight")
            )
        (value, error), method = max(bounds, key=lambda bound: bound[0].value - bound[0].error)
        # A scheduler's returns are the second route to a bound: none may lie below it.
        if value - 3 * error > self.cost.value + 3 * self.cost.error and not self.cost.note:
            raise ConvergenceError(f"the bound {value:.5g} on this network is above a cost of {self.cost}")
        return Estimate(max(float(value), 0.0), float(error)), method

    @property
    def lower_bound(self) -> Estimate:
        return self._best_bound[0]

    @property
    def bound_method(self) -> str:
        return self._best_bound[1]


class ExactSolution(NetworkSolution):
    """Raises `InputError` or `ConvergenceError`, with the reason, where the joint state cannot be solved."""

    reference = "optimum"

    def __init__(self, model: NetworkModel, accuracy: Accuracy, seed: int) -> None:
        plan = plan_for(model, accuracy)
        relaxation = relaxation_of(model, accuracy, seed)
        self.key = key = solve_jointly(relaxation, plan, accuracy)
        # Its policy is played twice. Its own key shows what the axes cut off, and the relaxation's, which
        # knows nothing of the joint grid, gives its cost by another route.
        brief = accuracy._replace(sampling=accuracy.rates)
        own, other = (
            sample(
                one,
                lambda state, _: key.best_power(state),
                brief,
                seed,
                tolerance=accuracy.sampling.tolerance,
            )
            for one in (key, relaxation)
        )
        (value, error) = key.base
        played = cost_from(other)
        cut_off, _ = own.mean(own.totals.excess)
        error += abs(cut_off.value) + cut_off.error
        if not abs(played.value - value) <= error + 2 * played.error + bool(played.note) * 0.02 * value:
            error = abs(played.value - value) + played.error
        if not error <= _LARGEST_ERROR * value + 1e-4 * relaxation.charge * model.criterion.duration:
            raise ConvergenceError(f"the joint state gives its cost only as {value:.4g} ± {error:.2g}")
        self.cost = replace(
            with_value(played, value, error), method="grid", episodes=None, note="", _findings=()
        )

    @property
    def lower_bound(self) -> Estimate:
        return Estimate(self.cost.value, self.cost.error)


@lru_cache(maxsize=4)
def index_solution(model: NetworkModel, accuracy: Accuracy, seed: int) -> IndexSolution:
    return IndexSolution(model, accuracy, seed)


@lru_cache(maxsize=4)
def exact_or_reason(model: NetworkModel, accuracy: Accuracy, seed: int) -> ExactSolution | str:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return ExactSolution(model, accuracy, seed)
    except (InputError, ConvergenceError) as error:
        return str(error)


def network_solution(network: Any, accuracy: Accuracy, seed: int = 0) -> NetworkSolution:
    """The exact optimum where it is known, and otherwise the index policy."""
    require_solvable(model := network.model)
    exact = exact_or_reason(model, accuracy, seed)
    return index_solution(model, accuracy, seed) if isinstance(exact, str) else exact
