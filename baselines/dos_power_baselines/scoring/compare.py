"""The cost of any policy, by the best method that the case allows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dos_power_baselines._lib import InputError, checks, progress_lines
from dos_power_baselines.core.accuracy import Accuracy, accuracy_named
from dos_power_baselines.core.cost import Cost, Estimate, noted, warned
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.methods import Methods, methods_for
from dos_power_baselines.policies.solved import SolvedPolicy
from dos_power_baselines.sampling.estimate import Sample, estimate
from dos_power_baselines.sampling.far_field import doubts_about_great_ages
from dos_power_baselines.scoring.rollout import ordinary_cost
from dos_power_baselines.user_agents.admission import admit, named
from dos_power_env.network import Problem

_USE_QUICK = 'accuracy="quick" takes less time, and has wider errors'


@dataclass(frozen=True)
class Comparison:
    """The costs of several policies, estimated with common random numbers.

    Attributes
    ----------
    costs : dict of str to Cost
    """

    costs: dict[str, Cost]
    _episodes: dict[str, Sample] = field(repr=False)

    def difference(self, first: str, second: str) -> Estimate:
        """Compare two of the policies.

        Parameters
        ----------
        first, second : str
            Their names.

        Returns
        -------
        Estimate
            J(first) − J(second). Where both were sampled, its error is paired episode by episode. Two
            infinite costs have the difference NaN, with an infinite error.
        """
        one = self.costs[first]
        other = self.costs[second]
        if math.isinf(one.value) and math.isinf(other.value):
            return Estimate(math.nan, math.inf)
        error = 0.0 if first == second else one.error + other.error
        if {first, second} <= self._episodes.keys() and math.isfinite(error):
            ours = self._episodes[first]
            theirs = self._episodes[second]
            error = mean_with_error(ours.episodes - theirs.episodes).error
            error += abs(ours.inherited_error - theirs.inherited_error)
        return Estimate(one.value - other.value, error)


def expected_cost(
    scenario: Problem,
    policy: Any,
    *,
    method: str = "auto",
    seed: int = 0,
    episodes: int | None = None,
    optimum: SolvedPolicy | None = None,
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
    optimum : ValueIteration, InformedValueIteration or IndexPolicy, optional
        The scenario's optimum. The cost then has its `gap`, and Monte Carlo sums regrets, which is far more
        exact for a good policy.
    accuracy : {"standard", "quick"}
        `"quick"` takes less time, and has wider errors.

    Returns
    -------
    Cost
        An infinite cost is found before any method is tried, and has the method `"growth-rate"`.

    Examples
    --------
    >>> from dos_power_baselines import Greedy
    >>> from dos_power_env import Scenario
    >>> cost = expected_cost(Scenario(), Greedy(Scenario()))
    >>> round(cost.value, 3), cost.method
    (2.741, 'grid')
    """
    options: dict[str, Any] = {"method": method, "seed": seed, "episodes": episodes, "optimum": optimum}
    return compare(scenario, {"policy": policy}, accuracy=accuracy, **options).costs["policy"]


def compare(
    scenario: Problem,
    policies: Mapping[str, Any],
    *,
    method: str = "auto",
    seed: int = 0,
    episodes: int | None = None,
    optimum: SolvedPolicy | None = None,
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
    methods = methods_for(scenario)
    rules = {name: admit(methods.problem, policy) for name, policy in named(policies).items()}
    if optimum is not None and not (
        isinstance(optimum, SolvedPolicy) and optimum.scenario == methods.problem
    ):
        raise InputError(
            "optimum must be the ValueIteration or the IndexPolicy of this same scenario, or same network"
        )
    reference = optimum.solution if optimum else None
    with progress_lines(lambda: "still scoring", _USE_QUICK if accuracy == "standard" else ""):
        return compare_rules(methods, rules, reference, accuracy_named(accuracy), method, seed, episodes)


def compare_rules(
    methods: Methods,
    rules: Mapping[str, Rule],
    reference: Reference | None,
    accuracy: Accuracy,
    method: str = "auto",
    seed: int = 0,
    episodes: int | None = None,
) -> Comparison:
    """`compare` for policies that are already admitted. Some may see an attack that others do not."""
    checks.choice("method", method, methods.names)
    seed = checks.integer("seed", seed, 0, 2**63)
    episodes = None if episodes is None else checks.integer("episodes", episodes, 100, 10_000_000)
    exact = {name: methods.cost_without_sampling(rule, method, accuracy) for name, rule in rules.items()}
    samples = {}
    if sampled := [name for name, cost in exact.items() if cost is None]:
        sources = methods.sources([rules[name] for name in sampled], reference, accuracy, seed)
        samples = dict(zip(sampled, estimate(sources, accuracy, episodes), strict=True))
    costs = {}
    for name, rule in rules.items():
        cost = exact[name] or samples[name].cost
        if reference is not None:
            cost = reference.with_gap(cost)
            cost = reference.raised_to_bound(cost) if reference.can_score(rule) else cost
        unseen = doubts_about_great_ages(rule) if name in samples else []
        if remarks := [*unseen, *rule.doubts(), *methods.remarks(rule, cost)]:
            cost = noted(cost, *remarks)
        if math.isinf(cost.value):
            cost = replace(cost, ordinary=ordinary_cost(methods, rule, seed))
        costs[name] = warned(cost, name, stacklevel=3)
    return Comparison(costs, samples)
