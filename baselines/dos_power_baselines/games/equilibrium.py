"""The value of the game with a few moves and both players' mixes, checked by each player's best response."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import brentq

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Cost, noted
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.stability import lasting_growth
from dos_power_baselines.dp.ages import DEPTHS, age_prices, age_streaks
from dos_power_baselines.dp.bellman import CHARGED, COST
from dos_power_baselines.dp.driver import solve
from dos_power_baselines.dp.streaks import Streaks
from dos_power_baselines.games.ages import MULTIPLIER_TOLERANCE, growths, solve_game_by_age, totals_of_plays
from dos_power_baselines.games.best_response import Options
from dos_power_baselines.games.limits import Limits, solve_game
from dos_power_baselines.games.matrix import equilibria
from dos_power_baselines.games.mixed import MatrixGame, mean_play, mixes_at, options_against, reply_on
from dos_power_env.model import ErrorModel, State
from dos_power_env.model.moves import JAMMER, SENSOR, Moves

# A value that the best responses miss by more than this share gets a note.
_LARGEST_MISS = 0.01


def far_rate(model: ErrorModel, moves: Moves) -> float:
    """γ q ρ² at errors so large that only the drop probability counts. It must be below 1."""
    sensor, _ = equilibria(moves.q[None])
    q = float((sensor @ moves.q).max())
    rate = lasting_growth(model) * q
    if rate >= 1 - 1e-12:
        raise InputError(
            f"the game's value is infinite: however the sensor mixes, the jammer can hold the drop rate at "
            f"{q:.4g}, and then γ q ρ(A)² = {rate:.4g} ≥ 1. The sensor needs more power or more channels"
        )
    return rate


class Equilibrium:
    """The game's `cost`, its μ and both players' mixes. Raises `InputError` if the value is infinite."""

    def __init__(self, model: ErrorModel, limits: Limits, accuracy: Accuracy) -> None:
        self._model = model
        self._accuracy = accuracy
        self.by_age = limits.by_age
        coarsest = limits.moves_at(model, accuracy.resolutions[0])
        rate = far_rate(model, coarsest)
        game_with = lru_cache(maxsize=1)(lambda moves: MatrixGame(model, moves, accuracy))
        if self.by_age:
            growths(model)  # This refuses an average that depends on the first error.
            found = solve_game_by_age(
                model, lambda _: game_with(coarsest), limits, accuracy, rate, adapts=True
            )
        else:
            found = solve_game(
                lambda grid, _: game_with(limits.moves_at(model, grid)), limits, accuracy, adapts=True
            )
        assert found.solved is not None and isinstance(found.solved.bellman, MatrixGame)
        self._solved = found.solved
        self.moves = found.solved.bellman.moves
        self.jammer_price = found.jammer_price
        self._blend = 0.0
        if self.by_age and limits.mean is not None and self.jammer_price:
            self._blend = self._blend_for(limits.allowed(model))
        self.cost = self._confirmed(found.cost)

    def mixes(self, state: State, steps: Array) -> dict[str, Array]:
        """Each player's mix, [lanes, moves]."""
        stages = np.minimum(steps, self._model.criterion.stages - 1)
        if self.by_age:
            is_known = self._model.horizon or state.age.max(initial=0) < self.known_ages
            prices = self._age_prices if is_known else self._oldest_prices
            ages = np.minimum(state.age, prices.shape[1] - 1)
            return self._mixes_at(prices[stages, ages, state.first.astype(int)], self._blend)
        price = np.empty(state.lanes)
        for stage in np.unique(stages).tolist():
            price[stages == stage] = self._solved.prices(state.error[:, stages == stage], stage).price[0, 0]
        return self._mixes_at(price, 0.0)

    @property
    def known_ages(self) -> int:
        """Older ages are too rare to count towards the value."""
        return self._age_prices.shape[1] // 2

    @cached_property
    def _age_prices(self) -> Array:
        return age_prices(self._solved)[:, 0]

    @cached_property
    def _oldest_prices(self) -> Array:
        """The later half of the ages is left out, since the free delivery after the last age lowers them."""
        solved = age_streaks(self._model, DEPTHS[-1]).solve(self._solved.bellman, self._accuracy, 1)
        return age_prices(solved)[:, 0, : DEPTHS[-1] // 2]

    def _mixes_at(self, price: Array, blend: float) -> dict[str, Array]:
        """At some age the jammer may have two best mixes, and only a blend of them spends its mean power.

        A positive `blend` is the share of the mix that is best at a slightly higher μ. A negative one is the
        share of the mix that is best at a slightly lower μ.
        """
        mixes = mixes_at(self._model, self.moves, self.jammer_price, price)
        if blend:
            nudged = self.jammer_price * (1 + 10 * MULTIPLIER_TOLERANCE * np.sign(blend))
            other = mixes_at(self._model, self.moves, nudged, price)[JAMMER]
            mixes[JAMMER] = (1 - abs(blend)) * mixes[JAMMER] + abs(blend) * other
        return mixes

    def _mixes_at_points(self, stage: int, blend: float) -> dict[str, Array]:
        return self._mixes_at(self._solved.prices_at_points(stage).price[0, 0], blend)

    def _blend_for(self, allowed: float) -> float:
        """The blend at which the jammer spends what it is `allowed`, or 0 if no blend does."""

        @lru_cache
        def overspend(blend: float) -> float:
            by_stage = (self._mixes_at_points(stage, blend) for stage in range(self._model.criterion.stages))
            plays = np.array([mean_play(self.moves, mixes) for mixes in by_stage])
            return totals_of_plays(self._solved, plays, self._accuracy)[CHARGED] - allowed

        end = np.sign(overspend(0.0))
        return brentq(overspend, 0.0, end, xtol=1e-6) if end * overspend(end) < 0 else 0.0

    def _confirmed(self, cost: Cost) -> Cost:
        """The true value lies between the best responses to the two mixes. They do not use the table of F."""
        solved = self._solved
        space = solved.space
        miss = 0.0
        for player in (SENSOR, JAMMER):

            def options_at(stage: int, player: str = player) -> Options:
                return options_against(self.moves, player, self._mixes_at_points(stage, self._blend)[player])

            reply = reply_on(space, player, options_at)
            reply.jammer_price = self.jammer_price
            if isinstance(space, Streaks):
                answer = space.solve(reply, self._accuracy, 1)
            else:
                answer = solve(reply, space, self._accuracy, guess=solved.values[0])
            miss = np.maximum(miss, abs(answer.totals[COST] - solved.totals[COST]))
        cost = replace(cost, error=cost.error + float(miss))
        is_confirmed = miss <= _LARGEST_MISS * abs(cost.value)
        return cost if is_confirmed else noted(cost, Kind.NO_EQUILIBRIUM(miss=miss))
