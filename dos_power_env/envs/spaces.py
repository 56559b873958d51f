"""What an agent sees and does: the spaces, and the way between them and the model's e, a and p."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model import ErrorModel, State

EXTRAS = ("acks", "age", "belief")  # that an observation shows on request, in this order

_OLDEST = 2.0**31
_FEW_STATES = 4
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


@dataclass(frozen=True)
class Layout:
    """Where each quantity stands in an observation. One that is not shown has an empty slice."""

    states: int
    observe_attack: bool
    horizon: int | None
    history: int
    show: tuple[str, ...] = ()  # some of `EXTRAS`
    levels: int = 0  # of a belief that is shown

    @cached_property
    def places(self) -> dict[str, slice]:
        sizes = {
            "error": self.states,
            "attack": 1 if self.observe_attack else 0,
            "time_left": 0 if self.horizon is None else 1,  # as a share of the horizon
            "past_attacks": self.history if self.observe_attack else 0,
            "past_powers": self.history,
            "acks": self.history if "acks" in self.show else 0,
            "age": 1 if "age" in self.show else 0,
            "belief": self.levels,
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    @cached_property
    def size(self) -> int:
        return self.places["belief"].stop

    def pack(
        self, error: Array, attack: Lanes, step: Lanes, past: Any, dtype: Any = np.float32, **extras: Any
    ) -> Array:
        """Observations [lanes, size], from arrays that have their lanes last."""
        places = self.places
        batched = error.ndim == 2
        observations = np.empty((error.shape[1], self.size) if batched else self.size, dtype)
        entries = observations.T if batched else observations
        if batched and self.states <= _FEW_STATES:
            for index, values in enumerate(error):  # NumPy would copy lane by lane, three times slower
                entries[index] = values
        else:
            entries[places["error"]] = error
        if self.observe_attack:
            entries[places["attack"].start] = attack
        if self.horizon is not None:
            entries[places["time_left"].start] = 1 - step / self.horizon
        if self.history:
            past_attacks, past_powers, *_ = past
            entries[places["past_powers"]] = past_powers
            if self.observe_attack:
                entries[places["past_attacks"]] = past_attacks
        for name in self.show:
            entries[places[name]] = extras[name]
        return observations

    def split(self, observations: Array) -> dict[str, Array]:
        """Each quantity in a batch of observations, as [entries, lanes]."""
        entries = np.asarray(observations, dtype=float).reshape(-1, self.size).T
        return {name: entries[place] for name, place in self.places.items()}


class LoopInterface:
    """The spaces of one environment, and the meaning of its observations and actions."""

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
        self.action_space: Space[Any] = (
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
        self.peak = model.attack.peak or model.channel.radio.noise_power  # a bound must be above zero
        low = self.layout.pack(-self.box, 0.0, model.horizon, (0.0, 0.0), float, acks=0, age=0, belief=0)
        high = self.layout.pack(
            self.box, self.peak, 0, (self.peak, self.p_max), float, acks=1, age=_OLDEST, belief=1
        )
        if not 1e-30 < high.min() <= high.max() < 1e38:
            raise InputError("the observation does not fit float32 in these units: rescale the scenario")
        self.observation_space = Box(low.astype(np.float32), high.astype(np.float32))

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
        return State(parts["error"], attack, unknown, past, age, attack, parts["belief"]), step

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

    def actions(self, power: Array, attack: Array) -> Array:
        """The batch of actions that sends these powers, shaped and typed as the action space is."""
        if self.levels is not None and self.action_mode == "level":
            return self.levels.searchsorted(np.asarray(self.model.channel.allowed(power)))
        if self.action_mode == "amplitude":
            power = amplitude_of_power(power, self.p_max)
        elif self.action_mode == "q":
            power = self.model.channel.drop_probability(power, attack)
        return power.astype(np.float32)[:, None]

    def start(self, rng: np.random.Generator, lanes: int, options: Mapping[str, Any]) -> State:
        """The first state of each lane: drawn, unless the reset options pick its error or its attack."""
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
