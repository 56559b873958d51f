"""A bracket on the optimum J* in any number of states, by information relaxation.

Show the scheduler all the noise of one run of losses, but not the drops or the attack, and it can solve that
run exactly, backward:

    u_k = F(c_k),   c_k = e_kᵀMe_k + γ T [u_{k+1} − Ĝ(e_{k+1}) + Ê Ĝ(Ae_k + w) − g_{k+1}]

Here g_k = E u at a fresh error, Ĝ = F(ĉ) comes from any price ĉ, and Ê averages fresh noise. The two Ĝ terms
have mean zero for a scheduler with no foresight, so the result is a lower bound whatever ĉ is, and tight
when ĉ is good (Brown, Smith and Sun, Operations Research 58(4), 2010). A run is truncated where it has become
improbable, and all cost after that counts as zero, which keeps the bound valid. An average cost has no such
end: there ĉ prices the rest of the run, and its share is added to the error.

The same recursion with the power fixed by ĉ gives the cost of that policy: the upper end. Both ends are
computed on independent replicates, whose scatter is their error.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import root

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import ConvergenceError, Estimate, effort
from dos_power_baselines.core.intervals import t_half_width
from dos_power_baselines.solvers.price import Prices, PriceTable
from dos_power_baselines.solvers.runs import Runs, RunSampler

_RUNS = 128  # per replicate
_REPLICATES = 8  # at least


class Precision(NamedTuple):
    tolerance: float  # the relative half-width to aim for
    budget: float  # the prices that may be computed, counted as on a small plant


class Bracket(NamedTuple):
    lower: Estimate
    upper: Estimate  # the cost of ĉ's policy


class _End:
    """One end of the bracket, on one replicate. The lower end is `relaxed`: its scheduler sees the noise."""

    def __init__(self, table: PriceTable, relaxed: bool) -> None:
        self.table, self.relaxed, self.model = table, relaxed, table.model
        self.mix = self.model.gamma * table.chain.transition
        shape = (self.model.horizon or 1) + 1, table.modes
        self.fresh = np.zeros(shape)  # g_k
        self.base = np.zeros(shape)  # the cost from step k on if its packet is delivered

    def relative_cost(self, runs: Runs) -> Array:
        """E u at the start of these runs, in each mode."""
        excess = None  # u − Ĝ at the following age
        for losses, age in reversed(list(enumerate(runs.ages))):
            step = runs.start + losses if self.model.horizon else 0
            if excess is None and self.relaxed and not self.model.average:
                # A loss at the truncation ends all cost.
                price = age.loss - self.base[step][:, None]
            else:
                following = age.next_value if excess is None else excess + age.next_value
                price = age.loss + self.mix @ (following - self.fresh[step + 1][:, None])
            excess = self.table.value(price) - age.value if self.relaxed else age.q * (price - age.price)
        return runs.fresh_value + np.mean(np.asarray(excess), axis=1)

    def back_up(self, runs: Runs) -> None:
        """With a horizon: take in the runs that start at one step. Later steps must be done."""
        step = runs.start
        self.fresh[step] = self.relative_cost(runs)
        self.base[step - 1] = self.mix @ (self.fresh[step] + self.base[step])

    def settle(self, runs: Runs) -> None:
        """With no horizon: find the g that these runs give back."""
        all_later_steps: Array = np.eye(len(self.mix))  # so that an average's `base` is its cost per step
        if not self.model.average:
            all_later_steps = np.linalg.solve(all_later_steps - self.mix, self.mix)
        unit = np.abs(runs.fresh_value).max() or self.table.unit

        def mismatch(scaled: Array) -> Array:
            self.fresh[:] = scaled * unit
            self.base[:] = all_later_steps @ self.fresh[0]
            return scaled - self.relative_cost(runs) / unit

        found = root(mismatch, runs.fresh_value / unit, tol=1e-10)
        if not np.abs(mismatch(found.x)).max() < 1e-6 * max(1.0, np.abs(found.x).max()):
            raise ConvergenceError(f"the bound's fixed point was not found: {found.message}")

    def cost(self, first_runs: Runs) -> float:
        first = self.model.start_weight * self.relative_cost(first_runs)
        return float(self.table.chain.stationary @ (first + self.base[0]))


def _replicate(sampler: RunSampler, ends: list[_End]) -> tuple[list[float], float]:
    """Each end's cost, and the share of the cost that was truncated."""
    model = sampler.model
    first = sampler.sample(0, model.start_root, _RUNS // 2)
    truncated = first.truncated_share
    if model.horizon is None:
        later = sampler.sample(0, model.noise_root, _RUNS)
        truncated = max(truncated, later.truncated_share)
        for end in ends:
            end.settle(later)
    for step in reversed(range(1, model.horizon or 0)):
        weight = model.gamma**step / model.duration
        later = sampler.sample(step, model.noise_root, max(2, round(4 * _RUNS * min(weight, 0.25))))
        truncated += weight * later.truncated_share
        for end in ends:
            end.back_up(later)
    return [end.cost(first) for end in ends], truncated


def _estimate_ends(
    table: PriceTable, prices: Prices, seed: int, precision: Precision, relaxed: tuple[bool, ...]
) -> list[Estimate]:
    costs: list[list[float]] = []
    truncated, work = [], 0.0
    while True:
        sampler = RunSampler(table, prices, np.random.default_rng([seed, 2, len(costs)]))
        replicate, share = _replicate(sampler, [_End(table, flag) for flag in relaxed])
        costs.append(replicate)
        truncated.append(share)
        work += sampler.work * effort(table.model.states) * (3 + table.modes) / 4
        if len(costs) % _REPLICATES == 0:
            values, errors = np.mean(costs, axis=0), t_half_width(np.array(costs))
            if errors.max() <= precision.tolerance * abs(values[-1]) or work > precision.budget:
                break
    # Truncation cannot make a discounted lower end wrong, but it can any other.
    errors += np.where(
        np.array(relaxed) & (not table.model.average), 0.0, np.mean(truncated) * np.abs(values)
    )
    return [Estimate(max(float(x), 0.0), float(error)) for x, error in zip(values, errors, strict=True)]


def bracket(table: PriceTable, prices: Prices, seed: int, precision: Precision) -> Bracket:
    """A lower bound on J* and the cost of these prices' policy, with 95% half-widths."""
    return Bracket(*_estimate_ends(table, prices, seed, precision, relaxed=(True, False)))


def lower_end(table: PriceTable, prices: Prices, seed: int, precision: Precision) -> Estimate:
    """The lower bound alone, which exists even if these prices' policy has no finite cost."""
    (lower,) = _estimate_ends(table, prices, seed, precision, relaxed=(True,))
    return lower
