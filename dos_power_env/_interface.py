"""What an agent sees and does: the spaces, and the way between them and the model's e, a and p."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dos_power_env import _checks as checks
from dos_power_env._checks import Array, InputError
from dos_power_env._model import Lanes, drop_probability, gaussian, power_for
from dos_power_env._scenario import Scenario

EPISODE_STEPS = 100
_BOX = 1e4  # the edge of the observation box, in units of the scenario's error scale


def scenario_for(problem: str | None, source: Any, fields: dict[str, Any]) -> Scenario:
    """The scenario of a registered id: `problem` fills in what the id promises."""
    scenario = Scenario.load(source, **fields)
    if problem == "finite" and scenario.horizon is None:
        return scenario.replace(horizon=EPISODE_STEPS)
    if problem == "blind" and scenario.observe_attack:
        if "observe_attack" in fields:
            raise InputError("DoSPowerBlind-v0 hides the attack: use DoSPower-v0 for observe_attack=True")
        return scenario.replace(observe_attack=False)
    return scenario


class Interface:
    """An observation is e, then a if it is seen, the share of time left if it ends, and any history."""

    def __init__(self, scenario: Scenario, action_mode: str = "amplitude", history: int = 0) -> None:
        self.scenario = s = scenario
        ranges = {"amplitude": (-1.0, 1.0), "power": (0.0, s.p_max), "q": (0.0, 1.0)}
        self.action_mode = checks.choice("action_mode", action_mode, ranges)
        if action_mode == "q" and not s.observe_attack:
            raise InputError(
                'action_mode="q" needs observe_attack=True: a sensor that cannot see the attack '
                "cannot choose its drop probability"
            )
        self.history = checks.integer("history", history, 0, checks.MAX_HISTORY)
        self.low, self.high = ranges[action_mode]
        self.action_space = Box(np.float32(self.low), np.float32(self.high), (1,))

        self.box = _BOX * checks.diagonal_scale(s._spread)
        self.peak = s.attack.peak or s.noise_power
        high = [*self.box, *[self.peak] * s.observe_attack, *[1.0] * (s.horizon is not None)]
        self._now = len(high)
        high += [self.peak] * (self.history * s.observe_attack) + [s.p_max] * self.history
        if not 1e-30 < min(high) <= max(high) < 1e38:
            raise InputError("the observation does not fit float32 in these units: rescale the scenario")
        low = [*-self.box, *[0.0] * (len(high) - s.states)]
        self.observation_space = Box(np.array(low, np.float32), np.array(high, np.float32))
        self._size, self._states = len(high), s.states

    def observe(self, e: Array, attack: Lanes, step: Lanes, past: Array) -> Array:
        s, n = self.scenario, self._states
        observation = np.empty((*e.shape[1:], self._size), np.float32)
        columns = observation.T
        columns[:n] = e
        if s.observe_attack:
            columns[n] = attack
        if s.horizon is not None:
            columns[self._now - 1] = 1 - step / s.horizon
        if self.history:
            columns[self._now :] = np.concatenate(past) if s.observe_attack else past[1]
        return observation

    def unpack(self, observations: Array) -> tuple[Array, Array, Array, Array]:
        """Undo `observe` on a batch. Where the attack is unseen, its mean stands in."""
        s, columns = self.scenario, observations.T.astype(float)
        lanes = len(observations)
        attack = columns[s.states] if s.observe_attack else np.full(lanes, s.attack.mean)
        step = np.zeros(lanes) if s.horizon is None else (1 - columns[self._now - 1]) * s.horizon
        past = np.full((2, self.history, lanes), s.attack.mean)
        if self.history:
            past[int(not s.observe_attack) :] = columns[self._now :].reshape(-1, self.history, lanes)
        return columns[: s.states], attack, np.rint(step).astype(int), past

    def power(self, action: Lanes, attack: Lanes) -> Lanes:
        """The power that an action, already clipped to its range, stands for."""
        if self.action_mode == "amplitude":
            return 0.25 * self.scenario.p_max * (action + 1) ** 2
        return action if self.action_mode == "power" else power_for(self.scenario, action, attack)

    def action(self, power: Array, attack: Array) -> Array:
        if self.action_mode == "amplitude":
            return 2 * np.sqrt(power / self.scenario.p_max) - 1
        return power if self.action_mode == "power" else drop_probability(self.scenario, power, attack)

    def start(self, rng: np.random.Generator, lanes: int, options: Mapping[str, Any]) -> tuple[Array, ...]:
        """The first error, attack and attack state of each lane: drawn, unless the options pick them."""
        s = self.scenario
        e = gaussian(rng, s._start_root, lanes)
        attack, state = s.attack.start(rng.random(lanes))
        for name in options:
            checks.choice("reset option", name, ("error", "attack"))
        if options.get("error") is not None:
            e[:] = _per_lane("options['error']", options["error"], lanes, s.states)
            if (np.abs(e.T) > self.box).any():
                raise checks.refusal("options['error']", f"within ±{self.box.tolist()}", options["error"])
        if options.get("attack") is not None:
            attack = np.zeros(lanes) + _per_lane("options['attack']", options["attack"], lanes, 1)[0]
            if attack.min() < 0 or attack.max() > self.peak:
                raise checks.refusal("options['attack']", f"from 0 to {self.peak:g}", options["attack"])
            state = s.attack._state_at(attack, state)
        return e, attack, state


def _per_lane(name: str, value: Any, lanes: int, size: int) -> Array:
    given = checks.array(name, value)
    if given.shape == (lanes, size) or (size == 1 and given.shape == (lanes,)):
        return given.reshape(lanes, size).T
    return checks.vector(name, given, size)[:, None]
