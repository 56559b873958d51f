"""The equilibria of many small zero-sum matrix games at once. The row player minimises.

Each game is a linear programme. A solver needs thousands of them, whose payoffs span many orders of
magnitude, and `scipy.optimize.linprog` takes milliseconds for each and has absolute tolerances. So the
simplex method runs here on a whole stack of tableaux.
"""

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import ConvergenceError

# The games are scaled to values between 1 and 2. A gain or an infeasibility below this size counts as zero.
_TOLERANCE = 1e-12
_PIVOTS_PER_MOVE = 20


def equilibria(payoffs: Array) -> tuple[Array, Array]:
    """The mixes [games, rows] and [games, columns], for payoffs [games, rows, columns]."""
    worst_of_row = payoffs.max(axis=2)
    worst_of_column = payoffs.min(axis=1)
    # The safest pure moves are an equilibrium wherever they promise both players the same.
    rows = np.eye(payoffs.shape[1])[worst_of_row.argmin(axis=1)]
    columns = np.eye(payoffs.shape[2])[worst_of_column.argmax(axis=1)]
    floor = worst_of_column.max(axis=1)[:, None, None]
    ceiling = worst_of_row.min(axis=1)[:, None, None]
    mixed = np.flatnonzero(floor < ceiling)
    rows[mixed], columns[mixed] = _simplex(1 + (payoffs - floor)[mixed] / (ceiling - floor)[mixed])
    return rows, columns


def _simplex(payoffs: Array) -> tuple[Array, Array]:
    """Maximise Σ x subject to xᵀA ≤ 1 and x ≥ 0. The mixes are x and the constraints' multipliers, scaled."""
    games, rows, columns = payoffs.shape
    # A tableau has a line for each constraint and a last one for the objective. Its last entries are bounds.
    tableaux = np.pad(payoffs.swapaxes(1, 2), ((0, 0), (0, 1), (0, 1)), constant_values=1.0)
    tableaux[:, -1] = np.append(-np.ones(rows), 0.0)
    # The variables x are numbered first, and the constraints' slacks after them.
    outside = np.tile(np.arange(rows), (games, 1))
    inside = np.tile(rows + np.arange(columns), (games, 1))
    for _ in range(_PIVOTS_PER_MOVE * (rows + columns)):
        unsolved = np.flatnonzero((tableaux[:, -1, :-1] < -_TOLERANCE).any(axis=1))
        if not unsolved.size:
            break
        tableaux[unsolved], leaving, entering = _pivoted(tableaux[unsolved])
        left = inside[unsolved, leaving]
        inside[unsolved, leaving] = outside[unsolved, entering]
        outside[unsolved, entering] = left
    else:
        raise ConvergenceError("the simplex method found no equilibrium of a step's game")
    primal, dual = np.zeros((2, games, rows + columns))
    np.put_along_axis(primal, inside, tableaux[:, :-1, -1].clip(0), axis=1)
    np.put_along_axis(dual, outside, tableaux[:, -1, :-1].clip(0), axis=1)
    x, y = (mix / mix.sum(axis=1, keepdims=True) for mix in (primal[:, :rows], dual[:, rows:]))
    return x, y


def _pivoted(tableaux: Array) -> tuple[Array, Array, Array]:
    """The tableaux after one exchange each, and the line and the column of each exchange."""
    games = np.arange(len(tableaux))
    gains = -tableaux[:, -1, :-1]
    # The steepest edge keeps a move with a huge payoff out of the basis, where it would swamp the others.
    lengths = np.sqrt(1 + np.einsum("gij,gij->gj", tableaux, tableaux)[:, :-1])
    entering = (np.where(gains > _TOLERANCE, gains, 0) / lengths).argmax(axis=1)
    column = tableaux[games, :, entering]
    # Where several constraints bind at once, the tolerance prefers the one with the largest pivot.
    leaving = (column[:, :-1] / (tableaux[:, :-1, -1].clip(0) + _TOLERANCE)).argmax(axis=1)
    pivot = column[games, leaving, None]
    line = tableaux[games, leaving] / pivot
    tableaux -= column[:, :, None] * line[:, None, :]
    tableaux[games, leaving] = line
    column[games, leaving] = -1
    tableaux[games, :, entering] = -column / pivot
    return tableaux, leaving, entering
