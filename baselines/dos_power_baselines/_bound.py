"""A bracket on the optimum J* in any number of states, by information relaxation.

A delivery resets the error, so the problem splits into runs of losses. Show the scheduler all the noise of
one run, but not the drops or the attack, and it can solve that run exactly, backward:

    u_k = F(c_k),   c_k = γ e_kᵀAᵀΣAe_k + γ T [u_{k+1} − Ĝ(e_{k+1}) + Ê Ĝ(Ae_k + w) − g_{k+1}]

Here g_k = E u at a fresh error, Ĝ = F(ĉ) comes from any price ĉ, and Ê averages fresh noise. The two Ĝ terms
have mean zero for a scheduler with no foresight, so the result is a lower bound whatever ĉ is, and tight
when ĉ is good (Brown, Smith and Sun, Operations Research 58(4), 2010). A run is cut where it has become
improbable, and all cost after the cut counts as zero, which keeps the bound valid.

The same recursion with the power fixed by ĉ gives the cost of that policy: the upper end. Both ends are
computed on independent replicates, whose scatter is their error.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import root

from dos_power_baselines._cost import ConvergenceError, Estimate, duration, effort, t_half_width
from dos_power_baselines._fitted import Prices
from dos_power_baselines._price import PriceTable
from dos_power_env._checks import Array
from dos_power_env._model import gaussian, loss_cost

_RUNS = 128  # per replicate
_PAIRS = 64  # antithetic pairs behind each Ê at the start of a run; their noise loosens the bound
_REPLICATES = 8  # at least
_NEGLIGIBLE = 1e-5  # the share of the cost that may lie beyond the cut
_DEEPEST = 200_000  # steps of all the runs of one replicate, end to end


@dataclass
class _Runs:
    """Sampled runs of losses from one start step. Each level holds arrays [modes, runs]."""

    start: int
    fresh: Array  # the mean of Ĝ over many more starts than there are runs, [modes]
    levels: list[tuple[Array, ...]] = field(default_factory=list)  # loss, ĉ, Ĝ, q, Ê Ĝ
    beyond: float = 0.0  # the share of the cost of ĉ's policy that lies past the cut


class _Replicate:
    def __init__(self, table: PriceTable, prices: Prices, rng: np.random.Generator) -> None:
        self.table, self.prices, self.rng = table, prices, rng
        self.s, self.mix = table.scenario, table.scenario.gamma * table.chain.transition
        self.work = 0

    def _guess(self, e: Array, step: int) -> tuple[Array, Array]:
        self.work += e.shape[1] + 300
        price = self.prices(e, step)
        return price, self.table.value(price)

    def sample(self, start: int, noise: Array, runs: int) -> _Runs:
        s, law = self.s, self.table.chain.stationary
        result = _Runs(
            start, self._guess(gaussian(self.rng, noise, 2 * _PAIRS * runs), start)[1].mean(axis=1)
        )
        e, alive = gaussian(self.rng, noise, runs), np.tile(law[:, None] / runs, runs)
        spent, length, regret = 0.0, 0.0, np.zeros(runs)
        for age in range(min(_DEEPEST // (s.horizon or 20), 10_000)):
            step = start + age if s.horizon else 0
            price, guess = self._guess(e, step)
            q, drift, ahead = self.table.drop_rate(price), s.A @ e, np.zeros_like(price)
            last = step + 1 == s.horizon
            if not last:
                pairs = max(2, round(_PAIRS * np.sqrt(alive.sum())))
                w, centres = gaussian(self.rng, s._noise_root, pairs * runs), np.tile(drift, pairs)
                inner = self._guess(np.hstack([centres + w, centres - w]), step + 1 if s.horizon else 0)[1]
                ahead = inner.reshape(len(law), -1, runs).mean(axis=1)
            loss, sent = loss_cost(s, e, step), (guess - q * price) / s.lam
            result.levels.append((loss, price, guess, q, ahead))
            length += alive.sum()
            spent += np.sum(alive * (s.lam * sent + q * loss))
            alive = self.mix.T @ (alive * q)
            left = np.sum(alive * np.abs(ahead)) / (spent + 1e-300) + alive.sum() * duration(s) / length
            result.beyond = 0.0 if last else float(left)
            # With foresight, silence up to the cut would dodge all later cost. Go on until that does not pay.
            regret += s.gamma**age * (price - guess).min(axis=0)
            tempted = s.gamma**age * np.mean(regret < 3 * s.gamma**age * duration(s) * spent / length)
            settled = result.beyond < _NEGLIGIBLE and tempted < 100 * _NEGLIGIBLE
            if last or settled or np.abs(ahead).max() > 1e100 * self.table.unit:
                break
            e = drift + gaussian(self.rng, s._noise_root, runs)
        return result

    def relative_cost(self, runs: _Runs, g: Array, base: Array, relaxed: bool) -> Array:
        """E u at these runs' start. `g[k]` is E u at a fresh error, and `base[k]` the value of e = 0."""
        residual: Any = None
        for age, (loss, price, guess, q, ahead) in reversed(list(enumerate(runs.levels))):
            step = runs.start + age if self.s.horizon else 0
            if residual is None and relaxed:
                c = loss - base[step][:, None]
            else:
                c = loss + self.mix @ ((0 if residual is None else residual) + ahead - g[step + 1][:, None])
            residual = self.table.value(c) - guess if relaxed else q * (c - price)
        return runs.fresh + np.mean(residual, axis=1)

    def estimate(self, ends: int) -> Array:
        """The lower end, the upper end if two are asked for, and the share that was cut."""
        s, law = self.s, self.table.chain.stationary
        first = self.sample(0, s._start_root, _RUNS // 2)
        # For each end of the bracket, at each step, in each mode:
        g, base = np.zeros((2, 2, (s.horizon or 1) + 1, len(law)))
        if s.horizon is None:
            later = self.sample(0, s._noise_root, _RUNS)
            for end in range(ends):
                g[end], base[end] = self._fixed_point(later, relaxed=not end)
            beyond = max(first.beyond, later.beyond)
        else:
            beyond = first.beyond
            for step in reversed(range(1, s.horizon)):
                weight = s.gamma**step / duration(s)
                later = self.sample(step, s._noise_root, max(2, round(4 * _RUNS * min(weight, 0.25))))
                beyond += weight * later.beyond
                for end in range(ends):
                    g[end, step] = self.relative_cost(later, g[end], base[end], relaxed=not end)
                    base[end, step - 1] = self.mix @ (g[end, step] + base[end, step])
        costs = [self.relative_cost(first, g[end], base[end], not end) + base[end, 0] for end in range(ends)]
        return np.append(np.array(costs) @ law, beyond)

    def _fixed_point(self, runs: _Runs, relaxed: bool) -> tuple[Array, Array]:
        total = np.linalg.solve(np.eye(len(self.mix)) - self.mix, self.mix)
        unit = np.abs(runs.fresh).max() or self.table.unit

        def excess(x: Array) -> Array:
            g = np.array([x, x]) * unit
            return x - self.relative_cost(runs, g, g @ total.T, relaxed) / unit

        found = root(excess, runs.fresh / unit, tol=1e-10)
        if not np.abs(found.fun).max() < 1e-6 * max(1.0, np.abs(found.x).max()):
            raise ConvergenceError(f"the bound's fixed point was not found: {found.message}")
        return found.x * unit, total @ found.x * unit


def bracket(
    table: PriceTable, prices: Prices, seed: int, tolerance: float, budget: float, ends: int = 2
) -> list[Estimate]:
    """A lower bound on J* and, as the second end, the cost of these prices' policy, with 95% half-widths.

    Replicates are added until the errors are within `tolerance` of the value, or `budget` prices of a
    small plant's worth have been computed.
    """
    s, work = table.scenario, 0.0
    rows: list[Array] = []
    while True:
        replicate = _Replicate(table, prices, np.random.default_rng([seed, 2, len(rows)]))
        rows.append(replicate.estimate(ends))
        work += replicate.work * effort(s.states) * (3 + table.modes) / 4
        if len(rows) % _REPLICATES == 0:
            *values, beyond = np.mean(rows, axis=0)
            errors = t_half_width(np.array(rows))[:-1]
            if errors.max() <= tolerance * abs(values[-1]) or work > budget:
                break
    errors[1:] += beyond * abs(values[-1])
    return [Estimate(max(float(x), 0.0), float(error)) for x, error in zip(values, errors, strict=True)]
