"""Answer keys from a price c of a lost packet, exact on the grid or fitted.

    Q(e, a, p) = λ p + c(e) q(p, a) + b        b = the cost from the next step on if the packet is delivered

Both c and b depend on the attack's mode and, with a horizon, on the step.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, infinite_cost
from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.evaluation.infinite import diverges
from dos_power_baselines.evaluation.monte_carlo import sample_rates
from dos_power_baselines.solvers.bound import Bracket, Precision, bracket
from dos_power_baselines.solvers.fit import solve_by_fit
from dos_power_baselines.solvers.grid import solve_on_grid
from dos_power_baselines.solvers.price import Prices, PriceTable
from dos_power_env.model import State, gaussian

_FRESH_DRAWS = 100_000  # behind a fitted b, over all steps


class PriceKey(AnswerKey):
    prices: Prices
    iterations: int
    converged: bool

    def __init__(self, table: PriceTable, seed: int, precision: Precision) -> None:
        self.table, self.model, self.seed, self.precision = table, table.model, seed, precision

    @abstractmethod
    def _fresh_values(self) -> Array:
        """E F(c(w)), [steps, modes]."""

    @cached_property
    def ends(self) -> Bracket:
        return bracket(self.table, self.prices, self.seed, self.precision)

    @cached_property
    def rates(self) -> Cost:
        """A cost whose mean power and drop rate are good, though its value may be rough."""
        return sample_rates(self.scheduler, self.seed).cost

    @cached_property
    def _base(self) -> Array:
        """b, [steps, modes]."""
        fresh, mix = self._fresh_values(), self.model.gamma * self.table.chain.transition
        if self.model.average:  # relative values, with the mean over the modes at zero
            law = self.table.chain.stationary
            return np.linalg.solve(np.eye(len(mix)) - mix + law, mix @ fresh[0] - law @ fresh[0])[None]
        if self.model.horizon is None:
            return np.linalg.solve(np.eye(len(mix)) - mix, mix @ fresh[0])[None]
        base = np.zeros_like(fresh)
        for step in reversed(range(self.model.horizon - 1)):
            base[step] = mix @ (fresh[step + 1] + base[step + 1])
        return base

    def _in_own_mode(self, values: Array, state: State) -> Array:
        """From [modes, lanes] to [lanes]."""
        return np.take_along_axis(values, self.table.mode_of(state.attack)[None], axis=0)[0]

    def _price(self, state: State, step: int) -> Array:
        return self._in_own_mode(self.prices(state.error, step), state)

    def _step_cost(self, price: Array, power: Array, attack: Array) -> Array:
        return self.model.lam * power + price * self.table.expected_drop(power, attack)

    def _least_step_cost(self, price: Array, attack: Array) -> Array:
        return self._step_cost(price, self.table.power(price, attack), attack)

    def _regret(self, price: Array, power: Array, attack: Array) -> Array:
        return np.maximum(self._step_cost(price, power, attack) - self._least_step_cost(price, attack), 0)

    def best_power(self, state: State, step: int) -> Array:
        return self.table.power(self._price(state, step), state.attack)

    def value(self, state: State, step: int) -> Array:
        base = self._base[step if self.model.horizon else 0, self.table.mode_of(state.attack)]
        return self._least_step_cost(self._price(state, step), state.attack) + base

    def regret(self, state: State, power: Array, step: int) -> Array:
        return self._regret(self._price(state, step), power, state.attack)


class GridKey(PriceKey):
    def __init__(self, table: PriceTable, seed: int, limit: int, precision: Precision) -> None:
        super().__init__(table, seed, precision)
        self._solution = solve_on_grid(table.model, limit)
        self.prices, self.iterations, self.converged = self._solution.prices, self._solution.iterations, True

    @cached_property
    def rates(self) -> Cost:
        # The nodes miss the exact place where the best power jumps. That biases the rates, but not the cost.
        return self._solution.cost if self.model.channel.smooth else super().rates

    @cached_property
    def cost(self) -> Cost:
        return replace(self._solution.cost, mean_power=self.rates.mean_power, drop_rate=self.rates.drop_rate)

    def _fresh_values(self) -> Array:
        return self._solution.prices.result.fresh


class FittedKey(PriceKey):
    reference, exact, effort = "fitted policy", False, 4.0

    def __init__(self, table: PriceTable, seed: int, limit: int, precision: Precision) -> None:
        super().__init__(table, seed, precision)
        self.prices, self.iterations, self.converged = solve_by_fit(table, seed, limit)

    @cached_property
    def cost(self) -> Cost:
        if diverges(self.scheduler):
            return infinite_cost("growth-rate")
        # The bracket has the more exact cost. A short run of the evaluator adds the power and the drop rate.
        rough = self.rates
        if not math.isfinite(rough.value):
            return rough
        value, error = self.ends.upper
        return replace(rough, value=value, error=error, total=value + self.model.offset, episodes=None)

    @property
    def bracket(self) -> tuple[float, float]:
        lower = self.ends.lower
        return max(lower.value - lower.error, 0.0), self.cost.value + self.cost.error

    def _fresh_values(self) -> Array:
        rng, steps = np.random.default_rng([self.seed, 4]), self.model.horizon or 1
        draws = (
            gaussian(rng, self.model.noise_root, max(_FRESH_DRAWS // steps, 1_000)) for _ in range(steps)
        )
        return np.array([self.table.value(self.prices(w, k)).mean(axis=1) for k, w in enumerate(draws)])

    def inner_noise(self, rng: np.random.Generator, lanes: int, draws: int) -> Array:
        return np.stack([gaussian(rng, self.model.noise_root, lanes) for _ in range(draws)])

    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array:
        """The regret plus q (c̃ − c), where c̃ is an unbiased estimate of one Bellman step from c."""
        model, table, price = self.model, self.table, self._price(state, step)
        backed_up = model.loss_cost(state.error, step)
        if step + 1 != model.horizon:
            drift = model.A @ state.error
            errors = np.hstack([*(drift + noise), *(drift - noise), *noise])
            values = table.value(self.prices(errors, step + 1 if model.horizon else 0))
            plus, minus, fresh = values.reshape(table.modes, 3, len(noise), -1).mean(axis=2).swapaxes(0, 1)
            future = model.gamma * table.chain.transition @ ((plus + minus) / 2 - fresh)
            backed_up = backed_up + self._in_own_mode(future, state)
        residual = table.expected_drop(power, state.attack) * (backed_up - price)
        return self._regret(price, power, state.attack) + residual
