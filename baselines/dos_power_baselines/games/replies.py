"""What the best response to a given mixed strategy gains, and whether that is infinite."""

from functools import cache, lru_cache, partial

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy, Resolution
from dos_power_baselines.core.cost import Cost, infinite_cost, noted
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.dp.ages import DEPTHS
from dos_power_baselines.dp.bellman import Points
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.streaks import Streaks
from dos_power_baselines.evaluation.infinite import neglected_modes
from dos_power_baselines.games.ages import growths, solve_game_by_age
from dos_power_baselines.games.best_response import Options, escape, has_jumps
from dos_power_baselines.games.equilibrium import far_rate
from dos_power_baselines.games.limits import Limits, solve_game
from dos_power_baselines.games.mixed import Mix, Reply, options_against, reply_on
from dos_power_env.model import ErrorModel, State
from dos_power_env.model.moves import SENSOR

# An age must be followed if a best response can make its share of the cost larger than this.
_NEGLIGIBLE = 1e-10


def reply_to(model: ErrorModel, player: str, mix: Mix, limits: Limits, accuracy: Accuracy) -> Cost:
    """The jammer's payoff, if `player` keeps to its `mix` and the other side does its best."""
    return (_by_age if limits.by_age else _by_error)(model, player, mix, limits, accuracy)


def _by_age(model: ErrorModel, player: str, mix: Mix, limits: Limits, accuracy: Accuracy) -> Cost:
    moves = limits.moves_at(model, accuracy.resolutions[0])

    @cache
    def mix_at(ages: int, stage: int) -> Array:
        """At each age in a later streak, and then in the first, as `Streaks` orders its points."""
        state = State.of(np.zeros((model.states, 2 * ages)), np.zeros(2 * ages))
        state = state._replace(age=np.arange(ages).repeat(2), first=np.tile([False, not model.average], ages))
        return mix(state, np.full(2 * ages, stage))

    def reply(streaks: Streaks) -> Reply:
        ages = streaks.losses.shape[1]
        return reply_on(streaks, player, lambda stage: options_against(moves, player, mix_at(ages, stage)))

    growth = growths(model)  # This array and those below have an entry for each kind of streak.
    if model.horizon:
        return solve_game_by_age(model, reply, limits, accuracy, rate=0.0).cost
    every_age = mix_at(DEPTHS[-1], 0).reshape(DEPTHS[-1], 2, -1)
    if player == SENSOR:
        # The jammer can make a streak as long as the mix allows. Only a sure delivery ends every streak.
        q = (every_age @ moves.q).max(axis=2)
        log_q = np.log(q + 1e-300)
        persistence = np.exp(log_q[len(q) // 2 :].mean(axis=0)) * q.all(axis=0)
        kind = np.argmax(growth * persistence)
        rate = growth[kind] * persistence[kind]
        if rate >= 1 - 1e-12:
            finding = Kind.JAMMER_WINS(q=persistence[kind], limit=1 / growth[kind])
            return infinite_cost(model, "growth-rate", finding)
        # The loss of a stable plant levels off, so its terms fall only with the discount and the chance.
        growth = np.maximum(growth, model.gamma)
        rate = (growth * persistence).max()
        counts = np.cumsum(log_q + np.log(growth), axis=0) > np.log(_NEGLIGIBLE)
    else:
        # The sensor may gain by waiting for an age at which the jammer starts to waste its power.
        rate = far_rate(model, moves)
        changes = np.abs(np.diff(every_age, axis=0)).max(axis=2)
        counts = changes * model.gamma ** np.arange(len(changes))[:, None] > _NEGLIGIBLE
    oldest = np.flatnonzero(counts.any(axis=1)).max(initial=0)
    return solve_game_by_age(model, reply, limits, accuracy, rate, fewest_ages=oldest + 2).cost


class _Jammed(Rule[ErrorModel]):
    """A sensor's mix as the probes of large errors see it: every attack does the jammer's worst.

    Its `policy` gives the jammer's options at some points and a stage.
    """

    def response(self, attacks: Array, error: Array, step: int) -> tuple[Array, Array]:
        options = self.policy(Points(self.model, error), step)
        copies = len(attacks), 1
        return np.tile(options.power[0], copies), np.tile(options.q.max(axis=0), copies)


def _by_error(model: ErrorModel, player: str, mix: Mix, limits: Limits, accuracy: Accuracy) -> Cost:
    def options_on(resolution: Resolution, points: Points, stage: int) -> Options:
        """A mix may jump, so it is averaged over each cell of a grid."""
        lanes = points.errors.shape[1]
        errors = np.hstack([some.errors for some in points.places(jumps=True)])
        mixes = mix(State.of(errors, np.zeros(errors.shape[1])), np.full(errors.shape[1], stage))
        mean = mixes.reshape(-1, lanes, mixes.shape[1]).mean(axis=0)
        return options_against(limits.moves_at(model, resolution), player, mean)

    def reply(resolution: Resolution, coarser: ValueFunction | None) -> Reply:
        # The coarsest grid is solved for many values of μ, so its options at every stage are kept.
        return Reply(model, player, lru_cache(1 if coarser else None)(partial(options_on, resolution)))

    findings = []
    if player == SENSOR:
        rule = _Jammed(model, partial(options_on, accuracy.resolutions[0]))
        if (infinite := escape(rule, limits, accuracy)) is not None:
            return infinite
        has_jumps(rule, limits.peak)  # This refuses a mix that changes beyond the grid's reach.
        findings = neglected_modes(rule)
    return noted(solve_game(reply, limits, accuracy, jumps=True).cost, *findings)
