"""The sums over sampled episodes, and the cost and the rates that they give."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from dos_power_baselines._lib import Array, Lanes
from dos_power_baselines.core.cost import Cost, Estimate, make_cost, with_rates
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.side import has_law
from dos_power_baselines.core.stability import forgetting_time
from dos_power_env.model import ErrorModel, State, Window

_CYCLES = 6  # times the mean age, that a steady window must wait. It then spans six cycles of that length
_STORE_FLOOR = 1e-2  # a drift of the jammer's state too small to matter, relative to its peak power

SomeTally = TypeVar("SomeTally", bound="Tally")


class Totals(NamedTuple):
    """Each episode's sums, weighted as the cost is."""

    cost: Array
    power: Array
    drops: Array
    mass: Array  # of the number 1, whose expected sum is known
    excess: Array  # over a solution's own cost
    drift: Array  # of the cost, by the window's `drift_shares`
    attack_drift: Array  # the same for the jammer's state
    age: Array  # by the size of those shares
    aged_cost: Array  # the age times the cost
    twice_aged_cost: Array


class Tally:
    """With no window, the steps have their plain discounts and go on until the caller stops."""

    def __init__(
        self, model: ErrorModel, episodes: int, window: Window | None, reweighted: bool = False
    ) -> None:
        self.model = model
        self.window = window
        self.reweighted = reweighted
        self.totals = Totals(*np.zeros((len(Totals._fields), episodes)))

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
        q, cost = self.model.stage(state, power, step)
        window = self.window
        age = state.age
        share, drift = (window.shares[step], window.drift_shares[step]) if window else (1.0, 0.0)
        if share:
            terms = [share * x for x in (cost, power, q, np.ones_like(q), excess())]
            if drift:
                terms += [drift * cost, drift * state.attack_state]
                terms += [abs(drift) * x for x in (age, age * cost, age * cost * age)]
            for total, values in zip(self.totals, terms, strict=False):
                if np.ndim(values) or values:
                    total += np.bincount(episode, weight * values, len(total))
        return q

    def merge(self, other: "Tally") -> None:
        self.totals = Totals(*np.hstack([self.totals, other.totals]))

    def settling_needed(self, may_count: bool) -> float:
        """The steps that a steady window must wait, going by the streaks of losses that this one met."""
        if not (self.window and self.window.settling):
            return 0.0
        weights = np.abs(self.window.drift_shares) @ self.model.gamma ** np.arange(self.window.steps)
        # Where rare long streaks carry the cost, it settles as slowly as they do.
        costly_age = self.totals.twice_aged_cost.sum() / (self.totals.aged_cost.sum() + 1e-300)
        mean_age = float(max(self.totals.age.mean() / weights, costly_age / 2))
        # An error that forgets its past needs no delivery for that, unless the policy counts.
        streaks = _CYCLES * min(mean_age, max(forgetting_time(self.model), 640 * may_count))
        return max(streaks, _steps_to_forget_the_start(self.model))

    def unsettled(self) -> list[Finding]:
        """Whether the episodes were too short for their cost.

        The jammer's state counts too: the cost stays level while a large store runs down, and then changes.
        """
        window = self.window
        totals = self.totals
        model = self.model
        if window is None or not np.isfinite(totals.cost).all():
            return []
        if not window.settling:
            return [Kind.UNFINISHED()] if totals.drift.sum() > window.tolerance * totals.cost.sum() else []
        drifts = _clear_size(totals.drift) > window.tolerance * abs(totals.cost.mean())
        if not has_law(model) and model.attack.replayed_powers() is None:
            drifts |= _clear_size(totals.attack_drift) > _STORE_FLOOR * model.attack.peak * model.duration
        return [Kind.UNSETTLED()] if drifts or window.settling < self.settling_needed(False) else []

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
        late = abs(totals.drift.sum() / (totals.cost.sum() + 1e-300))
        return max(1e-4, late ** (4 / 3))  # if its terms fall geometrically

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
        return replace(cost, episodes=len(samples)), samples


@lru_cache(maxsize=8)
def _steps_to_forget_the_start(model: ErrorModel) -> float:
    """Those of a Markov attack's start law. A slow drift shows in no episode, but the chain tells of it."""
    if (chain := model.chain) is None:
        return 0.0
    lazy = (chain.transition + np.eye(chain.modes)) / 2  # half as fast, and with no period
    moves = np.linalg.matrix_power(lazy, 30)
    for doublings in range(20):
        if np.allclose(chain.first_law @ moves, chain.stationary, rtol=1e-3, atol=1e-6):
            return 15.0 * 2**doublings
        moves = moves @ moves
    return math.inf


def returns_agree(difference: Estimate, by_regret: Cost) -> bool:
    """Whether returns bear out a cost by regret. Heavy tails make them fall short, so there is slack."""
    return abs(difference.value) <= 3 * difference.error + by_regret.error + 0.01 * by_regret.value


def _clear_size(samples: Array) -> float:
    """By how much their mean clearly differs from zero."""
    mean, error = mean_with_error(samples)
    return max(abs(mean) - 1.5 * error, 0.0)


def first_settled(
    windows: Iterable[Window], run: Callable[[Window], SomeTally], may_count: bool, shortest: float = 0
) -> SomeTally | None:
    """Run ever longer episodes until they are long enough, and else return the longest. None if none ran."""
    tally = None
    skipped = None
    for window in windows:
        if 0 < window.settling < shortest:
            skipped = window
            continue
        tally = run(window)
        skipped = None
        shortest = tally.settling_needed(may_count)
        if not tally.unsettled() and window.settling >= shortest:
            break
    return run(skipped) if skipped else tally
