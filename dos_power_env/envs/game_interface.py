"""What the two players of the jamming game see, and which moves they have. It needs no PettingZoo."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.envs.spaces import OLDEST, LoopInterface
from dos_power_env.model import Channel, State
from dos_power_env.model.moves import Moves
from dos_power_env.scenario import Scenario

# These fields of a scenario may differ from channel to channel.
_CHANNEL_FIELDS = ("noise_power", "alpha", "channel")


class GameInterface(LoopInterface):
    """With no `jammer_levels` it is the loop's own interface, and has no `moves`.

    An observation by ages holds the age, a flag for the first streak of losses, a flag for a later one, and
    the share of the horizon that is left, if there is a horizon. With both flags, no observation is all
    zeros, which PettingZoo's checks would warn of.
    """

    def __init__(
        self,
        scenario: Scenario,
        jammer_levels: Any,
        observe: str,
        channels: Any,
        action_mode: str | None = None,
    ) -> None:
        super().__init__(scenario.error_model, action_mode)
        self.by_age = checks.choice("observe", observe, ("error", "age")) == "age"
        self.moves = None
        if jammer_levels is None:
            if self.by_age or channels is not None:
                raise InputError('a game with observe="age" or channels needs jammer_levels, such as [0, 4]')
            return
        if self.action_mode != "level" or self.levels is None:
            raise InputError(
                "with jammer_levels the sensor picks from a list too: give the scenario power_levels, such "
                'as [0, 1, 3], and no other action_mode than "level"'
            )
        levels = checks.powers("jammer_levels", jammer_levels)
        if (np.diff(levels) <= 0).any():
            raise checks.refusal("jammer_levels", "in ascending order, each once", jammer_levels)
        laws = _channels(scenario, 1 if channels is None else channels)
        most = len(laws) * max(np.count_nonzero(levels), np.count_nonzero(self.levels))
        checks.integer("a player's channels × its powers above 0", most, 1, checks.MAX_POWER_LEVELS)
        self.moves = Moves(laws, levels)
        self.action_space = Discrete(len(self.moves.power))
        if self.by_age:
            size = 3 if scenario.horizon is None else 4
            bounds = np.array([[0, 0, 0, 0], [OLDEST, 1, 1, 1]], np.float32)
            self.observation_space = Box(*bounds[:, :size])

    def observe(self, state: State, step: Lanes) -> Array:
        if not self.by_age:
            return super().observe(state, step)
        first = state.first & (not self.model.average)  # An average cost forgets how it began.
        entries = [state.age, first, ~first]
        if self.model.horizon is not None:
            entries.append(np.broadcast_to(1 - step / self.model.horizon, state.lanes))
        return np.stack(entries, axis=1).astype(np.float32)

    def unpack(self, observations: Array) -> tuple[State, Array]:
        if not self.by_age:
            return super().unpack(observations)
        age, first, later, *time_left = observations.T
        if (age < 0).any() or (age % 1).any() or (first + later != 1).any() or (first * later).any():
            raise checks.refusal("an observation", "an age, and then 1, 0 or 0, 1", observations)
        if time_left and (time_left[0] < 0).any():
            raise checks.refusal("the share of the horizon left", "at least 0", time_left[0].min())
        steps = np.rint((1 - time_left[0]) * self.model.horizon) if time_left else np.zeros(len(age))
        state = State.of(np.zeros((self.model.states, len(age))), np.zeros(len(age)))
        return state._replace(age=age.clip(max=OLDEST).astype(int), first=first > 0), steps.astype(int)


def _channels(scenario: Scenario, channels: Any) -> list[Channel]:
    """The drop law of each channel, from their count or from each one's changes to the scenario."""
    if not isinstance(channels, list | tuple):
        return [scenario.channel] * checks.integer("channels", channels, 1, checks.MAX_POWER_LEVELS)
    if not channels or not all(isinstance(fields, Mapping) for fields in channels):
        raise checks.refusal("channels", 'a count, or a list such as [{}, {"noise_power": 3}]', channels)
    for name in (name for fields in channels for name in fields):
        checks.choice("field of a channel in the game", name, _CHANNEL_FIELDS)
    return [scenario.replace(**fields).channel for fields in channels]
