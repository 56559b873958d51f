"""The driver: from a Bellman step and a space of errors to a value function.

A finite horizon takes the step backward from its end. Any other criterion needs its fixed point.

A *stage* is a step that differs from the others, so with no horizon there is only one. A *state* is one of
the side process. The *quantities* are the cost and whatever is summed beside it, such as the power. The part
of V that no choice depends on is *removed* at each step, and summed separately.

Sending the power p costs λp + q c + b from here on. The *price* c is what a lost packet adds, and the *base*
b is all later cost after a delivery. H(y) is the mean of V(y + w), and the *growth* is H(Ae) − H(0).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.dp.bellman import COST, Bellman, Choice, Given, Points, Prices

ITERATIONS = 5_000
# The search for a fixed point gives up after this many iterations with no progress.
_PATIENCE = 250
# A step whose relative change is above this is not accelerated.
_ROUGH = 0.2
# Anderson's method mixes at most this many iterates. It mixes fewer if they would hold too many values.
_REMEMBERED = 12
_MOST_REMEMBERED_VALUES = 2e7
# The distance to the fixed point is taken to be at least this many times the last change.
_LEAST_REACH = 10.0
_NUDGE = 1e-3  # The rate of contraction is measured by scaling the values up by this share.


class Future(NamedTuple):
    """H(y) = E V(y + w), for the V of the next step."""

    fresh: Array  # H(0), [quantities, states, 1]
    growth: Array  # H(Ae) − H(0) as a function of e, in the space's own terms: [quantities, states, terms]


class Space(Points, ABC):
    """Points at which V is stored, with a way to compute H(y) = E V(y + w) from the values there."""

    ordinary: Array | slice  # the points whose errors are about the size of the noise

    @abstractmethod
    def future(self, values: Array, stage: int) -> Future:
        """H for the step at this stage, from the values of the next step."""

    @abstractmethod
    def growth_at_points(self, future: Future, stage: int) -> Array:
        """H(Ae) − H(0) at the space's own points."""

    def mean_at_start(self, values: Array) -> Array:
        """The mean over the first error, [quantities, states]."""
        raise NotImplementedError

    def growth_at(self, growth: Array, errors: Array, stage: int, states: Array | None) -> Array:
        """One quantity's H(Ae) − H(0) at any errors: in every state, or in these `states` [count, lanes]."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.errors.shape[1]

    def place_of(self, points: Points) -> slice:
        """Where these points lie among all points. Most spaces take their step at all points at once."""
        return slice(None)

    def size_of(self, values: Array) -> Array:
        """The scale against which a change of these values is measured. It stays positive where V is zero."""
        size = np.abs(values).max(axis=1, keepdims=True)
        return size + size[..., self.ordinary].mean(axis=-1, keepdims=True)

    def stored(self, values: Array) -> Array:
        """What a value function keeps of each stage's values."""
        return values


class Outcome(NamedTuple):
    values: Array
    iterations: int
    change: float  # the largest relative change of the last iteration
    converged: bool
    error: float = 0.0  # the relative distance that may be left to the fixed point


def fixed_point(
    step: Callable[[Array], Array],
    values: Array,
    size: Callable[[Array], Array],
    tolerance: float,
    limit: int,
    may_be_slow: bool = True,
) -> Outcome:
    """Anderson's acceleration: go on from the mix of the last few results whose changes best cancel.

    Changes are measured against the `size` of the result. The search ends at the `tolerance`, at the `limit`
    of iterations, at an overflow, or when it stops making progress. The outcome says whether it converged.

    A step that contracts slowly changes little even far from its fixed point. If it `may_be_slow`, its rate
    is measured once the tolerance is met, and a slow one is iterated on to a smaller change.
    """
    remembered = int(np.clip(_MOST_REMEMBERED_VALUES / values.size, 4, _REMEMBERED))
    results, residuals = np.zeros((2, remembered, values.size))
    products = np.zeros((remembered, remembered))
    kept = 0
    recent_best = math.inf  # This is the smallest change since the last plain step.
    best = math.inf  # This is the smallest change of all.
    best_iteration = 0
    reach = _LEAST_REACH
    accepted = None  # This is the outcome with the smallest change, once that is within the tolerance.
    for iteration in range(1, limit + 1):
        result = step(values)
        residual = ((result - values) / (size(result) + 1e-300)).ravel()
        change = float(np.abs(residual).max())
        if change < best:
            best = change
            best_iteration = iteration
            if change < tolerance:
                if may_be_slow and accepted is None:
                    reach = max(reach, 2 * _steps_to_settle(step, values, result))
                accepted = Outcome(result, iteration, change, True, reach * change)
        is_close = reach * change < _LEAST_REACH * tolerance
        if is_close or not math.isfinite(change) or iteration > best_iteration + _PATIENCE:
            break
        if change > _ROUGH or change > 10 * recent_best:
            # Far from the answer only a plain step is safe. It is slightly damped, so that cycles die out.
            values = (values + 7 * result) / 8
            kept = 0
            recent_best = math.inf
            continue
        slot = kept % remembered
        kept += 1
        recent_best = min(recent_best, change)
        results[slot] = result.ravel()
        residuals[slot] = residual
        used = min(kept, remembered)
        products[slot, :used] = products[:used, slot] = residuals[:used] @ residual
        # The weights sum to 1 and minimise the norm of the mixed residual. A small ridge keeps them finite.
        gram = products[:used, :used]
        weights = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram)), np.ones(used))
        values = (weights / weights.sum() @ results[:used]).reshape(values.shape)
    return accepted or Outcome(result, iteration, change, False, math.inf)


def _steps_to_settle(step: Callable[[Array], Array], values: Array, result: Array) -> float:
    """1 / (1 − r), for the rate r at which the step contracts along the values. It took them to `result`.

    Where the rate is near 1, the values are sums over many steps, and so lie along the slowest direction.
    """
    nudge = _NUDGE * values
    undone = nudge - (step(values + nudge) - result)
    return float(np.abs(nudge).max() / (np.abs(undone).max() + 1e-300))


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """The result of the recursion. Its lists have an entry for each stage."""

    bellman: Bellman
    space: Space
    values: list[Array]  # V at the points, minus `removed`
    futures: list[Future]
    outcome: Outcome  # with the values of the first step

    @cached_property
    def removed(self) -> Array:
        """The cost that was taken out of V, [stages, states]."""
        return self.bellman.sum_removed([future.fresh for future in self.futures])[0][..., COST]

    @cached_property
    def totals(self) -> Array:
        """J, and the sums of the other quantities with the same weights on the steps."""
        first = self.space.mean_at_start(self.outcome.values)
        return self.bellman.totals(first, [future.fresh for future in self.futures])

    def offsets(self, stage: int) -> Array:
        """The part of the cost's H(0) that choices depend on, [states, 1]."""
        fresh = self.futures[stage].fresh[COST]
        return fresh - self.bellman.removed(fresh)

    def means(self, errors: Array, step: int, growth: Array | None = None) -> tuple[Array, Array]:
        """H(Ae) and H(0) in every state, less what was removed. A `growth` replaces the solved one."""
        stage = self.bellman.model.criterion.stage(step)
        if growth is None:
            growth = self.space.growth_at(self.futures[stage].growth[COST], errors, stage, None)
        return growth + self.offsets(stage), self.offsets(stage)

    def prices(self, errors: Array, step: int) -> Prices:
        """The price and the base at these errors, in every state of the side process."""
        return self.bellman.prices(self.bellman.model.loss_cost(errors, step), *self.means(errors, step))

    def sampled_growth(self, errors: Array, step: int, noise: Array) -> Array:
        """An unbiased estimate of H(Ae) − H(0) in every state, from draws of w [draws, states, lanes]."""
        model = self.bellman.model
        if model.criterion.is_last(step):
            return np.zeros((self.bellman.side.size, errors.shape[1]))
        drift = model.A @ errors
        stage = model.criterion.stage(step + 1)
        following = np.hstack([*(drift + noise), *(drift - noise), *noise])
        values = self.bellman.value(Points(model, following), stage, self.prices(following, stage))
        plus, minus, fresh = values.reshape(len(values), 3, len(noise), -1).mean(axis=2).swapaxes(0, 1)
        return (plus + minus) / 2 - fresh

    def prices_at_points(self, stage: int) -> Prices:
        """The price and the base at the space's own points."""
        offsets = self.offsets(stage)
        after_loss = self.space.growth_at_points(self.futures[stage], stage)[COST] + offsets
        return self.bellman.prices(self.space.loss(stage), after_loss, offsets)

    def as_given(self, jumps: bool = False) -> Given:
        """The solved choices as a fixed rule.

        Quantities other than the cost are summed under this rule, since tied choices would keep flipping.
        """

        def respond(points: Points, stage: int) -> Choice:
            return self.bellman.choose(points, stage, self.prices(points.errors, stage))

        return Given(self.bellman.model, self.bellman.side, respond, jumps)

    def prices_in(self, index: Array, errors: Array, step: int, growth: Array | None = None) -> Prices:
        """The price and the base in each lane, whose state of the side process is in `index`.

        A `growth` in every state, [states, lanes], replaces the solved one.
        """
        model = self.bellman.model
        side = self.bellman.side
        stage = model.criterion.stage(step)
        following, chances = (x[:, :, index] for x in side.after_loss_sparse)  # [ranges, successors, lanes]
        rows = following.reshape(-1, len(index))
        # If few states can follow a loss, H is evaluated in those states alone.
        only_successors = len(rows) < side.size and growth is None
        if growth is None:
            growth = self.space.growth_at(
                self.futures[stage].growth[COST], errors, stage, rows if only_successors else None
            )
        if not only_successors and side.size > 1:  # A single state is its own successor.
            growth = np.take_along_axis(growth, rows, axis=0)
        mean_growth = np.sum(chances * growth.reshape(-1, *following.shape[1:]), axis=1)
        offsets = self.offsets(stage)
        # The price is linear in the loss and the growth, so both are added to the price at a zero error.
        at_zero_error = self.bellman.prices(loss=0.0, after_loss=offsets, fresh=offsets)
        price, base = (x[:, index, 0] for x in at_zero_error)
        return Prices(price + model.gamma * mean_growth + model.loss_cost(errors, stage), base)


def solve(
    bellman: Bellman,
    space: Space,
    accuracy: Accuracy,
    quantities: int = 1,
    guess: Array | None = None,
    limit: int = ITERATIONS,
) -> ValueFunction:
    """The value function of a Bellman step on a space. Its `outcome` says whether the iteration converged.

    With no horizon, the search for the fixed point starts from `guess`.
    """

    def step(future: Future, stage: int) -> Array:
        offsets = future.fresh - bellman.removed(future.fresh)
        after_loss = space.growth_at_points(future, stage) + offsets
        return bellman.back_up(space, stage, after_loss, offsets, quantities)

    values = np.zeros((quantities, bellman.side.size, space.size))
    horizon = bellman.model.horizon
    with np.errstate(over="ignore", invalid="ignore"):
        if horizon is None:
            outcome = fixed_point(
                lambda values: step(space.future(values, 0), 0),
                values if guess is None else guess,
                space.size_of,
                accuracy.iteration_tolerance,
                limit,
            )
            return ValueFunction(bellman, space, [outcome.values], [space.future(outcome.values, 0)], outcome)
        every_values: list[Array] = []
        futures: list[Future] = []
        repeats = 0
        for stage in reversed(range(horizon)):
            future = space.future(values, stage)
            before = values
            values = step(future, stage)
            # Far from the horizon the values stop changing, and the stages can share their arrays.
            settled = len(futures) > 1 and np.allclose(values, before, rtol=1e-11, atol=0)
            repeats = repeats + 1 if settled else 0
            every_values.append(every_values[-1] if repeats > 1 else space.stored(values))
            futures.append(futures[-1] if repeats > 1 else future)
    outcome = Outcome(values, horizon, 0.0, bool(np.isfinite(values).all()))
    return ValueFunction(bellman, space, every_values[::-1], futures[::-1], outcome)
