"""Attacks that differ from channel to channel. Only a network has them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import InputError, Lanes
from dos_power_env.model.attacks import Attack, make_attack
from dos_power_env.model.attacks.markov import Markov


class _OfChannels(Attack, listed=False):
    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        raise InputError("this attack differs from channel to channel, so a single loop cannot meet it")

    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        return self.start(u)


class Hopping(_OfChannels, listed=False):
    """One Markov jammer. In its state i, it sends `levels[i][m]` on channel m."""

    kind = "markov"

    def __init__(self, levels: Any, transition: Any) -> None:
        self.levels = checks.frozen(checks.array("attack.levels", levels))
        if self.levels.ndim != 2 or self.levels.min() < 0:
            needs = "a row for each of the jammer's states, with a power of at least 0 for each channel"
            raise checks.refusal("attack.levels", needs, levels)
        if len(np.unique(self.levels, axis=0)) < len(self.levels):
            raise checks.refusal("attack.levels", "distinct rows, so that the levels tell the state", levels)
        # The "level" of this chain is the number of the jammer's state.
        self.states = Markov(np.arange(len(self.levels)), transition)
        self.transition = self.states.transition
        self.mean = float(np.mean(self.states.chain().stationary @ self.levels))
        self.peak = float(self.levels.max())


class ByChannel(_OfChannels, listed=False):
    """A law for each of a loop's links."""

    kind = "by-channel"

    def __init__(self, laws: Sequence[Any]) -> None:
        self.laws = [admitted(make_attack(law)) for law in laws]
        checks.integer("the number of a loop's attacks", len(self.laws), 1, 10**6)
        self.mean = float(np.mean([law.mean for law in self.laws]))
        self.peak = max(law.peak for law in self.laws)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "laws": [law.to_dict() for law in self.laws]}

    def identifying_fields(self) -> dict[str, Any]:
        return {"kind": self.kind, "laws": [law.identifying_fields() for law in self.laws]}


def network_attack(spec: Any) -> Attack:
    """The attack on a whole network. A Markov attack whose levels are a matrix hops among the channels."""
    if isinstance(spec, list | tuple):
        raise InputError("for an attack on each channel, write channels=[{'attack': ...}, ...]")
    is_markov = isinstance(spec, Mapping) and spec.get("kind") == "markov"
    if not (is_markov and _has_rows(spec.get("levels"))):
        return make_attack(spec)
    for name in spec:
        checks.choice("field of a hopping attack", name, ("kind", "levels", "transition"))
    return Hopping(spec["levels"], spec.get("transition"))


def _has_rows(levels: Any) -> bool:
    """Whether they are several rows with several entries. One row or one column is a flat list."""
    if not isinstance(levels, list | tuple | np.ndarray) or not np.ndim(np.asarray(levels, object)):
        return False
    return len(levels) > 1 and any(np.size(row) > 1 for row in levels)


def admitted(attack: Attack) -> Attack:
    """Refuse what the network's solvers do not cover."""
    if isinstance(attack, _OfChannels):
        return attack
    if attack.chain() is None:
        raise InputError(f"a network takes i.i.d. and Markov attacks, got a {attack.kind} attack")
    if "start" in attack.to_dict():
        raise InputError("a network's Markov attack begins in its stationary law, so it takes no start")
    return attack
