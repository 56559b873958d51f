"""Episodes of a network, and the sums over them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.stability import forgetting_time
from dos_power_baselines.network.relaxation import AnswerKey
from dos_power_baselines.sampling.episodes import LARGEST
from dos_power_baselines.sampling.tally import Tally
from dos_power_env.model import Window
from dos_power_env.network import Draws, Group, NetworkModel, NetworkState, NetworkSteps

Rule = Callable[[NetworkState, int], Array]  # the powers [loops, lanes] in a state and at a step


def advance(
    model: NetworkModel, state: NetworkState, power: Array, lost: Array, draws: Draws
) -> NetworkState:
    """The model's step, with errors held short of overflow."""
    following = model.advance(state, power, lost, draws)
    following.error.clip(-LARGEST, LARGEST, out=following.error)
    return following


def play(model: NetworkModel, rule: Rule, lanes: int, rng: np.random.Generator) -> Iterator[NetworkSteps]:
    """Endless episodes. With one generator, all rules meet the same luck."""
    state = model.start(model.draw(rng, lanes), counted=True)
    none_diverged = np.zeros((1, lanes), bool)
    for step in itertools.count():
        power = rule(state, step)
        draws = model.draw(rng, lanes)
        yield NetworkSteps(np.arange(lanes), step, state, power, draws, none_diverged)
        state = advance(
            model, state, power, draws.channel < model.drop_probability(power, state.attack), draws
        )


def _memory(group: Group) -> float:
    """For how many steps a loop's cost can depend on its last delivery."""
    has_noise = group.ages.loss(np.array(group.model.states), False) > 0
    return forgetting_time(group.model) if has_noise else 0.0


class NetworkTally(Tally):
    """Powers and drop rates are means over the loops.

    `paired` holds each episode's return and excess, less those of the key's own policy on the same luck.
    """

    def __init__(
        self,
        key: AnswerKey,
        window: Window,
        steps: Iterable[NetworkSteps],
        episodes: int,
        seed: int,
        pair: bool,
    ) -> None:
        self.key = key
        self.network = key.model
        slowest = max(key.model.groups, key=_memory).model
        super().__init__(replace(slowest, offset=key.model.offset), episodes, window)
        self._memory = key.model.per_loop(_memory)
        self._rngs = [np.random.default_rng([seed, 5]) for _ in range(2)]
        self._twin: NetworkState | None = None
        self.twin_totals = np.zeros((2, episodes))
        self.step_costs = np.zeros(window.steps)  # summed over the episodes, with no discount
        for some in steps:
            self._charge(some, window)
            if pair:
                self._charge_twin(some, window, episodes)

    @property
    def paired(self) -> Array:
        return np.array([self.totals.cost, self.totals.excess]) - self.twin_totals

    def merge(self, other: Tally) -> None:
        assert isinstance(other, NetworkTally)
        super().merge(other)
        self.twin_totals = np.hstack([self.twin_totals, other.twin_totals])
        self.step_costs += other.step_costs

    def unsettled(self) -> list[Finding]:
        assert self.window is not None
        return super().unsettled() or [Kind.UNFINISHED()] * (self._next_peaks() > self.window.tolerance)

    def _left_out(self) -> float:
        return max(super()._left_out(), self._next_peaks())

    def _next_peaks(self) -> float:
        """The share of the cost beyond a cut window, if its dearest step after the first quarter recurs.

        The cost of a loop that is served seldom comes in peaks, and the window may end between two.
        """
        assert self.window is not None
        total = self.totals.cost.sum()
        steps = self.window.steps
        if self.window.settling or not 0 < total < np.inf:
            return 0.0
        beyond = self.network.gamma**steps * self.network.criterion.duration
        return float(self.step_costs[steps // 4 :].max() * beyond / total)

    def _charge(self, steps: NetworkSteps, window: Window) -> None:
        lane, step, state, power, *_ = steps
        if not window.shares[step]:
            return
        share, side = (self.network.gamma**step * x[step] for x in (window.shares, window.drift_shares))
        (q, costs) = self.network.stage(state, power)
        totals = self.totals
        totals.cost[lane] += share * costs.sum(axis=0)
        self.step_costs[step] += costs.sum()
        totals.drift[lane] += side * costs.sum(axis=0)
        totals.power[lane] += share * power.mean(axis=0)
        totals.drops[lane] += share * q.mean(axis=0)
        totals.mass[lane] += share
        totals.excess[lane] += share * self.key.excess(state, power, self._rngs[0])
        if side:
            age = np.minimum(state.age, self._memory)
            totals.age[lane] += abs(side) * age.max(axis=0)
            totals.aged_cost[lane] += abs(side) * np.sum(age * costs, axis=0)
            totals.twice_aged_cost[lane] += abs(side) * np.sum(age * age * costs, axis=0)

    def _charge_twin(self, steps: NetworkSteps, window: Window, episodes: int) -> None:
        lane, step, state, _, draws, _ = steps
        if self._twin is None:
            self._twin = state.take(np.zeros(episodes, int))
        state = self._twin.take(lane) if step else state
        power = self.key.best_power(state)
        q, costs = self.network.stage(state, power)
        if share := self.network.gamma**step * window.shares[step]:
            sums = costs.sum(axis=0), self.key.excess(state, power, self._rngs[1])
            self.twin_totals[:, lane] += share * np.array(sums)
        following = advance(self.network, state, power, draws.channel < q, draws)
        for whole, part in zip(self._twin, following, strict=True):
            whole[..., lane] = part
