"""The jammer's best response to a given policy: the Bellman step with

    V(e) = max_a [λ π(e, a) + c(e) q(π(e, a), a) − μ a] + b

The jammer chooses from a fixed list of attacks. But where the drop law has a corner, or the policy a jump,
the best attack sits exactly there. A list misses that place, and always in the policy's favour. So in those
cases the attack is searched for again, more finely, between its neighbours in the list.
"""

from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy, Resolution
from dos_power_baselines.core.cost import Cost, infinite_cost, noted
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.memo import Memo
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import lasting_growth
from dos_power_baselines.dp.bellman import Choice, Points, Prices, mean_choice
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.scales import obstacle_to_grid
from dos_power_baselines.evaluation.infinite import neglected_modes, worst_persistence
from dos_power_baselines.evaluation.probe import Obstacle
from dos_power_baselines.games.limits import Game, GameSolution, Limits, solve_game
from dos_power_env.model import ErrorModel

# The jammer's list has this many attacks for each node that a quadrature rule would have.
_ATTACKS_PER_NODE = 3
# The finer search tries this many candidates in each of its rounds, and ends about 40 times finer.
_CANDIDATES = 6
_ROUNDS = 3


class Options(NamedTuple):
    """Attacks, and the policy's response to each. All three are [options, lanes]."""

    power: Array
    q: Array
    attack: Array

    def best_index(self, lam: float, price: Array, jammer_price: float) -> Array:
        """The option that maximises λ p + c q − μ a in each lane."""
        return np.argmax(lam * self.power + price * self.q - jammer_price * self.attack, axis=0)

    def take(self, index: Array) -> "Options":
        """One option for each lane."""
        return Options(*(np.take_along_axis(values, index[None], axis=0) for values in self))

    def joined(self, other: "Options") -> "Options":
        return Options(*map(np.concatenate, zip(self, other, strict=True)))


class BestResponse(Game):
    """The jammer's best play at its multiplier μ. The finer search needs a `coarser` grid's solution."""

    def __init__(self, rule: Rule, attacks: Array, jumps: bool, coarser: ValueFunction | None) -> None:
        super().__init__(rule.model)
        self._rule = rule
        self._attacks = attacks
        self._jumps = jumps
        self._coarser = coarser
        # The coarsest grid is solved for many values of μ, so its options at every stage are kept.
        self._options = Memo(self._find_options, 1 if coarser else None)

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        options = self._options(points, stage)
        best = options.take(options.best_index(self.model.lam, prices.price[0], self.jammer_price))
        return Choice(best.power, best.q[None], charged=best.attack)

    def _find_options(self, points: Points, stage: int) -> Options:
        options = self._responses(np.tile(self._attacks[:, None], points.errors.shape[1]), points, stage)
        if self._coarser is None or (self.model.channel.smooth and not self._jumps):
            return options
        price = self._coarser.prices(points.errors, stage).price[0]
        index = options.best_index(self.model.lam, price, self.jammer_price)
        best = options.take(index)
        low, high = self._attacks.take([index - 1, index + 1], mode="clip")
        # Each round narrows the interval around each point's best attack.
        for _ in range(_ROUNDS):
            best = best.joined(self._responses(np.linspace(low, high, _CANDIDATES + 2)[1:-1], points, stage))
            best = best.take(best.best_index(self.model.lam, price, self.jammer_price))
            spacing = (high - low) / (_CANDIDATES + 1)
            low = np.maximum(best.attack[0] - spacing, low)
            high = np.minimum(best.attack[0] + spacing, high)
        return options.joined(best)

    def _responses(self, attacks: Array, points: Points, stage: int) -> Options:
        copies = [self._rule.response(attacks, x.errors, stage) for x in points.places(self._jumps)]
        power, q = np.mean(copies, axis=0)
        return Options(power, q, attacks)


def has_jumps(rule: Rule, peak: float) -> bool:
    """Whether the rule's power jumps. Raises `InputError` for a rule that the grid cannot hold at all."""
    obstacle = obstacle_to_grid(rule, peak)
    if obstacle is not None and obstacle is not Obstacle.JUMPS:
        reason = f"the game is solved on a grid of errors, which cannot hold a policy that {obstacle.value}"
        advice = '. For that, worst_case takes jammer_levels and observe="age"'
        raise InputError(reason + advice if obstacle is Obstacle.AGE else reason)
    return obstacle is Obstacle.JUMPS


def escape(rule: Rule, limits: Limits, accuracy: Accuracy) -> Cost | None:
    """The infinite cost of a rule that a jammer can keep from holding large errors, and otherwise None."""
    model = rule.model
    growth = lasting_growth(model)
    if growth >= 1:
        # Large errors are rare, so neither a mean power nor a multiplier keeps a jammer from its peak there.
        q = worst_persistence(rule, limits.attacks(model, 24), accuracy)
        if growth * q >= 1 - 1e-12:
            return infinite_cost(model, "growth-rate", Kind.JAMMER_WINS(q=q, limit=1 / growth))
    return None


def best_response(rule: Rule, limits: Limits, accuracy: Accuracy) -> GameSolution:
    model = rule.model
    jumps = has_jumps(rule, limits.peak)
    if (infinite := escape(rule, limits, accuracy)) is not None:
        return GameSolution(infinite, limits.price or 0.0, None)

    def game_at(resolution: Resolution, coarser: ValueFunction | None) -> Game:
        attacks = limits.attacks(model, _ATTACKS_PER_NODE * resolution.attacks)
        return BestResponse(rule, attacks, jumps, coarser)

    found = solve_game(game_at, limits, accuracy, jumps)
    return found._replace(cost=noted(found.cost, *neglected_modes(rule)))


class _AgainstJammer(Game):
    """A given jammer, against a given sensor or against the best one, which sees the attack."""

    def __init__(self, model: ErrorModel, jammer: Rule, sensor: Rule | None, jumps: bool) -> None:
        super().__init__(model)
        self._jammer = jammer
        self._sensor = sensor
        self._jumps = jumps
        self._moves = Memo(self._find_moves)

    def _find_moves(self, points: Points, stage: int) -> Array:
        """The attack and the given power, [places, 2, 1, lanes]."""
        moves = []
        for errors in (some.errors for some in points.places(self._jumps)):
            attack = self._jammer.send_at(errors, np.zeros(errors.shape[1]), stage)
            power = self._sensor.send_at(errors, attack, stage) if self._sensor else np.zeros_like(attack)
            moves.append([attack, power])
        return np.array(moves)[:, :, None]

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        choices = []
        channel = self.model.channel
        for attack, given in self._moves(points, stage):
            power = given if self._sensor else channel.best_power(prices.price[0] / self.model.lam, attack)
            choices.append(Choice(power, channel.drop_probability(power, attack)[None], charged=attack))
        return mean_choice(choices)


def payoff_of(
    jammer: Rule, sensor: Rule | None, model: ErrorModel, jammer_price: float, accuracy: Accuracy
) -> Cost:
    """E Σ γᵏ (g − μ a) against a given jammer, which is passed as a rule whose power is the attack."""
    peak = jammer.model.channel.radio.p_max
    # Both rules must be probed, since `has_jumps` also refuses a rule that the grid cannot hold.
    jumps = has_jumps(jammer, 0.0) | (sensor is not None and has_jumps(sensor, peak))
    game = _AgainstJammer(model, jammer, sensor, jumps)
    return solve_game(lambda *_: game, Limits(peak, mean=None, price=jammer_price), accuracy, jumps).cost
