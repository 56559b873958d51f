"""Fixed scalings for learners, derived from the scenario alone.

Running normalisation fails on this problem, because one huge error ruins its statistics. These scalings
use the plant and the reward's own weights, and no solver's policy or values.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from gymnasium.spaces import Box

from dos_power_env._lib.checks import Array
from dos_power_env.envs.layout import Layout
from dos_power_env.model import ErrorModel

_LAGS = (0, 1, 2, 3, 5, 9)  # The error's cost is shown after this many further losses.
_FARTHEST = 1e4  # larger errors, in reward units of cost, are shown at this size with their direction kept
_ENDGAME = 5.0  # steps: the time scale on which the end of a finite horizon changes the best power
_LONGEST_RUN = 40  # lost packets in a row that count towards the unit of cost
_KNEE = 50.0  # reward units: costs above grow only logarithmically
# With more lanes than this, logarithms take most of the time. In float32 they are three times as fast.
_MANY_LANES = 1_024


def cost_unit(model: ErrorModel) -> float:
    """The size of an ordinary stage cost: roughly that of a well-chosen constant power."""
    share_of_start = max(1 - model.gamma, 1 / (model.horizon or np.inf))
    covariance = model.W + share_of_start * model.X0
    powers = model.channel.allowed(model.channel.radio.p_max * np.geomspace(1e-6, 1, 121))
    attacks, _ = model.attack.fitting_part().start((np.arange(256) + 0.5) / 256)
    q = model.channel.drop_probability(powers[:, None], attacks).mean(axis=1)
    cost = model.lam * powers
    loss = model.loss[0]
    with np.errstate(over="ignore", invalid="ignore"):
        for age in range(min(model.horizon or _LONGEST_RUN, _LONGEST_RUN)):
            cost = cost + q * (model.gamma * q) ** age * np.sum(loss @ covariance * loss)
            loss = loss @ model.A
    # Silence costs nothing if the error never does, and a unit must not be zero.
    return float(np.nanmin(cost)) or model.lam * model.channel.radio.p_max


def scale_reward(reward: Array, unit: float) -> Array:
    scaled = np.asarray(reward / unit)
    beyond = scaled < -_KNEE
    if np.count_nonzero(beyond):
        scaled[beyond] = -_KNEE - _KNEE * np.log(scaled[beyond] / -_KNEE)
    return scaled


class Scaling(Protocol):
    """A fixed map from raw observations to numbers of order one."""

    @property
    def space(self) -> Box: ...

    def __call__(self, observation: Array) -> Array: ...


@dataclass(frozen=True)
class Features:
    """Maps an observation to numbers of order one that do not depend on units or on the sign of e.

    The error appears as what it would cost after 1, 2, 3, 4, 6 and 10 lost packets, on a log scale.
    A saved agent stores these fields, so changing the formulas needs a new agent format version.
    """

    views: Array  # [lags, inputs, states]
    noise_power: float
    p_max: float
    observe_attack: bool
    horizon: int | None
    history: int
    show: tuple[str, ...] = ()
    levels: int = 0

    @classmethod
    def of(cls, model: ErrorModel, history: int) -> "Features":
        views = model.loss_after(_LAGS) / np.sqrt(cost_unit(model))
        radio = model.channel.radio
        return cls(views, radio.noise_power, radio.p_max, model.shows_attack, model.horizon, history)

    @cached_property
    def layout(self) -> Layout:
        """That of the raw observations."""
        return Layout(
            self.views.shape[2], self.observe_attack, self.horizon, self.history, self.show, self.levels
        )

    @cached_property
    def _scaled_layout(self) -> Layout:
        """That of the features, where a cost for each lag takes the place of the error."""
        return replace(self.layout, states=len(self.views))

    @property
    def size(self) -> int:
        return self._scaled_layout.size

    @property
    def space(self) -> Box:
        # Every feature is a logarithm of a float32, or smaller. That of a lost packet has a minus sign.
        return Box(-200.0 if "acks" in self.show else -1.0, 200.0, (self.size,))

    def __call__(self, observation: Array) -> Array:
        observation = np.asarray(observation)
        entries = observation.reshape(-1, self.layout.size).T
        shape = (*observation.shape[:-1], self.size)
        if entries.dtype == np.float32 and entries.shape[1] > _MANY_LANES:
            # Numbers that overflow float32 are left to float64.
            with suppress(FloatingPointError), np.errstate(all="raise", under="ignore"):
                return self._features_in(np.float32, entries).T.reshape(shape)
        return self._features_in(np.float64, entries).astype(np.float32).T.reshape(shape)

    def _features_in(self, dtype: type, entries: Array) -> Array:
        """[size, lanes], computed at this precision, and in place where that saves time."""
        raw = self.layout.places
        scaled = self._scaled_layout.places
        entries = entries.astype(dtype, order="C")
        features: Array = np.empty((self.size, entries.shape[1]), dtype)

        costs = features[scaled["error"]]
        attack = features[scaled["attack"]]
        self._write_doubled_costs(entries[raw["error"]], out=costs)
        np.divide(entries[raw["attack"]], self.noise_power, out=attack)
        both = features[: scaled["attack"].stop]
        both += 1
        np.log(both, out=both)  # log1p is far slower, and the shifts below would cancel its extra digits
        costs -= 1
        attack -= 0.5

        if self.horizon:
            features[scaled["time_left"]] = 2 * np.exp(-entries[raw["time_left"]] * self.horizon / _ENDGAME)
        if self.history:
            past_attacks = entries[raw["past_attacks"]]
            past_powers = entries[raw["past_powers"]]
            features[scaled["past_attacks"]] = np.log(1 + past_attacks / self.noise_power) - 0.5
            features[scaled["past_powers"]] = 2 * np.sqrt(past_powers / self.p_max) - 0.5
        for name in self.show:
            shown = entries[raw[name]]
            features[scaled[name]] = np.log(1 + shown) - 0.5 if name == "age" else 2 * shown - 1
        if "acks" in self.show:  # the louder a packet was, the more its fate says of the attack
            features[scaled["acks"]] *= np.log(1 + entries[raw["past_powers"]] / self.noise_power)
        return features

    @cached_property
    def _doubling_views(self) -> Array:
        return np.sqrt(2) * self.views.reshape(-1, self.layout.states)

    def _write_doubled_costs(self, error: Array, out: Array) -> None:
        """Twice the cost of a loss, as [lags, lanes]."""
        lags, rows, _ = self.views.shape
        views = self._doubling_views.astype(error.dtype, copy=False)
        if rows == 1:
            np.square(views.dot(error, out=out), out=out)
        else:
            weighted = views.dot(error).reshape(lags, rows, -1)
            np.einsum("jil,jil->jl", weighted, weighted, out=out)
        if not out.max() <= 2 * _FARTHEST:  # so that a NaN in one lane does not hide another's cost
            out /= np.maximum(out.max(axis=0) / (2 * _FARTHEST), 1)
