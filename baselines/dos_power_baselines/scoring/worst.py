"""The most that a jammer can make a policy cost, and how far each player of the game is from its best."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks, progress_lines
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.arguments import errors_from
from dos_power_baselines.core.cost import Cost, findings_of, noted, warned
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.games.best_response import Options, best_response, payoff_of
from dos_power_baselines.games.limits import Limits
from dos_power_baselines.policies.minimax import Minimax
from dos_power_baselines.user_agents.admission import admit
from dos_power_baselines.user_agents.predictors import FromPredictor
from dos_power_baselines.user_agents.users_rule import UsersRule
from dos_power_env import Scenario
from dos_power_env.envs.wrapped_game import wrappers_change_play
from dos_power_env.model import ErrorModel

_ATTACKS = 97  # that the jammer chooses from when it plays


class WorstJammer:
    """The jammer that does one policy the most harm. It sees the error, and picks its power at every step.

    It is solved on construction, for one or two states. Call it as `(e, step) -> attack` to play it.

    Parameters
    ----------
    scenario, policy
        As for `worst_case`.
    peak, mean, price
        The jammer's limits, as for `worst_case`.
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    cost : Cost
        What `worst_case` returns.
    jammer_price : float
        μ, as given or as found for the `mean`. The jammer plays its best at this price.

    Examples
    --------
    >>> from dos_power_baselines import Greedy
    >>> scenario = Scenario.load("scalar")
    >>> jammer = WorstJammer(scenario, Greedy(scenario), peak=4, price=0.05)
    >>> jammer([[0.0], [2.0]], 0)
    array([0., 4.])
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Any,
        *,
        peak: float | None = None,
        mean: float | None = None,
        price: float | None = None,
        accuracy: str = "standard",
    ) -> None:
        self.scenario = Scenario.load(scenario)
        self._limits = Limits.checked(self.scenario.error_model, peak, mean, price)
        self._sensor = admit(self.scenario, policy)
        self._accuracy = accuracy_named(accuracy)
        with progress_lines(lambda: "still searching for the worst jammer"):
            response = best_response(self._sensor, self._limits, self._accuracy)
        self.cost, self.jammer_price, self._solved = response
        self.cost = warned(noted(self.cost, *self._sensor.doubts()))

    def __call__(self, e: Any, step: int = 0) -> Array:
        if self._solved is None:
            raise InputError(f"the worst case is infinite, so no one jammer is the worst: {self.cost.note}")
        model = self.scenario.error_model
        error = errors_from(model, e, step)
        attacks = self._limits.attacks(model, _ATTACKS)
        options = Options(*self._sensor.response(attacks, error, step), attacks[:, None])
        return attacks[
            options.best_index(model.lam, self._solved.prices(error, step).price[0], self.jammer_price)
        ]

    def payoff(self, jammer: Callable[[Array, int], Any]) -> Cost:
        """What another jammer gains from the same policy at the same price.

        Parameters
        ----------
        jammer : callable
            `(e[N, n], step) -> attack[N]`. The attack is clipped to the peak.

        Returns
        -------
        Cost
            E Σ γᵏ (g − μ a), computed on the grid. With a `price`, `cost` is the most that it can be.
        """
        model = self.scenario.error_model
        if self._solved is None:
            raise InputError(f"the worst case is infinite, and this payoff may be so too: {self.cost.note}")
        return payoff_of(
            _as_rule(model, self._limits.peak, jammer),
            self._sensor,
            model,
            self.jammer_price,
            self._accuracy,
        )


def _as_rule(model: ErrorModel, peak: float, jammer: Callable[[Array, int], Any]) -> Rule:
    """A jammer is checked, clipped and probed as a policy is, with its peak in the place of p_max."""
    channel = model.channel.attached_to(model.channel.radio._replace(p_max=peak or 1e-300, levels=None))
    return UsersRule(
        replace(model, channel=channel), lambda e, a, step: jammer(e, step), may_keep_state=False
    )


def worst_case(
    scenario: Scenario,
    policy: Any,
    *,
    peak: float | None = None,
    mean: float | None = None,
    price: float | None = None,
    accuracy: str = "standard",
) -> Cost:
    """Compute the most that any jammer within a peak and a mean power can make a policy cost.

    The jammer may see the error and adapt in any way.

    Parameters
    ----------
    scenario : Scenario
        With one or two states. Its attack only gives the defaults below.
    policy : callable or object
        As for `expected_cost`. It must be a function of the error, the attack and the step alone. For a
        function of the observation, pass `from_predictor(scenario, function)`.
    peak : float, optional
        The jammer's largest power. By default that of the scenario's attack.
    mean : float, optional
        The most that it may spend per step, weighted by γᵏ as the cost is. By default the attack's mean.
    price : float, optional
        In place of `mean`: μ, what the jammer pays for one unit of power. The result is then the most that it
        can gain, E Σ γᵏ (g − μ a).
    accuracy : {"standard", "quick"}

    Returns
    -------
    Cost
        It may be infinite, and then its note says why.

    Examples
    --------
    >>> from dos_power_baselines import Greedy
    >>> round(worst_case(Scenario(), Greedy(Scenario()), peak=4, mean=0.5).value, 2)
    4.16
    """
    return WorstJammer(scenario, policy, peak=peak, mean=mean, price=price, accuracy=accuracy).cost


def exploitability(env: Any, agent: str, policy: Any, *, accuracy: str = "standard") -> Cost:
    """Compute how much one player of the two-player game loses to its opponent's best response.

    Parameters
    ----------
    env : dos_power_env.game.JammingGame
    agent : {"sensor_0", "jammer_0"}
    policy : callable or object
        That player's deterministic policy: a function from a batch of observations to a batch of actions, or
        an object with `predict`.
    accuracy : {"standard", "quick"}

    Returns
    -------
    Cost
        The loss against the best response, relative to the game's value. It is zero at the equilibrium. The
        sum over both players is the pair's NashConv.
    """
    game = getattr(env, "unwrapped", None)
    if game is None or not hasattr(type(game), "game_value"):
        raise checks.refusal("env", "the game from dos_power_env.game.parallel_env", env)
    checks.choice("agent", agent, game.possible_agents)
    if wrappers_change_play(env, agent):
        raise InputError(
            "the game's wrappers change its observations or actions, and an exact best response cannot pass "
            "through them. Pass env.unwrapped, and a function that does their work: "
            "lambda x: wrap_action(policy(wrap_observation(x)))"
        )
    player = FromPredictor(game.scenario, game.interface, policy, False, game.action_space(agent))
    model = game.scenario.error_model
    for doubt in player.doubts:
        warnings.warn(str(doubt), ModelWarning, stacklevel=2)
    limits = {"peak": game.peak, "price": game.price}
    value = (
        game.game_value
        if accuracy == "standard"
        else Minimax(game.scenario, accuracy=accuracy, **limits).cost
    )
    if agent == "sensor_0":
        reply = worst_case(game.scenario, player, accuracy=accuracy, **limits)
        loss = reply.value - value.value
    else:

        def attack(e: Array, step: int) -> Array:
            return game.attack_of(player.actions(e, np.zeros(len(e)), step))

        jammer = _as_rule(model, game.peak, attack)
        with progress_lines(lambda: "still searching for the best sensor"):
            reply = payoff_of(jammer, None, model, game.price, accuracy_named(accuracy))
        loss = value.value - reply.value
    return noted(replace(reply, value=loss, error=reply.error + value.error, total=loss), *findings_of(value))
