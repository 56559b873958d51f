"""Costs and gaps on one problem, against the best that is known of its optimum."""

import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

from dos_power_baselines import Cost, Estimate
from dos_power_baselines.api import (
    INDEX_POLICY,
    INFORMED,
    LOWER_BOUND,
    Accuracy,
    admit,
    compare_rules,
    gap_to_optimum,
    lineup,
    methods_for,
)
from dos_power_env import InputError, ModelWarning

_ROUGH_EPISODES = 1_000  # These are shared among the loops.


def reported_gap(cost: Cost) -> Estimate | None:
    """The gap of a run. Its error covers the bracket, unless the gap is from a network's index policy."""
    return cost.gap if cost.reference == INDEX_POLICY else gap_to_optimum(cost)


class Scorer:
    def __init__(self, problem: Any, accuracy: Accuracy) -> None:
        self._methods = methods_for(problem)
        self._accuracy = accuracy
        self._reference = self._methods.reference(accuracy)
        self._baselines = lineup(self._methods, self._reference)

    def cost(self, policy: Any, method: str = "auto", episodes: int | None = None) -> Cost:
        rules = {"policy": admit(self._methods.problem, policy)}
        comparison = compare_rules(self._methods, rules, self._reference, self._accuracy, method, 0, episodes)
        return comparison.costs["policy"]

    def rough_cost(self, policy: Any) -> Cost:
        model = self._methods.model
        method = "monte-carlo" if model.horizon else "auto"
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # The cost keeps the note.
            return self.cost(policy, method, max(100, _ROUGH_EPISODES // model.loops))

    def greedy(self) -> Any:
        """The paper's one-step rule. It takes the mean of an attack that it cannot see."""
        return self._baseline(self._methods.greedy_row)

    def _baseline(self, name: str) -> Any:
        return self._baselines[name].policy(self._methods.problem, accuracy=self._accuracy)

    @cached_property
    def baseline_costs(self) -> dict[str, Cost]:
        """The reference's cost, and rough ones of a few usual rules."""
        reference = self._reference
        costs = {}
        if reference:
            row = self._methods.reference_row(reference)
            is_late_view = reference.name == LOWER_BOUND and row != INFORMED
            costs["seen late" if is_late_view else row] = reference.with_gap(reference.cost)
        for name in ("value-iteration", self._methods.greedy_row, "constant-power"):
            if name in self._baselines and name not in costs:
                with suppress(
                    InputError
                ):  # A baseline with no plan for this attack need not stop the training.
                    costs[name] = self.rough_cost(self._baseline(name))
        return costs
