"""Fixed scalings for learners, derived from the scenario alone.

Running normalisation fails on this problem, because one huge error ruins its statistics. These scalings
use the plant and the reward's own weights, and no solver's policy or values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from dos_power_env._lib.checks import Array
from dos_power_env.envs.spaces import Layout
from dos_power_env.model import ErrorModel

_LAGS = (0, 1, 2, 3, 5, 9)  # further losses after this one
_FARTHEST = 1e4  # larger errors, in reward units of cost, are shown at this size with their direction kept
_ENDGAME = 5.0  # steps: the time scale on which the end of a finite horizon changes the best power
_LONGEST_RUN = 40  # lost packets in a row that count towards the unit of cost
_KNEE = 50.0  # reward units: costs above grow only logarithmically


def cost_unit(model: ErrorModel) -> float:
    """The size of an ordinary stage cost: roughly that of a well-chosen constant power."""
    share_of_start = max(1 - model.gamma, 1 / (model.horizon or np.inf))
    covariance = model.W + share_of_start * model.X0
    powers = model.channel.allowed(model.channel.radio.p_max * np.geomspace(1e-6, 1, 121))
    attacks, _ = model.attack.fitting_part().start((np.arange(256) + 0.5) / 256)
    q = model.channel.drop_probability(powers[:, None], attacks).mean(axis=1)
    cost, loss = model.lam * powers, model.loss[0]
    with np.errstate(over="ignore", invalid="ignore"):
        for age in range(min(model.horizon or _LONGEST_RUN, _LONGEST_RUN)):
            cost = cost + q * (model.gamma * q) ** age * np.sum(loss @ covariance * loss)
            loss = loss @ model.A
    # Silence costs nothing if the error never does, and a unit must not be zero.
    return float(np.nanmin(cost)) or model.lam * model.channel.radio.p_max


def scale_reward(reward: Array, unit: float) -> Array:
    cost = -reward / unit
    return -np.minimum(cost, _KNEE) - _KNEE * np.log(np.maximum(cost / _KNEE, 1))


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

    @classmethod
    def of(cls, model: ErrorModel, history: int) -> "Features":
        views, radio = model.loss_after(_LAGS) / np.sqrt(cost_unit(model)), model.channel.radio
        return cls(views, radio.noise_power, radio.p_max, model.observe_attack, model.horizon, history)

    @cached_property
    def layout(self) -> Layout:
        """That of the raw observations."""
        return Layout(self.views.shape[2], self.observe_attack, self.horizon, self.history)

    @property
    def size(self) -> int:
        return self.layout.size - self.layout.states + len(self.views)

    @property
    def space(self) -> Box:
        return Box(-1.0, 200.0, (self.size,))  # every feature is a logarithm of a float32, or smaller

    def __call__(self, observation: Array) -> Array:
        parts = self.layout.split(observation)
        scaled = [
            np.log1p(2 * self._loss_costs(parts["error"])) - 1,
            np.log1p(parts["attack"] / self.noise_power) - 0.5,
            2 * np.exp(-parts["time_left"] * (self.horizon or 0) / _ENDGAME),
            np.log1p(parts["past_attacks"] / self.noise_power) - 0.5,
            2 * np.sqrt(parts["past_powers"] / self.p_max) - 0.5,
        ]
        features = np.concatenate(scaled).T.astype(np.float32)
        return features.reshape(*np.shape(observation)[:-1], self.size)

    def _loss_costs(self, error: Array) -> Array:
        """[lags, lanes]."""
        lags, rows, states = self.views.shape
        weighted = self.views.reshape(-1, states) @ error
        costs = (weighted * weighted).reshape(lags, rows, -1).sum(axis=1)
        return costs / np.maximum(costs.max(axis=0) / _FARTHEST, 1)
