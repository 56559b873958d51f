"""The certainty-equivalence controller, u = −L_k x̂: optimal for any scheduler (the paper's Lemma 1)."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_env import Scenario


class CEController:
    """A callable `(estimate[N, n], step) -> control[N, m]`.

    Parameters
    ----------
    scenario : Scenario

    Attributes
    ----------
    P, L, Sigma : ndarray
        The Riccati solution, the gain and the weight on the estimation error, at step 0.

    Examples
    --------
    >>> CEController(Scenario()).L.round(4)
    array([[ 4.3098, -1.1982]])
    """

    def __init__(self, scenario: Scenario) -> None:
        scenario = Scenario.load(scenario)
        if not scenario.plant.controlled:
            raise InputError('a scenario with objective="estimation" has no controller')
        self._horizon = scenario.horizon
        self._plant = scenario.plant
        self.P = self._plant.P
        self.L = self._plant.gain(0)
        self.Sigma = self._plant.Sigma

    def gain(self, step: int) -> Array:
        """The gain at one step.

        Parameters
        ----------
        step : int

        Returns
        -------
        ndarray
            L_k, with a row per input.
        """
        if self._horizon is None:
            return self.L
        return self._plant.gain(checks.integer("step", step, 0, self._horizon - 1))

    def __call__(self, estimate: Any, step: int = 0) -> Array:
        return -np.asarray(estimate) @ self.gain(step).T
