"""What a network's scheduler sees and does: the spaces, and the way between them and the model."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.envs.spaces import Interface, amplitude_of_power, error_box, power_of_amplitude
from dos_power_env.model import State
from dos_power_env.network.model import Group, NetworkModel, by_link
from dos_power_env.network.scaling import NetworkFeatures

MAX_CHOICES = 4_096
_OLDEST = 1e6  # a greater age is shown as this one


class NetworkInterface(Interface):
    """An observation is a row for each loop: its error, or its age and a flag, and then its attack.

    An action is a row for each link: a priority and perhaps an amplitude. Where the channels differ, each
    loop has an attack and a link for each channel.
    """

    env_id = "DoSPowerNetwork-v0"
    scaled_id = "DoSPowerNetworkScaled-v0"
    low, high = -1.0, 1.0

    def __init__(self, model: NetworkModel, action_mode: str | None = None) -> None:
        self.model = model
        self.action_mode = checks.choice("action_mode", action_mode or "priority", ("priority", "discrete"))
        self.action_row = 2 if any(group.has_power_choice for group in model.groups) else 1
        self.choices = (
            _choices(model) if self.action_mode == "discrete" else None
        )  # the powers, with actions last
        self.action_space = (
            Box(-1.0, 1.0, (model.loops * model.columns * self.action_row,))
            if self.choices is None
            else Discrete(self.choices.shape[-1])
        )

        self.box = np.ones((model.states, model.loops))
        for group in model.groups:
            self.box[: group.model.states, group.rows] = error_box(group.model)[:, None]
        # A bound must be above zero.
        noise = model.per_loop(lambda group: group.model.channel.radio.noise_power)
        self.peak = np.where(model.jammers.peaks > 0, model.jammers.peaks, noise)
        seen = self.box.T if model.sees_errors else np.tile([_OLDEST, 1.0], (model.loops, 1))
        high = np.hstack([seen, self.peak]).ravel()
        low = np.hstack([-seen if model.sees_errors else 0 * seen, 0 * self.peak]).ravel()
        if not 1e-30 < high.min() <= high.max() < 1e38:
            raise InputError("the observation does not fit float32 in these units: rescale the loops")
        self.observation_space = Box(low.astype(np.float32), high.astype(np.float32))

    @cached_property
    def features(self) -> NetworkFeatures:
        return NetworkFeatures(self.model)

    @property
    def cost_unit(self) -> float:
        return self.features.loop_unit * self.model.loops

    @property
    def tells(self) -> tuple[str, ...]:
        return ("loss",) if self.model.sees_errors else ("loss", "age")

    def fits_another_mode(self, least: float, most: float) -> bool:
        """Priorities may have any size, so only a discrete action can show it."""
        return self.choices is not None and (least < 0 or most >= self.choices.shape[-1])

    def observe(self, state: State, step: Any = None) -> Array:
        model = self.model
        seen = state.error if model.sees_errors else (np.minimum(state.age, _OLDEST), state.first)
        rows = np.empty((state.lanes, model.loops, len(seen) + model.columns), np.float32)
        for place, values in enumerate((*seen, *by_link(model.seen(state)))):
            rows[..., place] = values.T
        return rows.reshape(len(rows), -1)

    def unpack(self, observations: Array) -> tuple[State, Array]:
        model = self.model
        lanes = len(observations)
        rows = np.asarray(observations, dtype=float).reshape(lanes, model.loops, -1).T
        seen = rows[: -model.columns]
        attack = rows[-model.columns :].reshape(*model.shape[::-1], lanes)
        state = State.of(seen if model.sees_errors else np.zeros((model.states, *seen.shape[1:])), attack)
        if not model.sees_errors:
            state = state._replace(age=seen[0].astype(int), first=seen[1] > 0.5)
        return state, np.zeros(lanes, int)

    def powers(self, actions: Any, attack: Array) -> Array:
        model = self.model
        lanes = attack.shape[-1]
        values = self._checked(actions, lanes)
        if self.choices is not None:
            index = values.reshape(lanes).clip(0, self.choices.shape[-1] - 1)
            if (index % 1).any():
                raise checks.refusal("a discrete action", "a whole number", actions)
            return self.choices[..., index.astype(int)]
        priority, *amplitude = values.reshape(lanes, *model.shape, -1).T
        if not amplitude:
            return model.served(priority) * model.p_max
        power = np.empty(priority.shape)
        for group in model.groups:
            power[..., group.rows, :] = _power_of(group, amplitude[0][..., group.rows, :])
        return model.served(np.where(power > 0, priority, 0)) * power

    def _checked(self, actions: Any, lanes: int) -> Array:
        try:
            values = np.asarray(actions)
            values = values if values.dtype == np.float32 else values.astype(float)
        except (TypeError, ValueError):
            raise checks.refusal("an action", "numbers", actions) from None
        flat = self.action_space.shape or ()
        shape = self.model.shape if self.action_row == 1 else flat
        forms = (
            ((), (1,)) if self.choices is not None else (flat, shape, (*self.model.shape, self.action_row))
        )
        if values.shape[:1] != (lanes,) or values.shape[1:] not in forms:
            meaning = "a priority and an amplitude" if self.action_row == 2 else "a priority"
            each = "loop" if len(self.model.shape) == 1 else "loop and channel"
            needs = "one index" if self.choices is not None else f"{meaning} for each {each}, shape {flat}"
            batch = f" in each of {lanes} lanes, got shape {values.shape}"
            raise InputError(
                f"an action must be {needs}{batch if lanes > 1 else f', got {values.shape[1:]}'}"
            )
        if np.isnan(values).any():
            raise InputError("an action must not hold NaN")
        return values

    def actions(self, power: Array, attack: Any = None) -> Array:
        if self.choices is not None:
            offered, wanted = (x.reshape(-1, x.shape[-1]) for x in (self.choices, power))
            matches: Any = np.isclose(offered[:, None], wanted[..., None], rtol=1e-6, atol=0).all(axis=0)
            if not matches.any(axis=1).all():
                raise InputError(
                    "no discrete action sends these powers: where lam is 0, it offers p_max alone"
                )
            return matches.argmax(axis=1)
        rows = np.array([np.where(power > 0, 1.0, -1.0), amplitude_of_power(power / self.model.p_max, 1)])
        return rows[: self.action_row].T.reshape(power.shape[-1], -1).astype(np.float32)

    def start(self, rng: np.random.Generator, lanes: int, options: Mapping[str, Any]) -> State:
        model = self.model
        state = model.draw_start(rng, lanes)
        picked = options.get("error")
        for name in options:
            checks.choice("reset option", name, ("error",))
        if picked is None:
            return state
        if not model.sees_errors:
            raise InputError(
                'with observe="age" the errors are not seen, so options["error"] cannot pick them'
            )
        error = checks.array("options['error']", picked)
        one_lane = {(model.loops, model.states), (model.loops * model.states,)}
        if error.shape not in one_lane and (error.shape[:1] != (lanes,) or error.shape[1:] not in one_lane):
            raise checks.refusal("options['error']", f"{model.loops} rows of {model.states} numbers", picked)
        error = error.reshape(-1, model.loops, model.states).T
        is_real = np.arange(model.states)[:, None, None] < model.per_loop(lambda group: group.model.states)
        if (np.abs(error) > self.box[..., None] * is_real).any():
            raise checks.refusal("options['error']", "inside the observation box, and 0 in padding", picked)
        state.error[:] = error
        return state

    def diverged(self, state: State) -> Array:
        model = self.model
        box = self.box[..., None]
        outside = np.asarray((np.abs(state.error) > box).any(axis=0))
        if outside.any():
            np.clip(state.error, -box, box, out=state.error)
        if model.sees_errors:
            return outside
        first = state.first
        return model.gather(lambda group: group.ages.outside_box(state.age[group.rows], first[group.rows]))


def _power_of(group: Group, amplitude: Array) -> Lanes:
    channel = group.model.channel
    if not group.has_power_choice:
        return channel.radio.p_max
    power = power_of_amplitude(amplitude.clip(-1, 1), channel.radio.p_max)
    levels = channel.radio.levels
    return power if levels is None else np.maximum(channel.allowed(power), levels[1])


def _choices(model: NetworkModel) -> Array:
    """Every way to use the channels: the largest sets of loops first, and silence last."""
    powers: dict[int, list[float]] = {}
    for group in model.groups:
        if (own := group.powers) is None:
            raise InputError(f'action_mode="discrete" needs power_levels or lam = 0 in loop {group.loops[0]}')
        powers |= dict.fromkeys(group.loops.tolist(), own)
    every = (
        (links, sent)
        for size in range(model.channels, -1, -1)
        for links in model.assignments(size)
        for sent in itertools.product(*(powers[link.loop] for link in links))
    )
    listed = list(itertools.islice(every, MAX_CHOICES + 1))
    if len(listed) > MAX_CHOICES:
        raise InputError(f'this network has more than the {MAX_CHOICES:,} choices of action_mode="discrete"')
    choices = np.zeros((model.columns, model.loops, len(listed)))
    for action, (links, sent) in enumerate(listed):
        for link, power in zip(links, sent, strict=True):
            choices[*link, action] = power
    return choices.reshape(*model.shape[::-1], -1)
