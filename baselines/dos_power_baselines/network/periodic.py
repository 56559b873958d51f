"""The exact cost of a schedule that repeats, and ignores what it sees.

Each loop is then on its own. An error e at step k and in the attack's state s goes on to cost eᵀY_k(s) e:

    Y_k(s) = q_k(s) [M + γ Σ T(s, s′) AᵀY_{k+1}(s′) A]

The schedule's period gives Y_0 an equation of its own, which doubling solves. Loops that follow one pattern
from different steps of it share that work.
"""

from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, Estimate, infinite_cost, make_cost, with_parts, with_rates
from dos_power_baselines.core.findings import Kind, named_loops
from dos_power_baselines.core.parts import make_parts, with_names
from dos_power_baselines.core.side import attack_law
from dos_power_baselines.core.stability import excited
from dos_power_env.model import ErrorModel
from dos_power_env.network import NetworkModel

_DOUBLINGS = 60


class Schedule(NamedTuple):
    patterns: Array  # [steps of the period, patterns]: whether a loop with this pattern sends
    pattern_of: Array  # [loops]
    phase: Array  # [loops]: the step of its pattern at which a loop begins

    def at(self, step: int) -> Array:
        """Which loops send."""
        return self.patterns[(step + self.phase) % len(self.patterns), self.pattern_of]


def periodic_cost(model: NetworkModel, schedule: Schedule, loop_powers: Array) -> Cost:
    costs, errors, powers, drops = np.zeros((4, model.loops))
    for group in model.groups:
        loops = group.loops
        wanted = np.array([schedule.pattern_of[loops], loop_powers[loops]])
        (pattern, power), column = np.unique(wanted, axis=1, return_inverse=True)
        sent = schedule.patterns[:, pattern.astype(int)]
        law = attack_law(group.model)
        q_if_sent = law.mean(group.model.channel.drop_probability(power, law.attacks[..., None])).T
        q = np.where((sent & (power > 0))[..., None], q_if_sent, 1.0)
        own = schedule.phase[loops], column.ravel()
        with np.errstate(all="ignore"):
            costs[loops], errors[loops] = (x[own] for x in _error_costs(group.model, q))
        powers[loops] = _mean_from_each_phase(sent * power, model.gamma)[own]
        drops[loops] = _mean_from_each_phase(q @ law.start, model.gamma)[own]
    costs += model.duration * model.lam[:, 0] * powers
    figures = np.array([costs, powers, drops])
    figure_errors = np.array([np.where(np.isfinite(costs), errors, 0), 0 * powers, 0 * drops])
    parts = make_parts(model, with_names(model, figures), with_names(model, figure_errors))
    if starved := np.flatnonzero(~np.isfinite(costs)).tolist():
        return with_parts(
            infinite_cost(model, "closed-form", Kind.STARVED(loops=named_loops(model, starved))), parts
        )
    cost = with_parts(make_cost(model, costs.sum(), errors.sum(), "closed-form"), parts)
    return with_rates(cost, Estimate(powers.mean(), 0.0), Estimate(drops.mean(), 0.0))


def _mean_from_each_phase(values: Array, gamma: float) -> Array:
    """The discounted mean of a periodic sequence along the first axis, if it begins at each of its steps."""
    discounts = gamma ** np.arange(len(values))
    mean = discounts @ values / discounts.sum()
    means = np.empty(values.shape)
    for step in reversed(range(len(values))):
        means[step] = mean = (1 - gamma) * values[step] + gamma * mean
    return means


def _error_costs(model: ErrorModel, q: Array) -> tuple[Array, Array]:
    """The cost of the errors and its error, [phases, patterns], from drop rates [steps, patterns, states]."""
    space = excited(model)
    law = attack_law(model)
    period = len(q)
    loss = model.loss[0] @ space.basis
    growth = max(space.radius, 1.0)

    def back_through_period(Y: Array) -> tuple[Array, Array, Array]:
        """Y_0 from Y_period; what fresh noise costs at the step after each; and what X0 costs at each."""
        fresh, first = np.empty((2, *q.shape[:2]))
        for step in reversed(range(period)):
            fresh[step] = np.sum(Y * space.W, axis=(2, 3)) @ law.start
            later = model.gamma * _mixed(law.transition, space.A.T @ Y @ space.A)
            rate = q[step, ..., None, None]
            Y = np.where(rate > 0, rate * (loss.T @ loss + later), 0.0)
            first[step] = np.sum(Y * space.X0, axis=(2, 3)) @ law.start
        return Y, fresh, first

    # Y_0 = C + G · BᵀY_0 B, where G mixes the attack's states and B has its growth divided out.
    Y, *_ = back_through_period(np.zeros((*q.shape[1:], *space.A.shape)))
    G = np.eye(law.size)
    B = np.linalg.matrix_power(space.A / growth, period)
    for step in range(period):
        G = G @ (q[step, ..., None] * model.gamma * growth**2 * law.transition)
    overflowed = ~np.isfinite(G).all(axis=(1, 2))  # then only a sure delivery keeps the cost finite
    G[overflowed] = np.all(np.max(q[:, overflowed], axis=2) > 0, axis=0).reshape(-1, 1, 1)
    G[:, ~law.reachable] = 0
    radii = np.abs(np.linalg.eigvals(G)).max(axis=1) * (space.radius / growth) ** (2 * period)
    finite = radii < 1 - 1e-9
    G[~finite] = 0
    for _ in range(_DOUBLINGS):
        if not (G.any() and B.any()):
            break
        Y = Y + _mixed(G, B.T @ Y @ B)
        size = max(np.abs(B @ B).max(), 1e-150)  # moved into G, so that neither overflows
        G = G @ G * size**2
        B = B @ B / size
    again, fresh, first = back_through_period(Y)

    criterion = model.criterion
    costs = (
        criterion.later_weight * _mean_from_each_phase(fresh, model.gamma) + criterion.start_weight * first
    )
    # The solution is put back into its equation, and what it misses there adds up over all periods.
    missed = np.abs(again - Y).max(axis=(1, 2, 3)) / (np.abs(Y).max(axis=(1, 2, 3)) + 1e-300)
    return np.where(finite, costs, np.inf), costs * (1e-9 + missed / np.abs(1 - radii))


def _mixed(weights: Array, Y: Array) -> Array:
    return (weights @ Y.reshape(*Y.shape[:2], -1)).reshape(Y.shape)
