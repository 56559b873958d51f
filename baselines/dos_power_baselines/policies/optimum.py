"""The optimal scheduler (the paper's Theorems 1 and 2), and the bracket on its cost J*."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.cost import ConvergenceError, Cost, Estimate
from dos_power_baselines.core.grid import fits_grid
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.policies.schedulers import lanes_last
from dos_power_baselines.solvers.bound import Precision, lower_end
from dos_power_baselines.solvers.keys import FittedKey, GridKey, PriceKey
from dos_power_baselines.solvers.price import PriceTable
from dos_power_env import Scenario
from dos_power_env.model import State

_THOROUGH = Precision(tolerance=1.5e-3, budget=5e7)
_QUICK = Precision(tolerance=5e-3, budget=1e6)  # beside the grid's optimum, the bound is only a cross-check
_ITERATIONS, _FIT_ITERATIONS = 5_000, 500


def state_of(scenario: Scenario, e: Any, a: Any, step: int, lanes: int = 1) -> State:
    """A user's errors and attacks as a state. One row of either serves all lanes."""
    error, attack = lanes_last(scenario, e, step), np.asarray(a, dtype=float).ravel()
    sizes = {error.shape[1], len(attack), lanes}
    if len(sizes - {1}) > 1:
        raise InputError(f"e, a and power must have one row each, or equally many, got {sorted(sizes)}")
    lanes = max(sizes - {1}, default=1)
    return State.of(np.broadcast_to(error, (len(error), lanes)), np.broadcast_to(attack, lanes))


class ValueIteration:
    """The optimal policy, for an i.i.d. or Markov attack and any horizon. It is solved on construction.

    With one or two states it runs on a grid, and `cost` is J* itself. With more it fits the price of a lost
    packet: `cost` is then the cost of that policy, an upper bound on J*.

    Parameters
    ----------
    scenario : Scenario
    method : {"auto", "grid", "fit"}
        `"auto"` takes the grid where it fits and converges.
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
    >>> optimum.regret([[0.1, 0.0]], 0.5, power=[0.0, 1.0]).round(3)
    array([0.441, 0.329])
    """

    def __init__(
        self, scenario: Scenario, *, method: str = "auto", seed: int = 0, max_iterations: int = _ITERATIONS
    ) -> None:
        self.scenario = Scenario.load(scenario)
        model, seed = self.scenario.error_model, checks.integer("seed", seed, 0, 2**63)
        limit = checks.integer("max_iterations", max_iterations, 1, 10**9)
        table = PriceTable(model)
        require_enough_power(model)
        if checks.choice("method", method, ("auto", "grid", "fit")) == "grid" and not fits_grid(model):
            raise InputError(f'the grid holds one or two states, got {model.states}: use method="fit"')
        self.key: PriceKey
        self.method = "grid" if method != "fit" and fits_grid(model) else "fit"
        if self.method == "grid":
            try:
                self.key = GridKey(table, seed, limit, _QUICK)
            except ConvergenceError:
                if method == "grid" or limit < _ITERATIONS:  # the caller has asked for this answer
                    raise
                self.method = "fit"
        if self.method == "fit":
            self.key = FittedKey(table, seed, min(limit, _FIT_ITERATIONS), _THOROUGH)
        self.iterations, self.converged = self.key.iterations, self.key.converged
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
        prices = self.key.prices(lanes_last(self.scenario, e, step), step)
        return prices[0] if len(prices) == 1 else prices.T

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        return self.key.best_power(state_of(self.scenario, e, a, step), step)

    def value(self, e: Any, a: Any, step: int = 0) -> Array:
        """The least cost from here on, V*. A critic that learns returns should find minus this.

        Parameters
        ----------
        e : array_like
            Errors, shaped [N, states].
        a : array_like
            The attack's power for each error. It is ignored if the scenario hides the attack.
        step : int

        Returns
        -------
        ndarray
            Shaped [N]. With more than two states it is approximate, as the fitted price is. For an average
            cost it is relative: the cost to come above the average, up to a constant.
        """
        return self.key.value(state_of(self.scenario, e, a, step), step)

    def q_value(self, e: Any, a: Any, power: Any, step: int = 0) -> Array:
        """The cost Q* of sending this power now and the best power from then on.

        Parameters
        ----------
        e, a
            As for `value`.
        power : array_like
            One for each error. It is clipped, or rounded to a level, as in the environment.
        step : int
            It matters only on a finite horizon.

        Returns
        -------
        ndarray
            Shaped [N].
        """
        return self.value(e, a, step) + self.regret(e, a, power, step)

    def regret(self, e: Any, a: Any, power: Any, step: int = 0) -> Array:
        """Q* − V*: what sending this power costs above the best. Its discounted sum has the mean J − J*.

        Parameters
        ----------
        e, a, power
            As for `q_value`.
        step : int
            It matters only on a finite horizon.

        Returns
        -------
        ndarray
            Shaped [N], and never negative.
        """
        powers = self.scenario.channel.allowed(checks.array("power", power).ravel())
        return self.key.regret(state_of(self.scenario, e, a, step, len(powers)), powers, step)

    @property
    def cost(self) -> Cost:
        """This policy's cost."""
        return self.key.cost

    @property
    def lower_bound(self) -> Estimate:
        """A bound on J* from below, with its 95% half-width."""
        return self.key.ends.lower

    @property
    def bracket(self) -> tuple[float, float]:
        """(low, high): J* lies between, to the grid's error or with 95% confidence."""
        return self.key.bracket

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
        return self.key.gap_to_optimum(cost)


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
