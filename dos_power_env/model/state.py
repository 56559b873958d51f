"""The state of a loop or a network, its random numbers, and the record of its steps.

Lanes are independent copies of a problem, and run along the last axis. A network has an axis for its loops
just before that. So a power is [lanes] or [loops, lanes], and an error has its states in front of those.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, Lanes


class State(NamedTuple):
    """Where each lane stands when its scheduler must choose a power."""

    error: Array  # [states, lanes]
    attack: Lanes  # the attack's power in this step
    attack_state: Lanes  # what the attack remembers
    past: Array  # [(attack, power, delivered), steps back, lanes], newest first
    age: Lanes  # packets lost since the last delivery, or since the start
    first: Lanes  # whether no packet has arrived yet, so that the error still stems from X0
    last_attack: Lanes  # the attack's power in the step before, or −1 if there is none
    belief: Array  # [levels, lanes]. It has no rows unless the model has a `filter`.

    @classmethod
    def of(cls, error: Array, attack: Array, history: int = 0, age: int = 0) -> State:
        """These errors and attacks, with nothing remembered. The attack has not just changed."""
        zeros = np.zeros(error.shape[1:], int)
        past = np.zeros((3, history, *zeros.shape))
        return cls(error, attack, zeros, past, zeros + age, zeros == 0, attack, np.zeros((0, *zeros.shape)))

    @property
    def lanes(self) -> int:
        return self.error.shape[-1]

    @property
    def acks(self) -> Array:
        """[steps back, lanes]: 1 for each packet that arrived."""
        return self.past[2]

    def take(self, lanes: Array) -> State:
        """The state of these lanes, given by index."""
        return State(*(field.take(lanes, axis=-1) for field in self))


class Draws(NamedTuple):
    """The random numbers of one step, or of a start."""

    normals: Array  # standard normal numbers, which make the noise
    channel: Array  # uniform numbers. A packet is lost if its number is below its drop probability.
    attack: Array  # uniform numbers, which move the attack on


class Steps(NamedTuple):
    """Steps that were taken, one for each entry along the last axis."""

    episode: Array
    step: Array
    state: State  # before the step
    power: Array
    noise: Array
    channel_draw: Array
    attack_draw: Array
    diverged: Array  # whether the step took the loop's error out of the observation box
    weight: Array  # what the entry counts for, where rare events were drawn on purpose

    def take(self, rows: Array) -> Steps:
        parts: list[Any] = [x.take(rows) if isinstance(x, State) else x.take(rows, axis=-1) for x in self]
        return Steps(*parts)


def joined(parts: Sequence[Any], has_lanes: bool = True) -> Any:
    """Arrays, or tuples of arrays, set side by side. Parts with no axis for the lanes are one lane each."""
    first = parts[0]
    if not isinstance(first, tuple):
        return np.concatenate(parts, axis=-1) if has_lanes else np.moveaxis(np.array(parts), 0, -1)
    fields = [joined(field, has_lanes) for field in zip(*parts, strict=True)]
    return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)


def by_loop(values: Array) -> Array:
    """[loops, lanes], where a single loop is one row."""
    return values if values.ndim == 2 else values[None]


def any_loop(flags: Array) -> Array:
    """Whether a flag is set for any loop of each lane."""
    return np.asarray(flags.any(axis=0)) if flags.ndim == 2 else flags


def channel_of(power: Array) -> Array:
    """From powers [channels, loops, lanes] to each loop's channel, or −1 where it waits."""
    return np.where(power.any(axis=0), power.argmax(axis=0), -1)
