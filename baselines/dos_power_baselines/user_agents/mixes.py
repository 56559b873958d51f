"""From whatever a user gives as a player of the game with a few moves, to the probability of each move."""

import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.rule import Rule, is_ours
from dos_power_baselines.core.stability import ordinary_root
from dos_power_baselines.games.mixed import Mix
from dos_power_baselines.user_agents.actor import is_policy, send_by_step
from dos_power_baselines.user_agents.admission import admit
from dos_power_baselines.user_agents.libraries import model_behind
from dos_power_baselines.user_agents.predictors import FromPredictor
from dos_power_env import Scenario
from dos_power_env.envs.game_interface import GameInterface
from dos_power_env.model import State, gaussian
from dos_power_env.model.moves import SENSOR, Moves

# Probabilities may miss their limits by this much, as those of a network in single precision do.
_ROUNDING = 1e-5
# After each question, this many of its rows are asked again.
_ASKED_AGAIN = 509
_MOST_ROWS = 2_048
# With no horizon, a rule is told this step in every streak but the first.
_LATE_STEP = 2**31


class _Player(FromPredictor):
    """An agent that acts on observations. A stochastic Stable-Baselines3 policy gives its probabilities."""

    def answers(self, state: State, steps: Array) -> Array:
        box = self._interface.box[:, None]
        state = state._replace(error=state.error.clip(-box, box))
        try:
            return self._actions(state, steps)  # type: ignore[arg-type]
        except InputError:
            raise
        except (TypeError, ValueError, LookupError) as error:
            raise InputError(
                f"the strategy failed on a batch of observations ({type(error).__name__}: {error}). It gets "
                "a row for each state, with ages of any size. A table by age can be passed as it is"
            ) from error

    def use_distribution(self) -> None:
        network = getattr(self._model, "policy", self._model)
        if hasattr(network, "get_distribution") and not hasattr(network, "lstm_actor"):
            self._model = _Distribution(network)
            self._options = {}


class _Distribution(NamedTuple):
    network: Any

    def predict(self, observations: Array) -> Array:
        self.network.set_training_mode(False)
        with sys.modules["torch"].no_grad():
            law = self.network.get_distribution(self.network.obs_to_tensor(observations)[0])
        return law.distribution.probs.cpu().numpy()


def admit_mix(
    scenario: Scenario, interface: GameInterface, moves: Moves, player: str, policy: Any
) -> tuple[Mix, list[Finding]]:
    """The player's mix, and the list of doubts about it, which may grow while it is asked."""
    count = len(moves.of[player])
    if isinstance(policy, np.ndarray | list | tuple):
        table = _checked_table(policy, count, interface.by_age)
        return lambda state, steps: table[np.minimum(state.age, len(table) - 1)], []
    if is_policy(model_behind(policy)):
        answers, doubts = _rule_of_powers(scenario, interface.by_age, moves, player, policy)
    else:
        agent = _Player(scenario, interface, policy, False, Discrete(count))
        agent.use_distribution()
        answers = agent.answers
        doubts = agent.doubts + agent.hidden_randomness()
    rng = np.random.default_rng(0)

    def mix(state: State, steps: Array) -> Array:
        probabilities = _as_probabilities(answers(state, steps), state.lanes, count)
        rows = rng.integers(state.lanes, size=_ASKED_AGAIN)
        again = _as_probabilities(answers(state.take(rows), steps[rows]), len(rows), count)
        if np.abs(again - probabilities[rows]).max() > 100 * _ROUNDING:
            raise InputError(
                f"this strategy gives two answers at one {'age' if interface.by_age else 'error'}: it is "
                "random, keeps a state, mixes up the rows of a batch, or reads what the players do not see. "
                "A mixed strategy must return the probability of each action, in a row for each observation"
            )
        return probabilities

    return mix, doubts


def _rule_of_powers(
    scenario: Scenario, by_age: bool, moves: Moves, player: str, policy: Any
) -> tuple[Mix, list[Finding]]:
    """A policy `(e, a, step)` or `(e, a, step, age)`, as a function that gives the index of its power."""
    if player != SENSOR or moves.channels > 1:
        raise InputError(
            "a policy (e, a, step) gives only a sensor's power on one channel. Here, pass a table of "
            "probabilities, or a function of the observation that returns actions or their probabilities"
        )
    rule = admit(scenario, policy)
    model = rule.model
    unseen = set(rule.asks_for) - ({"age"} if by_age else set())
    # One of our own policies reads the step only to tell the first streak of losses from the later ones.
    if rule.history or unseen or (not is_ours(type(policy)) and rule.frame):
        raise InputError(
            'a strategy in this game may read the error or, with observe="age", the age. It may read the '
            "step only if there is a horizon. This policy reads more"
        )
    rng = np.random.default_rng(0)
    shown_the_attack = Rule(replace(scenario.model, observe_attack=True), rule.policy)

    def actions(state: State, steps: Array) -> Array:
        if by_age:  # A rule that reads the error then gives two answers at one age.
            error = gaussian(rng, ordinary_root(model), state.lanes)
            state = state._replace(error=error * 10 ** rng.uniform(-2, 4, state.lanes))
        if model.horizon is None:
            steps = np.where(state.first, 0, _LATE_STEP)
        if not (is_ours(type(policy)) or Kind.ATTACK_UNSEEN() in rule.findings):
            calm, jammed = (state._replace(attack=np.full(state.lanes, a)) for a in (0, moves.attack.max()))
            if (
                send_by_step(shown_the_attack, calm, steps) != send_by_step(shown_the_attack, jammed, steps)
            ).any():
                rule.findings.append(Kind.ATTACK_UNSEEN())
        return moves.power.searchsorted(send_by_step(rule, state, steps))

    return actions, rule.findings


def _checked_table(given: Any, count: int, by_age: bool) -> Array:
    """One mix for all states, or a mix for each age, of which the last one holds at all older ages."""
    table = np.atleast_2d(checks.array("a table of probabilities", given))
    if table.shape[1:] != (count,) or (len(table) > 1 and not by_age):
        rows = "a row for each age" if by_age else 'one row, unless observe="age"'
        raise InputError(
            f"a table of probabilities must have a column for each of the {count} actions, and {rows}, got "
            f"{checks.shape_of(np.asarray(given))}"
        )
    if (table[_MOST_ROWS:] != table[:_MOST_ROWS][-1]).any():
        raise InputError(
            f"a table of probabilities must not change after {_MOST_ROWS:,} rows, as no older age is followed"
        )
    return _as_probabilities(table, len(table), count)


def _as_probabilities(answers: Array, lanes: int, count: int) -> Array:
    """[lanes, count], from an action for each lane, a mix for each lane, or one mix for all."""
    if answers.shape in ((lanes,), (lanes, 1)) and answers.shape != (lanes, count):
        if not (known := np.isin(answers, np.arange(count))).all():
            raise checks.refusal(
                "an action", f"the index of a move, from 0 to {count - 1}", answers[~known][0]
            )
        return np.eye(count)[answers.ravel().astype(int)]
    if answers.shape not in ((lanes, count), (count,)):
        raise InputError(
            f"a strategy must return actions of shape ({lanes},) or probabilities of shape "
            f"({lanes}, {count}), got {answers.shape}"
        )
    mixes = np.broadcast_to(answers, (lanes, count))
    for needs, holds in (
        ("numbers that are not negative", (mixes >= -_ROUNDING).all(axis=1)),
        ("numbers that sum to one", np.abs(mixes.sum(axis=1) - 1) <= _ROUNDING),
    ):
        if not holds.all():
            raise checks.refusal("a strategy's probabilities", needs, mixes[holds.argmin()])
    return mixes.clip(0) / mixes.clip(0).sum(axis=1, keepdims=True)
