"""A game in which both players see the age of the last delivery. It is exact in any number of states.

The streaks of losses are followed to ever greater ages, until what lies beyond the last age no longer counts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import make_cost
from dos_power_baselines.core.stability import growth_per_loss, lasting_growth
from dos_power_baselines.dp.ages import DEPTHS, age_streaks, capped_age, require_followed
from dos_power_baselines.dp.bellman import CHARGED, COST
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.streaks import Streaks
from dos_power_baselines.games.best_response import Options
from dos_power_baselines.games.limits import Game, GameSolution, Limits
from dos_power_baselines.games.mixed import reply_on
from dos_power_env.model import ErrorModel
from dos_power_env.model.moves import SENSOR

# μ is found to this relative tolerance. By ages the value often has a corner there, so it must be tight.
MULTIPLIER_TOLERANCE = 1e-4
# If streaks may never end, the value must be within this share of the cost of silence.
_SILENCE_TOLERANCE = 0.01


def growths(model: ErrorModel) -> Array:
    """`lasting_growth` in a later streak, which only the noise feeds, and in the first streak."""
    later = lasting_growth(replace(model, X0=0 * model.X0))
    first = lasting_growth(model)
    if model.average and later < 1 <= first:
        raise InputError(
            "X0 reaches a growing mode that the noise does not, so the average cost depends on the first "
            "error. That is not computed: give a horizon, or a gamma below 1"
        )
    return np.array([later, first])


def solve_game_by_age(
    model: ErrorModel,
    game_on: Callable[[Streaks], Game],
    limits: Limits,
    accuracy: Accuracy,
    rate: float,
    fewest_ages: int = 0,
    adapts: bool = False,
) -> GameSolution:
    """Solve the game at the given μ, or at the μ that holds the jammer to its mean power.

    With no horizon, each age far along a streak adds at most `rate` times as much to the cost as the age
    before. `adapts` says that the sensor's strategy depends on μ.
    """
    # An error is the change from one depth to the next, so the last two depths are never left out.
    depths = [depth for depth in DEPTHS if depth >= min(fewest_ages, DEPTHS[-2])]

    def solved_at(jammer_price: float) -> tuple[ValueFunction, Array, float]:
        """The value function, its `_plays`, and its error."""
        earlier_value = np.inf
        for depth in [model.horizon] if model.horizon else depths:
            streaks = age_streaks(model, depth)
            game = game_on(streaks)
            game.jammer_price = jammer_price
            solved = streaks.solve(game, accuracy, 1)
            value = solved.totals[COST]
            plays = _plays(solved)
            chance, beyond = _left_out(streaks, plays[:, 1], rate, value)
            error = beyond if model.horizon else beyond + 2 * abs(value - earlier_value)
            earlier_value = value
            if error <= accuracy.iteration_tolerance * abs(value) and chance <= accuracy.iteration_tolerance:
                break
        if rate >= 1 and error > _SILENCE_TOLERANCE * abs(value):
            raise InputError(
                "the sensor gets no packet through once the age is great, so one long streak of losses "
                f"silences it for good, at an average cost of {streaks.losses[0, -1, 0, 0]:.4g}. The game's "
                "value is not computed for that. Let it send at every great age"
            )
        require_followed(value, error, depth)
        return solved, plays, error

    def totals_at(jammer_price: float) -> Array:
        solved, plays, _ = solved_at(jammer_price)
        return totals_of_plays(solved, plays, accuracy)

    jammer_price, slack = limits.multiplier(model, totals_at, MULTIPLIER_TOLERANCE, adapts)
    solved, _, error = solved_at(jammer_price)
    value = solved.totals[COST] + jammer_price * limits.allowed(model)
    error += slack + accuracy.iteration_tolerance * abs(value)
    return GameSolution(make_cost(model, value, error, "closed-form"), jammer_price, solved)


def _plays(solved: ValueFunction) -> Array:
    """The mean power, drop probability and attack that the solved rule chooses, [stages, 3, points]."""
    stages = range(len(solved.futures))
    choices = (solved.bellman.choose(solved.space, stage, solved.prices_at_points(stage)) for stage in stages)
    return np.array([[choice.power[0], choice.lost[0, 0], choice.charged[0]] for choice in choices])


def totals_of_plays(solved: ValueFunction, plays: Array, accuracy: Accuracy) -> Array:
    """J and the other quantities' sums, if both players keep to these `plays`. The jammer pays nothing."""
    assert isinstance(solved.space, Streaks)
    rule = reply_on(solved.space, SENSOR, lambda stage: Options(*plays[stage, :, None]))
    return solved.space.totals_of(rule, accuracy, CHARGED + 1)


def _left_out(streaks: Streaks, q: Array, rate: float, value: float) -> tuple[float, float]:
    """The discounted chance that a streak reaches the last age, and about what such streaks cost from there.

    If the covariance has met its cap, the last age is the one at which it did.
    """
    model = streaks.model
    ages = np.arange(streaks.losses.shape[1])
    stages = np.minimum(ages, len(q) - 1)
    loss = streaks.losses[stages, ages, :, 0]  # [ages, kinds of streak]
    capped = capped_age(streaks)
    if model.horizon and capped is None:
        return 0.0, 0.0
    last = -1 if capped is None else capped
    lost = streaks.by_age(q)[stages, ages, :, 0]
    alive = np.cumprod(np.vstack([np.ones(2), model.gamma * lost[:-1]]), axis=0)
    # Deliveries are renewals, so the later streaks' number is the whole time over the length of one.
    counts = np.array([model.duration / alive[:, 0].sum(), model.criterion.start_weight])
    at_last = counts * (alive * lost * loss)[last]
    if rate >= 1:  # A streak that never ends makes its last loss the average cost, however rare it is.
        return alive[last].max(), abs(loss[last, 0] - value)
    if not model.horizon:
        return alive[last].max(), at_last.sum() / (1 - rate)
    # Within a horizon the terms may even grow, so each of the further ages is counted.
    with np.errstate(divide="ignore", over="ignore"):
        logs = np.log(at_last) + np.log(growth_per_loss(model) * lost[last + 1 :]).cumsum(axis=0)
        return alive[last].max(), np.exp(logs).sum()
