"""The whole closed loop: plant, channel, estimator and controller."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.evaluation.episodes import LARGEST, run_episodes
from dos_power_baselines.policies.controller import CEController
from dos_power_baselines.scoring.admission import admit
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
        so use `expected_cost` for a figure to report.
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
    scheduler, controller = admit(s, policy, may_keep_state=True), controller or CEController(s)
    steps = (s.horizon or EPISODE_STEPS) if steps is None else steps
    steps = checks.integer("steps", steps, 1, s.horizon or 1_000_000)
    lanes = checks.integer("episodes", episodes, 1, checks.MAX_LANES)
    checks.integer(
        "episodes × steps × states", lanes * steps * max(s.states, s.inputs), 1, checks.MAX_ENTRIES
    )
    rng = np.random.default_rng(checks.integer("seed", seed, 0, 2**63))

    states, estimates = np.empty((2, steps + 1, s.states, lanes))
    controls, delivered = np.empty((steps, s.inputs, lanes)), np.empty((steps, lanes), bool)
    attacks, powers, drops = np.empty((3, steps, lanes))
    scheduling, total = np.zeros((2, lanes))
    for k, step in enumerate(run_episodes(scheduler, lanes, steps, rng)):
        if k == 0:
            states[0], estimates[0] = s.x0_mean[:, None] + step.state.error, s.x0_mean[:, None]
        x, u = states[k], _control(controller, estimates[k], k, s.inputs)
        controls[k], delivered[k] = u, ~step.lost
        attacks[k], powers[k], drops[k] = step.state.attack, step.power, step.q
        scheduling += s.gamma**k * step.cost
        total += s.gamma**k * (_quadratic(s.Q, x) + _quadratic(s.R, u) + s.lam * step.power)
        states[k + 1] = s.plant.next_state(x, u, step.noise)
        estimates[k + 1] = s.plant.next_state(np.where(step.lost, estimates[k], x), u, 0.0)
        if not np.abs(states[k + 1]).max() < LARGEST:
            raise InputError(
                f"the loop is unstable: the state passes 1e100 at step {k + 1}. Simulate fewer steps"
            )
    if steps == s.horizon:
        total += s.gamma**steps * _quadratic(s.Q_N, states[steps])
    series = states, estimates, controls, attacks, powers, drops, delivered, scheduling, total
    return Trajectories(*(np.moveaxis(values, -1, 0) for values in series))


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
