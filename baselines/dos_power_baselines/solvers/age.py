"""The best rule that knows the attack and the age of the last delivery, but not the error."""

from functools import lru_cache

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Cost, make_cost, rates_from, with_rates
from dos_power_baselines.core.side import SideProcess, attack_law
from dos_power_baselines.core.stability import growth_per_loss, least_persistence
from dos_power_baselines.dp.ages import DEPTHS, age_prices, age_streaks, capped_age, require_followed
from dos_power_baselines.dp.bellman import COST, DROPS, Choice, Given, Optimal, Points, Prices
from dos_power_baselines.dp.streaks import Streaks


def solve_by_age(optimal: Optimal, accuracy: Accuracy) -> tuple[Array, Cost]:
    """The prices [stages, states, ages, kinds of streak], and the rule's cost."""
    model = optimal.model
    criterion = model.criterion
    latest_cost = np.inf
    for depth in DEPTHS:
        ages = criterion.steps_within(depth)
        entries = criterion.stages * ages * optimal.side.size
        checks.integer("horizon × ages × attack levels", entries, 1, checks.MAX_ENTRIES // 12)
        streaks = age_streaks(model, ages)
        solved = streaks.solve(optimal, accuracy, 1)
        # A horizon may leave no further ages to follow.
        covers_horizon = ages == criterion.steps_within(2 * depth)
        change = 0.0 if covers_horizon else abs(solved.totals[COST] - latest_cost)
        latest_cost = solved.totals[COST]
        if change <= accuracy.iteration_tolerance * latest_cost:
            break
    require_followed(latest_cost, change, depth)
    prices = age_prices(solved)
    # The error is the change under a coarser quadrature rule for the attack.
    totals, coarse_totals = (
        streaks.totals_of(_played(optimal, streaks, prices, law), accuracy, DROPS + 1)
        for law in (optimal.side, attack_law(model, accuracy.resolutions[-2].attacks))
    )
    errors = np.abs(coarse_totals - totals)
    # The change from one depth to the next shows neither the cap, nor terms that fall very slowly.
    last = capped_age(streaks)
    if last is None and change > accuracy.iteration_tolerance * latest_cost:
        last = ages - 1
    if last is not None:
        change += _cost_beyond(last, optimal, streaks, prices, accuracy, totals[COST])
        require_followed(latest_cost, change, depth)
    cost = make_cost(model, totals[COST], errors[COST] + change + 1e-9 * latest_cost, "closed-form")
    if not covers_horizon:
        # The prices of the last ages are too low, because a longer streak ends in a free delivery.
        prices = prices[:, :, : ages // 2]
    return prices, with_rates(cost, *rates_from(model, totals, errors))


def _cost_beyond(
    age: int, optimal: Optimal, streaks: Streaks, prices: Array, accuracy: Accuracy, cost: float
) -> float:
    """About what the losses after this age add to the rule's `cost`, if they are met with full power."""
    model = optimal.model
    losses = streaks.losses.copy()
    losses[:, age] *= 2  # The cost is linear in the losses, so it rises by this age's share.
    doubled = Streaks(model, losses)
    at_age = abs(doubled.totals_of(_played(optimal, doubled, prices, optimal.side), accuracy)[COST] - cost)
    rate = growth_per_loss(model) * least_persistence(model)
    if not at_age:
        return 0.0
    if not model.horizon:
        return at_age * rate / (1 - rate)
    with np.errstate(over="ignore"):
        return at_age * np.sum(rate ** np.arange(1, model.horizon - age))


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
