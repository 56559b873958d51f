"""The best rule that knows the attack and the age of the last delivery, but not the error.

For such a rule the error after j losses in a row has a known covariance, C_j = A C_{j−1} Aᵀ + W, so its loss
tr(M C_j) takes the place of eᵀMe in the Bellman step. That is exact in any number of states. The first streak
of losses starts from X0, and has prices of its own.

The two *kinds of streak* are those that begin at a delivery, and the one that begins at the first error.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Cost, make_cost, rates_from, with_rates
from dos_power_baselines.core.side import SideProcess, attack_law
from dos_power_baselines.core.stability import excited
from dos_power_baselines.dp.bellman import COST, DROPS, Choice, Given, Optimal, Points, Prices
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.streaks import Streaks
from dos_power_env.model import ErrorModel

# These numbers of ages are followed in turn, until the cost stops changing.
_DEPTHS = (32, 64, 128, 256, 512, 1_024, 2_048, 4_096)
# A covariance stops growing at this size, so that it cannot overflow.
_LARGEST = 1e200


def solve_by_age(optimal: Optimal, accuracy: Accuracy) -> tuple[Array, Cost]:
    """The prices [stages, states, ages, kinds of streak], and the rule's cost."""
    model = optimal.model
    criterion = model.criterion
    latest_cost = np.inf
    for depth in _DEPTHS:
        ages = criterion.steps_within(depth)
        entries = criterion.stages * ages * optimal.side.size
        checks.integer("horizon × ages × attack levels", entries, 1, checks.MAX_ENTRIES // 12)
        streaks = Streaks(model, _losses(model, ages))
        solved = streaks.solve(optimal, accuracy, 1)
        # A horizon may leave no further ages to follow.
        covers_horizon = ages == criterion.steps_within(2 * depth)
        change = 0.0 if covers_horizon else abs(solved.totals[COST] - latest_cost)
        latest_cost = solved.totals[COST]
        if change <= accuracy.iteration_tolerance * latest_cost:
            break
    if not change <= 1e-2 * latest_cost:
        raise InputError(f"its streaks of losses are longer than the {depth:,} steps that can be followed")
    prices = _prices(solved, streaks)
    # The error is the change under a coarser quadrature rule for the attack.
    totals, coarse_totals = (
        streaks.totals_of(_played(optimal, streaks, prices, law), accuracy, DROPS + 1)
        for law in (optimal.side, attack_law(model, accuracy.resolutions[-2].attacks))
    )
    errors = np.abs(coarse_totals - totals)
    cost = make_cost(model, totals[COST], errors[COST] + change + 1e-9 * latest_cost, "closed-form")
    if not covers_horizon:
        # The prices of the last ages are too low, because a longer streak ends in a free delivery.
        prices = prices[:, :, : ages // 2]
    return prices, with_rates(cost, *rates_from(model, totals, errors))


def _played(optimal: Optimal, streaks: Streaks, prices: Array, law: SideProcess) -> Given:
    """The rule with the exact powers that it sends. The solver's tables would blur a jump in the power."""

    @lru_cache(maxsize=1)
    def means_at(stage: int) -> Array:
        price, attack, index = np.broadcast_arrays(
            prices[stage].reshape(law.size, 1, -1), law.attacks[..., None], np.arange(law.size)[:, None, None]
        )
        power = optimal.best_power(attack.ravel(), Prices(price.reshape(1, -1), np.zeros(1)), index.ravel())
        power = power.reshape(attack.shape)
        return np.array([law.mean(power), law.mean(optimal.model.channel.drop_probability(power, attack))])

    def respond(points: Points, stage: int) -> Choice:
        power, q = means_at(stage)[..., streaks.place_of(points)]
        return Choice(power, q[None])

    return Given(optimal.model, law, respond)


def _losses(model: ErrorModel, ages: int) -> Array:
    """tr(M C_j) as [stages, ages, kinds of streak, 1]."""
    space = excited(model)
    loss = model.loss @ space.basis

    def losses_from(covariance: Array) -> Iterator[Array]:
        for _ in range(ages):
            yield np.sum(loss @ covariance * loss, axis=(1, 2))
            if np.abs(covariance).max() < _LARGEST:
                covariance = space.A @ covariance @ space.A.T + space.W

    first = space.X0 if model.criterion.start_weight else space.W
    return np.transpose([list(losses_from(space.W)), list(losses_from(first))])[..., None]


def _prices(solved: ValueFunction, streaks: Streaks) -> Array:
    """The price of a lost packet as [stages, states, ages, kinds of streak]."""
    prices = []
    for stage, future in enumerate(solved.futures):
        offsets = solved.offsets(stage)
        after_loss = future.growth[COST] + offsets
        price = solved.bellman.prices(streaks.loss(stage), after_loss, offsets).price[0]
        prices.append(streaks.by_age(price)[..., 0])
    return np.array(prices)
