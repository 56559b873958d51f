"""The whole closed loop: plant, channel, estimator and controller."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dos_power_baselines._controller import CEController
from dos_power_baselines._policy import as_policy, history_of, send
from dos_power_env import InputError, Scenario
from dos_power_env import _model as model
from dos_power_env._checks import MAX_ENTRIES, MAX_LANES, Array, integer
from dos_power_env._interface import EPISODE_STEPS


@dataclass(frozen=True)
class Trajectories:
    """Arrays indexed [episode, step, ...]. `state` and `estimate` hold one step more than the rest.

    `scheduling_cost` and `total_cost` are each episode's discounted sums over the steps simulated: samples of
    J and Ψ. Their tails can be heavy, so use `expected_cost` for a figure to report.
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


def simulate(
    scenario: Scenario,
    policy: Any,
    controller: Any = None,
    *,
    steps: int | None = None,
    episodes: int = 1,
    seed: int = 0,
) -> Trajectories:
    """Run a scheduler with a controller `(estimate[N, n], step) -> control[N, m]`, the CE one by default.

    `steps` defaults to the horizon, or to 100. With one seed, all policies meet the same luck.

    >>> from dos_power_baselines import Greedy
    >>> simulate(Scenario(), Greedy(Scenario()), episodes=5).state.shape
    (5, 101, 2)
    """
    s = Scenario.load(scenario)
    policy, controller = as_policy(s, policy), controller or CEController(s)
    steps = integer(
        "steps", (s.horizon or EPISODE_STEPS) if steps is None else steps, 1, s.horizon or 1_000_000
    )
    lanes = integer("episodes", episodes, 1, MAX_LANES)
    integer("episodes × steps × states", lanes * steps * max(s.states, s.inputs), 1, MAX_ENTRIES)
    rng = np.random.default_rng(integer("seed", seed, 0, 2**63))

    states, estimates = np.empty((2, steps + 1, s.states, lanes))
    controls, delivered = np.empty((steps, s.inputs, lanes)), np.empty((steps, lanes), bool)
    attacks, powers, drops = np.empty((3, steps, lanes))
    scheduling, total = np.zeros((2, lanes))
    e = model.gaussian(rng, s._start_root, lanes)
    states[0], estimates[0] = s.x0_mean[:, None] + e, s.x0_mean[:, None]
    attack, memory = s.attack.start(rng.random(lanes))
    past = np.zeros((2, history_of(policy), lanes))
    for k in range(steps):
        x, u = states[k], _control(s, controller, estimates[k], k)
        power = send(s, policy, e, attack, k, past)
        q = model.drop_probability(s, power, attack)
        w, (channel, jammer) = model.gaussian(rng, s._noise_root, lanes), rng.random((2, lanes))
        controls[k], attacks[k], powers[k], drops[k], delivered[k] = u, attack, power, q, channel >= q
        scheduling += s.gamma**k * model.stage_cost(s, power, q, model.loss_cost(s, e, k))
        total += s.gamma**k * (_quadratic(s.Q, x) + _quadratic(s.R, u) + s.lam * power)

        states[k + 1] = model.next_state(s, x, u, w)
        estimates[k + 1] = model.next_state(s, np.where(delivered[k], x, estimates[k]), u, 0.0)
        e = model.next_error(s, e, ~delivered[k], w)
        if not np.abs(states[k + 1]).max() < 1e100:
            raise InputError(
                f"the loop is unstable: the state passes 1e100 at step {k + 1}. Simulate fewer steps"
            )
        past = model.remember(past, attack, power)
        attack, memory = s.attack.step(memory, power, jammer)
    if steps == s.horizon:
        total += s.gamma**steps * _quadratic(s.Q_N, states[steps])
    series = states, estimates, controls, attacks, powers, drops, delivered, scheduling, total
    return Trajectories(*(np.moveaxis(x, -1, 0) for x in series))


def _quadratic(weight: Array, x: Array) -> Array:
    return np.einsum("il,il->l", x, weight @ x)


def _control(s: Scenario, controller: Any, estimate: Array, step: int) -> Array:
    control, shape = (
        np.asarray(controller(estimate.T.copy(), step), dtype=float),
        (estimate.shape[1], s.inputs),
    )
    if control.shape != shape and not (s.inputs == 1 and control.shape == shape[:1]):
        raise InputError(f"a controller must return an array of shape {shape}, got {control.shape}")
    if not np.isfinite(control).all():
        raise InputError(f"the controller returned NaN or infinity at step {step}")
    return control.reshape(shape).T
