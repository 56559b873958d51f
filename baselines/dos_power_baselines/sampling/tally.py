"""The sums over sampled episodes, and whether those episodes were long enough."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, Lanes
from dos_power_baselines.core.cost import Cost, Estimate, make_cost, with_rates
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.intervals import has_heavy_tail, mean_with_error, t_half_width
from dos_power_baselines.core.parts import Parts, make_parts, with_names
from dos_power_baselines.core.side import attack_ignores_policy
from dos_power_baselines.core.stability import forgetting_time, is_heavy_at_full_power, per_loop
from dos_power_env.model import ErrorModel, State, Window, by_loop
from dos_power_env.network import AnyModel

_CYCLES = 6  # A steady window waits for this many times the mean age, and so spans as many cycles.
_LONGEST_COUNT = 640  # Under a rule that counts, ages up to this one matter even where the error is stable.
MATERIAL = 0.15  # A skewed sample gets a note if its error is above this share of the cost.
_SMALL_PART = 0.1  # Episodes split by the whole cost, and so miss the streaks of a part below this share.
_STORE_FLOOR = 1e-2  # A drift of the jammer's state below this share of its peak power does not matter.


class Totals(NamedTuple):
    """Each episode's sums, weighted as the cost is. The power and the drops are means over the loops."""

    cost: Array
    power: Array
    drops: Array
    mass: Array  # the sum of the weights, whose mean is known
    excess: Array  # what the steps cost above the reference
    drift: Array  # the cost, weighted by the window's `drift_shares`
    attack_drift: Array  # the jammer's state, weighted in the same way
    age: Array  # the oldest age, weighted by the size of those shares
    aged_cost: Array  # the age times the cost, weighted likewise
    twice_aged_cost: Array  # the squared age times the cost, weighted likewise
    reference_cost: Array  # the return of the reference's own policy, once the tally is paired
    start_value: Array  # the reference's value at the first state, where that is known
    cut_short: Array  # 1 if the episode ended early, because an error left the observation box


class Tally:
    """It takes any stream of weighted steps. With no window they go on until the caller stops."""

    def __init__(
        self, model: AnyModel, episodes: int, window: Window | None, may_count: bool, reweighted: bool = False
    ) -> None:
        self.model = model
        self.window = window
        self.reweighted = reweighted
        self.totals = Totals(*np.zeros((len(Totals._fields), episodes)))
        # A network's cost, power and drops are also summed for each loop.
        self.by_loop = np.zeros((3, model.loops if model.shape else 0, episodes))
        self.work = 0.0  # in the units of `Precision.budget`
        self.is_final = False  # True if longer episodes would mend nothing
        self.step_costs = np.zeros(window.steps if window else 0)
        # An error that forgets its past needs no delivery to settle, unless the policy counts its age.
        self._oldest = per_loop(model, _memory_of_the_error)[:, None]
        if may_count:
            self._oldest = np.maximum(self._oldest, _LONGEST_COUNT)

    @property
    def episodes(self) -> int:
        return len(self.totals.cost)

    def add(
        self,
        episode: Array,
        weight: Lanes,
        state: State,
        power: Array,
        step: int,
        excess: Callable[[], Lanes],
    ) -> Array:
        """Charge one step, and return its drop probabilities. `weight` includes the discount."""
        q, costs = self.model.stage(state, power, step)
        window = self.window
        share, drift = (window.shares[step], window.drift_shares[step]) if window else (1.0, 0.0)
        if not share:
            return q
        cost = _summed(costs)
        loops = self.model.loops
        power = self.model.loop_power(power)
        if self.by_loop.size:
            entries = (np.arange(loops)[:, None] * self.episodes + episode).ravel()
            for sums, values in zip(self.by_loop, (costs, power, q), strict=True):
                sums += np.bincount(entries, (share * weight * values).ravel(), sums.size).reshape(sums.shape)
        terms = [
            share * x
            for x in (cost, _summed(power) / loops, _summed(q) / loops, np.ones_like(cost), excess())
        ]
        if drift:
            age = np.minimum(by_loop(state.age), 2 * self._oldest)
            terms += [drift * cost, drift * _summed(state.attack_state)]
            terms += [
                abs(drift) * x for x in (age.max(axis=0), _summed(age * costs), _summed(age * costs * age))
            ]
        for total, values in zip(self.totals, terms, strict=False):
            if np.ndim(values):
                total += np.bincount(episode, weight * values, len(total))
        if window and not window.settling:
            self.step_costs[step] += np.sum(weight * cost) / (self.model.gamma**step + 1e-300)
        return q

    def pair(self, own: "Tally") -> None:
        """Set these episodes against those of the reference's own policy on the same random numbers."""
        self.totals.excess[:] -= own.totals.excess
        self.totals.reference_cost[:] = own.totals.cost

    def merge(self, other: "Tally") -> None:
        self.totals = Totals(*np.hstack([self.totals, other.totals]))
        self.by_loop = np.concatenate([self.by_loop, other.by_loop], axis=-1)
        self.step_costs += other.step_costs

    def settling_needed(self) -> float:
        """The steps that a steady window must wait, going by the streaks of losses that this one met."""
        window = self.window
        if self.is_final or not (window and window.settling):
            return 0.0
        totals = self.totals
        mean_age = totals.age.mean() / (
            np.abs(window.drift_shares) @ self.model.gamma ** np.arange(window.steps)
        )
        # Where rare long streaks carry the cost, it settles as slowly as they do.
        costly_age = totals.twice_aged_cost.sum() / (totals.aged_cost.sum() + 1e-300)
        streaks = _CYCLES * min(max(mean_age, costly_age / 2), self._oldest.max())
        return float(max(streaks, per_loop(self.model, _steps_to_forget_the_start).max()))

    def unsettled(self) -> list[Finding]:
        """Whether the episodes were too short for their cost."""
        window = self.window
        totals = self.totals
        if self.is_final or window is None or not np.isfinite(totals.cost).all():
            return []
        if not window.settling:
            late_share = totals.drift.sum() / (totals.cost.sum() + 1e-300)
            return (
                [Kind.UNFINISHED()] if max(late_share, self._share_of_next_peaks()) > window.tolerance else []
            )
        drifts = _clear_size(totals.drift) > window.tolerance * abs(totals.cost.mean())
        # The cost stays level while a jammer's large store runs down, and changes only then.
        for loop in dict.fromkeys(self.model.loop_models):
            if not attack_ignores_policy(loop):
                drifts |= _clear_size(totals.attack_drift) > _STORE_FLOOR * loop.attack.peak * loop.duration
        return [Kind.UNSETTLED()] if drifts or window.settling < self.settling_needed() else []

    def _share_of_next_peaks(self) -> float:
        """The share of the cost beyond a cut window, if its dearest step after the first quarter recurs.

        The cost of a loop that is served seldom comes in peaks, and the window may end between two.
        """
        assert self.window is not None
        total = self.totals.cost.sum()
        steps = self.window.steps
        if not (self.window.drift_shares.any() and 0 < total < np.inf):
            return 0.0
        beyond = self.model.gamma**steps * self.model.duration
        return float(self.step_costs[steps // 4 :].max() * beyond / total)

    def mean(self, values: Array) -> tuple[Estimate, Array]:
        """The mean of one of the totals, and each episode's estimate of it.

        The mass is a control variate: its mean is known, and it carries the noise of any reweighting.
        """
        mass = self.totals.mass
        duration = self.model.duration
        if self.reweighted and mass.var() > 1e-20 * duration**2:
            values = values - np.mean((mass - mass.mean()) * values) / mass.var() * (mass - duration)
        value, error = mean_with_error(values)
        return Estimate(value, error + self._left_out() * abs(value)), values

    def _left_out(self) -> float:
        """The share of the cost that the window misses, or counts twice."""
        window = self.window
        totals = self.totals
        if window is None or not window.drift_shares.any():
            return 1e-10
        if window.settling:
            return window.tolerance + _clear_size(totals.drift) / (abs(totals.cost.mean()) + 1e-300)
        late_share = abs(totals.drift.sum() / (totals.cost.sum() + 1e-300))
        # If the terms fall geometrically, the share beyond the end is the last quarter's to the power 4/3.
        return max(1e-4, late_share ** (4 / 3), self._share_of_next_peaks())

    def cost(self, method: str) -> tuple[Cost, Array]:
        """The cost by returns, and each episode's estimate of it."""
        (value, error), samples = self.mean(self.totals.cost)
        mass = self.totals.mass
        rates = []
        for total in (self.totals.power, self.totals.drops):
            rate = total.sum() / (mass.sum() or np.nan)
            spread = mean_with_error(total - rate * mass).error / (mass.mean() or np.nan)
            rates.append(Estimate(rate, spread + self._left_out() * rate))
        cost = with_rates(make_cost(self.model, value, error, method), *rates)
        return replace(cost, episodes=self.episodes), samples

    def parts(self) -> Parts:
        """A part's cost has the error of its share in the whole, and a rate has its own."""
        sums = with_names(self.model, self.by_loop)
        wholes = np.array([self.totals.cost, self.totals.mass, self.totals.mass])[:, None]
        sizes = wholes.mean(axis=-1) + 1e-300
        ratios = sums.mean(axis=-1) / sizes
        errors = t_half_width((sums - ratios[..., None] * wholes).T).T / sizes + self._left_out() * ratios
        (has_heavy_loop,) = with_names(self.model, per_loop(self.model, is_heavy_at_full_power)[None] * 1.0)
        is_unsure = (has_heavy_loop > 0) & (ratios[0] < _SMALL_PART)
        for place in np.flatnonzero(errors[0] > MATERIAL * ratios[0]):
            is_unsure[place] |= has_heavy_tail(sums[0, place])
        sizes[1:] = 1
        parts = make_parts(self.model, ratios * sizes, errors * sizes)
        error_of_sum = mean_with_error(self.totals.cost).error + self._left_out() * sizes[0, 0]
        return parts._replace(is_unsure=is_unsure, error_of_sum=error_of_sum)


def _summed(values: Array) -> Array:
    """The sum over a network's loops."""
    return values.sum(axis=0) if values.ndim == 2 else values


@lru_cache(maxsize=256)
def _memory_of_the_error(model: ErrorModel) -> float:
    """For how many steps a loop's cost can depend on its last delivery."""
    return forgetting_time(model) if model.W.any() and model.loss.any() else 0.0


@lru_cache(maxsize=256)
def _steps_to_forget_the_start(model: ErrorModel) -> float:
    """The steps until a Markov attack has left its start law. A slow drift shows in no episode."""
    if (chain := model.chain) is None:
        return 0.0
    lazy = (chain.transition + np.eye(chain.modes)) / 2  # This chain is half as fast, and has no period.
    moves = np.linalg.matrix_power(lazy, 30)
    for doublings in range(20):
        if np.allclose(chain.first_law @ moves, chain.stationary, rtol=1e-3, atol=1e-6):
            return 15.0 * 2**doublings
        moves = moves @ moves
    return math.inf


def _clear_size(samples: Array) -> float:
    """By how much their mean clearly differs from zero."""
    mean, error = mean_with_error(samples)
    return max(abs(mean) - 1.5 * error, 0.0)
