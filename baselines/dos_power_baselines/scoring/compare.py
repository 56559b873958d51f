"""The cost of any policy, by the best method that the case allows."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks, progress_lines
from dos_power_baselines.core.accuracy import Accuracy, accuracy_named
from dos_power_baselines.core.cost import Cost, Estimate, noted
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import jammer_states, sees_the_law
from dos_power_baselines.core.solution import Solution
from dos_power_baselines.evaluation.infinite import neglected_modes
from dos_power_baselines.network.policies import SolvedPolicy
from dos_power_baselines.policies.optimum import InformedValueIteration, ValueIteration
from dos_power_baselines.sampling.monte_carlo import monte_carlo
from dos_power_baselines.scoring.methods import METHODS, cost_without_sampling
from dos_power_baselines.scoring.network import NetworkScheduler, network_costs
from dos_power_baselines.scoring.rollout import tally_of_policy
from dos_power_baselines.user_agents.policies import admit, named
from dos_power_env import Network, Scenario
from dos_power_env.model import ErrorModel
from dos_power_env.network import names_a_network

_ORDINARY_EPISODES = 1_000
_USE_QUICK = 'accuracy="quick" takes less time, and has wider errors'


@dataclass(frozen=True)
class Comparison:
    """The costs of several policies, estimated with common random numbers.

    Attributes
    ----------
    costs : dict of str to Cost
    """

    costs: dict[str, Cost]
    _episodes: dict[str, Array] = field(repr=False)

    def difference(self, first: str, second: str) -> Estimate:
        """Compare two of the policies.

        Parameters
        ----------
        first, second : str
            Their names.

        Returns
        -------
        Estimate
            J(first) − J(second). Where both were sampled, its error is paired episode by episode.
        """
        one, other = self.costs[first], self.costs[second]
        error = 0.0 if first == second else one.error + other.error
        if first in self._episodes and second in self._episodes and math.isfinite(error):
            error = mean_with_error(self._episodes[first] - self._episodes[second]).error
        return Estimate(one.value - other.value, error)


def expected_cost(
    scenario: Scenario,
    policy: Any,
    *,
    method: str = "auto",
    seed: int = 0,
    episodes: int | None = None,
    optimum: ValueIteration | InformedValueIteration | None = None,
    accuracy: str = "standard",
) -> Cost:
    """Compute the scheduling cost J of a policy.

    Parameters
    ----------
    scenario : Scenario or Network
    policy : callable or object
        `(e[N, n], a[N], step) -> power[N]`, or an object with `predict` that acts in the plain environment.
        Where the scenario hides the attack, the policy is told only its mean. On a network, e is
        [N, loops, states], and a and the power are [N, loops].
    method : {"auto", "closed-form", "grid", "monte-carlo"}
        The closed form needs an i.i.d. or Markov attack, and a constant power or drop rate. The grid needs
        such an attack, one or two states, and a continuous, deterministic policy with no history. `"auto"`
        takes the first that applies and is accurate.
    seed : int
        For Monte Carlo.
    episodes : int, optional
        For Monte Carlo. By default it samples until the error is 0.3%, within a budget.
    optimum : ValueIteration or InformedValueIteration, optional
        The scenario's optimum. The cost then has its `gap`, and Monte Carlo sums regrets, which is far more
        exact for a good policy. On a network it may be the `IndexPolicy`.
    accuracy : {"standard", "quick"}
        `"quick"` takes less time, and has wider errors.

    Returns
    -------
    Cost
        An infinite cost is found before any method is tried, and has the method `"growth-rate"`.

    Examples
    --------
    >>> from dos_power_baselines import Greedy
    >>> cost = expected_cost(Scenario(), Greedy(Scenario()))
    >>> round(cost.value, 3), cost.method
    (2.741, 'grid')
    """
    options: dict[str, Any] = {"method": method, "seed": seed, "episodes": episodes, "optimum": optimum}
    return compare(scenario, {"policy": policy}, accuracy=accuracy, **options).costs["policy"]


def compare(
    scenario: Scenario,
    policies: Mapping[str, Any],
    *,
    method: str = "auto",
    seed: int = 0,
    episodes: int | None = None,
    optimum: ValueIteration | InformedValueIteration | None = None,
    accuracy: str = "standard",
) -> Comparison:
    """Compute the costs of several policies, with paired differences between them.

    Parameters
    ----------
    scenario : Scenario or Network
    policies : dict
        Policies by name.
    method : str
        As for `expected_cost`.
    seed : int
    episodes, optimum, accuracy
        As for `expected_cost`.

    Returns
    -------
    Comparison
    """
    if names_a_network(scenario):
        return _compare_on_network(
            Network.load(scenario), policies, method, seed, episodes, optimum, accuracy
        )
    scenario = Scenario.load(scenario)
    rules = {name: admit(scenario, policy) for name, policy in named(policies).items()}
    if optimum is not None and getattr(optimum, "scenario", None) != scenario:
        raise InputError("optimum must be the ValueIteration of this same scenario")
    solution = optimum.solution if optimum else None
    with progress_lines(lambda: "still scoring", _USE_QUICK if accuracy == "standard" else ""):
        return compare_rules(rules, method, seed, episodes, solution, accuracy_named(accuracy))


def _compare_on_network(
    network: Network, policies: Any, method: str, seed: int, episodes: int | None, optimum: Any, accuracy: str
) -> Comparison:
    rules = {name: NetworkScheduler(network, policy) for name, policy in named(policies).items()}
    if optimum is not None and not (isinstance(optimum, SolvedPolicy) and optimum.network == network):
        raise InputError("optimum must be the IndexPolicy or the ValueIteration of this same network")
    costs = network_costs(
        rules, method, seed, episodes, optimum.solution if optimum else None, accuracy_named(accuracy)
    )
    for name, cost in costs.items():
        if cost.note:
            warnings.warn(f"{name}: {cost.note}", ModelWarning, stacklevel=4)
    return Comparison(costs, {})


def compare_rules(
    rules: Mapping[str, Rule],
    method: str,
    seed: int,
    episodes: int | None,
    solution: Solution | None,
    accuracy: Accuracy,
) -> Comparison:
    """`compare` for policies that are already admitted. Some may see an attack that others do not."""
    checks.choice("method", method, METHODS)
    seed = checks.integer("seed", seed, 0, 2**63)
    episodes = None if episodes is None else checks.integer("episodes", episodes, 100, 10_000_000)
    exact = {name: cost_without_sampling(rule, method, accuracy) for name, rule in rules.items()}
    rest = {name: rule for name, rule in rules.items() if exact[name] is None}
    samples = (
        dict(zip(rest, monte_carlo(list(rest.values()), accuracy, seed, episodes, solution), strict=True))
        if rest
        else {}
    )
    costs = {name: _flagged(cost or samples[name].cost, rules[name]) for name, cost in exact.items()}
    for name, cost in costs.items():
        if math.isinf(cost.value):
            costs[name] = replace(cost, ordinary=_ordinary_cost(rules[name], seed))
        if solution is not None:
            costs[name] = solution.with_gap(costs[name])
        if cost.note:
            warnings.warn(f"{name}: {cost.note}", ModelWarning, stacklevel=3)
    return Comparison(costs, {name: sample.episodes for name, sample in samples.items()})


def _flagged(cost: Cost, rule: Rule) -> Cost:
    findings = [Kind.ROUNDED()] if rule.was_rounded else []
    if "attack_state" in rule.asks_for and not _sensor_knows_the_state(rule.model):
        findings.append(Kind.TOLD_THE_STATE())
    return noted(cost, *findings, *(neglected_modes(rule) if math.isfinite(cost.value) else []))


def _sensor_knows_the_state(model: ErrorModel) -> bool:
    with suppress(InputError):
        return sees_the_law(model) or jammer_states(model).known_to_sensor
    return False


def _ordinary_cost(rule: Rule, seed: int) -> Estimate:
    """The mean discounted cost that the environment's episodes show."""
    return mean_with_error(tally_of_policy(rule, None, _ORDINARY_EPISODES, seed, tries=3).totals.cost)
