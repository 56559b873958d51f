"""The methods that every kind of problem must offer, and the order in which they are tried."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Cost, infinite_cost
from dos_power_baselines.core.findings import Finding
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.sampling.estimate import Source
from dos_power_env import Scenario
from dos_power_env.envs.spaces import Interface
from dos_power_env.model import Steps
from dos_power_env.network import AnyModel, Problem


class Plan(NamedTuple):
    """What a baseline is planned on, and what it is shown."""

    planned_on: str | None = None  # "iid" or "markov": the model that stands in for the attack, if any
    sees_attack: bool = False  # True if it sees an attack that the scenario hides, and so is no contender


class LoopKind(NamedTuple):
    scenario: Scenario
    loops: Array  # the numbers of the loops of this kind


class Methods(ABC):
    problem: Problem
    model: AnyModel
    names: tuple[str, ...]  # the values that `method` may take
    closed_form_needs: str
    reserved: Collection[str] = ()  # A user's policy may not take these names in a table.
    greedy_row = "greedy"  # the baseline that minimises the present step's cost

    @abstractmethod
    def require_solvable(self) -> None:
        """Refuse a problem on which no policy has a finite cost."""

    @abstractmethod
    def interface(
        self, action_mode: str | None, history: int, action_space: Any, show: Sequence[str] = ()
    ) -> Interface:
        """That of an agent's environment. With no `action_mode`, the agent's own space may tell it."""

    @abstractmethod
    def optimum(self, accuracy: Accuracy, method: str, seed: int, limit: int) -> Reference:
        """The solution behind `ValueIteration`. Raises `InputError` if none is known."""

    @abstractmethod
    def reference(self, accuracy: Accuracy, seed: int = 0, episodes: int | None = None) -> Reference | None:
        """What gaps are measured from. None if nothing is known of the optimum."""

    def why_no_optimum(self, accuracy: Accuracy, seed: int = 0) -> str:
        """The reason, if there is no reference, or only a bound where an optimum might be expected."""
        return ""

    @abstractmethod
    def describe_optimum(self) -> str:
        """How the optimum would be found. Nothing is solved."""

    @abstractmethod
    def why_no_game(self) -> str:
        """Why the worst jammer cannot be solved for. It is empty if it can."""

    @abstractmethod
    def reference_row(self, reference: Reference | None) -> str:
        """The baseline that stands for the reference in a table."""

    @abstractmethod
    def baselines(self, reference: Reference | None) -> dict[str, Plan]:
        """The rows of a table, by name."""

    def table_notes(self) -> list[str]:
        return []

    @abstractmethod
    def loop_kinds(self) -> list[LoopKind]:
        """In the order in which the model lays out its noise."""

    @abstractmethod
    def power_limits(self) -> tuple[float, float]:
        """The least and the most mean power of any policy."""

    def has_exact_rates(self) -> bool:
        """Whether the optimum's mean power is a smooth function of λ, which is found without sampling."""
        return False

    def cost_without_sampling(self, rule: Rule, method: str, accuracy: Accuracy) -> Cost | None:
        """The cost by the closed form, the growth rate or the grid. None leaves it to sampling."""
        if method in ("auto", "closed-form") and (cost := self.closed_form(rule)):
            return cost
        if method == "closed-form":
            raise InputError(f"the closed form needs {self.closed_form_needs}")
        return self.infinite_cost(rule, accuracy) or self.grid_cost(rule, method, accuracy)

    def closed_form(self, rule: Rule) -> Cost | None:
        return rule.own_cost()

    def infinite_cost(self, rule: Rule, accuracy: Accuracy) -> Cost | None:
        """The cost if it is infinite, with the reason."""
        if (own := rule.own_cost()) is not None:
            return own if math.isinf(own.value) else None
        reason = self.divergence(rule, accuracy)
        return infinite_cost(rule.model, "growth-rate", reason) if reason else None

    @abstractmethod
    def divergence(self, rule: Rule, accuracy: Accuracy) -> Finding | None:
        """Why the rule's cost is infinite, if it is."""

    @abstractmethod
    def grid_cost(self, rule: Rule, method: str, accuracy: Accuracy) -> Cost | None: ...

    @abstractmethod
    def sources(
        self, rules: Sequence[Rule], reference: Reference | None, accuracy: Accuracy, seed: int
    ) -> Sequence[Source]:
        """The episodes of each rule. All meet the same random numbers."""

    def remarks(self, rule: Rule, cost: Cost) -> list[Finding]:
        """What else a reader of this rule's cost must know."""
        return []

    def watch(self, episodes: int) -> Callable[[Steps], Finding | None]:
        """A function that takes an environment's steps in turn, and says when the cost seems infinite."""
        return lambda steps: None

    def doubts_about_returns(self, returns: Array) -> list[Finding]:
        """Reasons why the mean of these plain episodes may fall short."""
        return []
