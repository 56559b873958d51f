"""The cost of plain episodes, from their steps: by regret with an answer key, and else by returns."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, Estimate, Sums, make_cost
from dos_power_baselines.core.intervals import HEAVY_TAIL, has_heavy_tail, mean_with_error
from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.evaluation.window import UNSETTLED, Window, still_drifts, windows
from dos_power_env.model import ErrorModel, State
from dos_power_env.model.steps import Steps, joined

_TAIL = 1e-4  # the share of the discounted time that lies beyond an episode's last step
_STRETCHES = (1, 2, 4, 8, 16)  # of an episode whose cost is still growing at its end
_LATE_SHARE = 4e-3  # of the cost in an episode's last quarter, above which it is. A level cost has 1e-3
_UNFINISHED = "the cost per step was still growing when the episodes ended, so the true cost is higher"
_INNER_DRAWS = 4  # behind each Bellman residual of a fitted key
_BUFFERED_ENTRIES = 1_000_000


class Totals(NamedTuple):
    """Each episode's discounted sums."""

    cost: Array
    power: Array
    drops: Array
    mass: Array  # of the number 1; short of the duration if the episode diverged
    excess: Array
    drift: Array  # for an average cost, the second half of the window minus the first
    attack_drift: Array  # the same for the jammer's state
    late: Array  # of the cost, over the last quarter of the steps


def episode_windows(model: ErrorModel) -> Iterator[Window]:
    """The weights of an episode's steps, for ever longer episodes."""
    if model.average:
        yield from windows()
        return
    fading = math.ceil(math.log(_TAIL) / math.log(model.gamma)) + 1 if model.gamma < 1 else math.inf
    for stretch in _STRETCHES:
        weights = model.gamma ** np.arange(min(stretch * fading, model.horizon or math.inf))
        if len(weights) != model.horizon:  # the last step stands for all that would follow it
            beyond = model.gamma ** (model.horizon or math.inf)
            weights[-1] = (weights[-1] - beyond) / (1 - model.gamma)
        yield Window(weights, np.zeros_like(weights))


class Tally:
    """Takes steps whose `lane` is the number of their episode. Each episode's steps must come in order."""

    def __init__(
        self, model: ErrorModel, key: AnswerKey | None, episodes: int, seed: int, window: Window
    ) -> None:
        self.model, self.key = model, key
        self.weights, self._sides = window
        self._totals = Totals(*np.zeros((len(Totals._fields), episodes)))
        self._diverged = 0
        self.first_steps: list[Steps] = []
        self._buffer: list[Steps] = []
        self._buffered = 0
        self._rng = np.random.default_rng([seed, 5])
        self._twin_error = np.zeros((model.states, episodes))  # of the key's policy, on the same draws

    def add(self, steps: Steps) -> None:
        self._buffer.append(steps)
        self._buffered += steps.error.size
        if self._buffered > _BUFFERED_ENTRIES:
            self._flush()

    def _flush(self) -> None:
        if not self._buffer:
            return
        steps, self._buffer, self._buffered = joined(self._buffer), [], 0
        self._diverged += int(steps.diverged.sum())
        order = np.argsort(steps.step, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(steps.step[order])) + 1):
            self._charge(steps.take(rows), int(steps.step[rows[0]]))

    def _charge(self, steps: Steps, step: int) -> None:
        """One step of several episodes."""
        self.first_steps += [steps] if step == 0 else []
        q, cost = self.model.stage(steps.state, steps.power, step)
        excess = 0.0 if self.key is None else self._excess(self.key, steps, step)
        side, is_late = self._sides[step], step >= 0.75 * len(self.weights)
        terms = (
            cost,
            steps.power,
            q,
            1.0,
            excess,
            side * cost,
            side * steps.state.attack_state,
            is_late * cost,
        )
        for total, values in zip(self._totals, terms, strict=True):
            total[steps.lane] += self.weights[step] * values

    def _excess(self, key: AnswerKey, steps: Steps, step: int) -> Array:
        noise = key.inner_noise(self._rng, len(steps.lane), _INNER_DRAWS)
        excess = key.excess(steps.state, steps.power, step, noise)
        if key.exact:
            return excess
        twin: State = steps.state._replace(error=self._twin_error[:, steps.lane] if step else steps.error)
        power = key.best_power(twin, step)
        lost = steps.channel_draw < self.model.channel.drop_probability(power, twin.attack)
        # The attack is read from the record, so its own step here is not used.
        following = self.model.advance(twin, power, lost, steps.noise, np.zeros(len(power)))
        self._twin_error[:, steps.lane] = following.error
        return excess - key.excess(twin, power, step, noise)

    def sums(self) -> Totals:
        self._flush()
        return self._totals

    def _late_share(self) -> float:
        """The last quarter's share of a discounted cost whose sum was cut off, and otherwise zero."""
        totals = self.sums()
        if self.model.average or len(self.weights) == self.model.horizon or not totals.cost.any():
            return 0.0
        return float(totals.late.sum() / totals.cost.sum())

    def needs_longer_episodes(self) -> bool:
        totals = self.sums()
        if self._diverged:
            return False
        if self.model.average:
            return still_drifts(self.model, totals.cost, totals.drift, totals.attack_drift)
        return self._late_share() > _LATE_SHARE

    def cost(self, doubts: list[str], by_returns: bool = False) -> Cost:
        """The mean over the episodes. `doubts` are notes from elsewhere."""
        model, key, totals = self.model, None if by_returns else self.key, self.sums()
        episodes, samples = len(totals.cost), totals.cost
        power, drops = (
            model.duration * x.sum() / (totals.mass.sum() or math.nan) for x in (totals.power, totals.drops)
        )
        value, error = mean_with_error(samples)
        # The share of the cost that is left out, if its terms fall geometrically:
        tail = max(_TAIL, self._late_share() ** (4 / 3))
        cost = make_cost(model, Sums(value, power, drops), error + tail * value, "returns")
        if key is not None:
            samples, (excess, error) = totals.excess, mean_with_error(totals.excess)
            estimate = Estimate(excess, error + tail * abs(excess))
            cost = key.with_gap(replace(key.cost_from_excess(cost, estimate), method="regret"))
        notes = list(doubts)
        if self._diverged:
            count = f"{self._diverged:,} of {episodes:,} episodes diverged"
            notes.insert(0, f"{count} and were cut short, so the true cost is higher, and may be infinite")
        elif self.needs_longer_episodes():
            notes.append(UNSETTLED if model.average else _UNFINISHED)
        elif not doubts and error > 1e-6 * cost.value and has_heavy_tail(samples):
            notes.append(HEAVY_TAIL)
        return replace(cost, note="; ".join(notes), episodes=episodes, diverged=self._diverged)
