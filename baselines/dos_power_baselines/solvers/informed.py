"""The optimum of a scheduler that knows the state of a jammer with finitely many states.

The jammer's state s and the range r of the power decide the law T of its next mode m, so each range has a
price c and a base b of its own:

    V(e, m) = min over r, and over p in r, of  λ p + c_{r,s}(e) q(p, a_m) + b_{r,s}
    b_{r,s} = γ Σ T_{r,s,m} E V(w, m)
    c_{r,s}(e) = eᵀMe + γ Σ T_{r,s,m} E V(Ae + w, m) − b_{r,s}

Where the sensor can work out the mode this is the true optimum. Elsewhere it is a lower bound.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.cost import ConvergenceError, Cost, Sums, make_cost
from dos_power_baselines.core.grid import Grid, fits_grid, grid_for
from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.evaluation.grid import resolutions
from dos_power_baselines.evaluation.monte_carlo import sample_rates
from dos_power_baselines.solvers.price import LOG_PRICES, look_up
from dos_power_env.model import ErrorModel, Machine, State

_MOST_MODES = 256
_MOST_MODE_STEPS = 10_000  # modes × horizon; each holds a function on the grid
_FINER = 1.4  # times the usual nodes per axis
_TOLERANCE, _ITERATIONS = 1e-6, 1_500
_ROUGH = 0.1  # the relative change of a step, above which it is not accelerated
_REMEMBERED = 8  # iterates that Anderson's method mixes
_MARGIN = 1e-5  # by which a power stays clear of an edge, so that a float32 action falls on the same side


def machine_of(model: ErrorModel) -> Machine:
    """Raises `InputError`, with the reason, if there is none that can be solved."""
    machine = model.attack.machine(_MOST_MODES)
    if machine is None:
        raise InputError(f"a {model.attack.kind} attack has no law, and no small set of states, to solve for")
    if not fits_grid(model):
        raise InputError(
            f"against this jammer the optimum is solved for one or two states, not {model.states}"
        )
    if len(machine.attacks) * (model.horizon or 1) > _MOST_MODE_STEPS:
        raise InputError(
            f"the jammer's {len(machine.attacks)} states times the horizon exceed {_MOST_MODE_STEPS:,}"
        )
    return machine


def _power_ranges(model: ErrorModel, machine: Machine) -> dict[int, tuple[float, float]]:
    """The lowest and the highest power of each range that holds any."""
    radio, ranges = model.channel.radio, {}
    for number in range(len(machine.edges) + 1):
        below = machine.edges[number - 1] if number else -math.inf
        above = machine.edges[number] if number < len(machine.edges) else math.inf
        if radio.levels is None:
            low = below * (1 + _MARGIN) + 1e-9 * radio.p_max
            powers = [max(low, 0.0), radio.p_max if radio.p_max < above else above * (1 - _MARGIN)]
        else:
            powers = radio.levels[(below < radio.levels) & (radio.levels <= above)].tolist()
        if powers and powers[0] <= powers[-1]:
            ranges[number] = powers[0], powers[-1]
    return ranges


class _Ahead(NamedTuple):
    """What the following steps add to this one, for each range and state."""

    futures: Array  # spline coefficients [states, nodes, ranges] of c − eᵀMe as a function of Ae
    bases: Array  # b, [ranges, states]


class _Solution(NamedTuple):
    grid: Grid
    ahead: list[_Ahead]  # for each step, or one for all
    cost: float
    stopping_error: float
    values: Array  # V at the first step, up to a constant


class _Bellman:
    """One step of the recursion on any grid. Functions of the error and the mode are [modes, nodes]."""

    def __init__(self, model: ErrorModel, machine: Machine) -> None:
        self.model, self.machine, self.ranges = model, machine, _power_ranges(model, machine)
        self._unit = model.lam * model.channel.typical_power(machine.attacks.min())
        attacks, self._attack_of = np.unique(machine.attacks, return_inverse=True)
        # For each range and attack, the least λ (p − low) + c q, over c.
        self._tables, price = {}, self._unit * np.exp(LOG_PRICES)
        for number, (low, high) in self.ranges.items():
            power = model.channel.best_power(price / model.lam, attacks[:, None], low, high)
            q = model.channel.drop_probability(power, attacks[:, None])
            self._tables[number] = q + model.lam * (power - low) / price

    def ahead(self, grid: Grid, values: Array) -> _Ahead:
        smoothed, mix = grid.smooth(values), self.model.gamma * self.machine.transitions
        fresh = smoothed @ grid.origin
        return _Ahead(np.moveaxis(mix @ (smoothed - fresh[:, None]), 0, -1), mix @ fresh)

    def values(self, grid: Grid, ahead: _Ahead, step: int) -> Array:
        least, own = np.array(np.inf), self.machine.state_of
        loss = self.model.loss_cost(grid.errors, step)
        for number, (low, _) in self.ranges.items():
            price = (loss + grid.after_a_loss(ahead.futures[..., number]))[own]
            cost = price * look_up(self._tables[number], price / self._unit, self._attack_of)
            least = np.minimum(least, cost + (self.model.lam * low + ahead.bases[number, own, None]))
        return least

    def backward(self, grid: Grid, horizon: int) -> _Solution:
        values, steps = np.zeros((len(self.machine.attacks), grid.errors.shape[1])), []
        for step in reversed(range(horizon)):
            ahead = self.ahead(grid, values)
            values = self.values(grid, ahead, step)
            steps.append(ahead._replace(futures=ahead.futures.astype(np.float32, order="C")))
        return _Solution(grid, steps[::-1], float(self.machine.start @ values @ grid.start), 0.0, values)

    def stationary(self, grid: Grid, guess: _Solution | None) -> _Solution:
        """Relative value iteration: each step takes out a constant, which is the mean cost of a step."""
        model, law = self.model, self.machine.start
        mean_weights = grid.smooth_transposed(grid.origin)  # they take f at the nodes to E f(w)

        def relative_step(values: Array) -> Array:
            following = self.values(grid, self.ahead(grid, values), 0)
            return following - law @ following @ mean_weights

        first = np.zeros((len(law), grid.errors.shape[1]))
        if guess is not None:
            first = guess.grid.evaluate(guess.grid.coefficients(guess.values), grid.errors)
        values, change = _fixed_point(relative_step, first)
        ahead = self.ahead(grid, values)
        ahead = ahead._replace(futures=np.ascontiguousarray(ahead.futures))  # it will be read many times
        values = self.values(grid, ahead, 0)
        per_step = float(law @ values @ mean_weights)
        cost = model.start_weight * float(law @ values @ grid.start) + model.later_weight * per_step
        if not model.average:  # put the constant back
            ahead = ahead._replace(bases=ahead.bases + model.later_weight * per_step)
        return _Solution(grid, [ahead], cost, 10 * change * abs(cost), values)


def _fixed_point(step: Callable[[Array], Array], values: Array) -> tuple[Array, float]:
    """Anderson's acceleration: go on from the mix of the last few results whose residuals best cancel."""
    results, residuals = np.zeros((2, _REMEMBERED, values.size))
    products, kept, least = np.zeros((_REMEMBERED, _REMEMBERED)), 0, math.inf
    for _ in range(_ITERATIONS):
        result = step(values)
        size = np.abs(result).max(axis=0)
        residual = ((result - values) / (size + np.quantile(size, 0.1) + 1e-300)).ravel()
        change = float(np.abs(residual).max())
        if not math.isfinite(change):
            break
        if change < _TOLERANCE:
            return result, change
        if change > _ROUGH or change > 10 * least:  # far from the answer, only plain steps are safe
            values, kept, least = (values + 3 * result) / 4, 0, math.inf
            continue
        slot, kept, least = kept % _REMEMBERED, kept + 1, min(least, change)
        results[slot], residuals[slot], used = result.ravel(), residual, min(kept, _REMEMBERED)
        products[slot, :used] = products[:used, slot] = residuals[:used] @ residual
        gram = products[:used, :used]
        weights = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram)), np.ones(used))
        values = (weights / weights.sum() @ results[:used]).reshape(values.shape)
    raise ConvergenceError(
        "value iteration over the jammer's states did not converge, so p_max may not be enough against it"
    )


class InformedKey(AnswerKey):
    """Its model shows the attack, whether or not the scenario does."""

    effort = 3.0

    def __init__(self, model: ErrorModel) -> None:
        self.machine = machine_of(model)
        self.model = model if model.observe_attack else replace(model, observe_attack=True)
        sees_the_mode = model.observe_attack and model.attack.chain() is not None
        if not (self.machine.known_to_sensor or sees_the_mode):
            self.reference = "lower bound"
        bellman, solution, costs = _Bellman(model, self.machine), None, []
        has_corners = len(bellman.ranges) > 1  # where the best range changes
        fineness = _FINER if has_corners and model.horizon is None else 1.0
        for nodes, _ in reversed(resolutions()):
            grid = grid_for(model, round(fineness * nodes))
            with np.errstate(over="ignore", invalid="ignore"):
                if model.horizon:
                    solution = bellman.backward(grid, model.horizon)
                else:
                    solution = bellman.stationary(grid, solution)
            costs.append(solution.cost)
        assert solution is not None
        self._ranges, self._solution = bellman.ranges, solution
        disagreement = max(abs(cost - solution.cost) for cost in costs)
        self._error = disagreement + solution.stopping_error + _MARGIN * abs(solution.cost)

    @cached_property
    def cost(self) -> Cost:
        rates = sample_rates(self.scheduler, seed=0).cost
        cost = make_cost(self.model, Sums(max(self._solution.cost, 0.0), 0.0, 0.0), self._error, "grid")
        return replace(cost, mean_power=rates.mean_power, drop_rate=rates.drop_rate)

    @property
    def scheduler(self) -> Scheduler:
        def policy(e: Array, a: Array, step: int, attack_state: Array) -> Array:
            return self.best_power(State.of(e.T, a)._replace(attack_state=attack_state), step)

        return Scheduler(self.model, policy)

    def _prices_and_bases(self, state: State, step: int) -> tuple[Array, Array]:
        """Each [ranges, lanes]."""
        model, states = self.model, self.machine.states
        own = ((states[:-1] + states[1:]) / 2).searchsorted(state.attack_state)
        ahead = self._solution.ahead[step if model.horizon else 0]
        future = self._solution.grid.evaluate_each(ahead.futures, own, model.A @ state.error)
        return model.loss_cost(state.error, step) + np.maximum(future, 0), ahead.bases[:, own]

    def _q_value(self, power: Array, attack: Array, price: Array, base: Array) -> Array:
        return self.model.lam * power + price * self.model.channel.drop_probability(power, attack) + base

    def _best(self, attack: Array, prices: Array, bases: Array) -> tuple[Array, Array]:
        """The best power and its value."""
        best, least = np.zeros(len(attack)), np.full(len(attack), np.inf)
        for number, (low, high) in self._ranges.items():
            power = self.model.channel.best_power(prices[number] / self.model.lam, attack, low, high)
            value = self._q_value(power, attack, prices[number], bases[number])
            best, least = np.where(value < least, power, best), np.minimum(value, least)
        return best, least

    def best_power(self, state: State, step: int) -> Array:
        power, _ = self._best(state.attack, *self._prices_and_bases(state, step))
        return power

    def value(self, state: State, step: int) -> Array:
        _, value = self._best(state.attack, *self._prices_and_bases(state, step))
        return value

    def regret(self, state: State, power: Array, step: int) -> Array:
        prices, bases = self._prices_and_bases(state, step)
        chosen = self.machine.edges.searchsorted(power), np.arange(prices.shape[1])
        _, least = self._best(state.attack, prices, bases)
        return np.maximum(self._q_value(power, state.attack, prices[chosen], bases[chosen]) - least, 0)
