"""A PettingZoo environment in which the sensor and the jammer both learn. It needs the extra `game`."""

from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import logger
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Discrete, Space
from gymnasium.utils.seeding import np_random

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env._lib.extras import require_extra
from dos_power_env.envs.game_interface import GameInterface
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.envs.spaces import one_number
from dos_power_env.model import gaussian
from dos_power_env.model.moves import JAMMER, SENSOR
from dos_power_env.scenario import Scenario

require_extra("game", "the two-player environment", "pettingzoo")

from pettingzoo import ParallelEnv  # noqa: E402

__all__ = ["JammingGame", "parallel_env"]


class JammingGame(ParallelEnv):
    """A zero-sum game: a sensor and a jammer see the same state, and pick their powers at the same time.

    | Agent | Action | Reward |
    | --- | --- | --- |
    | `sensor_0` | as in `DoSPower-v0` | −(g − μ a), where g is the stage cost |
    | `jammer_0` | u in [−1, 1], for the attack a = peak (u + 1) / 2 | g − μ a |

    Both observe the error, and the share of the horizon left if there is one. An episode is terminated at the
    horizon, and truncated after `max_cycles` steps or when the error leaves the observation box.

    With `jammer_levels`, both actions are `Discrete`: each is an index into that player's `moves`.

    Parameters
    ----------
    scenario : Scenario, str or path, optional
        By default the paper's example. The scenario's attack only gives the default `peak`.
    peak : float, optional
        The jammer's largest power.
    price : float
        The jammer's multiplier μ, which is what the jammer pays for one unit of power.
    jammer_levels : array_like, optional
        In place of `peak`: the jammer's only powers. The scenario must then have `power_levels`.
    observe : {"error", "age"}
        With `"age"`, three numbers replace the error in an observation: the packets lost since the last
        delivery, and then 1, 0 before the first delivery and 0, 1 after it. Under an average cost they are
        always 0, 1. The stage cost is then its mean at that age.
    channels : int or list of dict, optional
        A count of equal channels, or each channel's own `noise_power`, `alpha` and `channel`. Each player
        picks one channel, and an attack is felt only there. This and `"age"` need `jammer_levels`.
    action_mode : str, optional
        The sensor's action mode, as in `DoSPower-v0`.
    max_cycles : int, optional
        By default the horizon, or 100.
    render_mode : str, optional
        `"ansi"` describes the last step in one line.
    **fields
        Any fields of `Scenario`, which change those of `scenario`.

    Attributes
    ----------
    scenario : Scenario
        The scenario with the attack hidden, since the sensor moves before it can see the attack.
    moves : dict
        With `jammer_levels`, each agent's list of `(channel, power)`. Silence has the channel None.
    np_random : numpy.random.Generator
        It draws the losses and the noise. A copy of the game has the real future until this is replaced.
    """

    metadata = {"name": "dos_power_game_v0", "render_modes": ["ansi"], "is_parallelizable": True}  # noqa: RUF012

    def __init__(
        self,
        scenario: Any = None,
        *,
        peak: float | None = None,
        price: float = 0.1,
        jammer_levels: Any = None,
        observe: str = "error",
        channels: Any = None,
        action_mode: str | None = None,
        max_cycles: int | None = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        if fields.get("observe_attack"):
            raise InputError("the players move at the same time, so the sensor cannot observe the attack")
        self.scenario = Scenario.load(scenario, **fields | {"observe_attack": False})
        self.interface = GameInterface(self.scenario, jammer_levels, observe, channels, action_mode)
        self.price = checks.number("price", price, least=0)
        moves = self.interface.moves
        self.moves = moves.of if moves else {}
        if moves is None:
            self.peak = checks.number("peak", self.scenario.attack.peak if peak is None else peak, above=0)
        else:
            self.peak = moves.peak(given=peak)
        # These arguments state the same game to `Minimax` and `worst_case`, beside the price.
        self.terms = {
            "peak": None if moves else self.peak,
            "jammer_levels": deepcopy(jammer_levels),
            "observe": observe,
            "channels": deepcopy(channels),
        }
        limit = (self.scenario.horizon or EPISODE_STEPS) if max_cycles is None else max_cycles
        self.max_cycles = checks.integer("max_cycles", limit, 1, 2**62)
        if render_mode is not None:
            checks.choice("render_mode", render_mode, ["ansi"])
        self.render_mode = render_mode
        self.possible_agents = [SENSOR, JAMMER]
        self.agents: list[str] = []
        self.state_space = self.interface.observation_space
        self.observation_spaces = dict.fromkeys(self.possible_agents, self.state_space)
        jammer_actions = Discrete(len(moves.attack)) if moves else Box(-1.0, 1.0, (1,))
        self.action_spaces = {SENSOR: self.interface.action_space, JAMMER: jammer_actions}
        self.np_random, _ = np_random()
        self._info: dict[str, Any] = {}

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    @cached_property
    def game_value(self) -> Any:
        """The jammer's expected return at the equilibrium, discounted by the scenario's γ, as a `Cost`.

        It is known by ages in any number of states, and by errors in one or two. The sensor needs power
        levels, or a drop law that is convex in the power.
        """
        from dos_power_baselines import Minimax

        return Minimax(self.scenario, price=self.price, **self.terms).cost

    def attack_of(self, action: Lanes) -> Lanes:
        """Read the jammer's action.

        Parameters
        ----------
        action : float or ndarray
            The action is clipped to [−1, 1]. With `jammer_levels` it is the index of a move.

        Returns
        -------
        float or ndarray
            The attack's power.
        """
        if moves := self.interface.moves:
            if not np.isin(action, np.arange(len(moves.attack))).all():
                raise checks.refusal("the jammer's action", f"from 0 to {len(moves.attack) - 1}", action)
            return moves.attack[np.asarray(action, dtype=int)]
        return self.peak * (np.clip(action, -1, 1) + 1) / 2

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Begin an episode.

        Parameters
        ----------
        seed : int, optional
        options : dict, optional
            `"error"` picks the first error, if that is observed. Other keys are ignored, as PettingZoo
            asks.

        Returns
        -------
        observations, infos : dict
        """
        if seed is not None:
            self.np_random, _ = np_random(seed)
        error = (options or {}).get("error")
        if error is not None and self.interface.by_age:
            raise InputError('with observe="age" the game has no error to pick')
        self._state = self.interface.start(self.np_random, 1, {"error": error})
        self._covariance = self.scenario.error_model.X0  # A game by ages follows the error's covariance.
        self.agents = list(self.possible_agents)
        self._step = 0
        self._info = {"power": 0.0, "attack": 0.0, "drop_probability": 0.0, "delivered": False}
        self._info["diverged"] = self._keep_in_box()
        return self._observations(), self._infos()

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Send one packet under one attack.

        Parameters
        ----------
        actions : dict
            One number for each agent.

        Returns
        -------
        observations, rewards, terminations, truncations, infos : dict
        """
        if not self.agents:
            raise ResetNeeded("call reset() before step(), and again once the episode has ended")
        if set(actions) != set(self.agents):
            raise checks.refusal("actions", f"a dict with the keys {self.agents}", list(actions))
        model = self.scenario.error_model
        sent = self._listed_moves(actions) if self.moves else self._free_powers(actions)
        power = sent["power"]
        q = sent["drop_probability"]
        lost = bool(self.np_random.random() < q)
        if self.interface.by_age:
            root = model.loss[model.criterion.stage(self._step)]
            loss = float(np.sum(root @ self._covariance * root))
            self._covariance = lost * model.A @ self._covariance @ model.A.T + model.W
        else:
            loss = float(model.loss_cost(self._state.error, self._step)[0])
        state = self._state._replace(attack=np.array([sent["attack"]]))
        noise = gaussian(self.np_random, model.noise_root, 1)
        self._state = model.advance(state, power, lost, noise, np.zeros(1))
        self._step += 1
        diverged = self._keep_in_box()
        terminated = self._step == model.horizon
        truncated = diverged or (self._step >= self.max_cycles and not terminated)
        if terminated or truncated:
            self.agents = []
        payoff = model.lam * power + q * loss - self.price * sent["attack"]
        self._info = sent | {"delivered": not lost, "diverged": diverged}
        return (
            self._observations(),
            {SENSOR: -payoff, JAMMER: payoff},
            dict.fromkeys(self.possible_agents, terminated),
            dict.fromkeys(self.possible_agents, truncated),
            self._infos(),
        )

    def _free_powers(self, actions: dict[str, Any]) -> dict[str, float]:
        attack = float(self.attack_of(one_number(actions[JAMMER])))
        sensor_action = np.clip(one_number(actions[SENSOR]), self.interface.low, self.interface.high)
        power = float(self.interface.power(sensor_action, attack))
        q = self.scenario.channel.drop_probability(power, np.array([attack]))
        return {"power": power, "attack": attack, "drop_probability": float(q[0])}

    def _listed_moves(self, actions: dict[str, Any]) -> dict[str, float]:
        moves = self.interface.moves
        assert moves is not None
        row, column = (
            checks.integer(
                f"the action of {agent}", one_number(actions[agent]), 0, len(self.moves[agent]) - 1
            )
            for agent in (SENSOR, JAMMER)
        )
        return {
            "power": float(moves.power[row]),
            "attack": float(moves.attack[column]),
            "drop_probability": float(moves.q[row, column]),
        }

    def _observations(self) -> dict[str, Array]:
        return {agent: self.state() for agent in self.possible_agents}

    def _infos(self) -> dict[str, dict[str, Any]]:
        return {agent: dict(self._info) for agent in self.possible_agents}

    def _keep_in_box(self) -> bool:
        """Clip the error to the observation box, and say whether the error had left the box.

        By ages, the error's standard deviation is held against the box.
        """
        error = self._state.error
        box = self.interface.box[:, None]
        left = bool((np.abs(error) > box).any())
        np.clip(error, -box, box, out=error)
        return bool((np.diag(self._covariance) > box.T**2).any()) if self.interface.by_age else left

    def state(self) -> Array:
        """The whole state of the game, which is also each player's observation.

        Returns
        -------
        ndarray
        """
        if not self._info:
            raise ResetNeeded("call reset() before state()")
        (observation,) = self.interface.observe(self._state, self._step)
        return observation

    def render(self) -> str | None:
        """Describe the last step.

        Returns
        -------
        str or None
            One line, with `render_mode="ansi"`.
        """
        if self.render_mode is None or not self._info:
            logger.warn('render() needs render_mode="ansi", and a reset')
            return None
        info = self._info
        error = self._state.error[:, 0].round(4).tolist()
        seen = f"age {self._state.age[0]}" if self.interface.by_age else f"error {error}"
        outcome = "delivered" if info["delivered"] else "lost"
        sent = f"power {info['power']:.3g}, attack {info['attack']:.3g}"
        return f"step {self._step}: {sent}, {outcome}; {seen}"

    def close(self) -> None:
        """There is nothing to release."""


parallel_env = JammingGame
