"""Whether the grid can score a single loop's policy.

The grid holds a continuous function of e and a. The probes are seeded, and cannot prove a policy continuous.
"""

from enum import Enum

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import has_few_levels
from dos_power_env.model import gaussian

_LANES = 256
_JUMP = 1e-3  # A change counts as a jump if it is above this share of the largest amplitude √p.


class Obstacle(Enum):
    """What keeps a policy off the grid."""

    HISTORY = "has a history"
    AGE = "reads `age`"
    ATTACK_STATE = "reads `attack_state`"
    BELIEF = "reads `belief`"
    LATE = "sees the attack late"
    RANDOM = "is random"
    STEP = "reads the step"
    FAR = "changes beyond the grid's reach"
    JUMPS = "has jumps"


def grid_obstacle(rule: Rule, root: Array, edge: float, peak: float | None = None) -> Obstacle | None:
    """What keeps the grid from holding this rule, or None if the probes find nothing.

    `root` is a covariance root of the smallest errors that the grid resolves, and the grid reaches `edge`
    times as far. With a `peak`, the probes use any attack up to that power, and not the attack's own law.
    """
    if rule.remembers:
        if rule.history:
            return Obstacle.HISTORY
        return Obstacle[rule.asks_for[0].upper()] if rule.asks_for else Obstacle.LATE
    if rule.is_random or rule.frame:
        return Obstacle.RANDOM if rule.is_random else Obstacle.STEP
    model = rule.model
    rng = np.random.default_rng(0)
    rays, other_rays = (gaussian(rng, root, _LANES) for _ in range(2))
    (attack, _), (other_attack, _) = (model.attack.start(rng.random(_LANES)) for _ in range(2))
    if peak is not None:
        attack, other_attack = peak * rng.random((2, _LANES))

    # Jumps are sought along segments in (e, a). If the attack has few levels, each segment keeps to one.
    sizes = np.geomspace(0.1, edge, _LANES)
    starts = np.vstack([rays * sizes, attack])
    ends = np.vstack([other_rays * sizes, attack if peak is None and has_few_levels(model) else other_attack])
    steps = np.unique(np.linspace(0, model.criterion.stages - 1, 4).astype(int)).tolist()
    for step in steps:
        q_at_edge, q_far_out = (
            rule.response(attack[None], rays * size, step)[1].mean() for size in (edge, 1e4 * edge)
        )
        if abs(q_at_edge - q_far_out) > 0.05:
            return Obstacle.FAR
    switches_levels = model.channel.radio.levels is not None and not rule.ignores_error
    jumps = switches_levels or any(_jumps(rule, starts, ends, step) for step in steps)
    return Obstacle.JUMPS if jumps else None


def _jumps(rule: Rule, starts: Array, ends: Array, step: int) -> bool:
    """Whether the power jumps along any segment from `starts` to `ends`.

    Each round cuts a segment into pieces, and keeps the piece with the largest change. Only a jump survives
    that.
    """
    shares = np.linspace(0, 1, 9)[:, None]
    lanes = np.arange(starts.shape[1])
    largest = 0.0
    for _ in range(8):
        points = starts[:, None] + shares * (ends - starts)[:, None]
        flat = points.reshape(len(points), -1)  # The last row is the attack, and the others are the error.
        amplitudes = np.sqrt(rule.send_at(flat[:-1], flat[-1], step)).reshape(len(shares), -1)
        changes = np.abs(np.diff(amplitudes, axis=0))
        largest = max(largest, amplitudes.max())
        piece = changes.argmax(axis=0)
        starts = points[:, piece, lanes]
        ends = points[:, piece + 1, lanes]
    return bool(changes.max() > _JUMP * largest)
