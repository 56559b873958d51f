"""The cost of any policy, by the best method that the case allows."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dos_power_baselines._closed_form import closed_form_cost
from dos_power_baselines._cost import ConvergenceError, Cost, Estimate, make_cost
from dos_power_baselines._divergence import diverges, neglected_mode
from dos_power_baselines._grid import fits_grid
from dos_power_baselines._grid_solver import grid_cost
from dos_power_baselines._monte_carlo import mean_with_error, monte_carlo
from dos_power_baselines._policy import Policy, as_policy, named
from dos_power_baselines._probe import grid_obstacle
from dos_power_baselines._schedulers import ErrorBlind
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env._checks import Array, choice, integer

_GRID_ITERATIONS = 5_000
_GRID_HORIZON = 300  # a longer one asks the policy for more powers than Monte Carlo does
_GRID_TOLERANCE = 5e-3  # with a larger relative error, Monte Carlo does better


@dataclass(frozen=True)
class Comparison:
    """The costs of several policies, estimated on the same luck."""

    costs: dict[str, Cost]
    _episodes: dict[str, Array] = field(repr=False)

    def difference(self, first: str, second: str) -> Estimate:
        """J(first) − J(second) with its error, paired episode by episode where both were sampled."""
        one, other = self.costs[first], self.costs[second]
        error = 0.0 if first == second else one.error + other.error
        if first in self._episodes and second in self._episodes and math.isfinite(error):
            error = mean_with_error(self._episodes[first] - self._episodes[second])[0].error
        return Estimate(one.value - other.value, error)


def expected_cost(
    scenario: Scenario, policy: Any, *, method: str = "auto", seed: int = 0, episodes: int | None = None
) -> Cost:
    """The scheduling cost J of a policy: a callable `(e, a, step) -> power`, or an object with `predict`.

    | `method` | Needs |
    | --- | --- |
    | `"closed-form"` | an i.i.d. or Markov attack, and a constant power or drop rate |
    | `"grid"` | such an attack, one or two states, and a continuous, deterministic policy with no history |
    | `"monte-carlo"` | nothing. It samples until the error is 0.3%, within a budget, or for `episodes` |
    | `"auto"` | takes the first of these that applies and is accurate |

    An infinite cost is found before any of them, and has the method `"growth-rate"`. Where the scenario
    hides the attack, the policy is told only its mean.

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
    """`expected_cost` for several named policies, with paired differences between them."""
    s = Scenario.load(scenario)
    choice("method", method, ("auto", "closed-form", "grid", "monte-carlo"))
    seed = integer("seed", seed, 0, 2**63)
    episodes = None if episodes is None else integer("episodes", episodes, 100, 10_000_000)
    callables = {name: as_policy(s, policy) for name, policy in named(policies).items()}
    exact = {name: _without_sampling(s, policy, method) for name, policy in callables.items()}
    rest = {name: policy for name, policy in callables.items() if exact[name] is None}
    sampled = (
        dict(zip(rest, monte_carlo(s, list(rest.values()), seed, episodes), strict=True)) if rest else {}
    )
    costs = {name: cost or sampled[name].cost for name, cost in exact.items()}
    for name, cost in costs.items():
        if math.isfinite(cost.value) and (mode := neglected_mode(s, callables[name])):
            note = f"the policy ignores large errors in the mode at {mode}, so the true cost may be infinite"
            costs[name] = replace(cost, note=note)
        if costs[name].note:
            warnings.warn(f"{name}: {costs[name].note}", ModelWarning, stacklevel=2)
    return Comparison(costs, {name: sample.episodes for name, sample in sampled.items()})


def _without_sampling(s: Scenario, policy: Policy, method: str) -> Cost | None:
    known_law = s.attack.chain() is not None
    if method in ("auto", "closed-form") and known_law and isinstance(policy, ErrorBlind):
        return closed_form_cost(s, policy)
    if method == "closed-form":
        raise InputError(
            "the closed form needs a constant power or drop rate, and an i.i.d. or Markov attack"
        )
    if method == "grid" and not (known_law and fits_grid(s)):
        raise InputError("the grid needs one or two states, and an i.i.d. or Markov attack")
    if diverges(s, policy):
        return make_cost(s, math.inf, 0.0, "growth-rate")
    if method == "grid":
        if obstacle := grid_obstacle(s, policy):
            raise InputError(f'the grid cannot score a policy that {obstacle}: use method="monte-carlo"')
        return grid_cost(s, policy, _GRID_ITERATIONS)
    fits = method == "auto" and known_law and fits_grid(s) and (s.horizon or 0) <= _GRID_HORIZON
    if not fits or grid_obstacle(s, policy):
        return None
    try:
        cost = grid_cost(s, policy, _GRID_ITERATIONS)
    except ConvergenceError:
        return None
    return cost if cost.error <= _GRID_TOLERANCE * cost.value else None
