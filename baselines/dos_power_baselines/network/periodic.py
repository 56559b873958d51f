"""The exact cost of a schedule that repeats, and ignores what it sees.

Each loop is then on its own. An error e at step k and in the attack's state s goes on to cost eᵀY_k(s) e:

    Y_k(s) = q_k(s) [M + γ Σ T(s, s′) AᵀY_{k+1}(s′) A]

The schedule's period gives Y_0 an equation of its own, which doubling solves.
"""

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, Estimate, infinite_cost, make_cost, with_rates
from dos_power_baselines.core.findings import Kind, named_loops
from dos_power_baselines.core.side import attack_law
from dos_power_baselines.core.stability import excited
from dos_power_env.model import ErrorModel
from dos_power_env.network import NetworkModel

_DOUBLINGS = 60


def periodic_cost(model: NetworkModel, powers: Array) -> Cost:
    """`powers` is [steps of the period, loops]."""
    weights = model.gamma ** np.arange(len(powers))
    weights /= weights.sum()
    value = error = drops = 0.0
    starved: list[int] = []
    for group in model.groups:
        patterns, pattern_of = np.unique(powers[:, group.loops], axis=1, return_inverse=True)
        law = attack_law(group.model)
        levels, level_of = np.unique(patterns, return_inverse=True)
        by_level = law.mean(group.model.channel.drop_probability(levels, law.attacks[..., None]))
        q = np.where(levels > 0, by_level, 1.0).T[level_of.reshape(patterns.shape)]
        with np.errstate(all="ignore"):
            costs, errors = (x[pattern_of.ravel()] for x in _error_costs(group.model, q))
        starved += group.loops[~np.isfinite(costs)].tolist()
        value += costs.sum()
        error += errors.sum()
        drops += np.sum((weights @ (q @ law.start))[pattern_of]) / model.loops
    value += model.criterion.duration * weights @ powers @ model.lam[:, 0]
    if starved:
        return infinite_cost(model, "closed-form", Kind.STARVED(loops=named_loops(starved)))
    cost = make_cost(model, value, error, "closed-form")
    return with_rates(cost, Estimate(weights @ powers.mean(axis=1), 0.0), Estimate(drops, 0.0))


def _error_costs(model: ErrorModel, q: Array) -> tuple[Array, Array]:
    """Each pattern's cost of the errors, and its error, from drop rates [steps, patterns, states]."""
    space = excited(model)
    law = attack_law(model)
    period = len(q)
    loss = model.loss[0] @ space.basis
    growth = max(space.radius, 1.0)

    def back_through_period(Y: Array) -> tuple[Array, Array]:
        """Y_0 from Y_period, and what fresh noise costs at steps 1 to `period`."""
        fresh = []
        for step in reversed(range(period)):
            fresh.append(np.sum(Y * space.W, axis=(2, 3)) @ law.start)
            later = model.gamma * _mixed(law.transition, space.A.T @ Y @ space.A)
            rate = q[step, ..., None, None]
            Y = np.where(rate > 0, rate * (loss.T @ loss + later), 0.0)
        return Y, np.array(fresh[::-1])

    # Y_0 = C + G · BᵀY_0 B, where G mixes the attack's states and B has its growth divided out.
    Y, _ = back_through_period(np.zeros((*q.shape[1:], *space.A.shape)))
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
    again, fresh = back_through_period(Y)

    discounts = model.gamma ** np.arange(period)
    costs = model.criterion.later_weight * discounts @ fresh / discounts.sum()
    costs += model.criterion.start_weight * np.sum(Y * space.X0, axis=(2, 3)) @ law.start
    # The solution is put back into its equation, and what it misses there adds up over all periods.
    missed = np.abs(again - Y).max(axis=(1, 2, 3)) / (np.abs(Y).max(axis=(1, 2, 3)) + 1e-300)
    return np.where(finite, costs, np.inf), costs * (1e-9 + missed / np.abs(1 - radii))


def _mixed(weights: Array, Y: Array) -> Array:
    return (weights @ Y.reshape(*Y.shape[:2], -1)).reshape(Y.shape)
