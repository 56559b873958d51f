"""The optimal scheduler (the paper's Theorems 1 and 2), and the bracket on its cost J*."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dos_power_baselines._bound import bracket
from dos_power_baselines._cost import Cost, Estimate
from dos_power_baselines._evaluate import expected_cost
from dos_power_baselines._fitted import Prices, solve_by_fit
from dos_power_baselines._grid import fits_grid
from dos_power_baselines._grid_solver import solve_on_grid
from dos_power_baselines._price import PriceTable
from dos_power_baselines._schedulers import lanes_last
from dos_power_baselines._stability import require_enough_power
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env._checks import Array, choice, integer

# The relative error that the bracket aims for, and the work that it may spend. Beside the grid's far more
# exact optimum, the bound is only a cross-check.
_THOROUGH, _QUICK = (1.5e-3, 5e7), (5e-3, 1e6)


class ValueIteration:
    """The optimal policy, for an i.i.d. or Markov attack and any horizon. It is solved on construction.

    With one or two states it runs on a grid, and `cost` is J* itself. With more it fits the price of a lost
    packet: `cost` is then the cost of that policy, an upper bound on J*.

    | Attribute | Meaning |
    | --- | --- |
    | `cost` | the policy's `Cost` |
    | `lower_bound` | a bound on J* from below, with its 95% half-width |
    | `bracket` | (low, high): J* lies between, to the grid's error or with 95% confidence |
    | `method`, `iterations`, `converged` | `"grid"` or `"fit"`, and how the iteration went |

    A grid that does not converge raises `ConvergenceError`. A fit that does not converge warns, since its
    bracket is still valid.

    >>> optimum = ValueIteration(Scenario())
    >>> round(optimum.cost.value, 4), optimum([[0.1, 0.0]], [0.0], 0).round(4)
    (2.195, array([0.3191]))
    """

    def __init__(
        self, scenario: Scenario, *, method: str = "auto", seed: int = 0, max_iterations: int = 5_000
    ) -> None:
        self.scenario = s = Scenario.load(scenario)
        self._seed = integer("seed", seed, 0, 2**63)
        limit = integer("max_iterations", max_iterations, 1, 10**9)
        self._table = PriceTable(s)
        require_enough_power(s)
        if choice("method", method, ("auto", "grid", "fit")) == "grid" and not fits_grid(s):
            raise InputError(f'the grid holds one or two states, got {s.states}: use method="fit"')
        self.method = "grid" if method != "fit" and fits_grid(s) else "fit"
        self._prices: Prices
        if self.method == "grid":
            self._grid_cost, self.iterations, self._prices = solve_on_grid(s, limit)
            self.converged = True
        else:
            self._prices, self.iterations, self.converged = solve_by_fit(
                self._table, self._seed, min(limit, 500)
            )
        if not self.converged:
            warnings.warn(
                f"the fitted price did not converge in {self.iterations} iterations: "
                "the bracket shows how far the policy may be from the optimum",
                ModelWarning,
                stacklevel=2,
            )

    def price(self, e: Any, step: int = 0) -> Array:
        """The price of a lost packet at each error: shape [N], or [N, levels] under a Markov attack."""
        prices = self._prices(lanes_last(self.scenario, e, step), step)
        return prices[0] if len(prices) == 1 else prices.T

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        s, attack = self.scenario, np.asarray(a, dtype=float)
        prices = self._prices(lanes_last(s, e, step), step)
        if len(prices) > 1:  # the nearest level, on the scale that the channel feels
            ratios = (attack + s.noise_power) / (self._table.chain.levels + s.noise_power)
            prices = np.take_along_axis(prices, np.abs(np.log(ratios)).argmin(axis=0)[None], axis=0)
        return self._table.power(prices[0], attack)

    @cached_property
    def _ends(self) -> list[Estimate]:
        return bracket(
            self._table, self._prices, self._seed, *(_QUICK if self.method == "grid" else _THOROUGH)
        )

    @cached_property
    def cost(self) -> Cost:
        if self.method == "grid":
            return self._grid_cost
        # The bracket has the more exact cost, and a short run of the general evaluator has the rest.
        rough = expected_cost(self.scenario, self, method="monte-carlo", seed=self._seed, episodes=1_000)
        value, error = self._ends[1]
        if not np.isfinite(rough.value):
            return rough
        return replace(rough, value=value, error=error, total=value + self.scenario._gains.offset)

    @property
    def lower_bound(self) -> Estimate:
        return self._ends[0]

    @property
    def bracket(self) -> tuple[float, float]:
        low = self.cost if self.method == "grid" else self.lower_bound
        return max(low.value - low.error, 0.0), self.cost.value + self.cost.error

    def gap(self, cost: Cost) -> Estimate | None:
        """J / J* − 1, with an error that covers both the cost's own and the bracket. None if J* may be zero.

        The gap is measured from this policy's cost, the best known figure for J*.
        """
        low, high = self.bracket
        if not 0 < low <= high < np.inf:
            return None
        if not np.isfinite(cost.value):
            return Estimate(np.inf, 0.0)
        ratio = cost.value / self.cost.value
        most, least = (cost.value + cost.error) / low, (cost.value - cost.error) / high
        return Estimate(ratio - 1, max(most - ratio, ratio - least))


def lower_bound(scenario: Scenario, price: Callable[..., Any] | None = None, *, seed: int = 0) -> Estimate:
    """A lower bound on J* with its 95% half-width, valid for any `price` and tight for a good one.

    `price(e[N, n], step)` guesses the price of a lost packet, as `Greedy.price` and `ValueIteration.price`
    do. By default it is the latter.
    """
    s = Scenario.load(scenario)
    table, guess = PriceTable(s), price or ValueIteration(s, seed=seed).price
    require_enough_power(s)

    def prices(e: Array, step: int) -> Array:
        values = np.asarray(guess(e.T.copy(order="F"), step), dtype=float)
        if values.shape not in ((e.shape[1],), (e.shape[1], table.modes)) or not np.isfinite(values).all():
            raise InputError(f"price must return one finite number per error, got shape {values.shape}")
        return np.broadcast_to(values.T, (table.modes, e.shape[1]))

    return bracket(table, prices, integer("seed", seed, 0, 2**63), *_THOROUGH, ends=1)[0]
