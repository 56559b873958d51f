"""Where each quantity stands in a single loop's observation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, Lanes

_FEW_STATES = 4


@dataclass(frozen=True)
class Layout:
    """Where each quantity stands in an observation. One that is not shown has an empty slice."""

    states: int
    observe_attack: bool
    horizon: int | None
    history: int
    show: tuple[str, ...] = ()  # some of "acks", "age" and "belief"
    levels: int = 0  # the length of a belief that is shown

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
