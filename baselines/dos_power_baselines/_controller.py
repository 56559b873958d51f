"""The certainty-equivalence controller, u = −L_k x̂: optimal for any scheduler (the paper's Lemma 1)."""

from typing import Any

import numpy as np

from dos_power_env import Scenario
from dos_power_env._checks import Array, integer


class CEController:
    """A callable `(estimate[N, n], step) -> control[N, m]`. `P`, `L` and `Sigma` are those of step 0.

    >>> CEController(Scenario()).L.round(4)
    array([[ 4.3098, -1.1982]])
    """

    def __init__(self, scenario: Scenario) -> None:
        self._horizon, self._gains = scenario.horizon, scenario._gains
        self.P, self.L = self._gains.P, self._gains.L[0]
        self.Sigma = self._gains.root[0].T @ self._gains.root[0]

    def gain(self, step: int) -> Array:
        """L_k."""
        return self.L if self._horizon is None else self._gains.L[integer("step", step, 0, self._horizon - 1)]

    def __call__(self, estimate: Any, step: int = 0) -> Array:
        return -np.asarray(estimate) @ self.gain(step).T
