"""Whether a given policy lets the error escape, so that its cost is infinite.

The test is γ q ρ² ≥ 1, with q the policy's long-run drop rate far out along the fastest-growing modes.
Gaussian noise gets there with some probability, however well the policy does near the origin.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.special import logsumexp

from dos_power_baselines._lib import Array
from dos_power_baselines.core.laws import has_few_levels, law_for_policies, law_of
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import (
    enough_power,
    error_reach,
    excited,
    growth_per_loss,
    ordinary_root,
)
from dos_power_env.model import Chain, ErrorModel, State, gaussian
from dos_power_env.model.riccati import show_mode

_FAR = 1e6  # times the size of error at which full power starts to pay
_STEPS, _WARM_UP = 256, 32
_LANES = 256
_COARSE = 0.15  # the most by which a coarse rule for the attack misjudges a drop rate
_FINE_NODES = 2_000
_SHOWN_STATES = 6


def diverges(scheduler: Scheduler) -> bool:
    model, growth = scheduler.model, growth_per_loss(scheduler.model)
    if model.horizon is not None or growth < 1 - 1e-12:
        return False
    if not enough_power(model):
        return True
    if model.attack.chain() is None or scheduler.remembers:
        log_rates = _sampled_log_rates(scheduler)
        return log_rates.mean() - 3 * log_rates.std() / math.sqrt(len(log_rates)) >= -math.log(growth) - 1e-12
    q = _persistence(scheduler, law_for_policies(model, 12))
    near_the_limit = abs(q - 1 / growth) <= _COARSE
    if near_the_limit and not has_few_levels(model) and law_of(model).levels.size <= _FINE_NODES:
        q = _persistence(scheduler, law_of(model))
    return growth * q >= 1 - 1e-12


def worst_persistence(scheduler: Scheduler, attacks: Array, lanes: int = 16) -> float:
    """The probability per step that a run of losses goes on, if a jammer picks among these attacks."""
    log_rates = []
    for step, error in far_errors(scheduler.model, lanes, np.random.default_rng(0)):
        _, q = scheduler.response(attacks, error, step)
        log_rates.append(np.log(q.max(axis=0) + 1e-200))
    return math.exp(logsumexp(np.sum(log_rates[_WARM_UP:], axis=0), b=1 / lanes) / _STEPS)


def why_infinite(scheduler: Scheduler) -> str:
    """For a policy that diverges: where it gives up, why that is infinite, and what to try."""
    model, growth = scheduler.model, growth_per_loss(scheduler.model)
    if not enough_power(model):
        return "p_max is not enough against this attack: `dos-power check` gives the least that would do"
    reason = (
        f"Each further loss multiplies the discounted cost by γρ(A)² = {growth:.3g}, so the drop rate must "
        f"stay below {1 / growth:.3g} at large errors, which Gaussian noise reaches sooner or later"
    )
    place = _place_of_giving_up(scheduler)
    if place is None:
        return f"the policy drops too many packets however large the error is. {reason}. Send more power"
    error, power, q = place
    shown = [f"{x:.3g}" if abs(x) > 1e-3 * np.abs(error).max() else "0" for x in error[:_SHOWN_STATES]]
    listed = ", ".join(shown if len(error) <= _SHOWN_STATES else [*shown, "…"])
    return (
        f"the policy gives up at e = ({listed}) "
        f"and beyond, where it sends {power:.2g} and drops {q:.0%}. {reason}. Train on DoSPowerScaled-v0, or "
        "send p_max whenever the error is large"
    )


def _place_of_giving_up(scheduler: Scheduler) -> tuple[Array, float, float] | None:
    """The smallest error, along the fastest modes, beyond which the drop rate stays too high.

    The mean power and drop rate there come with it. None if the rate is too high at every size.
    """
    model, rng = scheduler.model, np.random.default_rng(0)
    step, far = next(far_errors(model, 16, rng))
    attacks, _ = model.attack.start((np.arange(32) + 0.5) / 32)
    shrinking = np.geomspace(1, 0.1 / (_FAR * error_reach(model)), 57)
    errors = far[:, :, None] * shrinking  # [states, directions, sizes]
    rows = np.repeat(errors.reshape(model.states, -1), len(attacks), axis=1)
    power = scheduler.send_at(rows, np.resize(attacks, rows.shape[1]), step).reshape(*errors.shape[1:], -1)
    q = model.channel.drop_probability(power, attacks).mean(axis=2)
    holds = growth_per_loss(model) * q < 1
    if not holds.any():
        return None
    worst = int(q[:, 0].argmax())
    nearest = max(int(holds[worst].argmax()) - 1, 0) if holds[worst].any() else len(shrinking) * 3 // 4
    return errors[:, worst, nearest], float(power[worst, nearest].mean()), float(q[worst, nearest])


def far_errors(model: ErrorModel, lanes: int, rng: np.random.Generator) -> Iterator[tuple[int, Array]]:
    """Late steps, and the errors of runs of losses along the fastest modes, held at one great size."""
    space = excited(model)
    high_power_of_a = space.A
    for _ in range(12):
        high_power_of_a = high_power_of_a @ high_power_of_a
        high_power_of_a /= np.linalg.norm(high_power_of_a) + 1e-300
    direction = gaussian(rng, high_power_of_a, lanes)
    ordinary, size, late = ordinary_root(model), _FAR * error_reach(model), int(20 * model.memory)
    for k in range(_WARM_UP + _STEPS):
        direction = space.A @ direction
        direction /= np.linalg.norm(direction, axis=0) + 1e-300
        yield late + k, size * space.basis @ direction + gaussian(rng, ordinary, lanes)


def _persistence(scheduler: Scheduler, chain: Chain, lanes: int = 16) -> float:
    """The probability per step that such a run goes on, summed over the attack's law."""
    mode_law, log_rates = np.tile(chain.stationary[:, None], lanes), []
    for step, error in far_errors(scheduler.model, lanes, np.random.default_rng(0)):
        _, q = scheduler.mean_response(chain, error, step)
        lost = mode_law * (q + 1e-200)
        rate = lost.sum(axis=0)
        mode_law = chain.transition.T @ lost / rate
        log_rates.append(np.log(rate))
    return math.exp(logsumexp(np.sum(log_rates[_WARM_UP:], axis=0), b=1 / lanes) / _STEPS)


def _sampled_log_rates(scheduler: Scheduler) -> Array:
    """Samples of the logarithm of that probability, for any attack and any history.

    A replayed record decides every run alike in the end, so each lane is one sample. Under a random attack
    unlucky runs dominate, so lanes are resampled by their chance of going on, and each step is one sample.
    """
    model, rng = scheduler.model, np.random.default_rng(0)
    replayed = model.attack.replayed_powers() is not None
    spaced, no_noise = (np.arange(_LANES) + 0.5) / _LANES, np.zeros((model.states, _LANES))
    state, drops = _with_every_level(model, model.start(no_noise, spaced, scheduler.history)), []
    for step, error in far_errors(model, _LANES if replayed else 1, rng):
        state = state._replace(error=error + no_noise, age=np.full(_LANES, step))
        power = scheduler.send(state, step)
        q = model.channel.drop_probability(power, state.attack) + 1e-200
        drops.append(q)
        if not replayed:
            survivors = np.cumsum(q / q.sum())[:-1].searchsorted(spaced)
            state, power = state.take(survivors), power[survivors]
        state = model.advance(state, power, True, no_noise, rng.random(_LANES))
    late = np.array(drops[_WARM_UP:])
    return np.log(late).mean(axis=0) if replayed else np.log(late.mean(axis=1))


def _with_every_level(model: ErrorModel, state: State) -> State:
    """Start some lanes at each level of a Markov attack, however rare."""
    chain = model.attack.chain()
    if chain is None or chain.modes == 1:
        return state
    attack = np.resize(chain.levels[chain.stationary > 0, 0], len(state.attack))
    return state._replace(
        attack=attack, attack_state=model.attack.state_for_attack(attack, state.attack_state)
    )


def neglected_mode(scheduler: Scheduler) -> str | None:
    """A slower mode through which the cost may be infinite, although the policy holds the fastest.

    The faster modes stay small by chance with probability up to 1 / ∏|μ| a step. If the policy is quiet while
    they do, a slower mode grows unchecked. That bounds the rate and does not give it, so this is no verdict.
    """
    model, rng = scheduler.model, np.random.default_rng(0)
    for mode, direction, growth in _slower_unstable_modes(model):
        phases = np.exp(2j * np.pi * rng.random(_LANES))
        error = _FAR * error_reach(model) * np.outer(direction, phases).real
        attack, _ = model.attack.start(rng.random(_LANES))
        if growth * model.channel.drop_probability(scheduler.send_at(error, attack, 0), attack).mean() >= 1:
            return show_mode(mode)
    return None


@lru_cache(maxsize=4)
def _slower_unstable_modes(model: ErrorModel) -> list[tuple[complex, Array, float]]:
    """Each such mode, its direction, and the growth per loss that neglect of it could reach."""
    if model.horizon is not None or growth_per_loss(model) < 1:
        return []
    space, found = excited(model), []
    modes, vectors = np.linalg.eig(space.A)
    sizes = np.abs(modes)
    for mode, vector, size in zip(modes, vectors.T, sizes, strict=True):
        faster = sizes[sizes > size * (1 + 1e-6)]
        if size > 1 and faster.size and (growth := model.gamma * size**2 / faster.prod()) >= 1:
            found.append((mode, space.basis @ vector, growth))
    return found
