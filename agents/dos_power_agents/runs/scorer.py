"""Costs and gaps on one problem, against the best that is known of its optimum."""

import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

from dos_power_agents.runs.run_folder import INDEX_POLICY, LOWER_BOUND
from dos_power_baselines import Cost, Estimate, Greedy, MeanAttackGreedy
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.network.solution import network_solution
from dos_power_baselines.policies.known import known_solution
from dos_power_baselines.scoring.compare import compare_rules
from dos_power_baselines.scoring.lineup import INFORMED, lineup, optimum_row
from dos_power_baselines.scoring.network import NetworkScheduler, network_costs
from dos_power_baselines.user_agents.policies import admit
from dos_power_env import InputError, ModelWarning, Network

_ROUGH_EPISODES = 1_000


class Scorer:
    """That of a single loop. Its `solution` is None where no optimum is known."""

    def __init__(self, scenario: Any, accuracy: Accuracy) -> None:
        self.scenario = scenario
        self.accuracy = accuracy
        self.solution = self._solve()

    def _solve(self) -> Any:
        return known_solution(self.scenario, self.accuracy)

    def cost(self, policy: Any, method: str = "auto", episodes: int | None = None) -> Cost:
        rules = {"policy": admit(self.scenario, policy)}
        return compare_rules(rules, method, 0, episodes, self.solution, self.accuracy).costs["policy"]

    def rough_cost(self, policy: Any) -> Cost:
        method = "monte-carlo" if self.scenario.horizon else "auto"
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the cost keeps the note
            return self.cost(policy, method, _ROUGH_EPISODES)

    def gap(self, cost: Cost) -> Estimate | None:
        return self.solution.gap_to_optimum(cost) if self.solution else None

    def greedy(self) -> Any:
        """The paper's one-step rule. It takes the mean of an attack that it cannot see."""
        return (Greedy if self.scenario.observe_attack is True else MeanAttackGreedy)(self.scenario)

    @cached_property
    def baseline_costs(self) -> dict[str, Cost]:
        """The solution's cost, and rough ones of a few usual rules."""
        scenario = self.scenario
        greedy = "greedy" if scenario.observe_attack is True else "mean-attack-greedy"
        reference = optimum_row(scenario.error_model)
        if self.solution and self.solution.reference == LOWER_BOUND and reference != INFORMED:
            reference = "seen late"
        costs = {reference: self.solution.cost} if self.solution else {}
        for name in ("value-iteration", greedy, "constant-power"):
            if name in costs:
                continue
            with suppress(InputError):  # a baseline with no plan for this attack need not stop the training
                costs[name] = self.rough_cost(lineup(scenario)[name].policy(scenario, accuracy=self.accuracy))
        return costs


class _NetworkScorer(Scorer):
    def _solve(self) -> Any:
        return network_solution(self.scenario, self.accuracy)

    def cost(self, policy: Any, method: str = "auto", episodes: int | None = None) -> Cost:
        rules = {"policy": NetworkScheduler(self.scenario, policy)}
        return network_costs(rules, method, 0, episodes, self.solution, self.accuracy)["policy"]

    def rough_cost(self, policy: Any) -> Cost:
        return self.cost(policy, episodes=max(100, _ROUGH_EPISODES // len(self.scenario.loops)))

    def gap(self, cost: Cost) -> Estimate | None:
        return cost.gap

    def greedy(self) -> Any:
        return Greedy(self.scenario)

    @cached_property
    def baseline_costs(self) -> dict[str, Cost]:
        reference = "index" if self.solution.reference == INDEX_POLICY else "value-iteration"
        return {
            reference: self.solution.with_gap(self.solution.cost),
            "greedy": self.rough_cost(self.greedy()),
        }


def scorer_for(scenario: Any, accuracy: Accuracy) -> Scorer:
    return (_NetworkScorer if isinstance(scenario, Network) else Scorer)(scenario, accuracy)
