"""The whole closed loop: plant, channel, estimator and controller."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.policies.controller import CEController
from dos_power_baselines.sampling.episodes import LARGEST, play
from dos_power_baselines.user_agents.admission import admit
from dos_power_env import Scenario
from dos_power_env.envs.ids import EPISODE_STEPS


@dataclass(frozen=True)
class Trajectories:
    """Simulated episodes, as arrays indexed [episode, step, ...].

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


def simulate(
    scenario: Scenario,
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
    scenario : Scenario
    policy : callable or object
        As for `expected_cost`.
    controller : callable, optional
        `(estimate[N, n], step) -> control[N, m]`. By default `CEController`.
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
    s = Scenario.load(scenario)
    rule = admit(s, policy, may_keep_state=True)
    plant = s.plant
    if plant.controlled:
        controller = controller or CEController(s)
    elif controller is not None:
        raise InputError('a scenario with objective="estimation" has no controller')
    steps = (s.horizon or EPISODE_STEPS) if steps is None else steps
    steps = checks.integer("steps", steps, 1, s.horizon or 1_000_000)
    lanes = checks.integer("episodes", episodes, 1, checks.MAX_LANES)
    checks.integer(
        "episodes × steps × states", lanes * steps * max(s.states, s.inputs), 1, checks.MAX_ENTRIES
    )
    rng = np.random.default_rng(checks.integer("seed", seed, 0, 2**63))

    model = rule.model
    noises = None
    unseen = np.zeros((steps + 1, s.states, 1))  # the state minus the sensor's estimate
    if plant.sensor is not None:
        first = plant.sensor.first_error(rng, lanes)
        noises, later = plant.sensor.run(rng, first, steps)
        unseen = np.concatenate([first[None], later])
    sensed, estimates, errors = np.empty((3, steps + 1, s.states, lanes))
    controls = np.zeros((steps, s.inputs, lanes))
    delivered = np.empty((steps, lanes), bool)
    attacks, powers, drops = np.empty((3, steps, lanes))
    scheduling, total = np.zeros((2, lanes))
    for k, step in enumerate(play(rule, lanes, steps, rng, noises=noises)):
        if k == 0:
            errors[0] = step.state.error
            estimates[0] = s.x0_mean[:, None]
            sensed[0] = estimates[0] + errors[0]
        attacks[k] = step.state.attack
        powers[k] = step.power
        drops[k], cost = model.stage(step.state, step.power, k)
        lost = step.channel_draw < drops[k]
        delivered[k] = ~lost
        updated = np.where(lost, estimates[k], sensed[k])
        if plant.controlled:
            controls[k] = _control(controller, estimates[k] if plant.delayed else updated, k, s.inputs)
            stage = _quadratic(s.Q, sensed[k] + unseen[k]) + _quadratic(s.R, controls[k])
        else:
            stage = _quadratic(s.Q, lost * errors[k] + unseen[k])
        weight = 1 / steps if s.error_model.average else s.gamma**k
        scheduling += weight * cost
        total += weight * (stage + s.lam * step.power)
        errors[k + 1] = (model.A @ errors[k] * lost + step.noise).clip(-LARGEST, LARGEST)
        sensed[k + 1] = plant.next_state(sensed[k], controls[k], step.noise)
        estimates[k + 1] = plant.next_state(updated, controls[k], 0.0)
        _keep_finite(sensed[k + 1], estimates[k + 1], plant.controlled, k + 1)
    states = sensed + unseen
    if steps == s.horizon and plant.controlled:
        total += s.gamma**steps * _quadratic(s.Q_N, states[steps])
    series = (
        states,
        estimates,
        controls,
        attacks,
        powers,
        drops,
        delivered,
        scheduling,
        total,
        errors + unseen,
    )
    return Trajectories(*(np.moveaxis(values, -1, 0) for values in series))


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
