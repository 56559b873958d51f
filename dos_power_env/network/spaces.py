"""What a network's scheduler sees and does: the spaces, and the way between them and the model."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.envs.spaces import Interface, amplitude_of_power, error_box, power_of_amplitude
from dos_power_env.model import State
from dos_power_env.network.model import Group, NetworkModel
from dos_power_env.network.scaling import NetworkFeatures

MAX_CHOICES = 4_096
_OLDEST = 1e6  # a greater age is shown as this one


class NetworkInterface(Interface):
    """An observation is a row for each loop: its error, or its age and a flag, and then its attack."""

    env_id = "DoSPowerNetwork-v0"
    scaled_id = "DoSPowerNetworkScaled-v0"
    low, high = -1.0, 1.0

    def __init__(self, model: NetworkModel, action_mode: str | None = None) -> None:
        self.model = model
        self.action_mode = checks.choice("action_mode", action_mode or "priority", ("priority", "discrete"))
        self.action_row = 2 if any(group.has_power_choice for group in model.groups) else 1
        self.choices = _choices(model) if self.action_mode == "discrete" else None  # [loops, actions]
        self.action_space = (
            Box(-1.0, 1.0, (model.loops * self.action_row,))
            if self.choices is None
            else Discrete(self.choices.shape[1])
        )

        self.box = np.ones((model.states, model.loops))
        for group in model.groups:
            self.box[: group.model.states, group.rows] = error_box(group.model)[:, None]
        # A bound must be above zero.
        self.peak = model.per_loop(lambda x: x.model.attack.peak or x.model.channel.radio.noise_power)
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

    def fits_another_mode(self, least: float, most: float) -> bool:
        """Priorities may have any size, so only a discrete action can show it."""
        return self.choices is not None and (least < 0 or most >= self.choices.shape[1])

    def observe(self, state: State, step: Any = None) -> Array:
        seen = state.error if self.model.sees_errors else (np.minimum(state.age, _OLDEST), state.first)
        rows = np.empty((state.lanes, self.model.loops, len(seen) + 1), np.float32)
        for place, values in enumerate((*seen, state.attack)):
            rows[..., place] = values.T
        return rows.reshape(len(rows), -1)

    def powers(self, actions: Any, attack: Array) -> Array:
        model = self.model
        lanes = attack.shape[-1]
        values = self._checked(actions, lanes)
        if self.choices is not None:
            index = values.reshape(lanes).clip(0, self.choices.shape[1] - 1)
            if (index % 1).any():
                raise checks.refusal("a discrete action", "a whole number", actions)
            return self.choices[:, index.astype(int)]
        priority, *amplitude = values.reshape(lanes, model.loops, -1).T
        if not amplitude:
            return model.served(priority) * model.p_max

        def asked(group: Group) -> Array:
            channel = group.model.channel
            own = amplitude[0][group.rows]
            if not group.has_power_choice:
                return np.full(own.shape, channel.radio.p_max)
            power = power_of_amplitude(own.clip(-1, 1), channel.radio.p_max)
            levels = channel.radio.levels
            return power if levels is None else np.maximum(channel.allowed(power), levels[1])

        power = model.gather(asked)
        return model.served(np.where(power > 0, priority, 0)) * power

    def _checked(self, actions: Any, lanes: int) -> Array:
        try:
            values = np.asarray(actions)
            values = values if values.dtype == np.float32 else values.astype(float)
        except (TypeError, ValueError):
            raise checks.refusal("an action", "numbers", actions) from None
        flat = self.action_space.shape or ()
        forms = ((), (1,)) if self.choices is not None else (flat, (self.model.loops, self.action_row))
        if values.shape[:1] != (lanes,) or values.shape[1:] not in forms:
            meaning = "a priority and an amplitude" if self.action_row == 2 else "a priority"
            needs = "one index" if self.choices is not None else f"{meaning} for each loop, shape {flat}"
            batch = f" in each of {lanes} lanes, got shape {values.shape}"
            raise InputError(
                f"an action must be {needs}{batch if lanes > 1 else f', got {values.shape[1:]}'}"
            )
        if np.isnan(values).any():
            raise InputError("an action must not hold NaN")
        return values

    def actions(self, power: Array, attack: Any = None) -> Array:
        if self.choices is not None:
            matches: Any = np.isclose(self.choices[:, None], power[..., None], rtol=1e-6, atol=0).all(axis=0)
            if not matches.any(axis=1).all():
                raise InputError(
                    "no discrete action sends these powers: where lam is 0, it offers p_max alone"
                )
            return matches.argmax(axis=1)
        rows = np.array([np.where(power > 0, 1.0, -1.0), amplitude_of_power(power / self.model.p_max, 1)])
        return rows[: self.action_row].T.reshape(power.shape[1], -1).astype(np.float32)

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


def _choices(model: NetworkModel) -> Array:
    """Every way to use the channels: the largest sets of loops first, and silence last."""
    powers: dict[int, list[float]] = {}
    for group in model.groups:
        if (own := group.powers) is None:
            raise InputError(f'action_mode="discrete" needs power_levels or lam = 0 in loop {group.loops[0]}')
        powers |= dict.fromkeys(group.loops.tolist(), own)
    every = (
        (loops, sent)
        for size in range(model.channels, -1, -1)
        for loops in itertools.combinations(range(model.loops), size)
        for sent in itertools.product(*(powers[loop] for loop in loops))
    )
    listed = list(itertools.islice(every, MAX_CHOICES + 1))
    if len(listed) > MAX_CHOICES:
        raise InputError(f'this network has more than the {MAX_CHOICES:,} choices of action_mode="discrete"')
    choices = np.zeros((model.loops, len(listed)))
    for action, (loops, sent) in enumerate(listed):
        choices[list(loops), action] = sent
    return choices
