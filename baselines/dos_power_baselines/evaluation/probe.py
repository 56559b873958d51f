"""Whether the grid may be trusted with a policy.

The grid's error estimate holds for a continuous function of e and a. On anything else its resolutions can
agree on a wrong cost, so the policy is questioned first. The probes are seeded, and cannot prove it regular.
"""

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.grid import REACH
from dos_power_baselines.core.laws import has_few_levels
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import error_reach, ordinary_root
from dos_power_env.model import gaussian

_LANES = 256
_JUMP = 1e-3  # as a share of the largest amplitude √p met
JUMPS = "has jumps"


def grid_obstacle(scheduler: Scheduler, peak: float | None = None) -> str | None:
    """What keeps this policy off the grid, if anything. With a `peak`, any attack up to it may come."""
    if scheduler.remembers:
        return "has a history" if scheduler.history else f"reads `{scheduler.asks_for[0]}`"
    model, rng = scheduler.model, np.random.default_rng(0)
    edge = REACH * error_reach(model)
    rays, other_rays = (gaussian(rng, ordinary_root(model), _LANES) for _ in range(2))
    (attack, _), (other_attack, _) = (model.attack.start(rng.random(_LANES)) for _ in range(2))
    if peak is not None:
        attack, other_attack = peak * rng.random((2, _LANES))
    sizes = np.geomspace(0.03, edge, _LANES)
    if _varies(scheduler, rays * sizes, attack):
        return "is random" if model.horizon else "is random or reads the step"

    # Segments in (e, a). An attack with few levels is never asked about the powers between them.
    starts = np.vstack([rays * sizes, attack])
    ends = np.vstack([other_rays * sizes, attack if peak is None and has_few_levels(model) else other_attack])
    steps = np.unique(np.linspace(0, (model.horizon or 1) - 1, 4).astype(int)).tolist()
    for step in steps:
        q_at_edge, q_far_out = (
            model.channel.drop_probability(scheduler.send_at(rays * size, attack, step), attack).mean()
            for size in (edge, 1e4 * edge)
        )
        if abs(q_at_edge - q_far_out) > 0.05:
            return "changes beyond the grid's reach"
    switches_levels = model.channel.radio.levels is not None and not scheduler.ignores_error
    return JUMPS if switches_levels or any(_jumps(scheduler, starts, ends, step) for step in steps) else None


def _varies(scheduler: Scheduler, error: Array, attack: Array) -> bool:
    """Whether one question gets several answers. With no horizon, it is asked at every step that matters."""
    model, first = scheduler.model, scheduler.send_at(error, attack, 0)
    steps = [0] * 8 if model.horizon else range(min(int(20 * model.memory) + 64, 20_000))
    return not all(np.allclose(scheduler.send_at(error, attack, k), first, rtol=1e-9, atol=0) for k in steps)


def _jumps(scheduler: Scheduler, starts: Array, ends: Array, step: int) -> bool:
    """Close in on the largest change along each segment. Without a jump it vanishes."""
    shares, lanes, largest = np.linspace(0, 1, 9)[:, None], np.arange(starts.shape[1]), 0.0
    for _ in range(8):
        points = starts[:, None] + shares * (ends - starts)[:, None]
        flat = points.reshape(len(points), -1)
        error, attack = flat[:-1], flat[-1]
        amplitudes = np.sqrt(scheduler.send_at(error, attack, step)).reshape(len(shares), -1)
        changes, largest = np.abs(np.diff(amplitudes, axis=0)), max(largest, amplitudes.max())
        piece = changes.argmax(axis=0)
        starts, ends = points[:, piece, lanes], points[:, piece + 1, lanes]
    return bool(changes.max() > _JUMP * largest)
