"""What kind of function a policy is.

The grid holds a continuous function of e and a, and short episodes suit a policy with no clock. So the policy
is questioned first. The probes are seeded, and cannot prove it regular.
"""

from collections.abc import Callable
from enum import Enum
from functools import lru_cache

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import has_few_levels
from dos_power_baselines.core.stability import error_reach, ordinary_root
from dos_power_env.model import State, gaussian

LONGEST_CYCLE = 5_120  # steps, of a rule that counts

_LANES = 256
_JUMP = 1e-3  # as a share of the largest amplitude √p met
_LONGEST = 20_000  # steps at which a policy is asked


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


def _questions(rule: Rule) -> Callable[[int], bool]:
    """A function that says whether the answers to some questions at a step differ from the first ones."""
    model = rule.model
    rng = np.random.default_rng(0)
    sizes = np.geomspace(0.03, 300 * error_reach(model), _LANES // 4)
    attack, attack_state = model.attack.start(rng.random(len(sizes)))
    error = gaussian(rng, np.hstack([ordinary_root(model), model.noise_root]), len(sizes)) * sizes
    state = State.of(error, attack, rule.history)._replace(attack_state=attack_state)
    first = rule.send(state, 0)
    return lambda step: bool((np.abs(rule.send(state, step) - first) > 1e-9 * first).any())


@lru_cache(maxsize=32)
def variation(rule: Rule) -> Obstacle | None:
    """Whether one question gets several answers: at random or, with no horizon, at different steps."""
    if rule.has_no_clock:
        return None
    if any(map(_questions(rule), [0] * 32)):
        return Obstacle.RANDOM
    return Obstacle.STEP if first_change(rule) else None


@lru_cache(maxsize=32)
def first_change(rule: Rule) -> int:
    """The first step found at which it acts otherwise than at step 0. Zero if none is, or with a horizon."""
    criterion = rule.model.criterion
    if rule.has_no_clock or not criterion.lasting_discount:
        return 0
    every = min(int(20 * criterion.memory) + 64, _LONGEST) if criterion.start_weight else LONGEST_CYCLE
    steps = [*range(1, every), *np.geomspace(every, 5 * _LONGEST, 64).astype(int).tolist()]
    return next(filter(_questions(rule), steps), 0)


def may_count(rule: Rule) -> bool:
    """Whether it may count steps or losses, and so act on a cycle of any length."""
    return "age" in rule.asks_for or variation(rule) is not None


def grid_obstacle(rule: Rule, root: Array, edge: float, peak: float | None = None) -> Obstacle | None:
    """`root` gives the smallest errors that the grid resolves, and it reaches `edge` times as far.

    With a `peak`, any attack up to it may come.
    """
    if rule.remembers:
        return Obstacle.HISTORY if rule.history else Obstacle[[*rule.asks_for, "late"][0].upper()]
    if varies := variation(rule):
        return varies
    model = rule.model
    rng = np.random.default_rng(0)
    rays, other_rays = (gaussian(rng, root, _LANES) for _ in range(2))
    (attack, _), (other_attack, _) = (model.attack.start(rng.random(_LANES)) for _ in range(2))
    if peak is not None:
        attack, other_attack = peak * rng.random((2, _LANES))

    # Segments in (e, a). An attack with few levels is never asked about the powers between them.
    sizes = np.geomspace(0.1, edge, _LANES)
    starts = np.vstack([rays * sizes, attack])
    ends = np.vstack([other_rays * sizes, attack if peak is None and has_few_levels(model) else other_attack])
    steps = np.unique(np.linspace(0, model.criterion.stages - 1, 4).astype(int)).tolist()
    for step in steps:
        q_at_edge, q_far_out = (
            model.channel.drop_probability(rule.send_at(rays * size, attack, step), attack).mean()
            for size in (edge, 1e4 * edge)
        )
        if abs(q_at_edge - q_far_out) > 0.05:
            return Obstacle.FAR
    switches_levels = model.channel.radio.levels is not None and not rule.ignores_error
    jumps = switches_levels or any(_jumps(rule, starts, ends, step) for step in steps)
    return Obstacle.JUMPS if jumps else None


def _jumps(rule: Rule, starts: Array, ends: Array, step: int) -> bool:
    """Close in on the largest change along each segment. Without a jump it vanishes."""
    shares = np.linspace(0, 1, 9)[:, None]
    lanes = np.arange(starts.shape[1])
    largest = 0.0
    for _ in range(8):
        points = starts[:, None] + shares * (ends - starts)[:, None]
        flat = points.reshape(len(points), -1)
        error = flat[:-1]
        attack = flat[-1]
        amplitudes = np.sqrt(rule.send_at(error, attack, step)).reshape(len(shares), -1)
        changes = np.abs(np.diff(amplitudes, axis=0))
        largest = max(largest, amplitudes.max())
        piece = changes.argmax(axis=0)
        starts = points[:, piece, lanes]
        ends = points[:, piece + 1, lanes]
    return bool(changes.max() > _JUMP * largest)
