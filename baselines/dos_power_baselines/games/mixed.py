"""The game with a few moves on each side, as two rules for the Bellman step.

The next state depends on the delivery alone. So at the price c of a lost packet, a step is a matrix game:

    F(c) = the value of [λ p_i − μ a_j + c q_ij]

`MatrixGame` plays its equilibrium. `Reply` plays one side's best response to a given mix of the other side.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.memo import Memo
from dos_power_baselines.dp.bellman import Choice, Played, Points, Prices, PriceSource
from dos_power_baselines.dp.driver import Space
from dos_power_baselines.games.best_response import Options
from dos_power_baselines.games.limits import Game
from dos_power_baselines.games.matrix import equilibria
from dos_power_env.model import ErrorModel, State
from dos_power_env.model.moves import JAMMER, SENSOR, Moves

# A mix gives the probability of each move, [lanes, moves], from a state and each lane's step.
Mix = Callable[[State, Array], Array]

# Beyond this multiple of what both players can spend in a step, a higher price changes no mix.
_HIGHEST_PRICE = 1e30
# About this many payoffs are held at once.
_CHUNK = 100_000
# An interval of the table is halved at most this often, and the table stops growing at this many prices.
_HALVINGS = 60
_MOST_PRICES = 100_000


def _highest_price(model: ErrorModel, moves: Moves, jammer_price: float) -> float:
    return _HIGHEST_PRICE * (model.lam * moves.power.max() + jammer_price * moves.attack.max())


def mixes_at(model: ErrorModel, moves: Moves, jammer_price: float, price: Array) -> dict[str, Array]:
    """Each player's equilibrium mix at each price. A mix may jump with the price, so none is interpolated."""
    distinct, place = np.unique(
        price.clip(0, _highest_price(model, moves, jammer_price)), return_inverse=True
    )
    spent = model.lam * moves.power[:, None] - jammer_price * moves.attack
    chunks = np.array_split(distinct, 1 + distinct.size * moves.q.size // _CHUNK)
    sensor, jammer = zip(*(equilibria(spent + some[:, None, None] * moves.q) for some in chunks), strict=True)
    return {SENSOR: np.vstack(sensor)[place], JAMMER: np.vstack(jammer)[place]}


def mean_play(moves: Moves, mixes: dict[str, Array]) -> Array:
    """The mean power, drop probability and attack, [3, lanes]."""
    q = np.sum(mixes[SENSOR] @ moves.q * mixes[JAMMER], axis=1)
    return np.array([mixes[SENSOR] @ moves.power, q, mixes[JAMMER] @ moves.attack])


class _MixedGame(Game):
    def played(self, state: State, step: int, solved: PriceSource, index: Array) -> Played:
        """Each lane plays the means of both mixes, which move the error on as the mixes do."""
        stage = self.model.criterion.stage(step)
        choice = self.choose(Points(self.model, state.error), stage, solved.prices(state.error, step))
        power = choice.power[0]
        q = choice.lost[0, 0]
        return Played(
            power, choice.charged[0], q, self.model.lam * power + q * self.model.loss_in(state, step)
        )


class MatrixGame(_MixedGame):
    """The equilibrium's `mean_play`, tabulated over the price. It gives a tangent to F at each price."""

    def __init__(self, model: ErrorModel, moves: Moves, accuracy: Accuracy) -> None:
        super().__init__(model)
        self.moves = moves
        self._tolerance = accuracy.price_spacing**2
        self._table = Memo(self._tabulate)

    def _tabulate(self, jammer_price: float) -> tuple[Array, Array]:
        """An interval is halved until the tangents at its two ends agree all over it."""
        model = self.model
        lowest = model.lam * self.moves.power[self.moves.power > 0].min() / 4
        added = np.append(0.0, np.geomspace(lowest, _highest_price(model, self.moves, jammer_price), 200))
        table = np.empty((4, 0))
        for _ in range(_HALVINGS):
            plays = mean_play(self.moves, mixes_at(model, self.moves, jammer_price, added))
            table = np.hstack([table, [added, *plays]])
            table = table[:, table[0].argsort()]
            price, power, q, attack = table
            spent = model.lam * power - jammer_price * attack
            apart = np.maximum(
                *(np.abs(np.diff(spent) + end * np.diff(q)) for end in (price[:-1], price[1:]))
            )
            size = model.lam * power + jammer_price * attack + price * q
            added = (price[:-1] + np.diff(price) / 2)[apart > self._tolerance * size[1:]]
            if not added.size or price.size > _MOST_PRICES:
                break
        return price, table[1:]

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        tabulated, plays = self._table(self.jammer_price)
        power, q, attack = (np.interp(prices.price[0], tabulated, play) for play in plays)
        return Choice(power, q[None], charged=attack)


def options_against(moves: Moves, player: str, mix: Array) -> Options:
    """What each move of the other side leads to, against this player's `mix`."""
    if player == SENSOR:
        return Options(*np.broadcast_arrays(mix @ moves.power, (mix @ moves.q).T, moves.attack[:, None]))
    return Options(*np.broadcast_arrays(moves.power[:, None], moves.q @ mix.T, mix @ moves.attack))


class Reply(_MixedGame):
    """The best of the options that are left to the opponent of `player`."""

    def __init__(self, model: ErrorModel, player: str, options_at: Callable[[Points, int], Options]) -> None:
        super().__init__(model)
        self._sign = 1 if player == SENSOR else -1  # The jammer maximises, and the sensor minimises.
        self._options_at = options_at

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        options = self._options_at(points, stage)
        sign = self._sign
        index = options.best_index(sign * self.model.lam, sign * prices.price[0], sign * self.jammer_price)
        best = options.take(index)
        return Choice(best.power, best.q[None], charged=best.attack)


def reply_on(space: Space, player: str, options_at: Callable[[int], Options]) -> Reply:
    """A `Reply` whose options are given for each stage, at all of a space's own points."""
    at_stage = lru_cache(maxsize=1)(options_at)

    def at_points(points: Points, stage: int) -> Options:
        return Options(*(values[:, space.place_of(points)] for values in at_stage(stage)))

    return Reply(space.model, player, at_points)
