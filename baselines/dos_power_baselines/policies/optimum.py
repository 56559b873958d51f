"""The optimal scheduler (the paper's Theorems 1 and 2), and the bracket on its cost J*."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.cost import Cost, Estimate, infinite_cost
from dos_power_baselines.core.grid import fits_grid
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.evaluation.infinite import diverges
from dos_power_baselines.evaluation.monte_carlo import monte_carlo
from dos_power_baselines.policies.schedulers import lanes_last
from dos_power_baselines.solvers.bound import Bracket, Precision, bracket, lower_end
from dos_power_baselines.solvers.fit import solve_by_fit
from dos_power_baselines.solvers.grid import solve_on_grid
from dos_power_baselines.solvers.price import Prices, PriceTable
from dos_power_env import Scenario

_THOROUGH = Precision(tolerance=1.5e-3, budget=5e7)
_QUICK = Precision(tolerance=5e-3, budget=1e6)  # beside the grid's optimum, the bound is only a cross-check
_FIT_ITERATIONS = 500


class ValueIteration:
    """The optimal policy, for an i.i.d. or Markov attack and any horizon. It is solved on construction.

    With one or two states it runs on a grid, and `cost` is J* itself. With more it fits the price of a lost
    packet: `cost` is then the cost of that policy, an upper bound on J*.

    Parameters
    ----------
    scenario : Scenario
    method : {"auto", "grid", "fit"}
    seed : int
        For the fit and the lower bound, which sample.
    max_iterations : int
        A grid that needs more raises `ConvergenceError`. A fit only warns, since its bracket stays valid.

    Attributes
    ----------
    method : str
        `"grid"` or `"fit"`.
    iterations : int
    converged : bool

    Examples
    --------
    >>> optimum = ValueIteration(Scenario())
    >>> round(optimum.cost.value, 4), optimum([[0.1, 0.0]], [0.0], 0).round(4)
    (2.195, array([0.3191]))
    """

    def __init__(
        self, scenario: Scenario, *, method: str = "auto", seed: int = 0, max_iterations: int = 5_000
    ) -> None:
        self.scenario = Scenario.load(scenario)
        self._model = model = self.scenario.error_model
        self._seed = checks.integer("seed", seed, 0, 2**63)
        limit = checks.integer("max_iterations", max_iterations, 1, 10**9)
        self._table = PriceTable(model)
        require_enough_power(model)
        if checks.choice("method", method, ("auto", "grid", "fit")) == "grid" and not fits_grid(model):
            raise InputError(f'the grid holds one or two states, got {model.states}: use method="fit"')
        self.method = "grid" if method != "fit" and fits_grid(model) else "fit"
        self._prices: Prices
        if self.method == "grid":
            self._prices, self._grid_cost, self.iterations = solve_on_grid(model, limit)
            self.converged = True
        else:
            fitted = solve_by_fit(self._table, self._seed, min(limit, _FIT_ITERATIONS))
            self._prices, self.iterations, self.converged = fitted
        if not self.converged:
            warnings.warn(
                f"the fitted price did not converge in {self.iterations} iterations: "
                "the bracket shows how far the policy may be from the optimum",
                ModelWarning,
                stacklevel=2,
            )

    def price(self, e: Any, step: int = 0) -> Array:
        """The price of a lost packet: all the cost that it adds, now and later.

        Parameters
        ----------
        e : array_like
            Errors, shaped [N, states].
        step : int

        Returns
        -------
        ndarray
            Shaped [N], or [N, levels] under a Markov attack.
        """
        prices = self._prices(lanes_last(self.scenario, e, step), step)
        return prices[0] if len(prices) == 1 else prices.T

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        attack, noise_power = np.asarray(a, dtype=float), self.scenario.noise_power
        prices = self._prices(lanes_last(self.scenario, e, step), step)
        if len(prices) > 1:  # the nearest level, on the scale that the channel feels
            ratios = (attack + noise_power) / (self._table.chain.levels + noise_power)
            prices = np.take_along_axis(prices, np.abs(np.log(ratios)).argmin(axis=0)[None], axis=0)
        return self._table.power(prices[0], attack)

    @cached_property
    def _ends(self) -> Bracket:
        return bracket(self._table, self._prices, self._seed, _QUICK if self.method == "grid" else _THOROUGH)

    @cached_property
    def cost(self) -> Cost:
        """This policy's cost."""
        if self.method == "grid":
            return self._grid_cost
        scheduler = Scheduler(self._model, self)
        if diverges(scheduler):
            return infinite_cost("growth-rate")
        # The bracket has the more exact cost. A short run of the evaluator adds the power and the drop rate.
        ((rough, _),) = monte_carlo([scheduler], self._seed, episodes=1_000)
        if not np.isfinite(rough.value):
            return rough
        value, error = self._ends.upper
        return replace(rough, value=value, error=error, total=value + self._model.offset)

    @property
    def lower_bound(self) -> Estimate:
        """A bound on J* from below, with its 95% half-width."""
        return self._ends.lower

    @property
    def bracket(self) -> tuple[float, float]:
        """(low, high): J* lies between, to the grid's error or with 95% confidence."""
        low = self.cost if self.method == "grid" else self.lower_bound
        return max(low.value - low.error, 0.0), self.cost.value + self.cost.error

    def gap(self, cost: Cost) -> Estimate | None:
        """How far a cost is above the optimum.

        Parameters
        ----------
        cost : Cost
            Of any policy on this scenario.

        Returns
        -------
        Estimate or None
            J / J* − 1, measured from this policy's cost, with an error that covers the whole bracket. None if
            J* may be zero.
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
    """Bound the optimum J* from below, in any number of states.

    Parameters
    ----------
    scenario : Scenario
    price : callable, optional
        `price(e[N, n], step)` guesses the price of a lost packet, as `Greedy.price` does. The bound is valid
        for any guess, and tight for a good one. By default it is `ValueIteration.price`.
    seed : int

    Returns
    -------
    Estimate
        The bound and its 95% half-width.
    """
    scenario = Scenario.load(scenario)
    table, guess = PriceTable(scenario.error_model), price or ValueIteration(scenario, seed=seed).price
    require_enough_power(scenario.error_model)

    def prices(error: Array, step: int) -> Array:
        lanes, values = error.shape[1], np.asarray(guess(error.T.copy(order="F"), step), dtype=float)
        if values.shape not in ((lanes,), (lanes, table.modes)) or not np.isfinite(values).all():
            raise InputError(f"price must return one finite number per error, got shape {values.shape}")
        return np.broadcast_to(values.T, (table.modes, lanes))

    return lower_end(table, prices, checks.integer("seed", seed, 0, 2**63), _THOROUGH)
