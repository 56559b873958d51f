"""Whether a given policy lets the error escape, so that its cost is infinite.

The test is γ q ρ² ≥ 1, with q the policy's long-run drop rate far out along the fastest-growing modes.
Gaussian noise gets there with some probability, however well the policy does near the origin. Only a packet
that is sure to arrive ends every streak of losses.

Here a *mode* is an eigenvalue of A with its direction, and a *far* error is a huge one along the fastest
modes. The *persistence* is the probability per step that a streak of losses goes on at far errors.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import eig
from scipy.special import logsumexp

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.rule import LONGEST_FRAME, Rule
from dos_power_baselines.core.side import (
    SideProcess,
    attack_ignores_policy,
    attack_law,
    has_few_levels,
    has_law,
    law_for_policies,
)
from dos_power_baselines.core.stability import (
    enough_power,
    error_reach,
    excited,
    lasting_growth,
    ordinary_root,
    persistence,
)
from dos_power_env.model import ErrorModel, State, gaussian
from dos_power_env.model.riccati import show_mode

_FAR = 1e6  # The probes use errors this many times the size at which full power starts to pay.
_WARM_UP = 32  # The first steps of a probe, this many, do not count towards its rate.
_DIRECTIONS = 16
_LANES = 256
_COARSE = 0.15  # A coarse quadrature rule for the attack misjudges a drop rate by at most this.
_FINE_NODES = 2_000  # A close verdict is checked with the full rule, if that has at most this many nodes.
_SHOWN_STATES = 6  # A message shows at most this many entries of an error.


def divergence(rule: Rule, accuracy: Accuracy) -> Finding | None:
    """Why the cost is infinite, if it is."""
    model = rule.model
    growth = lasting_growth(model)
    # Streaks that fade more slowly than the discount make late steps matter, even if the cost is finite.
    if growth > model.gamma and not rule.has_no_clock and _escapes(rule, accuracy.far_steps, model.gamma):
        rule.scan_in_full()
    if growth < 1 - 1e-12:
        return None
    # A short probe may miss a rule's next send, or end before a jammer's store has run down.
    lengths = [accuracy.far_steps]
    if rule.may_count or not attack_ignores_policy(model):
        lengths.append(LONGEST_FRAME)
    if not enough_power(model) or (all(_escapes(rule, n) for n in lengths) and _streaks_can_last(rule)):
        return explanation(rule)
    return Kind.SIDEWAYS(mode=f"modulus {excited(model).radius:.3g}") if _escapes_sideways(rule) else None


def _escapes(rule: Rule, steps: int, rate: float = 1.0) -> bool:
    """Whether γ ρ² times the persistence is at least this `rate`, in a probe of this many steps."""
    model = rule.model
    growth = lasting_growth(model) / rate
    if not has_law(model) or rule.remembers:
        return _surely_above(_far_log_rates(rule, steps), -math.log(growth) - 1e-12)
    q = _persistence(rule, law_for_policies(model, 12), steps)
    can_be_finer = not has_few_levels(model) and attack_law(model).attacks.size <= _FINE_NODES
    if abs(q - 1 / growth) <= _COARSE and q < 1 and can_be_finer and not rule.may_count:
        q = _persistence(rule, attack_law(model), min(steps, 64))
    return growth * q >= 1 - 1e-12


def _surely_above(samples: Array, level: float) -> bool:
    """Whether the samples' mean is at least three standard errors above the level."""
    return bool(samples.mean() - 3 * samples.std() / math.sqrt(len(samples)) >= level)


def _late_step(model: ErrorModel) -> int:
    """The step at which the probes begin, late enough for a rule to show what it does in the long run.

    With no noise the first streak is the only one, so the probes' warm-up ends at step 0.
    """
    return min(int(20 * model.criterion.memory), 10**6) + LONGEST_FRAME if model.W.any() else -_WARM_UP


@lru_cache(maxsize=4)
def far_errors(model: ErrorModel, steps: int = 0) -> Array:
    """The errors of streaks along the fastest modes, held at one great size: [steps, states, directions]."""
    space = excited(model)
    rng = np.random.default_rng(0)
    errors = []
    high_power_of_a = space.A
    for _ in range(12):  # Twelve squarings give A⁴⁰⁹⁶ up to scale, which leaves only the fastest modes.
        high_power_of_a = high_power_of_a @ high_power_of_a
        high_power_of_a /= np.linalg.norm(high_power_of_a) + 1e-300
    direction = gaussian(rng, high_power_of_a, _DIRECTIONS)
    ordinary = ordinary_root(model)
    size = _FAR * error_reach(model)
    for _ in range(_WARM_UP + min(steps, 512)):
        direction = space.A @ direction
        direction /= np.linalg.norm(direction, axis=0) + 1e-300
        errors.append(size * space.basis @ direction + gaussian(rng, ordinary, _DIRECTIONS))
    return np.array(errors)


def _far_drop_rates(rule: Rule, attacks: Array, steps: int) -> Array:
    """The drop probability q along the streaks of `far_errors`, [steps, attacks, directions]."""
    errors = far_errors(rule.model, steps)
    late = _late_step(rule.model)
    if rule.may_count:
        asked = ((errors[k % len(errors)], max(late + k, 0)) for k in range(_WARM_UP + steps))
        return np.array([rule.response(attacks, error, step)[1] for error, step in asked])
    _, q = rule.response(attacks, np.hstack(list(errors)), max(late, 0))
    return q.reshape(len(attacks), len(errors), -1).swapaxes(0, 1)


def _mean_rate(log_rates: Array) -> float:
    """The probability per step that a streak goes on, from its logarithms [steps, directions]."""
    counted = log_rates[_WARM_UP:]
    return math.exp(logsumexp(counted.sum(axis=0), b=1 / _DIRECTIONS) / len(counted))


def _persistence(rule: Rule, law: SideProcess, steps: int) -> float:
    """The persistence under an i.i.d. or Markov attack with this law."""
    by_attack = _far_drop_rates(rule, law.attacks.ravel(), steps)
    by_state = np.einsum("sn,ksnd->ksd", law.weights, by_attack.reshape(-1, *law.attacks.shape, _DIRECTIONS))
    state_law = np.tile(law.reachable[:, None] / law.reachable.sum(), _DIRECTIONS)
    rates = []
    for q in by_state:
        lost = state_law * (q + 1e-300)
        rates.append(lost.sum(axis=0))
        state_law = law.transition.T @ lost / rates[-1]
    return _mean_rate(np.log(rates))


def worst_persistence(rule: Rule, attacks: Array, accuracy: Accuracy) -> float:
    """The persistence if a jammer picks the worst of these attacks at every step."""
    return _mean_rate(np.log(_far_drop_rates(rule, attacks, accuracy.far_steps).max(axis=1) + 1e-300))


def _survivors(weights: Array) -> Array:
    """The indices of lanes after systematic resampling by their weights."""
    quantiles = (np.arange(len(weights)) + 0.5) / len(weights)
    return np.cumsum(weights / weights.sum())[:-1].searchsorted(quantiles)


def _first_state(rule: Rule, lanes: int) -> State:
    """A start with zero error. Some lanes start at each level of a Markov attack, however rare."""
    model = rule.model
    state = model.start(np.zeros((model.states, lanes)), (np.arange(lanes) + 0.5) / lanes, rule.history)
    if not has_law(model) or (law := attack_law(model)).size == 1:
        return state
    attack = np.resize(law.attacks[law.reachable, 0], lanes)
    return state._replace(
        attack=attack, attack_state=model.attack.state_for_attack(attack, state.attack_state)
    )


def _far_log_rates(rule: Rule, steps: int) -> Array:
    """Samples of the logarithm of the persistence, for any attack and any history.

    A replayed record decides every streak alike in the end, so each lane is one sample. Under a random attack
    unlucky streaks dominate, so lanes are resampled by their chance of going on, and each step is one sample.
    """
    model = rule.model
    rng = np.random.default_rng(0)
    state = _first_state(rule, _LANES)
    drops = []
    replayed = model.attack.replayed_powers() is not None
    errors = far_errors(model, steps)
    directions = np.arange(_LANES) % (_DIRECTIONS if replayed else 1)
    for k in range(_WARM_UP + steps):
        step = max(_late_step(model) + k, 0)
        state = state._replace(error=errors[k % len(errors)][:, directions], age=np.full(_LANES, step))
        power = rule.send(state, step)
        drops.append(model.channel.drop_probability(power, state.attack) + 1e-300)
        kept = np.arange(_LANES) if replayed else _survivors(drops[-1])
        state = model.advance(state.take(kept), power[kept], True, np.zeros(1), rng.random(_LANES))
    # The longest probe also leaves out its first half, in which a jammer's store may still be running down.
    late = np.array(drops[_WARM_UP + (steps // 2 if steps == LONGEST_FRAME else 0) :])
    return np.log(late).mean(axis=0) if replayed else np.log(late.mean(axis=1))


def _streaks_can_last(rule: Rule) -> bool:
    """False if the policy's memory keeps it sending packets that are sure to arrive, whatever the error."""
    model = rule.model
    reads_age = "age" in rule.asks_for
    if not (reads_age or rule.history):
        return True
    state = _first_state(rule, 64)
    # Each direction is tried at four sizes: zero, that of the noise, where full power starts to pay, and far.
    sizes = np.repeat([0, 1 / (_FAR * error_reach(model)), 1 / _FAR, 1], _DIRECTIONS)
    errors = np.tile(far_errors(model)[0], 4) * sizes
    state = state.take(np.random.default_rng(0).permutation(64))._replace(error=errors)
    if reads_age and not _any_age_is_met(rule, state):
        return False
    return not rule.history or _a_history_of_losses_is_met(rule, state)


def _may_be_lost(model: ErrorModel, state: State, power: Array) -> Array:
    """Whether each lane's packet can be lost, under the strongest attack."""
    return np.asarray(model.channel.drop_probability(power, np.maximum(state.attack, model.attack.peak)) > 0)


def _any_age_is_met(rule: Rule, state: State) -> bool:
    """Whether a streak can reach every age: at no age do all lanes send a packet that must arrive."""
    step = max(_late_step(rule.model), 1)
    for age in range(min(step, 4 * LONGEST_FRAME)):
        power = rule.send(state._replace(age=np.full(len(state.age), age)), step)
        if not _may_be_lost(rule.model, state, power).any():
            return False
    return True


def _a_history_of_losses_is_met(rule: Rule, state: State) -> bool:
    """From the first step on, lose every packet that can be lost. Do deliveries then cease in any lane?"""
    model = rule.model
    rng = np.random.default_rng(0)
    errors = state.error
    steps = 8 * rule.history
    for step in range(steps + _WARM_UP):
        power = rule.send(state, step)
        lost = _may_be_lost(model, state, power)
        state = model.advance(state, power, lost, np.zeros(1), rng.random(len(lost)))._replace(error=errors)
    return bool(state.age.max() > steps // 2)


def _escapes_sideways(rule: Rule) -> bool:
    """Among modes that grow equally fast, a policy may watch some and ignore a mix that no probe would hit.

    Real streaks find that mix, if they are resampled by their chance of going on times their growth.
    """
    model = rule.model
    space = excited(rule.model)
    rng = np.random.default_rng(0)
    fastest = np.sum(np.abs(np.linalg.eigvals(space.A)) > space.radius * (1 - 1e-6))
    # The last condition leaves out growth so slow that the streaks would take thousands of steps.
    if fastest < 2 or model.gamma * space.radius < 1 or space.radius < 1.004:
        return False
    lanes = 4 * _LANES
    rates = []
    to_get_far = math.ceil(math.log(1e3 * error_reach(model), space.radius)) + 8
    to_measure = math.ceil(math.log(1e6, space.radius)) + 8
    state = _first_state(rule, lanes)._replace(error=gaussian(rng, ordinary_root(model), lanes))
    for step in range(to_get_far + to_measure):
        power = rule.send(state, step)
        following = model.advance(
            state, power, True, gaussian(rng, model.noise_root, lanes), rng.random(lanes)
        )
        before, after = (1 + np.square(space.coordinates @ x.error).sum(axis=0) for x in (state, following))
        weights = model.gamma * model.channel.drop_probability(power, state.attack) * after / before
        if not weights.any():
            return False
        rates.append(math.log(weights.mean()))
        state = following.take(_survivors(weights))
    return _surely_above(np.array(rates[to_get_far:]), 0.0)


def explanation(rule: Rule) -> Finding:
    """For a policy that diverges: where it gives up, why that is infinite, and what to try."""
    model = rule.model
    growth = lasting_growth(rule.model)
    if not enough_power(model):
        return Kind.TOO_LITTLE_POWER()
    if not model.W.any() and model.gamma == 1 and growth < 1 + 1e-9:
        raise InputError(
            "with no noise, an error that is never reported neither grows nor fades, so the average cost "
            "depends on the first error. That is not computed: give a horizon, or a gamma below 1"
        )
    attacks, _ = model.attack.start((np.arange(32) + 0.5) / 32)
    shrinking = np.geomspace(1, 0.1 / (_FAR * error_reach(model)), 57)
    errors = far_errors(model)[0][:, :, None] * shrinking  # [states, directions, sizes]
    rows = np.repeat(errors.reshape(model.states, -1), len(attacks), axis=1)
    power = rule.send_at(rows, np.resize(attacks, rows.shape[1]), max(_late_step(model), 0))
    power = power.reshape(*errors.shape[1:], -1)
    q = model.channel.drop_probability(power, attacks).mean(axis=2)
    holds = growth * q < 1  # This says where the drop rate is low enough, [directions, sizes].
    limits = {"growth": growth, "limit": 1 / growth}
    if not holds.any():
        return Kind.DROPS_TOO_MANY(**limits)
    if holds[:, 0].all():  # The mean drop rate at far errors is low enough, so their size is not the cause.
        return _costly_bursts(rule, limits) or Kind.DROPS_TOO_MANY(**limits)
    # Find the smallest error, in the worst direction, beyond which the drop rate stays too high.
    worst = int(q[:, 0].argmax())
    nearest = max(int(holds[worst].argmax()) - 1, 0) if holds[worst].any() else len(shrinking) * 3 // 4
    error = errors[:, worst, nearest]
    shown = [f"{x:.3g}" if abs(x) > 1e-3 * np.abs(error).max() else "0" for x in error[:_SHOWN_STATES]]
    listed = ", ".join(shown if len(error) <= _SHOWN_STATES else [*shown, "…"])
    return Kind.GIVES_UP(error=listed, power=power[worst, nearest].mean(), q=q[worst, nearest], **limits)


def _costly_bursts(rule: Rule, limits: dict[str, float]) -> Finding | None:
    """The level of a Markov attack at which long streaks spend most steps, if its bursts are the cause."""
    model = rule.model
    if not has_law(model) or (law := attack_law(model)).size == 1:
        return None
    by_direction = rule.mean_response(law, far_errors(model)[0], max(_late_step(model), 0))
    power, q = np.mean(by_direction, axis=2)
    lasts = persistence(law, q)
    if lasts < limits["limit"]:
        return None
    rates, left, right = eig((q * law.reachable)[:, None] * law.transition, left=True)
    level = np.abs(left * right)[:, rates.real.argmax()].argmax()
    facts = {"level": law.attacks[level, 0], "power": power[level], "q": q[level]}
    return Kind.LOSES_IN_BURSTS(lasts=lasts, **facts, **limits)


def neglected_modes(rule: Rule) -> list[Finding]:
    """A mode through which the cost may be infinite, although the policy holds those that are faster.

    The faster modes stay small by chance with probability up to 1 / ∏|μ| a step. If the policy is quiet while
    they do, a slower mode grows unchecked. That bounds the rate and does not give it, so this is no verdict.
    """
    model = rule.model
    rng = np.random.default_rng(0)
    for mode, direction, growth in _slower_unstable_modes(model):
        phases = np.exp(2j * np.pi * rng.random(_LANES))
        error = _FAR * error_reach(model) * np.outer(direction, phases).real
        attack, _ = model.attack.start(rng.random(_LANES))
        q = rule.response(attack[None], error, 0)[1].mean()
        if growth * q >= 1 and (rule.is_random or not rule.may_count):
            return [Kind.NEGLECTED_MODE(mode=show_mode(mode))]
    return []


@lru_cache(maxsize=4)
def _slower_unstable_modes(model: ErrorModel) -> list[tuple[complex, Array, float]]:
    """The unstable modes that could make the cost infinite while faster ones stay small by chance.

    Each comes with its direction, and with the growth per loss that neglect of it could reach.
    """
    if lasting_growth(model) < 1:
        return []
    space = excited(model)
    found = []
    modes, vectors = np.linalg.eig(space.A)
    sizes = np.abs(modes)
    for number, (mode, size) in enumerate(zip(modes, sizes, strict=True)):
        own = (np.arange(len(modes)) == number) | ((modes == mode.conjugate()) & (mode.imag != 0))
        faster = sizes[(sizes > size * (1 - 1e-6)) & ~own]
        if size > 1 and faster.size and (growth := model.gamma * size**2 / faster.prod()) >= 1:
            found.append((mode, space.basis @ vectors[:, number], growth))
    return found
