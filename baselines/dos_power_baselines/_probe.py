"""Whether the grid may be trusted with a policy.

The grid's error estimate holds for a continuous function of e and a. On anything else its resolutions can
agree on a wrong cost, so the policy is questioned first. The probes are seeded, and cannot prove it regular.
"""

import numpy as np

from dos_power_baselines._cost import duration
from dos_power_baselines._grid import REACH
from dos_power_baselines._policy import Policy, history_of, send
from dos_power_baselines._price import has_few_levels
from dos_power_baselines._stability import error_reach
from dos_power_env import Scenario
from dos_power_env._checks import Array
from dos_power_env._linalg import covariance_root
from dos_power_env._model import drop_probability, gaussian

_LANES = 256
_JUMP = 1e-3  # as a share of the largest amplitude √p met


def grid_obstacle(s: Scenario, policy: Policy) -> str | None:
    """What keeps this policy off the grid, if anything."""
    if history_of(policy):
        return "has a history"
    rng, edge = np.random.default_rng(0), REACH * error_reach(s)
    rays, turns = (gaussian(rng, covariance_root(s._spread), _LANES) for _ in range(2))
    sizes = np.geomspace(0.03, edge, _LANES)
    attack, other = (s.attack.start(rng.random(_LANES))[0] for _ in range(2))

    e, first = rays * sizes, send(s, policy, rays * sizes, attack, 0)
    steps = [0] * 8 if s.horizon else range(min(int(20 * duration(s)) + 64, 20_000))
    if not all(np.allclose(send(s, policy, e, attack, step), first, rtol=1e-9, atol=0) for step in steps):
        return "is random" if s.horizon else "is random or reads the step"
    for step in np.unique(np.linspace(0, (s.horizon or 1) - 1, 4).astype(int)).tolist():
        end = np.vstack([turns * sizes, attack if has_few_levels(s) else other])
        if _jumps(s, policy, np.vstack([e, attack]), end, step):
            return "has jumps"
        near, far = (send(s, policy, rays * size, attack, step) for size in (edge, 1e4 * edge))
        if abs(np.mean(drop_probability(s, near, attack) - drop_probability(s, far, attack))) > 0.05:
            return "changes beyond the grid's reach"
    return None


def _jumps(s: Scenario, policy: Policy, start: Array, end: Array, step: int) -> bool:
    """Close in on the largest change along each segment of (e, a). Without a jump it vanishes."""
    shares, lanes, largest = np.linspace(0, 1, 9)[:, None], np.arange(start.shape[1]), 0.0
    for _ in range(8):
        points = start[:, None] + shares * (end - start)[:, None]
        flat = points.reshape(len(points), -1)
        amplitudes = np.sqrt(send(s, policy, flat[:-1], flat[-1], step)).reshape(len(shares), -1)
        changes, largest = np.abs(np.diff(amplitudes, axis=0)), max(largest, amplitudes.max())
        piece = changes.argmax(axis=0)
        start, end = points[:, piece, lanes], points[:, piece + 1, lanes]
    return bool(changes.max() > _JUMP * largest)
