"""The scheduler that is safest against a jammer which adapts."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks, progress_lines
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.arguments import errors_from, state_from
from dos_power_baselines.core.cost import warned
from dos_power_baselines.dp.bellman import Points
from dos_power_baselines.games.equilibrium import Equilibrium
from dos_power_baselines.games.limits import Limits
from dos_power_baselines.games.minimax import minimax
from dos_power_baselines.games.mixed import Mix
from dos_power_env import Scenario
from dos_power_env.envs.game_interface import GameInterface
from dos_power_env.model import ErrorModel
from dos_power_env.model.moves import JAMMER, SENSOR, Moves


class Minimax:
    """The policy whose worst case is least. It is solved on construction.

    The jammer sees the error, in one or two states, and picks its power at every step. A sensor that cannot
    see the attack needs a drop law that is convex in the power, as the paper's is, or else power levels. It
    then mixes its levels: a call draws the powers, and `strategy` gives their probabilities.

    Parameters
    ----------
    scenario : Scenario
        Its attack only gives the defaults below.
    peak : float, optional
        The jammer's largest power. By default that of the scenario's attack.
    mean : float, optional
        The most that it may spend per step, weighted by γᵏ as the cost is. By default the attack's mean.
    price : float, optional
        In place of `mean`: μ, what the jammer pays for one unit of power.
    jammer_levels, observe, channels
        The game with a few choices, as `dos_power_env.game.parallel_env` takes it. With `jammer_levels` the
        players move at the same time, so the sensor does not see the attack. By ages the plant may have any
        number of states.
    seed : int
        Of the powers that a call draws.
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    cost : Cost
        This policy's worst case. With a `price`, the value of the game, E Σ γᵏ (g − μ a).
    jammer_price : float
        μ, as given or as found for the `mean`.
    moves : dict
        If the sensor mixes, the list of `(channel, power)` of `"sensor_0"` and of `"jammer_0"`.

    Examples
    --------
    >>> round(Minimax(Scenario(), peak=4, price=0.1).cost.value, 3)
    2.704
    >>> game = Minimax("remote-estimation", jammer_levels=[0, 1, 3], observe="age", price=2)
    >>> round(game.cost.value, 4)
    4.0536
    """

    _has_no_clock = True

    def __init__(
        self,
        scenario: Scenario,
        *,
        peak: float | None = None,
        mean: float | None = None,
        price: float | None = None,
        jammer_levels: Any = None,
        observe: str = "error",
        channels: Any = None,
        seed: int = 0,
        accuracy: str = "standard",
    ) -> None:
        self.scenario = Scenario.load(scenario, **{} if jammer_levels is None else {"observe_attack": False})
        model = self.scenario.error_model
        self._interface = GameInterface(self.scenario, jammer_levels, observe, channels)
        limits = Limits.checked(model, peak, mean, price, self._interface.moves, self._interface.by_age)
        self._asks_for = ["age"] if limits.by_age else []
        self._rng = np.random.default_rng(checks.integer("seed", seed, 0, 2**63))
        can_mix = self.scenario.power_levels is not None and not model.observe_attack
        self._is_random = can_mix and (limits.peak > 0 or limits.moves is not None)
        self.moves = {}
        if self._is_random:
            with progress_lines(lambda: "still solving the game"):
                self._equilibrium = Equilibrium(model, limits, accuracy_named(accuracy))
            self.cost = self._equilibrium.cost
            self.jammer_price = self._equilibrium.jammer_price
            self.moves = self._equilibrium.moves.of
        else:
            self.cost, self.jammer_price, self._solved = minimax(model, limits, accuracy_named(accuracy))
        warned(self.cost)

    def strategy(self, observations: Any = None) -> Array:
        """The probability of each of the sensor's `moves`.

        Parameters
        ----------
        observations : array_like, optional
            One observation of the game's environment, or a batch. By ages and with no horizon, the default
            is each age after a delivery, from 0 up to where the ages are too rare to count.

        Returns
        -------
        ndarray
            [moves] for one observation, and otherwise [N, moves].
        """
        return self._strategy_of(SENSOR, observations)

    def jammer_strategy(self, observations: Any = None) -> Array:
        """The probability of each of the jammer's `moves`.

        Parameters
        ----------
        observations : array_like, optional
            As for `strategy`.

        Returns
        -------
        ndarray
        """
        return self._strategy_of(JAMMER, observations)

    def _strategy_of(self, player: str, observations: Any) -> Array:
        if not self._is_random:
            raise InputError(
                "nobody mixes in this game: call the policy for its power, or give jammer_levels"
            )
        if observations is None:
            if not self._interface.by_age or self.scenario.horizon:
                raise InputError(
                    "a strategy by errors or with a horizon is no table by age: pass observations"
                )
            observations = [[age, 0, 1] for age in range(self._equilibrium.known_ages)]
        given = checks.array("observations", observations)
        (size,) = self._interface.observation_space.shape
        if given.shape[-1:] != (size,):
            raise InputError(f"an observation of this game has {size} entries, got shape {given.shape}")
        state, steps = self._interface.unpack(given.reshape(-1, size))
        if steps.min() < 0:
            raise checks.refusal("the share of the horizon left", "at most 1", given[..., -1].max())
        return self._equilibrium.mixes(state, steps)[player].reshape(*given.shape[:-1], -1)

    def _drawn_power(self, e: Any, a: Any, step: int, age: Any) -> Array:
        moves = self._equilibrium.moves
        if moves.channels > 1:
            raise InputError("with several channels a power is no whole move: use strategy(observations)")
        state = state_from(self.scenario.model, e, a, step, age, reads_age=self._interface.by_age)
        mix = self._equilibrium.mixes(state, np.full(state.lanes, step))[SENSOR]
        return moves.power[self._rng.multinomial(1, mix).argmax(axis=1)]

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:
        if self._is_random:
            return self._drawn_power(e, a, step, age)
        assert self._solved is not None
        model = self.scenario.error_model
        error = errors_from(self.scenario.model, e, step)
        prices = self._solved.prices(error, step)
        if model.observe_attack:
            return model.channel.best_power(prices.price[0, 0] / model.lam, np.ravel(a))
        return self._solved.bellman.choose(Points(model, error), step, prices).power[0]


def mix_in(solved: Minimax, player: str, model: ErrorModel, moves: Moves, by_age: bool) -> Mix:
    """One player's strategy, for a game in which that player has the same moves and sees the same."""
    equilibrium = solved._equilibrium  # noqa: SLF001  (This function is no part of the public class.)
    own = solved.scenario
    sees_the_same = equilibrium.by_age == by_age and own.horizon == model.horizon
    if (
        solved.moves[player] != moves.of[player]
        or not sees_the_same
        or not (by_age or own.states == model.states)
    ):
        raise InputError(
            "this Minimax was solved for other moves or other observations. Give the same power_levels, "
            "jammer_levels, channels, observe and horizon to both"
        )
    return lambda state, steps: equilibrium.mixes(state, steps)[player]
