"""What plain episodes cannot show: how an agent treats errors that they seldom or never reach.

Episodes in which every packet is lost carry the error out to the edge of the observation box. The agent's
drop rate q over the last stretch then tells whether its cost is infinite (γ q ρ² ≥ 1), or has so heavy a tail
that a mean of episodes falls short more often than not.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.findings import Finding, Kind, in_loops
from dos_power_baselines.core.rule import LONGEST_FRAME, Rule
from dos_power_baselines.core.stability import (
    excited,
    has_heavy_streaks,
    is_heavy_at_full_power,
    lasting_growth,
    least_persistence,
    per_loop,
    turn_length,
)
from dos_power_baselines.evaluation.replay import log_cost_by_offset
from dos_power_baselines.sampling.episodes import advance
from dos_power_env.model import ErrorModel, Steps, any_loop, by_loop, joined
from dos_power_env.network import AnyModel

_GROWTH_TO_THE_EDGE = 1e6  # A small first error must grow by this factor to leave the box.
_LONGEST = 2_000
# A rule is tried at great ages in this many lanes, for at least this many steps.
_LANES_BY_AGE = 64
_STEPS_BY_AGE = 100


class _Losses(NamedTuple):
    """The steps of the loop that loses every packet in each episode."""

    episode: Array
    step: Array
    loop: Array
    q: Array
    least: Array  # the drop probability at full power
    interrupted: Array  # whether another loop left the box, and so ended the episode


def episodes_needed(model: AnyModel) -> int:
    """Each episode examines one loop, which is picked at random."""
    return min(max(32, 4 * model.loops), 1_000)


def steps_to_the_edge(model: ErrorModel) -> int:
    """How many losses in a row take an error out of the box. Zero if large errors cannot matter."""
    radius = excited(model).radius
    if not has_heavy_streaks(lasting_growth(model), 1.0):
        return 0
    return min(math.ceil(math.log(_GROWTH_TO_THE_EDGE) / math.log(radius)) + 2, _LONGEST)


def heavy_tails_at_full_power(model: AnyModel) -> list[Finding]:
    """No policy drops fewer packets than full power does, so this doubt holds for them all."""
    return [Kind.RARE_STREAKS()] if per_loop(model, is_heavy_at_full_power).any() else []


def doubts_about_great_ages(rule: Rule) -> list[Finding]:
    """A finding if a loop that sends at ordinary ages never does at great ones.

    A stable loop that is silent for good has a finite cost. That matters where steps count that lie beyond
    the end of any episode.
    """
    model = rule.model
    if not (rule.may_count and "age" in rule.asks_for and any(model.criterion.steady_windows())):
        return []
    # The ages differ from lane to lane, so that some lane is in each part of any cycle.
    great_ages = np.linspace(LONGEST_FRAME, 2 * LONGEST_FRAME, _LANES_BY_AGE).astype(int)
    try:
        sent_when_old, _ = _packets_from(rule, great_ages)
    except IndexError:  # A table by age may end where no episode goes.
        return []
    if sent_when_old.all():
        return []
    _, lost_when_young = _packets_from(rule, 0 * great_ages)
    silenced = np.flatnonzero((sent_when_old == 0) & (lost_when_young > 0)).tolist()
    return [in_loops(model, silenced, Kind.GOES_SILENT())] if silenced else []


def _packets_from(rule: Rule, ages: Array) -> Array:
    """How many packets each loop sends in short episodes from these ages, and how many it expects to lose."""
    model = rule.model
    rng = np.random.default_rng(0)
    state = model.draw_start(rng, len(ages), rule.history, counted=True)
    state = state._replace(age=state.age + ages)
    counts = np.zeros((2, model.loops))
    for step in range(max(_STEPS_BY_AGE, 4 * turn_length(model))):
        power = rule.send(state, step)
        q = model.drop_probability(power, state.attack)
        is_sent = by_loop(model.loop_power(power) > 0)
        counts += np.sum([is_sent, is_sent * by_loop(q)], axis=2)
        normals, channel_draws, attack_draws = model.draw(rng, len(ages))
        state = advance(model, state, power, channel_draws < q, model.noise(normals), attack_draws)
    return counts


def doubts_about(model: AnyModel, recorded: Iterable[Steps]) -> list[Finding]:
    """Doubts about a cost, from the steps of such episodes."""
    if not (parts := [_losses_in(model, steps) for steps in recorded]):
        return []
    losses: _Losses = joined(parts)
    is_complete = ~np.isin(losses.episode, losses.episode[losses.interrupted])
    last_step = np.zeros(losses.episode.max() + 1, int)
    np.maximum.at(last_step, losses.episode, losses.step)
    given_up: dict[int, Finding] = {}
    doubts = []
    for number in np.unique(losses.loop[is_complete]).tolist():
        loop = model.loop_models[number]
        own = is_complete & (losses.loop == number)
        if not steps_to_the_edge(loop):
            continue
        # The stretch holds whole turns, since an agent may serve the loops in turn.
        turn = turn_length(model)
        far_out = max(2, steps_to_the_edge(loop) // 6)
        stretch = turn * math.ceil(far_out / turn)
        late = own & (losses.step > last_step[losses.episode] - stretch)
        q, least = (_persistence(x[late], losses.episode[late], stretch) for x in (losses.q, losses.least))
        growth = lasting_growth(loop)
        # The few attacks that were met are set against their law.
        if least_persistence(loop) and least > 1e-100:
            q_by_law = min(q * least_persistence(loop) / least, 1)
        else:
            q_by_law = q
        if growth * q >= 1 > growth * least and far_out >= turn:
            given_up[number] = Kind.SEEMS_TO_GIVE_UP(q=q, limit=1 / growth)
        elif has_heavy_streaks(growth, q_by_law):
            doubts = [Kind.RARE_STREAKS()]
    return [in_loops(model, list(given_up), given_up[min(given_up)])] if given_up else doubts


def _losses_in(model: AnyModel, steps: Steps) -> _Losses:
    loop = by_loop(steps.channel_draw).argmin(axis=0)
    own = loop, np.arange(len(loop))
    drops = model.drop_probability(steps.power, steps.state.attack), model.least_drop(steps.state)
    q, least, diverged = (by_loop(np.asarray(x))[own] for x in (*drops, steps.diverged))
    return _Losses(steps.episode, steps.step, loop, q, least, any_loop(steps.diverged) & ~diverged)


def _persistence(q: Array, episodes: Array, stretch: int) -> float:
    """The probability per step that a streak goes on, from a stretch of steps of each of these episodes."""
    _, place = np.unique(episodes, return_inverse=True)
    log_q = np.log(q + 1e-300)
    mean_log_q = np.bincount(place, log_q) / np.bincount(place)
    return float(np.mean(np.exp(stretch * mean_log_q)) ** (1 / stretch))


def doubts_about_bursts(model: ErrorModel, cost: Estimate, episodes: int) -> list[Finding]:
    """A finding if episodes on a replayed record may have missed its costly bursts.

    No policy's error costs less than at full power, and that cost is known exactly for every start.
    """
    record = model.attack.replayed_powers()
    if record is None or not cost.value > 0:
        return []
    q = model.channel.drop_probability(model.channel.radio.p_max, record)
    least_cost_by_start = np.exp(np.minimum(log_cost_by_offset(model, q), 600))  # The cap stops an overflow.
    # A start is too rare if one episode from there would move the mean by 5%.
    too_rare = least_cost_by_start > 0.05 * episodes * cost.value
    rare_starts_matter = np.mean(least_cost_by_start * too_rare) >= 0.01 * cost.value
    is_below_the_least_cost = cost.value + cost.error <= least_cost_by_start.mean()
    return [Kind.RARE_BURSTS()] if rare_starts_matter or is_below_the_least_cost else []
