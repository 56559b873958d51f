"""The terms of the game against a jammer that sees the error and picks its power a at every step.

The jammer pays μ for each unit of power, so the payoff of a step is g − μ a. A limit ā on its mean power is
met by a search for μ: each μ gives the upper bound value(μ) + μ ā Σ γᵏ on J, and the least one is attained.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.accuracy import Accuracy, Resolution
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.multiplier import Tangent, search_multiplier
from dos_power_baselines.core.side import autonomous_side
from dos_power_baselines.dp.bellman import CHARGED, COST, Bellman
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.refine import Allowance, on_grid, solve_checked
from dos_power_baselines.dp.scales import fits_grid
from dos_power_baselines.games.valleys import deepest_valley
from dos_power_env.model import ErrorModel
from dos_power_env.model.moves import Moves

_LONGEST_HORIZON = 300
# Against a sensor that mixes its levels, a jammer with any power gets this many attacks for each node that a
# quadrature rule would have.
_ATTACKS_PER_NODE = 16
# Across a jump the error falls only as fast as the spacing, so the grids' disagreement understates it.
# The grids can also agree by chance, so the error has a relative floor, found from grids four times as fine.
_ACROSS_JUMPS = Allowance(factor=2.0, share=3e-3, refine=False)
# Every list of attacks misses the best one in the same direction, the more so if the drop law has corners.
_SMOOTH = Allowance(share=2e-5)
_CORNERS = Allowance(share=2e-4)


def why_no_game(model: ErrorModel, by_age: bool = False) -> str:
    if not (by_age or fits_grid(model)):
        return (
            f"a jammer that sees the error is solved for one or two states, and this plant has {model.states}"
        )
    if model.late:
        return "the worst jammer is not solved for a sensor that sees the attack late"
    if model.criterion.stages > _LONGEST_HORIZON:
        return f"the worst jammer is solved for a horizon of at most {_LONGEST_HORIZON}, or none"
    return ""


class Limits(NamedTuple):
    """What holds the jammer back: its peak, and either a mean power or a multiplier μ, called `price`."""

    peak: float
    mean: float | None
    price: float | None
    moves: Moves | None = None  # None if the jammer may send any power up to its peak
    by_age: bool = False  # whether both players see the age in place of the error

    @classmethod
    def checked(
        cls,
        model: ErrorModel,
        peak: Any,
        mean: Any,
        price: Any,
        moves: Moves | None = None,
        by_age: bool = False,
    ) -> "Limits":
        """What is not given comes from the model's own attack."""
        if reason := why_no_game(model, by_age):
            raise InputError(reason)
        peak = moves.peak(given=peak) if moves else peak
        peak = checks.number("peak", model.attack.peak if peak is None else peak, least=0)
        if price is None:
            mean = checks.number("mean", model.attack.mean if mean is None else mean, least=0)
            if moves and mean <= moves.attack.min() and mean < peak:
                raise checks.refusal(
                    "mean", f"above the least of jammer_levels, {moves.attack.min():g}", mean
                )
            return cls(peak if mean else 0.0, min(mean, peak), None, moves, by_age)
        if mean is not None:
            raise InputError("give either the jammer's mean power or its price, not both")
        return cls(peak, None, checks.number("price", price, least=0), moves, by_age)

    def allowed(self, model: ErrorModel) -> float:
        """The most that E Σ γᵏ a may be. It is zero where a price stands in place of that limit."""
        return (self.mean or 0.0) * model.duration

    def multiplier(
        self, model: ErrorModel, totals_at: Callable[[float], Array], tolerance: float, adapts: bool
    ) -> tuple[float, float]:
        """μ, as given or as it holds the jammer to its mean, and the error that this search leaves.

        If the sensor `adapts` to μ, the first μ at which the jammer spends its mean need not be the best.
        """
        if self.mean is None or self.mean >= self.peak:
            return self.price or 0.0, 0.0
        tried: dict[float, Tangent] = {}

        def tangent_at(multiplier: float) -> Tangent:
            totals = totals_at(multiplier)
            tried[multiplier] = Tangent(totals[COST], self.allowed(model) - totals[CHARGED])
            return tried[multiplier]

        free_cost, unspent = tangent_at(0.0)
        if not free_cost:
            return 0.0, 0.0
        found = 0.0, 0.0
        if unspent < 0:
            # The search starts well below the μ at which the jammer would pay as much as the whole cost.
            start = free_cost / self.allowed(model) / 8
            found = search_multiplier(tangent_at, start, tolerance, convex=True)[:2]
        if not adapts:
            return found
        cost, slope = tried[min(tried, key=lambda multiplier: abs(multiplier - found[0]))]
        spare = (self.mean - (self.moves.attack.min() if self.moves else 0.0)) * model.duration
        multiplier, slack, least = deepest_valley(tangent_at, dict(tried), spare, tolerance)
        is_deeper = least + slack + found[1] < ((cost or 0.0) + found[0] * slope) * (1 - tolerance**2)
        return (multiplier, slack) if is_deeper else found

    def moves_at(self, model: ErrorModel, resolution: Resolution) -> Moves:
        """Both players' moves. A list stands in for a jammer that may send any power."""
        count = _ATTACKS_PER_NODE * resolution.attacks
        return self.moves or Moves([model.channel], np.unique(self.attacks(model, count)))

    def attacks(self, model: ErrorModel, count: int) -> Array:
        """Powers from 0 to the peak, evenly spaced on the scale that the channel feels."""
        noise_power = model.channel.radio.noise_power
        attacks = noise_power * np.expm1(np.linspace(0, np.log1p(self.peak / noise_power), count))
        return np.append(attacks[:-1], self.peak)


class Game(Bellman):
    """A rule for both players. The jammer has no memory, so the side process has one state."""

    def __init__(self, model: ErrorModel) -> None:
        super().__init__(model, autonomous_side(model, attacks=np.zeros((1, 1)), weights=np.ones((1, 1))))


class GameSolution(NamedTuple):
    cost: Cost  # Under a limit on the mean power, this includes the term μ ā Σ γᵏ.
    jammer_price: float  # μ
    solved: ValueFunction | None  # None if the cost is infinite


def solve_game(
    game_at: Callable[[Resolution, ValueFunction | None], Game],
    limits: Limits,
    accuracy: Accuracy,
    jumps: bool = False,
    adapts: bool = False,
) -> GameSolution:
    """Solve the game at the given μ, or at the μ that holds the jammer to its mean power.

    The search for μ runs on the coarsest grid. `game_at` gives the players' rule for a resolution, from the
    solution on a coarser grid if there is one. `adapts` says that the sensor's strategy depends on μ.
    """
    coarsest = accuracy.resolutions[0]
    game = game_at(coarsest, None)
    near = None
    game.jammer_price = limits.price or 0.0

    def totals_at(multiplier: float) -> Array:
        nonlocal near
        game.jammer_price = multiplier
        near = on_grid(game, coarsest.errors, accuracy, 1, near)
        return on_grid(near.as_given(), coarsest.errors, accuracy, CHARGED + 1, near).totals

    jammer_price, slack = limits.multiplier(game.model, totals_at, 2e-3, adapts)

    def with_multiplier(resolution: Resolution, coarser: ValueFunction | None) -> Game:
        rule = game_at(resolution, coarser or near or on_grid(game, coarsest.errors, accuracy))
        rule.jammer_price = jammer_price
        return rule

    allowance = _SMOOTH if game.model.channel.smooth else _CORNERS
    if jumps:
        allowance = _ACROSS_JUMPS
    allowance = allowance._replace(value=jammer_price * limits.allowed(game.model), error=slack)
    cost, solved = solve_checked(with_multiplier, accuracy, allowance=allowance)
    return GameSolution(replace(cost, by_grid=()), jammer_price, solved)
