"""The moves of the jamming game in which each player has a few powers on each of a few channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.model.channels import Channel

SENSOR = "sensor_0"
JAMMER = "jammer_0"


class Move(NamedTuple):
    channel: int | None  # Silence is on no channel.
    power: float


class Moves:
    """Each player's moves: silence first if 0 is among its levels, and then every power on each channel.

    `q[i, j]` is the drop probability when the sensor makes its move i and the jammer its move j. An attack is
    felt only on its own channel.
    """

    def __init__(self, channels: Sequence[Channel], jammer_levels: Array) -> None:
        sensor = _moves(len(channels), np.asarray(channels[0].radio.levels))
        jammer = _moves(len(channels), jammer_levels)
        self.of = {SENSOR: sensor, JAMMER: jammer}
        self.channels = len(channels)
        self.power = np.array([move.power for move in sensor])
        self.attack = np.array([move.power for move in jammer])
        self.q = np.empty((len(sensor), len(jammer)))
        for row, sent in enumerate(sensor):
            felt = self.attack * [move.channel == sent.channel for move in jammer]
            self.q[row] = channels[sent.channel or 0].drop_probability(sent.power, felt)

    def peak(self, given: float | None) -> float:
        """The jammer's largest power. A user must not have `given` another."""
        if given is not None and checks.number("peak", given, least=0) != self.attack.max():
            raise InputError(
                f"with jammer_levels, peak is the largest level, {self.attack.max():g}, got {given}"
            )
        return float(self.attack.max())


def _moves(channels: int, levels: Array) -> list[Move]:
    silence = [Move(None, 0.0)] if levels[0] == 0 else []
    return silence + [
        Move(channel, power) for channel in range(channels) for power in levels.tolist() if power
    ]
