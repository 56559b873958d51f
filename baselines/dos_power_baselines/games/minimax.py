"""The scheduler whose worst case is least: the Bellman step with the value of each step's game.

    F(c) = max_a [min_p (λ p + c q) − μ a]        if the scheduler sees the attack
    F(c) = min_p max_a [λ p + c q − μ a]          if it does not

The second line is the game's value only if q is convex in p. Otherwise the scheduler gains by a random power,
and `equilibrium` solves the game over its power levels.
"""

from functools import lru_cache

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.memo import Memo
from dos_power_baselines.core.stability import lasting_growth
from dos_power_baselines.dp.bellman import Choice, Points, Prices
from dos_power_baselines.games.limits import Game, GameSolution, Limits, solve_game
from dos_power_env.model import ErrorModel

# The game is tabulated at these values of log(c / unit), where sending starts to pay at the price `unit`.
_LOG_PRICES = np.linspace(-14, 40, 6_751)
# The jammer's list has this many attacks for each node that a quadrature rule would have.
_ATTACKS_PER_NODE = 6
# A scheduler that cannot see the attack chooses from this many powers.
_POWERS = 2**14
# Where the best power jumps or the drop law has corners, the best attack lies at one exact place. The list of
# attacks is then this many times finer.
_CORNER_FINENESS = 8


class StepGame(Game):
    """Both players' best choices, tabulated over the price. What does not depend on μ is computed once."""

    def __init__(self, model: ErrorModel, limits: Limits, attack_nodes: int) -> None:
        super().__init__(model)
        channel = model.channel
        self._best_plays = Memo(self._find_best_plays)
        fineness = _CORNER_FINENESS if model.observe_attack and not channel.smooth else 1
        self.attacks = limits.attacks(model, fineness * _ATTACKS_PER_NODE * attack_nodes)
        typical = min(channel.typical_power(0.0), channel.radio.p_max)
        self._prices = model.lam * typical * np.exp(_LOG_PRICES)
        if model.observe_attack:
            self.power = channel.best_power(self._prices[:, None] / model.lam, self.attacks)
        else:
            positive = np.geomspace(1e-10 * typical, channel.radio.p_max, _POWERS - 1)
            self.power = np.append(0.0, positive)[:, None]
        self.q = np.asarray(channel.drop_probability(self.power, self.attacks))

    def _payoffs(self, rows: Array, jammer_price: float) -> Array:
        """λ p + c q − μ a as [prices, attacks]. `rows` picks the row of `power` for each price."""
        spent = self.model.lam * self.power[rows] - jammer_price * self.attacks
        return spent + self._prices[:, None] * self.q[rows]

    def _safest_rows(self, jammer_price: float) -> Array:
        """For each price, the row of the power whose worst payoff is least.

        The worst payoff is convex in the power, so bisection on its slope finds the minimum.
        """
        low = np.zeros(len(self._prices), int)
        high = np.full(len(self._prices), _POWERS - 1)
        while (low < high).any():
            middle = np.minimum((low + high) // 2, _POWERS - 2)
            here, above = (self._payoffs(rows, jammer_price).max(axis=1) for rows in (middle, middle + 1))
            low = np.where(above < here, middle + 1, low)
            high = np.where(above < here, high, middle)
        return low

    def _find_best_plays(self, jammer_price: float) -> tuple[Array, Array, Array]:
        """The power, the drop probability and the attack at each price."""
        rows = np.arange(len(self._prices)) if self.model.observe_attack else self._safest_rows(jammer_price)
        best = self._payoffs(rows, jammer_price).argmax(axis=1)
        return np.broadcast_to(self.power, self.q.shape)[rows, best], self.q[rows, best], self.attacks[best]

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        plays = self._best_plays(self.jammer_price)
        power, q, attack = (np.interp(prices.price[0], self._prices, play) for play in plays)
        return Choice(power, q[None], charged=attack)


def minimax(model: ErrorModel, limits: Limits, accuracy: Accuracy) -> GameSolution:
    """Raises `InputError` if the scheduler may need a random power, or if every worst case is infinite."""
    channel = model.channel
    if not model.observe_attack and limits.peak > 0 and not channel.convex:
        raise InputError(
            "on a channel whose drop law is not convex, a sensor that cannot see the attack may have to "
            "randomise its power. Give it power_levels to mix"
        )
    growth = lasting_growth(model) * float(channel.drop_probability(channel.radio.p_max, limits.peak))
    if growth >= 1:
        raise InputError(
            f"p_max = {channel.radio.p_max:g} is not enough against a peak of {limits.peak:g}: even at full "
            f"power γ q ρ(A)² = {growth:.4g} ≥ 1, so every policy's worst case is infinite"
        )
    # The search for μ and the first checked grid have the same resolution, and so share one table.
    game_with = lru_cache(maxsize=1)(lambda attack_nodes: StepGame(model, limits, attack_nodes))
    return solve_game(lambda resolution, _: game_with(resolution.attacks), limits, accuracy, adapts=True)
