"""Whether a given policy lets the error escape, so that its cost is infinite.

The test is γ q ρ² ≥ 1, with q the policy's long-run drop rate far out along the fastest-growing modes.
Gaussian noise gets there with some probability, however well the policy does near the origin.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from dos_power_baselines._cost import duration
from dos_power_baselines._policy import Policy, history_of, send
from dos_power_baselines._price import has_few_levels, law_for_policies, law_of
from dos_power_baselines._stability import enough_power, error_reach, excited, mean_response
from dos_power_env import Scenario
from dos_power_env._attacks import Chain
from dos_power_env._attacks.replay import Replay
from dos_power_env._checks import Array
from dos_power_env._linalg import covariance_root
from dos_power_env._model import drop_probability, gaussian, remember
from dos_power_env._riccati import show_mode

_FAR = 1e6  # times the size of error at which full power starts to pay
_STEPS, _WARM_UP = 256, 32
_LANES = 256
_COARSE = 0.15  # the most by which a coarse rule for the attack misjudges a drop rate
_FINE_NODES = 2_000


def diverges(s: Scenario, policy: Policy) -> bool:
    growth = s.gamma * excited(s).radius ** 2
    if s.horizon is not None or growth < 1:
        return False
    if not enough_power(s):
        return True
    if s.attack.chain() is None or history_of(policy):
        rates = _sampled_log_rates(s, policy)
        return rates.mean() - 3 * rates.std() / math.sqrt(len(rates)) >= -math.log(growth)
    q = _persistence(s, policy, law_for_policies(s, 12))
    if growth * (q + _COARSE) >= 1 and not has_few_levels(s) and law_of(s).levels.size <= _FINE_NODES:
        q = _persistence(s, policy, law_of(s))
    return growth * q >= 1


def _far_errors(s: Scenario, lanes: int, rng: np.random.Generator) -> Iterator[tuple[int, Array]]:
    """Late steps, and the errors of runs of losses along the fastest modes, held at one great size."""
    space = excited(s)
    settled = space.A
    for _ in range(12):
        settled = settled @ settled
        settled /= np.linalg.norm(settled)
    direction = gaussian(rng, settled, lanes)
    ordinary, size, late = covariance_root(s._spread), _FAR * error_reach(s), int(20 * duration(s))
    for k in range(_WARM_UP + _STEPS):
        direction = space.A @ direction
        direction /= np.linalg.norm(direction, axis=0)
        yield late + k, size * space.basis @ direction + gaussian(rng, ordinary, lanes)


def _persistence(s: Scenario, policy: Policy, chain: Chain, lanes: int = 16) -> float:
    """The probability per step that such a run goes on, summed over the attack's law."""
    modes, logs = np.tile(chain.stationary[:, None], lanes), []
    for step, e in _far_errors(s, lanes, np.random.default_rng(0)):
        modes = modes * (mean_response(s, policy, chain, e, step)[1] + 1e-200)
        q = modes.sum(axis=0)
        modes = chain.transition.T @ modes / q
        logs.append(np.log(q))
    return math.exp(logsumexp(np.sum(logs[_WARM_UP:], axis=0), b=1 / lanes) / _STEPS)


def _sampled_log_rates(s: Scenario, policy: Policy) -> Array:
    """Samples of the logarithm of that probability, for any attack and any history.

    A replayed record decides every run alike in the end, so each lane is one sample. Under a random attack
    unlucky runs dominate, so lanes are redrawn by their chance of going on, and each step is one sample.
    """
    rng, spaced = np.random.default_rng(0), (np.arange(_LANES) + 0.5) / _LANES
    attack, state = s.attack.start(spaced)
    if (chain := s.attack.chain()) is not None and len(chain.stationary) > 1:
        attack = np.resize(chain.levels[chain.stationary > 0, 0], _LANES)  # rare levels too
        state = s.attack._state_at(attack, state)
    past, drops, replayed = np.zeros((2, history_of(policy), _LANES)), [], isinstance(s.attack, Replay)
    kept = np.arange(_LANES)
    for step, e in _far_errors(s, _LANES if replayed else 1, rng):
        power = send(s, policy, np.broadcast_to(e, (s.states, _LANES)), attack, step, past)
        drops.append(q := drop_probability(s, power, attack) + 1e-200)
        if not replayed:
            kept = np.cumsum(q / q.sum())[:-1].searchsorted(spaced)
        past = remember(past, attack, power)[..., kept]
        attack, state = s.attack.step(state[kept], power[kept], rng.random(_LANES))
    late = np.array(drops[_WARM_UP:])
    return np.log(late).mean(axis=0) if replayed else np.log(late.mean(axis=1))


def neglected_mode(s: Scenario, policy: Policy) -> str | None:
    """A slower mode through which the cost may be infinite, although the policy holds the fastest.

    The faster modes stay small by chance with probability up to 1 / ∏|μ| a step. If the policy is quiet while
    they do, a slower mode grows unchecked. That bounds the rate and does not give it, so this is no verdict.
    """
    space = excited(s)
    if s.horizon is not None or s.gamma * space.radius**2 < 1:
        return None
    modes, vectors = np.linalg.eig(space.A)
    rng, sizes = np.random.default_rng(0), np.abs(modes)
    for mode, vector, size in zip(modes, vectors.T, sizes, strict=True):
        faster = sizes[sizes > size * (1 + 1e-6)]
        if size > 1 and faster.size and (growth := s.gamma * size**2 / faster.prod()) >= 1:
            turns = np.exp(2j * np.pi * rng.random(_LANES))
            e = _FAR * error_reach(s) * space.basis @ np.outer(vector, turns).real
            attack, past = s.attack.start(rng.random(_LANES))[0], np.zeros((2, history_of(policy), _LANES))
            if growth * drop_probability(s, send(s, policy, e, attack, 0, past), attack).mean() >= 1:
                return show_mode(mode)
    return None
