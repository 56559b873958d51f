"""The covariance of a loop's error at each age, which is all that a scheduler that sees only ages knows."""

import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env.envs.spaces import error_box
from dos_power_env.model import ErrorModel

# An error stops growing at this size, so that it cannot overflow.
_LARGEST = 1e100
# The table holds the cost of a loss, and the largest variance relative to the observation box.
_LOSS = 0
_VARIANCE = 1


class AgeTable:
    """After j losses in a row the covariance is C_j = A C_{j−1} Aᵀ + W. The table grows on demand.

    C_0 is W after a delivery, and X0 in the `first` streak of losses.
    """

    def __init__(self, model: ErrorModel) -> None:
        self._model = model
        self._table = np.zeros((2, 2, 0))

    def loss(self, age: Array, first: Array | bool) -> Array:
        """tr(M C), the mean cost of losing this step's packet."""
        return self._look_up(_LOSS, age, first)

    def outside_box(self, age: Array, first: Array | bool) -> Array:
        """Whether the error's standard deviation has left the observation box."""
        return self._look_up(_VARIANCE, age, first) > 1

    def _look_up(self, quantity: int, age: Array, first: Array | bool) -> Array:
        table = self._table
        oldest = int(np.max(age, initial=0))
        if oldest >= table.shape[2]:
            self._table = table = self._tabulate(max(64, 2 * oldest))
        # A flat index is the quickest. The row of the first streak follows the row of the later streaks.
        return table[quantity].take(age + first * table.shape[2])

    def _tabulate(self, ages: int) -> Array:
        """The table, shaped [(loss, variance), (later streak, first streak), ages]."""
        model = self._model
        box = error_box(model)[:, None]
        roots = np.array([model.noise_root, model.start_root])
        # terms[j] holds what W and what X0 add, j steps later, to the loss and to the variance of each state.
        terms = np.empty((ages, 2, 1 + model.states))
        for age in range(ages):
            terms[age, :, 0] = np.sum((model.loss[0] @ roots) ** 2, axis=(1, 2))
            terms[age, :, 1:] = np.sum((roots / box) ** 2, axis=2)
            if np.abs(roots).max() < _LARGEST:
                roots = model.A @ roots
        # In either kind of streak, the error at age j also holds the noise W of every younger age.
        terms[1:] += np.cumsum(terms[:-1, :1], axis=0)
        return np.ascontiguousarray([terms[..., 0].T, terms[..., 1:].max(axis=2).T])
