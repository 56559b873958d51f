"""The cost of plain episodes, from their steps: by regret with an answer key, and else by returns."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, Estimate, Sums, make_cost
from dos_power_baselines.core.intervals import HEAVY_TAIL, has_heavy_tail, mean_with_error
from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.evaluation.window import UNSETTLED, Window, still_drifts
from dos_power_env.model import ErrorModel, State
from dos_power_env.model.steps import Steps, joined

_TAIL = 1e-4  # the share of the discounted time that lies beyond an episode's last step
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


def step_weights(model: ErrorModel) -> Array:
    """The weight of each step of an episode. The last one stands for all the steps that would follow it."""
    steps = model.horizon or math.inf
    if model.gamma < 1:
        steps = min(steps, math.ceil(math.log(_TAIL) / math.log(model.gamma)) + 1)
    weights = model.gamma ** np.arange(steps)
    weights[-1] += model.duration - weights.sum()
    return weights


class Tally:
    """Takes steps whose `lane` is the number of their episode. Each episode's steps must come in order."""

    def __init__(
        self, model: ErrorModel, key: AnswerKey | None, episodes: int, seed: int, window: Window | None
    ) -> None:
        self.model, self.key = model, key
        self.weights = window.weights if window else step_weights(model)
        self._sides = window.sides if window else np.zeros_like(self.weights)
        self._totals = Totals(*np.zeros((len(Totals._fields), episodes)))
        self._diverged = 0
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
        q, cost = self.model.stage(steps.state, steps.power, step)
        excess = 0.0 if self.key is None else self._excess(self.key, steps, step)
        for total, values in zip(
            self._totals, (cost, steps.power, q, 1.0, excess, self._sides[step] * cost), strict=True
        ):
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

    def still_drifts(self) -> bool:
        totals = self.sums()
        return not self._diverged and still_drifts(totals.cost, totals.drift)

    def cost(self, doubts: list[str]) -> Cost:
        """The mean over the episodes. `doubts` are notes from elsewhere."""
        model, key, totals = self.model, self.key, self.sums()
        episodes, samples = len(totals.cost), totals.cost
        power, drops = (
            model.duration * x.sum() / (totals.mass.sum() or math.nan) for x in (totals.power, totals.drops)
        )
        value, error = mean_with_error(samples)
        cost = make_cost(model, Sums(value, power, drops), error + _TAIL * value, "returns")
        if key is not None:
            samples, (excess, error) = totals.excess, mean_with_error(totals.excess)
            estimate = Estimate(excess, error + _TAIL * abs(excess))
            cost = key.with_gap(replace(key.cost_from_excess(cost, estimate), method="regret"))
        notes = list(doubts)
        if self._diverged:
            count = f"{self._diverged:,} of {episodes:,} episodes diverged"
            notes.insert(0, f"{count} and were cut short, so the true cost is higher, and may be infinite")
        elif self.still_drifts():
            notes.append(UNSETTLED)
        elif not doubts and error > 1e-6 * cost.value and has_heavy_tail(samples):
            notes.append(HEAVY_TAIL)
        return replace(cost, note="; ".join(notes), episodes=episodes, diverged=self._diverged)
