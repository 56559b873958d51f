"""The cost of plain episodes whose steps were recorded, by regret if the returns bear it out.

From any start s₀, the return Σ γᵏ g and V*(s₀) + Σ γᵏ regret have the same mean. So each checks the other.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dos_power_baselines._lib import Array, Lanes
from dos_power_baselines.core.cost import Cost, Estimate, noted, with_value
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.intervals import has_heavy_tail, mean_with_error
from dos_power_baselines.core.solution import Solution
from dos_power_baselines.sampling.tally import Tally, returns_agree
from dos_power_env.model import ErrorModel, Window
from dos_power_env.model.steps import Steps, joined

_INNER_DRAWS = 4  # behind each Bellman residual of a fitted solution
_BUFFERED_ENTRIES = 1_000_000


class RecordedTally(Tally):
    """Takes steps whose `lane` is the number of their episode. Each episode's steps must come in order."""

    def __init__(
        self,
        model: ErrorModel,
        solution: Solution | None,
        window: Window,
        recorded: Iterable[Steps],
        episodes: int,
        seed: int,
    ) -> None:
        super().__init__(model, episodes, window)
        self.solution = solution
        self.diverged = 0
        self._rng = np.random.default_rng([seed, 5])
        self._twin_error = np.zeros((model.states, episodes))  # of the solution's policy, on the same draws
        self._age = np.zeros(episodes, int)
        self._first_steps = list[Steps]()
        buffer = []
        entries = 0
        for steps in recorded:
            buffer.append(steps)
            if (entries := entries + steps.error.size) > _BUFFERED_ENTRIES:
                self._charge_all(buffer)
                buffer = []
                entries = 0
        self._charge_all(buffer)

    def _charge_all(self, buffer: list[Steps]) -> None:
        if buffer:
            steps = joined(buffer)
            order = np.argsort(steps.step, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(steps.step[order])) + 1):
                self._charge(steps.take(rows), int(steps.step[rows[0]]))

    def _charge(self, steps: Steps, step: int) -> None:
        """One step of several episodes."""
        self._first_steps += [steps] if step == 0 else []
        self.diverged += int(steps.diverged.sum())
        state = steps.state._replace(age=self._age[steps.lane])
        excess = self._excess(steps, step)
        q = self.add(steps.lane, self.model.gamma**step, state, steps.power, step, lambda: excess)
        self._age[steps.lane] = (state.age + 1) * (steps.channel_draw < q)

    def _excess(self, steps: Steps, step: int) -> Lanes:
        if (solution := self.solution) is None:
            return 0.0
        noise = solution.inner_noise(self._rng, len(steps.lane), _INNER_DRAWS)
        excess = solution.excess(steps.state, steps.power, step, noise)
        if solution.exact:
            return excess
        twin = steps.state._replace(error=self._twin_error[:, steps.lane] if step else steps.error)
        power = solution.best_power(twin, step)
        lost = steps.channel_draw < self.model.channel.drop_probability(power, twin.attack)
        self._twin_error[:, steps.lane] = self.model.A @ twin.error * lost + steps.noise
        return excess - solution.excess(twin, power, step, noise)

    def unsettled(self) -> list[Finding]:
        """Longer episodes would not mend those that diverged."""
        return [] if self.diverged else super().unsettled()

    def settling_needed(self, may_count: bool) -> float:
        return 0.0 if self.diverged else super().settling_needed(may_count)

    def checked_cost(self, doubts: list[Finding], own_starts: bool) -> Cost:
        """`doubts` are findings from elsewhere. With `own_starts`, the starts follow the scenario's law."""
        first = joined(self._first_steps)
        own_starts = own_starts or not self.model.criterion.start_weight
        remarks = [] if own_starts else [Kind.OTHER_STARTS()]
        if len(np.unique(first.channel_draw)) < len(first.lane):
            remarks.append(Kind.SAME_DRAWS())
        cost, samples = self.cost("returns")
        if self.solution and (own_starts or self.solution.any_start):
            by_regret, excesses, agree = self._cost_by_regret(self.solution, cost, first, own_starts)
            if agree or self.diverged:
                cost = by_regret
                samples = excesses
            else:
                remarks.append(Kind.RETURNS_DISAGREE(value=by_regret.value))
        if self.diverged:
            doubts = [Kind.DIVERGED(count=self.diverged, episodes=len(samples)), *doubts]
        doubts = [*doubts, *self.unsettled()]
        if not doubts and mean_with_error(samples).error > 1e-6 * cost.value and has_heavy_tail(samples):
            doubts = [Kind.HEAVY_TAIL()]
        return noted(replace(cost, diverged=self.diverged), *doubts, *remarks)

    def _cost_by_regret(
        self, solution: Solution, plain: Cost, first: Steps, own_starts: bool
    ) -> tuple[Cost, Array, bool]:
        """The cost, each episode's excess, and whether the returns agree."""
        excess, excesses = self.mean(self.totals.excess)
        cost = solution.with_gap(replace(solution.cost_from_excess(plain, excess), method="regret"))
        values = np.full(len(excesses), solution.cost.value)
        if solution.exact and self.model.criterion.start_weight:
            values[first.lane] = solution.value(first.state, 0)
        if not own_starts:  # the mean of V*(s₀) takes the place of J*
            least = float(values.mean())
            (value, error) = mean_with_error(values + excesses)
            from_the_price = cost.error * max(least / solution.cost.value, 1)
            gap_error = (
                mean_with_error(excesses * least - excess.value * values).error + from_the_price * least
            )
            gap = Estimate(value / least - 1, gap_error / least**2) if least > 0 else None
            cost = replace(with_value(cost, value, error + from_the_price), gap=gap)
        return cost, excesses, returns_agree(mean_with_error(self.totals.cost - values - excesses), cost)
