"""Fixed scalings for learners, derived from the scenario alone.

Running normalisation fails on this problem, because one huge error ruins its statistics. These scalings
use the plant and the reward's own weights, and no solver's policy or values.
"""

from dataclasses import dataclass

import numpy as np

from dos_power_env._checks import Array
from dos_power_env._linalg import spectral_radius
from dos_power_env._model import drop_probability
from dos_power_env._scenario import Scenario

_LAGS = (0, 1, 2, 3, 5, 9)  # further losses after this one
_FARTHEST = 1e4  # larger errors, in reward units of cost, are shown at this size with their direction kept
_ENDGAME = 5.0  # steps: the time scale on which the end of a finite horizon changes the best power
_KNEE = 50.0  # reward units: costs above grow only logarithmically


def cost_unit(s: Scenario) -> float:
    """The size of an ordinary stage cost: roughly that of a well-chosen constant power."""
    loss = s._gains.loss[0]
    covariance = s.W + s.X0 * max(1 - s.gamma, 1 / (s.horizon or np.inf))
    powers = s.p_max * np.geomspace(1e-6, 1, 121)
    attacks = s.attack._for_fitting().start((np.arange(256) + 0.5) / 256)[0]
    q = drop_probability(s, powers[:, None], attacks).mean(axis=1)
    cost = s.lam * powers
    with np.errstate(over="ignore", invalid="ignore"):
        for age in range(min(s.horizon or 40, 40)):
            cost = cost + q * (s.gamma * q) ** age * np.sum(loss @ covariance * loss)
            loss = loss @ s.A
    return float(np.nanmin(cost))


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
    def of(cls, s: Scenario, history: int) -> "Features":
        ahead = s.A / max(1.0, spectral_radius(s.A))
        first = s._gains.loss[0] / np.sqrt(cost_unit(s))
        views = np.stack([first @ np.linalg.matrix_power(ahead, lag) for lag in _LAGS])
        return cls(views, s.noise_power, s.p_max, s.observe_attack, s.horizon, history)

    @property
    def observation_size(self) -> int:
        seen = int(self.observe_attack)
        return self.views.shape[2] + seen + (self.horizon is not None) + (1 + seen) * self.history

    @property
    def size(self) -> int:
        return self.observation_size - self.views.shape[2] + len(self.views)

    def __call__(self, observation: Array) -> Array:
        lags, inputs, n = self.views.shape
        rows = np.asarray(observation, dtype=float).reshape(-1, self.observation_size)
        seen = self.views.reshape(-1, n) @ rows[:, :n].T
        costs = (seen * seen).reshape(lags, inputs, -1).sum(axis=1)
        costs /= np.maximum(costs.max(axis=0) / _FARTHEST, 1)
        rest = rows[:, n:].T.copy()

        first_power = len(rest) - self.history
        attacks = np.arange(first_power)
        if self.horizon is not None:
            clock = int(self.observe_attack)
            attacks = np.delete(attacks, clock)
            rest[clock] = 2 * np.exp(-rest[clock] * self.horizon / _ENDGAME)
        rest[attacks] = np.log1p(rest[attacks] / self.noise_power) - 0.5
        rest[first_power:] = 2 * np.sqrt(rest[first_power:] / self.p_max) - 0.5
        features = np.concatenate([np.log1p(2 * costs) - 1, rest]).T.astype(np.float32)
        return features.reshape(*np.shape(observation)[:-1], self.size)
