"""The cost of a network's agent, from episodes in the user's own environment."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, noted
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.network.episodes import NetworkTally
from dos_power_baselines.network.periodic import named_loops
from dos_power_baselines.network.relaxation import turn_length
from dos_power_baselines.network.sampled import cost_from
from dos_power_baselines.network.solution import NetworkSolution
from dos_power_baselines.network.starvation import can_starve, heavy_tails_at_full_power, huge_price
from dos_power_baselines.sampling import far_field
from dos_power_baselines.sampling.tally import first_settled
from dos_power_baselines.scoring.network import NetworkScheduler
from dos_power_baselines.user_agents.actions import Actor, is_policy
from dos_power_env.envs.stepping import Stepper
from dos_power_env.model import Window
from dos_power_env.model.steps import Steps, joined
from dos_power_env.network import Draws, NetworkModel, NetworkState, NetworkSteps

_BUFFERED_ENTRIES = 1_000_000
_LONG_SILENCE = 1_000  # steps, after which a loop that has not diverged counts as given up


class _PolicyActor:
    """Plays a policy behind wrappers. It reads the true state, and its actions pass through them."""

    def __init__(self, scheduler: NetworkScheduler, env: Stepper) -> None:
        self._scheduler = scheduler
        self._env = env
        self._actions_for = env.power_encoder()

    def begin(self) -> None:
        """A policy is told the step, and needs no reset."""

    def act(self, observations: Any, starts: Array) -> Any:
        state: Any = self._env.stack.states()[0]
        return self._actions_for(self._scheduler.send(state, int(state.step.max())), state.attack)

    def doubts(self) -> list[str]:
        note = "a policy reads the true state, so the wrappers of the observations had no effect on it"
        return [*map(str, self._scheduler.findings), *[note] * self._env.alters_observations]


class _RecordedTally(NetworkTally):
    """It also notes which loops diverge, and whether the agent had given up on them."""

    def __init__(
        self,
        solution: NetworkSolution,
        window: Window,
        steps: Iterable[NetworkSteps],
        episodes: int,
        seed: int,
    ) -> None:
        model = solution.key.model
        self.diverged = np.zeros((model.loops, episodes), bool)
        self.first_draws = np.zeros(episodes)
        self._given_up, self._served_when_huge = np.zeros((2, model.loops), bool)
        super().__init__(solution.key, window, self._watched(model, steps), episodes, seed, pair=True)

    def _watched(self, model: NetworkModel, recorded: Iterable[NetworkSteps]) -> Iterator[NetworkSteps]:
        silence = np.zeros(self.diverged.shape, int)
        huge = huge_price(model)
        for steps in _by_step(recorded):
            lane, step, state, power, draws, diverged = steps
            if step == 0:
                self.first_draws[lane] = draws.channel[0]
            silence[:, lane] = silent = (silence[:, lane] + 1) * (power == 0)
            is_huge = model.loss_cost(state) * (state.age + 1) > huge
            self._served_when_huge |= (is_huge & (power > 0)).any(axis=1)
            # A loop of little weight may leave its box long before it is worth a channel.
            runs_away = diverged & is_huge & (silent >= 2 * turn_length(model))
            self._given_up |= (runs_away | (is_huge & (silent >= _LONG_SILENCE))).any(axis=1)
            self.diverged[:, lane] |= diverged
            yield steps

    @property
    def starved(self) -> list[int]:
        return np.flatnonzero(self._given_up & ~self._served_when_huge & can_starve(self.network)).tolist()

    def unsettled(self) -> list[Finding]:
        """Longer episodes would not mend those that diverged."""
        return [] if self.diverged.any() or self.starved else super().unsettled()

    def settling_needed(self, may_count: bool) -> float:
        if self.diverged.any() or self.starved:
            return 0.0
        # Ever longer windows are tried in turn, so that a starved loop is found in a short one.
        assert self.window is not None
        return min(super().settling_needed(may_count), 2 * self.window.settling)


def _by_step(recorded: Iterable[NetworkSteps]) -> Iterator[NetworkSteps]:
    """Join the lanes of equal steps, which single environments record one at a time."""
    buffer = list[NetworkSteps]()
    entries = 0
    for steps in recorded:
        buffer.append(steps)
        if (entries := entries + steps.state.error.size + 50) > _BUFFERED_ENTRIES:
            yield from _joined(buffer)
            buffer = []
            entries = 0
    yield from _joined(buffer)


def _joined(buffer: list[NetworkSteps]) -> Iterator[NetworkSteps]:
    def side_by_side(parts: Iterable[Any]) -> list[Array]:
        return [np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)]

    for step, group in groupby(sorted(buffer, key=lambda steps: steps.step), lambda steps: steps.step):
        parts = list(group)
        lane, power, diverged = side_by_side((x.lane, x.power, x.diverged) for x in parts)
        state = NetworkState(*side_by_side(x.state for x in parts))
        draws = Draws(*side_by_side(x.draws for x in parts))
        yield NetworkSteps(lane, step, state, power, draws, diverged)


def cost_of_rollouts(env: Any, agent: Any, episodes: int, seed: int, solution: NetworkSolution) -> Cost:
    """`env` is the `Stepper` of an environment that is borrowed."""
    model = solution.key.model
    rounds = math.ceil(episodes / env.lanes)
    actor = (
        _PolicyActor(NetworkScheduler(env.scenario, agent, True), env)
        if is_policy(agent)
        else Actor(agent, env)
    )

    def run(window: Window) -> _RecordedTally:
        steps = env.record(actor, rounds, window.steps, seed, lose_all=False)
        return _RecordedTally(solution, window, steps, rounds * env.lanes, seed)

    tally = first_settled(model.criterion.plain_windows(), run, False)
    assert tally is not None
    own_starts = env.own_starts or model.average
    diverged = int(tally.diverged.any(axis=0).sum())
    if tally.starved:
        cost = Cost(
            math.inf, 0.0, "growth-rate", math.inf, episodes=rounds * env.lanes, average=model.average
        )
        findings = [Kind.STARVED(loops=named_loops(tally.starved)), Kind.NO_PROOF()]
    else:
        cost = cost_from(tally, solution.cost, by_returns=bool(diverged) or not own_starts)
        findings = [] if own_starts else [Kind.OTHER_STARTS()]
        if diverged:
            loops = named_loops(np.flatnonzero(tally.diverged.any(axis=1)).tolist())
            findings.append(
                Kind.IN_LOOPS(loops=loops, finding=Kind.DIVERGED(count=diverged, episodes=cost.episodes))
            )
        if len(np.unique(tally.first_draws)) < len(tally.first_draws):
            findings.append(Kind.SAME_DRAWS())
        findings += _doubts_about_large_errors(env, actor, seed) or (
            [] if cost.note else heavy_tails_at_full_power(model)
        )
    cost = solution.with_gap(replace(cost, diverged=diverged))
    return noted(cost, *findings, *(Kind.AGENT(doubt=note) for note in actor.doubts()))


def _doubts_about_large_errors(env: Any, actor: Any, seed: int) -> list[Finding]:
    """From episodes in which one loop, picked by chance, loses every packet."""
    model = env.scenario.model
    length = max(far_field.steps_to_the_edge(group.model) for group in model.groups)
    rounds = math.ceil(min(max(far_field.EPISODES, 4 * model.loops), 1_000) / env.lanes) if length else 0
    victims = np.zeros(rounds * env.lanes, int)
    parts = []
    for lane, step, state, power, draws, diverged in _by_step(
        env.record(actor, rounds, length, seed, lose_all=True)
    ):
        own = draws.channel.argmin(axis=0), np.arange(len(lane))
        victims[lane] = own[0]
        needed = {"lane": lane, "step": np.full(len(lane), step), "diverged": diverged[own]}
        needed |= {"attack": state.attack[own], "power": power[own]}
        parts.append(Steps(**dict.fromkeys(Steps._fields, lane) | needed))  # the other fields are not read
    if not parts:
        return []
    losses = joined(parts)
    given_up = {}
    reached_the_edge = np.unique(losses.lane[losses.diverged])
    for group in model.groups:
        for loop in group.loops.tolist():
            lanes = reached_the_edge[victims[reached_the_edge] == loop]
            # A few steps say nothing of an agent that serves the loops in turn.
            if len(lanes) and far_field.steps_to_the_edge(group.model) // 6 >= turn_length(model):
                steps = losses.take(np.flatnonzero(np.isin(losses.lane, lanes)))
                for finding in far_field.doubts_about(
                    group.model, steps._replace(lane=lanes.searchsorted(steps.lane))
                ):
                    if finding.kind is Kind.SEEMS_TO_GIVE_UP:
                        given_up[loop] = finding
    return [Kind.SEEMS_TO_STARVE(loops=named_loops(list(given_up)))] if given_up else []
