"""What plain episodes cannot show: how an agent treats errors that they seldom or never reach.

Episodes in which every packet is lost carry the error out to the edge of the observation box. The agent's
drop rate q over the last stretch then tells whether its cost is infinite (γ q ρ² ≥ 1), or has so heavy a tail
(γ² q ρ⁴ near 1 or above) that a mean of episodes falls short more often than not.
"""

import math

import numpy as np

from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.stability import excited, lasting_growth
from dos_power_baselines.evaluation.replay import log_cost_by_offset
from dos_power_env.model import ErrorModel
from dos_power_env.model.steps import Steps

EPISODES = 32
_GROWTH_TO_THE_EDGE = 1e6  # from a small first error
_LONGEST = 2_000
_HEAVY = 0.8  # the growth per step of the cost's second moment, above which intervals cover too seldom


def steps_to_the_edge(model: ErrorModel) -> int:
    """How many losses in a row take an error out of the box. Zero if large errors cannot matter."""
    radius = excited(model).radius
    if radius <= 1 or lasting_growth(model) ** 2 < _HEAVY:
        return 0
    return min(math.ceil(math.log(_GROWTH_TO_THE_EDGE) / math.log(radius)) + 2, _LONGEST)


def doubts_about(model: ErrorModel, losses: Steps) -> list[Finding]:
    """Doubts about a cost, from the steps of such episodes."""
    growth = lasting_growth(model)
    stretch = max(2, steps_to_the_edge(model) // 6)
    last_step = np.zeros(losses.lane.max() + 1, int)
    np.maximum.at(last_step, losses.lane, losses.step)
    late = losses.take(np.flatnonzero(losses.step > last_step[losses.lane] - stretch))

    def persistence(power: float | np.ndarray) -> float:
        log_q = np.log(model.channel.drop_probability(power, late.attack) + 1e-300)
        mean_log_q = np.bincount(late.lane, log_q) / np.bincount(late.lane)
        return float(np.mean(np.exp(stretch * mean_log_q)) ** (1 / stretch))

    q = persistence(late.power)
    least = persistence(model.channel.radio.p_max)
    if growth * q >= 1 > growth * least:
        return [Kind.SEEMS_TO_GIVE_UP(q=q, limit=1 / growth)]
    return [Kind.HEAVY_TAIL()] if growth**2 * q >= _HEAVY else []


def doubts_about_bursts(model: ErrorModel, cost: Estimate, episodes: int) -> list[Finding]:
    """On a replayed record, no policy's error costs less than at full power, which is known exactly."""
    record = model.attack.replayed_powers()
    if record is None or not cost.value > 0:
        return []
    q = model.channel.drop_probability(model.channel.radio.p_max, record)
    least = np.exp(np.minimum(log_cost_by_offset(model, q), 600))
    too_rare = least > 0.05 * episodes * cost.value  # one such episode would move the mean by 5%
    if np.mean(least * too_rare) < 0.01 * cost.value and least.mean() < cost.value + cost.error:
        return []
    return [Kind.RARE_BURSTS()]
