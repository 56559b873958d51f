"""The most that a jammer can make a policy cost, and how far each player of the game is from its best."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np
from gymnasium.spaces import Discrete

from dos_power_baselines._lib import Array, InputError, checks, progress_lines
from dos_power_baselines.core.accuracy import Accuracy, accuracy_named
from dos_power_baselines.core.arguments import errors_from
from dos_power_baselines.core.cost import Cost, findings_of, noted, warned
from dos_power_baselines.core.findings import Finding
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.games.best_response import Options, best_response, payoff_of
from dos_power_baselines.games.limits import Limits
from dos_power_baselines.games.replies import reply_to
from dos_power_baselines.policies.minimax import Minimax, mix_in
from dos_power_baselines.user_agents.admission import admit
from dos_power_baselines.user_agents.mixes import admit_mix
from dos_power_baselines.user_agents.predictors import FromPredictor
from dos_power_baselines.user_agents.users_rule import UsersRule
from dos_power_env import Scenario
from dos_power_env.envs.game_interface import GameInterface
from dos_power_env.envs.wrapped_game import wrappers_change_play
from dos_power_env.model import ErrorModel
from dos_power_env.model.moves import SENSOR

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
        if isinstance(self._sensor.policy, FromPredictor):
            self.cost = noted(self.cost, *self._sensor.policy.hidden_randomness())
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
    jammer_levels: Any = None,
    observe: str = "error",
    channels: Any = None,
    accuracy: str = "standard",
) -> Cost:
    """Compute the most that any jammer within a peak and a mean power can make a policy cost.

    The jammer may see the error and adapt in any way. For a rule of the age, give `jammer_levels` and
    `observe="age"`.

    Parameters
    ----------
    scenario : Scenario
        With one or two states, unless the game is by ages. Its attack only gives the defaults below.
    policy : callable or object
        As for `expected_cost`. It must be a function of the error, the attack and the step alone. For a
        function of the observation, pass `from_predictor(scenario, function)`. With `jammer_levels`, it may
        be any strategy that `exploitability` takes.
    peak : float, optional
        The jammer's largest power. By default that of the scenario's attack.
    mean : float, optional
        The most that it may spend per step, weighted by γᵏ as the cost is. By default the attack's mean.
    price : float, optional
        In place of `mean`: μ, what the jammer pays for one unit of power. The result is then the most that it
        can gain, E Σ γᵏ (g − μ a).
    jammer_levels, observe, channels
        The game with a few choices, as for `Minimax`. The jammer sees what `observe` names, and no more.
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
    if jammer_levels is None and observe == "error" and channels is None and not _is_mixed_minimax(policy):
        return WorstJammer(scenario, policy, peak=peak, mean=mean, price=price, accuracy=accuracy).cost
    scenario = Scenario.load(scenario, observe_attack=False)
    interface = GameInterface(scenario, jammer_levels, observe, channels)
    limits = Limits.checked(scenario.error_model, peak, mean, price, interface.moves, interface.by_age)
    return warned(_reply_to_mix(scenario, interface, SENSOR, policy, limits, accuracy_named(accuracy)))


def worst_case_of(rule: Rule, limits: Limits, accuracy: Accuracy) -> Cost:
    """The worst case of a table's row, with no warning."""
    model = rule.model
    if _is_mixed_minimax(rule.policy) and model.channel.radio.levels is not None:
        moves = limits.moves_at(model, accuracy.resolutions[0])
        mix = mix_in(rule.policy, SENSOR, model, moves, by_age=False)
        return reply_to(model, SENSOR, mix, limits, accuracy)
    return best_response(rule, limits, accuracy).cost


def _is_mixed_minimax(policy: Any) -> TypeGuard[Minimax]:
    return type(policy) is Minimax and bool(policy.moves)


def _reply_to_mix(
    scenario: Scenario, interface: GameInterface, player: str, policy: Any, limits: Limits, accuracy: Accuracy
) -> Cost:
    """The jammer's payoff under the best response to a strategy that may be mixed."""
    model = scenario.error_model
    if scenario.power_levels is None:
        raise InputError("a mix of power levels needs a scenario with those power_levels")
    moves = limits.moves_at(model, accuracy.resolutions[0])
    doubts: list[Finding] = []
    if _is_mixed_minimax(policy):
        mix = mix_in(policy, player, model, moves, limits.by_age)
    else:
        mix, doubts = admit_mix(scenario, interface, moves, player, policy)
    with progress_lines(lambda: "still searching for the best response"):
        return noted(reply_to(model, player, mix, limits, accuracy), *doubts)


def exploitability(env: Any, agent: str, policy: Any, *, accuracy: str = "standard") -> Cost:
    """Compute how much one player of the two-player game loses to its opponent's best response.

    Parameters
    ----------
    env : dos_power_env.game.JammingGame
    agent : {"sensor_0", "jammer_0"}
    policy : callable, object or array_like
        A function from a batch of observations to a batch of actions, or an object with `predict`. If the
        player's actions are `Discrete`, its strategy may be mixed: a function that returns probabilities
        [N, actions], a table of them with a row for each age, a stochastic Stable-Baselines3 policy, or a
        `Minimax`. A table's last row holds at all older ages. With `jammer_levels` and one channel, the
        sensor may also be a policy `(e, a, step)` or `(e, a, step, age)`.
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
    if isinstance(game.action_space(agent), Discrete):
        limits = Limits(game.peak, None, game.price, game.interface.moves, game.interface.by_age)
        respond = partial(_reply_to_mix, game.scenario, game.interface, agent, policy, limits)
    else:
        respond = partial(_reply_to_powers, game, agent, policy)
    value = (
        game.game_value
        if accuracy == "standard"
        else Minimax(game.scenario, price=game.price, accuracy=accuracy, **game.terms).cost
    )
    reply = warned(respond(accuracy_named(accuracy)))
    loss = reply.value - value.value if agent == SENSOR else value.value - reply.value
    return noted(replace(reply, value=loss, error=reply.error + value.error, total=loss), *findings_of(value))


def _reply_to_powers(game: Any, agent: str, policy: Any, accuracy: Accuracy) -> Cost:
    """The jammer's payoff under the best response to a player that may send any power."""
    player = FromPredictor(game.scenario, game.interface, policy, False, game.action_space(agent))
    model = game.scenario.error_model

    def attack(e: Array, step: int) -> Array:
        return game.attack_of(player.actions(e, np.zeros(len(e)), step))

    with progress_lines(lambda: "still searching for the best response"):
        if agent == SENSOR:
            rule = admit(game.scenario, player)
            response = best_response(rule, Limits(game.peak, None, game.price), accuracy)
            reply = noted(response.cost, *rule.doubts())
        else:
            reply = payoff_of(_as_rule(model, game.peak, attack), None, model, game.price, accuracy)
    return noted(reply, *player.doubts, *player.hidden_randomness())
