"""The jammer's best response to a given policy: the grid's recursion with

    G(e) = max_a [λ π(e, a) + c(e) q(π(e, a), a) − μ a]

The value is convex in μ, and the jammer found at one μ gives its tangent there. Kelley's method goes to where
two tangents cross. That crossing is the cost of a random mix of two jammers within the limit, so the least
bound is enclosed from both sides.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.cost import ConvergenceError, Cost, infinite_cost
from dos_power_baselines.core.game import ONE_MODE, Limits
from dos_power_baselines.core.grid import Grid, grid_for
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import growth_per_loss
from dos_power_baselines.evaluation.grid import GridResult, Rule, iterate, iterate_on_grids, resolutions
from dos_power_baselines.evaluation.infinite import neglected_mode, worst_persistence
from dos_power_baselines.evaluation.probe import JUMPS, grid_obstacle
from dos_power_baselines.solvers.grid import GridPrices
from dos_power_baselines.solvers.replies import Replies, on_nodes
from dos_power_env.model import ErrorModel

_ATTACKS_PER_NODE = 3  # the jammer's choices, for each node that a quadrature rule would have
_SEARCH_TOLERANCE, _SEARCHES = 1e-5, 60
# Across a jump the error falls only as fast as the spacing, so the grids' disagreement understates it.
# The grids can also agree by chance, so the error has a relative floor, found from grids four times as fine.
_JUMP_FACTOR, _JUMP_FLOOR = 3.0, 5e-3
_UNSURE = 0.05  # the relative error above which the grids' disagreement is no longer believed


class BestResponse(NamedTuple):
    cost: Cost
    jammer_price: float
    prices: GridPrices | None  # None if the cost is infinite


def has_jumps(scheduler: Scheduler, peak: float) -> bool:
    """Refuses a policy that the grid cannot hold at all."""
    obstacle = grid_obstacle(scheduler, peak)
    if obstacle not in (None, JUMPS):
        raise InputError(
            f"the game is solved on a grid of errors, which cannot hold a policy that {obstacle}"
        )
    return obstacle == JUMPS


def with_allowance(cost: Cost, model: ErrorModel, added: float, jumps: bool, search_error: float = 0) -> Cost:
    """The value at a price, with what the jammer paid added back. Its rates belong to no one jammer."""
    value, error = cost.value + added, cost.error + search_error
    if jumps:
        error = max(_JUMP_FACTOR * error, _JUMP_FLOOR * abs(value))
    note = (
        "the grids disagree widely, so the error may be larger still" if error > _UNSURE * abs(value) else ""
    )
    return Cost(
        float(value), float(error), "grid", float(value) + model.offset, note=note, average=model.average
    )


def best_response(scheduler: Scheduler, limits: Limits) -> BestResponse:
    model, jumps = scheduler.model, has_jumps(scheduler, limits.peak)
    if note := _why_infinite(scheduler, limits):
        cost = replace(infinite_cost("growth-rate", note=note), average=model.average)
        return BestResponse(cost, limits.price or 0.0, None)

    def replies_on(grid: Grid, attack_nodes: int, reused: bool) -> Replies:
        attacks = limits.attacks(model, _ATTACKS_PER_NODE * attack_nodes)
        return Replies(scheduler, grid, attacks, jumps, reused)

    jammer_price, slack = limits.known_price, 0.0
    if jammer_price is None:
        *_, (grid_nodes, attack_nodes) = resolutions()
        grid = grid_for(model, grid_nodes)
        replies = replies_on(grid, attack_nodes, reused=True)
        jammer_price, slack = _least_bound(
            lambda mu: iterate(model, grid, replies.rule(mu, finely=False)), limits.allowance(model)
        )
    has_corners = jumps or not model.channel.smooth
    cost, finest = iterate_on_grids(
        model, lambda grid, nodes: replies_on(grid, nodes, reused=False).rule(jammer_price, has_corners)
    )
    cost = with_allowance(cost, model, jammer_price * limits.allowance(model), jumps, slack)
    if mode := neglected_mode(scheduler):
        cost = replace(
            cost, note=f"the policy ignores large errors in the mode at {mode}, so it may be infinite"
        )
    return BestResponse(cost, float(jammer_price), GridPrices(model, finest))


def _why_infinite(scheduler: Scheduler, limits: Limits) -> str:
    """Large errors are rare, so no mean power and no price keeps a jammer from its peak there."""
    model, growth = scheduler.model, growth_per_loss(scheduler.model)
    if model.horizon is not None or growth < 1:
        return ""
    q = worst_persistence(scheduler, limits.attacks(model, 24))
    if growth * q < 1 - 1e-12:
        return ""
    return (
        f"a jammer that saves its power for large errors holds the drop rate there at {q:.3g}, and a finite "
        f"cost needs less than {1 / growth:.3g}"
    )


class _Tangent(NamedTuple):
    """One jammer's bound at any μ: its cost J, plus μ times the power that it leaves unspent."""

    cost: float
    unspent: float

    def at(self, jammer_price: float) -> float:
        return self.cost + jammer_price * self.unspent


def _least_bound(solve: Callable[[float], GridResult], allowance: float) -> tuple[float, float]:
    """The μ of the least bound, and the most by which its bound may be above the least."""

    def tangent_at(jammer_price: float) -> _Tangent:
        result = solve(jammer_price)
        return _Tangent(result.sums.cost + jammer_price * result.attack_sum, allowance - result.attack_sum)

    overspends, saves = tangent_at(0.0), _Tangent(0.0, allowance)  # no cost is below zero
    if overspends.unspent >= 0:
        return 0.0, 0.0
    for _ in range(_SEARCHES):
        jammer_price = max((overspends.cost - saves.cost) / (saves.unspent - overspends.unspent), 0.0)
        tangent = tangent_at(jammer_price)
        slack = tangent.at(jammer_price) - saves.at(jammer_price)
        if not math.isfinite(slack):
            break
        if slack <= _SEARCH_TOLERANCE * tangent.at(jammer_price):
            return jammer_price, abs(slack)
        overspends, saves = (overspends, tangent) if tangent.unspent >= 0 else (tangent, saves)
    raise ConvergenceError("the search for the jammer's price did not converge")


def payoff_of(jammer: Scheduler, sensor: Scheduler | None, model: ErrorModel, jammer_price: float) -> Cost:
    """E Σ γᵏ (g − μ a) against a given jammer. With no `sensor`, against the best one, which sees the attack.

    The jammer comes as a scheduler whose power is the attack. A sensor that knows it can work that out.
    """
    peak = jammer.model.channel.radio.p_max
    jumps = has_jumps(jammer, 0.0) | (sensor is not None and has_jumps(sensor, peak))

    def attack_at(error: Array, step: int) -> Array:
        return jammer.send_at(error, np.zeros(error.shape[1]), step)

    def play(error: Array, step: int) -> tuple[Array, ...]:
        assert sensor is not None
        attack = attack_at(error, step)
        power = sensor.send_at(error, attack, step)
        return power, np.asarray(model.channel.drop_probability(power, attack)), attack

    def rule_for(grid: Grid, _: int) -> Rule:
        @cache
        def attacks_in_cells(step: int) -> Array:
            places = grid.errors_in_cells() if jumps else [grid.errors]
            return np.stack([attack_at(error, step) for error in places])

        def best_reply(step: int, price: Array) -> tuple[Array, ...]:
            attack = attacks_in_cells(step)
            power = model.channel.best_power(price / model.lam, attack)
            q = model.channel.drop_probability(power, attack)
            return tuple(np.mean(values, axis=0, keepdims=True) for values in (power, q, attack))

        played = cache(lambda step: tuple(values[None] for values in on_nodes(play, grid, step, jumps)))
        return Rule(ONE_MODE, best_reply if sensor is None else lambda step, _: played(step), jammer_price)

    cost, finest = iterate_on_grids(model, rule_for)
    return with_allowance(replace(cost, value=finest.sums.cost), model, 0.0, jumps)
