"""The cost of any policy, by the best method that the case allows."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dos_power_baselines._lib import Array, ModelWarning, checks
from dos_power_baselines.core.cost import Cost, Estimate
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.evaluation.infinite import neglected_mode
from dos_power_baselines.evaluation.methods import METHODS, cost_without_sampling
from dos_power_baselines.evaluation.monte_carlo import monte_carlo
from dos_power_baselines.scoring.admission import admit, named
from dos_power_env import Scenario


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
    scenario: Scenario, policy: Any, *, method: str = "auto", seed: int = 0, episodes: int | None = None
) -> Cost:
    """Compute the scheduling cost J of a policy.

    Parameters
    ----------
    scenario : Scenario
    policy : callable or object
        `(e[N, n], a[N], step) -> power[N]`, or an object with `predict` that acts in the plain environment.
        Where the scenario hides the attack, the policy is told only its mean.
    method : {"auto", "closed-form", "grid", "monte-carlo"}
        The closed form needs an i.i.d. or Markov attack, and a constant power or drop rate. The grid needs
        such an attack, one or two states, and a continuous, deterministic policy with no history. `"auto"`
        takes the first that applies and is accurate.
    seed : int
        For Monte Carlo.
    episodes : int, optional
        For Monte Carlo. By default it samples until the error is 0.3%, within a budget.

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
    return compare(scenario, {"policy": policy}, method=method, seed=seed, episodes=episodes).costs["policy"]


def compare(
    scenario: Scenario,
    policies: Mapping[str, Any],
    *,
    method: str = "auto",
    seed: int = 0,
    episodes: int | None = None,
) -> Comparison:
    """Compute the costs of several policies, with paired differences between them.

    Parameters
    ----------
    scenario : Scenario
    policies : dict
        Policies by name.
    method, seed, episodes
        As for `expected_cost`.

    Returns
    -------
    Comparison
    """
    scenario = Scenario.load(scenario)
    schedulers = {name: admit(scenario, policy) for name, policy in named(policies).items()}
    return compare_schedulers(schedulers, method, seed, episodes)


def compare_schedulers(
    schedulers: Mapping[str, Scheduler], method: str, seed: int, episodes: int | None
) -> Comparison:
    """`compare` for policies that are already admitted. Some may see an attack that others do not."""
    checks.choice("method", method, METHODS)
    seed = checks.integer("seed", seed, 0, 2**63)
    episodes = None if episodes is None else checks.integer("episodes", episodes, 100, 10_000_000)
    exact = {name: cost_without_sampling(scheduler, method) for name, scheduler in schedulers.items()}
    rest = {name: scheduler for name, scheduler in schedulers.items() if exact[name] is None}
    samples = dict(zip(rest, monte_carlo(list(rest.values()), seed, episodes), strict=True)) if rest else {}
    costs = {name: _flagged(cost or samples[name].cost, schedulers[name]) for name, cost in exact.items()}
    for name, cost in costs.items():
        if cost.note:
            warnings.warn(f"{name}: {cost.note}", ModelWarning, stacklevel=3)
    return Comparison(costs, {name: sample.episodes for name, sample in samples.items()})


def _flagged(cost: Cost, scheduler: Scheduler) -> Cost:
    if math.isfinite(cost.value) and (mode := neglected_mode(scheduler)):
        note = f"the policy ignores large errors in the mode at {mode}, so the true cost may be infinite"
        return replace(cost, note=note)
    return cost
