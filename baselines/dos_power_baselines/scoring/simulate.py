"""The whole closed loop: plant, channel, estimator and controller."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.methods import methods_for
from dos_power_baselines.policies.controller import CEController
from dos_power_baselines.sampling.episodes import LARGEST, play
from dos_power_baselines.user_agents.admission import admit
from dos_power_env import Scenario
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.model import channel_of
from dos_power_env.network import Problem


@dataclass(frozen=True)
class Trajectories:
    """Simulated episodes, as arrays indexed [episode, step, ...].

    A network's are indexed [episode, step, loop, ...], and padded with zeros to the size of its largest loop.

    Attributes
    ----------
    state, estimate : ndarray
        The plant's state and the controller's estimate of it. They hold one step more than the rest.
    control, attack, power, drop_probability, delivered : ndarray
    scheduling_cost, total_cost : ndarray
        Each episode's discounted sum over the steps simulated: samples of J and Ψ. Their tails can be heavy,
        so use `expected_cost` for a figure to report. For an average cost they are means over the steps.
    error : ndarray
        The state minus the estimate. It keeps its digits when an uncontrolled state grows huge.
    channel : ndarray or None
        Where the channels differ, the one that each loop used, or −1. The attack then has an entry for each.
    by_loop : tuple of Trajectories
        Each loop of a network on its own, with no padding. Their costs add up to the network's.
    """

    state: Array
    estimate: Array
    control: Array
    attack: Array
    power: Array
    drop_probability: Array
    delivered: Array
    scheduling_cost: Array
    total_cost: Array
    error: Array = field(default_factory=lambda: np.zeros(0))
    channel: Array | None = None
    by_loop: tuple["Trajectories", ...] = field(default=(), repr=False)


class _Record(NamedTuple):
    """What the scheduler and the channel did to some loops of one kind. Arrays are [steps, ..., lanes]."""

    first_error: Array  # [states, lanes]
    noise: Array
    unseen: Array  # the state minus the sensor's estimate, with one step more
    power: Array
    q: Array
    lost: Array
    cost: Array


def simulate(
    scenario: Problem,
    policy: Any,
    controller: Any = None,
    *,
    steps: int | None = None,
    episodes: int = 1,
    seed: int = 0,
) -> Trajectories:
    """Run the closed loop.

    Parameters
    ----------
    scenario : Scenario or Network
    policy : callable or object
        As for `expected_cost`.
    controller : callable, optional
        `(estimate[N, n], step) -> control[N, m]`. By default `CEController`, which every loop of a
        network has.
    steps : int, optional
        By default the horizon, or 100.
    episodes : int
    seed : int
        With one seed, all policies meet the same random numbers.

    Returns
    -------
    Trajectories

    Examples
    --------
    >>> from dos_power_baselines import Greedy
    >>> simulate(Scenario(), Greedy(Scenario()), episodes=5).state.shape
    (5, 101, 2)
    """
    methods = methods_for(scenario)
    rule = admit(methods.problem, policy, may_keep_state=True)
    model = rule.model
    kinds = methods.loop_kinds()
    if controller is not None and model.shape:
        raise InputError("each loop of a network has its own CEController, so simulate takes no controller")
    steps = (model.horizon or EPISODE_STEPS) if steps is None else steps
    steps = checks.integer("steps", steps, 1, model.horizon or 1_000_000)
    lanes = checks.integer("episodes", episodes, 1, checks.MAX_LANES)
    width = model.loops * max(*model.shape[1:], *(max(s.states, s.inputs) for s, _ in kinds), 1)
    checks.integer("episodes × steps × states", lanes * steps * width, 1, checks.MAX_ENTRIES)
    rng = np.random.default_rng(checks.integer("seed", seed, 0, 2**63))

    noises = None
    unseen: Sequence[Array] = [np.zeros((steps + 1, s.states, 1)) for s, _ in kinds]
    if any(s.plant.sensor for s, _ in kinds):
        drawn, unseen = zip(
            *(_sensor_noise(s, steps, len(loops) * lanes, rng) for s, loops in kinds), strict=True
        )
        noises = np.concatenate([noise.reshape(steps, -1, lanes) for noise in drawn], axis=1)
    played = list(play(rule, lanes, steps, rng, noises=noises))
    stages = np.array([model.stage(now.state, now.power, step) for step, now in enumerate(played)])
    q, cost = stages.reshape(steps, 2, model.loops, lanes).swapaxes(0, 1)
    power = np.array([model.loop_power(now.power) for now in played]).reshape(q.shape)
    lost = np.array([now.channel_draw for now in played]).reshape(q.shape) < q
    first_error = played[0].state.error.reshape(model.states, model.loops, lanes)
    ends = np.cumsum([s.states * len(loops) for s, loops in kinds])
    noise_by_kind = np.split(np.array([now.noise for now in played]), ends[:-1], axis=1)
    # These two are [episodes, steps, loops], and the attack may have an axis for the channels too.
    attack = np.array([now.state.attack.T for now in played]).swapaxes(0, 1)
    channel = (
        np.array([channel_of(now.power).T for now in played]).swapaxes(0, 1) if model.shape[1:] else None
    )

    runs = {}
    for (s, loops), noise, own_unseen in zip(kinds, noise_by_kind, unseen, strict=True):
        record = _Record(
            first_error[: s.states, loops].reshape(s.states, -1),
            noise.reshape(steps, s.states, -1),
            own_unseen,
            *(values[:, loops].reshape(steps, -1) for values in (power, q, lost, cost)),
        )
        series = _closed_loop(s, controller, record)
        for place, loop in enumerate(loops.tolist()):
            own: dict[str, Any] = {
                name: values[place * lanes : (place + 1) * lanes] for name, values in series.items()
            }
            own["attack"] = attack[:, :, loop] if model.shape else attack
            runs[loop] = Trajectories(**own, channel=None if channel is None else channel[:, :, loop])
    return (
        _side_by_side([runs[loop] for loop in range(model.loops)], attack, channel)
        if model.shape
        else runs[0]
    )


def _sensor_noise(s: Scenario, steps: int, lanes: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The noise in the sensor's estimate at each step, and the state minus that estimate."""
    sensor = s.plant.sensor
    if sensor is None:
        noise = s.model.noise_root @ rng.standard_normal((steps, s.states, lanes))
        return noise, np.zeros((steps + 1, s.states, 1))
    first = sensor.first_error(rng, lanes)
    noise, later = sensor.run(rng, first, steps)
    return noise, np.concatenate([first[None], later])


def _closed_loop(s: Scenario, controller: Any, record: _Record) -> dict[str, Array]:
    """The fields of `Trajectories` but for the attack, with their lanes first."""
    plant = s.plant
    if plant.controlled:
        controller = controller or CEController(s)
    elif controller is not None:
        raise InputError('a scenario with objective="estimation" has no controller')
    steps, lanes = record.lost.shape
    sensed, estimates, errors = np.empty((3, steps + 1, s.states, lanes))
    controls = np.zeros((steps, s.inputs, lanes))
    errors[0] = record.first_error
    estimates[0] = s.x0_mean[:, None]
    sensed[0] = estimates[0] + errors[0]
    weights = np.full(steps, 1 / steps) if s.model.average else s.gamma ** np.arange(steps)
    total = s.lam * weights @ record.power
    for k, (lost, noise, unseen) in enumerate(zip(record.lost, record.noise, record.unseen, strict=False)):
        updated = np.where(lost, estimates[k], sensed[k])
        if plant.controlled:
            controls[k] = _control(controller, estimates[k] if plant.delayed else updated, k, s.inputs)
            total += weights[k] * (_quadratic(s.Q, sensed[k] + unseen) + _quadratic(s.R, controls[k]))
        else:
            total += weights[k] * _quadratic(s.Q, lost * errors[k] + unseen)
        errors[k + 1] = (s.model.A @ errors[k] * lost + noise).clip(-LARGEST, LARGEST)
        sensed[k + 1] = plant.next_state(sensed[k], controls[k], noise)
        estimates[k + 1] = plant.next_state(updated, controls[k], 0.0)
        _keep_finite(sensed[k + 1], estimates[k + 1], plant.controlled, k + 1)
    states = sensed + record.unseen
    if steps == s.horizon and plant.controlled:
        total += s.gamma**steps * _quadratic(s.Q_N, states[steps])
    series = {
        "state": states,
        "estimate": estimates,
        "control": controls,
        "power": record.power,
        "drop_probability": record.q,
        "delivered": ~record.lost,
        "scheduling_cost": weights @ record.cost,
        "total_cost": total,
        "error": errors + record.unseen,
    }
    return {name: np.moveaxis(values, -1, 0) for name, values in series.items()}


def _side_by_side(runs: list[Trajectories], attack: Array, channel: Array | None) -> Trajectories:
    """A network's trajectories, from those of its loops."""
    series: dict[str, Any] = {}
    for name in ("state", "estimate", "control", "error"):
        parts = [getattr(run, name) for run in runs]
        series[name] = np.zeros((*parts[0].shape[:2], len(runs), max(part.shape[2] for part in parts)))
        for loop, part in enumerate(parts):
            series[name][:, :, loop, : part.shape[2]] = part
    for name in ("power", "drop_probability", "delivered"):
        series[name] = np.stack([getattr(run, name) for run in runs], axis=2)
    for name in ("scheduling_cost", "total_cost"):
        series[name] = sum(getattr(run, name) for run in runs)
    return Trajectories(**series, attack=attack, channel=channel, by_loop=tuple(runs))


def _keep_finite(state: Array, estimate: Array, controlled: bool, step: int) -> None:
    """With no controller an unstable state is meant to run away, and is held short of overflow."""
    if np.abs(state).max() < LARGEST:
        return
    if controlled:
        raise InputError(f"the loop is unstable: the state passes 1e100 at step {step}. Simulate fewer steps")
    for values in (state, estimate):
        values.clip(-LARGEST, LARGEST, out=values)


def _quadratic(weight: Array, x: Array) -> Array:
    return np.einsum("il,il->l", x, weight @ x)


def _control(controller: Any, estimate: Array, step: int, inputs: int) -> Array:
    lanes = estimate.shape[1]
    control = np.asarray(controller(estimate.T.copy(), step), dtype=float)
    if control.shape != (lanes, inputs) and not (inputs == 1 and control.shape == (lanes,)):
        raise InputError(f"a controller must return an array of shape {(lanes, inputs)}, got {control.shape}")
    if not np.isfinite(control).all():
        raise InputError(f"the controller returned NaN or infinity at step {step}")
    return control.reshape(lanes, inputs).T
