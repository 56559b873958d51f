"""Streaks of lost packets.

A delivery resets the error, so the problem splits into such streaks. Their errors do not depend on the
policy; only the probability of reaching each age does. Along a streak the Bellman step runs backward by age,
and the one unknown is the value H(0) with which the next streak begins.

Here V is the value function, and H(y) = E V(y + w). Variables named `fresh` hold H(0). A *state* is one of
the side process, and the *quantities* are the cost and whatever is summed beside it, such as the power.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import ConvergenceError
from dos_power_baselines.dp.bellman import Bellman, Choice, Points, Prices
from dos_power_baselines.dp.driver import Future, Space, ValueFunction, fixed_point, solve
from dos_power_env.model import ErrorModel, gaussian

# A guess gives the prices in every state of the side process, from the errors of some lanes and the step.
Guess = Callable[[Array, int], Prices]


def streak_errors(model: ErrorModel, error: Array, rng: np.random.Generator) -> Iterator[Array]:
    """The errors at each age, in streaks that begin with `error`."""
    while True:
        yield error
        error = (model.A @ error + gaussian(rng, model.noise_root, error.shape[1])).clip(-1e100, 1e100)


class Followed(NamedTuple):
    """Streaks at one age, under the policy of a guess."""

    stage: int
    points: Points
    prices: Prices
    choice: Choice
    alive: Array  # the discounted probability of getting here, [states, streaks]
    surviving: Array  # the discounted probability of getting to the next age


def follow(
    bellman: Bellman, guess: Guess, first: Array, start: int, rng: np.random.Generator
) -> Iterator[Followed]:
    """Streaks that begin with these errors at the step `start`, for as long as there are steps."""
    model = bellman.model
    # Every state gets some weight, since a state that is rare in the long run may count at the start.
    shares = 0.8 * bellman.side.stationary + 0.2 / bellman.side.size
    alive = np.tile(shares[:, None], first.shape[1])
    steps = range(start, model.criterion.steps_within(start + 20_000))
    for step, error in zip(steps, streak_errors(model, first, rng), strict=False):
        stage = model.criterion.stage(step)
        points = Points(model, error)
        prices = guess(error, stage)
        choice = bellman.choose(points, stage, prices)
        surviving = model.gamma * bellman.carried(alive, choice)
        yield Followed(stage, points, prices, choice, alive, surviving)
        alive = surviving


class Age(Points):
    """Streaks at one age. `correction` is added to the value that follows a loss."""

    def __init__(self, losses: Array, stage: int = 0, choice: Choice | None = None) -> None:
        self.losses = losses
        self.stage = stage
        self.choice = choice
        self.correction = np.zeros(1)

    def loss(self, stage: int) -> Array:
        return self.losses


def sweep(
    bellman: Bellman, ages: Sequence[Age], fresh: Mapping[int, Array], beyond: Array, quantities: int = 1
) -> list[Array]:
    """V at each age, from H(0) at each stage, and from V after a loss at the last age."""
    values = []
    following = beyond
    for age in reversed(ages):
        removed = bellman.removed(fresh[age.stage])
        after_loss = following - removed + np.zeros(len(age.losses))
        after_loss[0] += age.correction
        following = bellman.back_up(age, age.stage, after_loss, fresh[age.stage] - removed, quantities)
        values.append(following)
    return values[::-1]


def newton_step(means: Callable[[Array], Array], fresh: Array) -> Array:
    """Move H(0), [quantities, states, groups], to where it equals the mean value at the start of a streak.

    `means` gives that mean for any H(0). With one group, `means` may give further means on the last axis, and
    the result has those too. The derivatives by H(0) are carried through `means` as further quantities. For a
    rule that ignores the prices, the mean is linear in H(0), so that one step is exact.
    """
    unit = np.eye(fresh.shape[1])
    groups = fresh.shape[2]
    with_derivatives = np.concatenate([fresh, unit[..., None] + np.zeros(groups)])
    values, slopes = np.split(means(with_derivatives), [len(fresh)])
    # The change in H(0) solves (I − slopes) change = values − H(0), in each group.
    matrix = unit - slopes[..., :groups].T
    missed = (values[..., :groups] - fresh).T
    try:
        change = np.linalg.solve(matrix, missed)
    except np.linalg.LinAlgError:  # A jammer's cycle may bring each streak back to its own phase.
        change = np.linalg.pinv(matrix) @ missed
    return values + (slopes.T @ change).T


def settle(means: Callable[[Array], Array], fresh: Array, accuracy: Accuracy) -> Array:
    """Solve H(0) = `means`(H(0)) by Newton's method. For the optimal rule this is policy iteration."""
    outcome = fixed_point(
        step=lambda x: newton_step(means, x)[..., : x.shape[2]],
        values=fresh,
        size=lambda x: np.abs(x).max(axis=1, keepdims=True) + 1e-9 * np.abs(x).max(),
        tolerance=accuracy.iteration_tolerance,
        limit=200,
        may_be_slow=False,
    )
    if not outcome.converged:
        raise ConvergenceError("the recursion over streaks of losses did not converge")
    return outcome.values


class Streaks(Space):
    """Streaks whose losses eᵀMe are known, [stages, ages, kinds, streaks].

    The first kind begins at a delivery, and the second at the first error. A streak that outlasts the last
    age ends in a free delivery.
    """

    def __init__(self, model: ErrorModel, losses: Array) -> None:
        self.model = model
        self.losses = losses
        self.ordinary = slice(losses.shape[-1])
        # The points are laid out age by age. `ordinary` selects the streaks just after a delivery.
        self._ages = [Age(loss.ravel()) for loss in losses[0]]
        self._per_age = losses[0, 0].size
        self._places: dict[Points, slice] = {
            age: slice(k * self._per_age, (k + 1) * self._per_age) for k, age in enumerate(self._ages)
        }

    @property
    def size(self) -> int:
        return self.losses[0].size

    def loss(self, stage: int) -> Array:
        return self.losses[stage].ravel()

    def by_age(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *self.losses.shape[1:])

    def future(self, values: Array, stage: int) -> Future:
        fresh = self.by_age(values)[..., 0, 0, :].mean(axis=-1, keepdims=True)
        growth = np.zeros_like(values)
        growth[..., : -self._per_age] = values[..., self._per_age :] - fresh  # A loss leads to the next age.
        return Future(fresh, growth)

    def growth_at_points(self, future: Future, stage: int) -> Array:
        return future.growth

    def mean_at_start(self, values: Array) -> Array:
        return self.by_age(values)[..., 0, 1, :].mean(axis=-1)

    def solve(self, bellman: Bellman, accuracy: Accuracy, quantities: int) -> ValueFunction:
        """Plain iteration takes as many steps as a streak is long, so a fixed point starts from sweeps."""
        if self.model.horizon:
            return solve(bellman, self, accuracy, quantities)
        fresh = np.zeros((quantities, bellman.side.size, 1))
        fresh = settle(lambda x: self._means(bellman, x, quantities), fresh, accuracy)
        guess = np.concatenate(sweep(bellman, self._ages, {0: fresh}, fresh, quantities), axis=-1)
        return solve(bellman, self, accuracy, quantities, guess, limit=1)

    def totals_of(self, rule: Bellman, accuracy: Accuracy, quantities: int = 1) -> Array:
        """J and the other quantities' sums, for a rule that ignores the prices."""
        if self.model.horizon:
            return solve(rule, self, accuracy, quantities).totals
        zero = np.zeros((quantities, rule.side.size, 1))
        means = newton_step(lambda x: self._means(rule, x, quantities), zero)
        return rule.totals(means[..., 1], [means[..., :1]])

    def place_of(self, points: Points) -> slice:
        """Where the points of one age lie among all points. The whole space gets the whole slice."""
        return self._places.get(points, slice(None))

    def _means(self, bellman: Bellman, fresh: Array, quantities: int) -> Array:
        """The mean V at the start of each kind of streak, given H(0): [quantities, states, kinds]."""
        first, *_ = sweep(bellman, self._ages, {0: fresh}, fresh, quantities)
        return first.reshape(*first.shape[:2], 2, -1).mean(axis=-1)
