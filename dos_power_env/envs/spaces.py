"""What an agent sees and does: the spaces, and the way between them and the model's e, a and p."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.envs.layout import Layout
from dos_power_env.envs.scaling import Features, Scaling, cost_unit
from dos_power_env.model import ErrorModel, State

EXTRAS = ("acks", "age", "belief")  # An observation shows these on request, in this order.

OLDEST = 2.0**31
_LONGEST_GUESSED_HISTORY = 64
_BOX = 1e4  # the edge of the observation box, in units of the scenario's error scale


def error_box(model: ErrorModel) -> Array:
    """The largest size of each entry of the error. An episode that passes it has diverged."""
    return _BOX * checks.diagonal_scale(model.spread)


def power_of_amplitude(amplitude: Lanes, p_max: float) -> Lanes:
    """The amplitude law: −1 sends nothing and 1 sends p_max, with √p linear between."""
    return 0.25 * p_max * (amplitude + 1) ** 2


def amplitude_of_power(power: Lanes, p_max: float) -> Lanes:
    return 2 * np.sqrt(power / p_max) - 1


def one_number(action: Any) -> float:
    try:
        value = np.asarray(action).item()
        if value == value and not isinstance(value, str):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise checks.refusal("action", "one number, not NaN", action)


def same_space(one: Space[Any], other: Space[Any]) -> bool:
    """Equal in kind, shape and bounds. The precision of a `Box` may differ."""
    if not (isinstance(one, Box) and isinstance(other, Box)):
        return one == other
    return one.shape == other.shape and np.allclose([one.low, one.high], [other.low, other.high], atol=0)


def is_unbounded(space: Space[Any]) -> bool:
    return isinstance(space, Box) and not space.is_bounded()


def has_similar_bounds(one: Space[Any], other: Space[Any]) -> bool:
    """Whether two spaces differ only as those of two scenarios of about the same scale do."""
    if not (isinstance(one, Box) and isinstance(other, Box) and one.shape == other.shape):
        return False
    if is_unbounded(one) or is_unbounded(other):
        return False
    errors = other.low < 0  # every other entry starts at 0
    if not all(np.array_equal(space.low, np.where(errors, -space.high, 0)) for space in (one, other)):
        return False
    ratios = one.high[errors] / other.high[errors]
    return bool(((ratios > 0.03) & (ratios < 30)).all())


class Interface(ABC):
    """The spaces of one environment, and the meaning of its observations and actions."""

    env_id: str  # the id of the plain environment
    scaled_id: str
    action_mode: str
    action_space: Space[Any]
    observation_space: Box
    low: float  # the least value in an action
    high: float
    box: Array  # the largest size of each entry of the error
    history = 0
    show: tuple[str, ...] = ()
    offers: tuple[str, ...] = ()  # what `show` may name

    @property
    def tells(self) -> tuple[str, ...]:
        """Which of a policy's extra arguments follow from an observation."""
        return self.show

    @property
    @abstractmethod
    def features(self) -> Scaling:
        """The fixed scaling of the observations."""

    @property
    @abstractmethod
    def cost_unit(self) -> float:
        """The size of an ordinary stage cost, by which a scaled reward is divided."""

    @abstractmethod
    def start(self, rng: np.random.Generator, lanes: int, options: Mapping[str, Any]) -> State:
        """The first state of each lane. It is drawn, unless the reset options pick a part of it."""

    @abstractmethod
    def observe(self, state: State, step: Lanes) -> Array:
        """Observations [lanes, size]."""

    @abstractmethod
    def unpack(self, observations: Array) -> tuple[State, Array]:
        """The state and the step behind a batch of observations, as far as they show them."""

    @abstractmethod
    def powers(self, actions: Any, attack: Array) -> Array:
        """The powers that a batch of actions sends. An action of the wrong shape is refused."""

    @abstractmethod
    def actions(self, power: Array, attack: Array) -> Array:
        """The batch of actions that sends these powers, shaped and typed as the action space is."""

    @abstractmethod
    def diverged(self, state: State) -> Array:
        """Which loops have left the observation box. Their errors are clipped to it, in place."""

    @abstractmethod
    def fits_another_mode(self, least: float, most: float) -> bool:
        """Whether actions from `least` to `most` suggest that they were meant for another action mode."""

    def variants(self, size: int) -> Iterator[Interface]:
        """The other interfaces of this problem whose observations may have this size."""
        return iter(())


class LoopInterface(Interface):
    env_id = "DoSPower-v0"
    scaled_id = "DoSPowerScaled-v0"
    offers = EXTRAS

    def __init__(
        self, model: ErrorModel, action_mode: str | None = None, history: int = 0, show: Any = ()
    ) -> None:
        self.model = model
        self.p_max = model.channel.radio.p_max
        self.levels = model.channel.radio.levels
        count = 0 if self.levels is None else len(self.levels)
        ranges = {
            "amplitude": (-1.0, 1.0),
            "power": (0.0, self.p_max),
            "q": (0.0, 1.0),
            "level": (0, count - 1),
        }
        if action_mode is None:
            action_mode = "level" if count else "amplitude"
        self.action_mode = checks.choice("action_mode", action_mode, ranges)
        if action_mode == "q" and not model.observe_attack:
            raise InputError(
                'action_mode="q" needs observe_attack=True: a sensor that cannot see the attack '
                "cannot choose its drop probability"
            )
        if action_mode == "level" and not count:
            raise InputError('action_mode="level" needs power_levels, such as [0, 0.25, 1, 3]')
        self.low, self.high = ranges[action_mode]
        self.action_space = (
            Discrete(count)
            if action_mode == "level"
            else Box(np.float32(self.low), np.float32(self.high), (1,))
        )

        self.history = checks.integer("history", history, 0, checks.MAX_HISTORY)
        self.show = _checked_extras(show, self.history)
        levels = (
            len(model.belief_in(model.draw_start(np.random.default_rng(0), 1)))
            if "belief" in self.show
            else 0
        )
        self.layout = Layout(model.states, model.shows_attack, model.horizon, self.history, self.show, levels)
        self.box = error_box(model)
        self.nearest_edge_squared = float(self.box.min()) ** 2
        self.peak = model.attack.peak or model.channel.radio.noise_power  # a bound must be above zero
        low = self.layout.pack(-self.box, 0.0, model.horizon, (0.0, 0.0), float, acks=0, age=0, belief=0)
        high = self.layout.pack(
            self.box, self.peak, 0, (self.peak, self.p_max), float, acks=1, age=OLDEST, belief=1
        )
        if not 1e-30 < high.min() <= high.max() < 1e38:
            raise InputError("the observation does not fit float32 in these units: rescale the scenario")
        self.observation_space = Box(low.astype(np.float32), high.astype(np.float32))

    @cached_property
    def features(self) -> Features:
        return replace(Features.of(self.model, self.history), show=self.show, levels=self.layout.levels)

    @property
    def cost_unit(self) -> float:
        return cost_unit(self.model)

    def variants(self, size: int) -> Iterator[Interface]:
        shows = [show for count in range(len(EXTRAS) + 1) for show in combinations(EXTRAS, count)]
        for show, history in product(shows, range(min(size, _LONGEST_GUESSED_HISTORY + 1))):
            with suppress(InputError):
                yield LoopInterface(self.model, None, history, show)

    def observe(self, state: State, step: Lanes) -> Array:
        attack = state.last_attack if self.model.late else state.attack
        if not self.show:
            return self.layout.pack(state.error, attack, step, state.past)
        belief = self.model.belief_in(state) if self.layout.levels else None
        extras = {"acks": state.acks, "age": state.age, "belief": belief}
        return self.layout.pack(state.error, attack, step, state.past, **extras)

    def unpack(self, observations: Array) -> tuple[State, Array]:
        """The state and the step behind a batch of observations. An unseen attack's mean stands in for it."""
        model = self.model
        parts = self.layout.split(observations)
        lanes = len(observations)
        attack = np.full(lanes, model.attack.mean)
        past = np.full((3, self.history, lanes), model.attack.mean)
        past[1] = parts["past_powers"]
        if model.shows_attack:
            attack = parts["attack"][0]
            past[0] = parts["past_attacks"]
        if "acks" in self.show:
            past[2] = parts["acks"]
        unknown = step = np.zeros(lanes, int)
        if model.horizon is not None:
            step = np.rint((1 - parts["time_left"][0]) * model.horizon).astype(int)
        age = parts["age"][0].astype(int) if "age" in self.show else unknown
        return State(parts["error"], attack, unknown, past, age, age == step, attack, parts["belief"]), step

    def power(self, action: Lanes, attack: Lanes) -> Lanes:
        """The power that an action, already clipped to its range, stands for."""
        if self.action_mode == "q":
            return self.model.channel.power_for(action, attack)
        if self.levels is not None and self.action_mode == "level":
            index = np.asarray(action).astype(int)
            if (index != action).any():
                needs = f'a whole number from 0 to {self.high}, unless you pass action_mode="amplitude"'
                raise checks.refusal("a level action", needs, action)
            return self.levels[index]
        power = power_of_amplitude(action, self.p_max) if self.action_mode == "amplitude" else action
        return power if self.levels is None else self.model.channel.allowed(power)

    def powers(self, actions: Any, attack: Array) -> Array:
        lanes = len(attack)
        try:
            values = np.asarray(actions, dtype=float)
        except (TypeError, ValueError):
            raise checks.refusal("actions", "numbers", actions) from None
        if values.shape not in ((lanes,), (lanes, 1)):
            raise InputError(f"actions must have shape ({lanes},) or ({lanes}, 1), got {values.shape}")
        values = values.reshape(lanes).clip(self.low, self.high)
        if math.isnan(values.dot(values)):
            raise InputError(f"actions must not be NaN, got NaN in lane {np.isnan(values).argmax()}")
        return self.power(values, attack)

    def fits_another_mode(self, least: float, most: float) -> bool:
        """A neural network's output often overshoots a `Box`, so that alone is no sign."""
        if self.action_mode == "power":
            return -1 <= least < 0 and most <= 1 < self.p_max
        if self.action_mode == "level":
            return least < 0 or most > self.high
        return least >= 0 and most > 1

    def diverged(self, state: State) -> Array:
        error = state.error
        if np.vdot(error, error) <= self.nearest_edge_squared:  # This quick test misses no lane.
            return np.zeros(state.lanes, bool)
        box = self.box[:, None]
        outside = np.asarray((np.abs(error) > box).any(axis=0))
        np.clip(error, -box, box, out=error)
        return outside

    def actions(self, power: Array, attack: Array) -> Array:
        if self.levels is not None and self.action_mode == "level":
            return self.levels.searchsorted(np.asarray(self.model.channel.allowed(power)))
        if self.action_mode == "amplitude":
            power = amplitude_of_power(power, self.p_max)
        elif self.action_mode == "q":
            power = self.model.channel.drop_probability(power, attack)
        return power.astype(np.float32)[:, None]

    def start(self, rng: np.random.Generator, lanes: int, options: Mapping[str, Any]) -> State:
        state = self.model.draw_start(rng, lanes, self.history)
        for name in options:
            checks.choice("reset option", name, ("error", "attack"))
        if options.get("error") is not None:
            state.error[:] = _per_lane("options['error']", options["error"], lanes, self.model.states)
            if (np.abs(state.error.T) > self.box).any():
                raise checks.refusal("options['error']", f"within ±{self.box.tolist()}", options["error"])
        if options.get("attack") is not None:
            attack = np.zeros(lanes) + _per_lane("options['attack']", options["attack"], lanes, 1)[0]
            if attack.min() < 0 or attack.max() > self.peak:
                raise checks.refusal("options['attack']", f"from 0 to {self.peak:g}", options["attack"])
            attack_state = self.model.attack.state_for_attack(attack, state.attack_state)
            state = state._replace(attack=attack, attack_state=attack_state)
        return state


def _checked_extras(show: Any, history: int) -> tuple[str, ...]:
    if not isinstance(show, str | list | tuple | set):
        raise checks.refusal("show", f"a list of some of {', '.join(EXTRAS)}", show)
    names = [
        checks.choice("entry of show", name, EXTRAS) for name in ([show] if isinstance(show, str) else show)
    ]
    if "acks" in names and not history:
        raise InputError('show="acks" gives one entry for each step of history: pass history too, such as 8')
    return tuple(name for name in EXTRAS if name in names)


def _per_lane(name: str, value: Any, lanes: int, size: int) -> Array:
    """[size, lanes], or [size, 1] if one value serves all lanes."""
    given = checks.array(name, value)
    if given.shape == (lanes, size) or (size == 1 and given.shape == (lanes,)):
        return given.reshape(lanes, size).T
    return checks.vector(name, given, size)[:, None]
