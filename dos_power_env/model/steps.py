"""Steps that were really taken, in a form from which their cost and their regret can be computed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env.model.error_model import State


class Steps(NamedTuple):
    """Recorded steps, one per entry along the last axis."""

    lane: Array
    step: Array
    error: Array
    attack: Array
    attack_state: Array
    last_attack: Array
    belief: Array
    power: Array
    channel_draw: Array  # the packet was lost if this was below its drop probability
    noise: Array
    diverged: Array

    def take(self, rows: Array) -> Steps:
        return Steps(*(field.take(rows, axis=-1) for field in self))

    @property
    def state(self) -> State:
        """The states in which the powers were chosen, without their history."""
        state = State.of(self.error, self.attack)
        return state._replace(
            attack_state=self.attack_state, last_attack=self.last_attack, belief=self.belief
        )


def recorded_of(state: State) -> tuple[Any, ...]:
    """The fields of a state that `Steps` holds."""
    return state.error, state.attack, state.attack_state, state.last_attack, state.belief


def joined(parts: list[Steps]) -> Steps:
    return Steps(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))
