"""Sampled runs of lost packets, on which `bound` computes both ends of the bracket.

A delivery resets the error, so the problem splits into such runs. The errors of a run do not depend on the
policy; only the probability of reaching each age does.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.solvers.price import Prices, PriceTable
from dos_power_env.model import gaussian

_PAIRS = 64  # antithetic pairs behind each inner mean at the start of a run; their noise loosens the bound
_NEGLIGIBLE = 1e-5  # the share of the cost that may lie beyond the truncation
_DEEPEST = 200_000  # steps of all the runs of one replicate, end to end
_CALL_OVERHEAD = 300  # the work of asking for prices at all, in errors


class Age(NamedTuple):
    """All runs after the same number of losses, under the guessed price ĉ. Arrays are [modes, runs]."""

    loss: Array  # eᵀMe
    price: Array  # ĉ(e)
    value: Array  # Ĝ(e) = F(ĉ(e))
    q: Array  # the drop rate of ĉ's policy
    next_value: Array  # the mean of Ĝ(Ae + w) over fresh noise


@dataclass
class Runs:
    start: int  # the step at which they begin
    fresh_value: Array  # the mean of Ĝ over many more starts than there are runs, [modes]
    ages: list[Age] = field(default_factory=list)
    truncated_share: float = 0.0  # of the cost of ĉ's policy


class RunSampler:
    def __init__(self, table: PriceTable, prices: Prices, rng: np.random.Generator) -> None:
        self.table, self.prices, self.rng, self.model = table, prices, rng, table.model
        self.work = 0

    def sample(self, start: int, first_root: Array, count: int) -> Runs:
        """Runs whose first error has this covariance root, followed until what is left is negligible."""
        model, table = self.model, self.table
        _, first_values = self._guess(gaussian(self.rng, first_root, 2 * _PAIRS * count), start)
        runs, progress = Runs(start, first_values.mean(axis=1)), _Progress(table, count)
        error = gaussian(self.rng, first_root, count)
        for losses in range(min(_DEEPEST // (model.horizon or 20), 10_000)):
            step = start + losses if model.horizon else 0
            at_horizon, drift = step + 1 == model.horizon, model.A @ error
            price, value = self._guess(error, step)
            next_value = np.zeros_like(price) if at_horizon else self._mean_value(drift, step, progress.mass)
            age = Age(model.loss_cost(error, step), price, value, table.drop_rate(price), next_value)
            runs.ages.append(age)
            progress.add(age)
            runs.truncated_share = 0.0 if at_horizon else progress.share_left(age)
            negligible = runs.truncated_share < _NEGLIGIBLE and not progress.silence_would_pay()
            if at_horizon or negligible or np.abs(next_value).max() > 1e100 * table.unit:
                break
            error = drift + gaussian(self.rng, model.noise_root, count)
        return runs

    def _guess(self, error: Array, step: int) -> tuple[Array, Array]:
        self.work += error.shape[1] + _CALL_OVERHEAD
        price = self.prices(error, step)
        return price, self.table.value(price)

    def _mean_value(self, drift: Array, step: int, mass: float) -> Array:
        """E Ĝ(drift + w) at the next step. Ages that are seldom reached get fewer draws."""
        pairs, count = max(2, round(_PAIRS * np.sqrt(mass))), drift.shape[1]
        noise, centres = gaussian(self.rng, self.model.noise_root, pairs * count), np.tile(drift, pairs)
        _, values = self._guess(
            np.hstack([centres + noise, centres - noise]), step + 1 if self.model.horizon else 0
        )
        return values.reshape(self.table.modes, -1, count).mean(axis=1)


class _Progress:
    """How ĉ's policy has fared on the runs so far, which decides where they may be truncated."""

    def __init__(self, table: PriceTable, count: int) -> None:
        self.model, self.transition = table.model, table.chain.transition
        self.alive = np.tile(table.chain.stationary[:, None] / count, count)  # discounted probability
        self.cost, self.length, self.discount = 0.0, 0.0, 1 / self.model.gamma
        self.cost_of_silence = np.zeros(count)  # above that of sending the best power

    @property
    def mass(self) -> float:
        return float(self.alive.sum())

    def add(self, age: Age) -> None:
        self.length += self.mass
        self.cost += float(np.sum(self.alive * (age.value + age.q * (age.loss - age.price))))
        self.alive = self.model.gamma * self.transition.T @ (self.alive * age.q)
        self.discount *= self.model.gamma
        self.cost_of_silence += self.discount * (age.price - age.value).min(axis=0)

    def share_left(self, age: Age) -> float:
        rest_of_this_run = np.sum(self.alive * np.abs(age.next_value)) / (self.cost + 1e-300)
        later_runs = self.mass * self.model.duration / self.length
        return float(rest_of_this_run + later_runs)

    def silence_would_pay(self) -> bool:
        """Cost beyond the truncation counts as zero, so the relaxed scheduler could gain by staying silent
        until then. That would loosen the bound, and the runs go on until it gains next to nothing."""
        if self.model.average:
            return False
        cost_avoided = self.discount * self.model.duration * self.cost / self.length
        return bool(self.discount * np.mean(self.cost_of_silence < 3 * cost_avoided) >= 100 * _NEGLIGIBLE)
