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
from dos_power_baselines.core.stability import (
    excited,
    has_heavy_streaks,
    lasting_growth,
    least_persistence,
    per_loop,
    turn_length,
)
from dos_power_baselines.evaluation.replay import log_cost_by_offset
from dos_power_env.model import ErrorModel, Steps, any_loop, by_loop, joined
from dos_power_env.network import AnyModel

_GROWTH_TO_THE_EDGE = 1e6  # A small first error must grow by this factor to leave the box.
_LONGEST = 2_000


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
    is_heavy = per_loop(model, lambda loop: has_heavy_streaks(lasting_growth(loop), least_persistence(loop)))
    return [Kind.RARE_STREAKS()] if is_heavy.any() else []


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
