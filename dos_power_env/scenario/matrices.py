"""The matrices of a scenario: their defaults, their shapes and their checks."""

from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.scenario.presets import PAPER


def plant_matrices(A: Any, B: Any) -> tuple[Array, Array]:
    """A as [states, states] and B as [states, inputs], from any of the shapes that people type."""
    A = checks.array("A", A)
    if A.size > 1 and (A.ndim != 2 or A.shape[0] != A.shape[1]):
        raise InputError(f"A must be a square matrix or one number, got {checks.shape_of(A)}")
    A = np.atleast_2d(A.squeeze())
    states = checks.integer("the number of states (rows of A)", len(A), 1, checks.MAX_STATES)
    B = given = checks.array("B", B)
    if B.ndim == 0:
        B = B * np.eye(states)
    elif B.ndim == 1:
        B = B[None, :] if states == 1 else B[:, None]
    elif B.shape == (1, states):  # savemat stores the flat B of a single input as a row.
        B = B.T
    if B.ndim != 2 or len(B) != states:
        raise InputError(f"B must have {states} rows, one per state, got {checks.shape_of(given)}")
    checks.integer("the number of inputs (columns of B)", B.shape[1], 1, checks.MAX_STATES)
    return checks.frozen(A), checks.frozen(B)


def checked_matrices(given: dict[str, Any], objective: str) -> dict[str, Array | None]:
    """Every matrix of a scenario, from those that the user gave."""
    is_papers_plant = "A" not in given or np.array_equal(checks.array("A", given["A"]), PAPER["A"])
    if is_papers_plant:
        given = PAPER | given
    A, B = plant_matrices(given["A"], given.get("B", 1))
    if objective == "estimation" and "B" not in given:
        B = checks.frozen(np.zeros((len(A), 1)))
        given = given | {"B": B}
    if missing := [name for name in PAPER if name not in given]:
        raise InputError(f"{' and '.join(missing)} must be given with an A other than the paper's")
    states, inputs = B.shape
    mean = checks.array("x0_mean", given.get("x0_mean", 0))
    Q = checks.symmetric("Q", given.get("Q", 1), states, "state")
    return {
        "A": A,
        "B": B,
        "W": checks.symmetric("W", given["W"], states, "state"),
        "X0": checks.symmetric("X0", given["X0"], states, "state"),
        "x0_mean": checks.vector("x0_mean", np.full(states, mean) if mean.ndim == 0 else mean, states),
        "Q": Q,
        "R": checks.symmetric("R", given.get("R", 1), inputs, "input", definite=True),
        "Q_N": checks.symmetric("Q_N", given.get("Q_N", Q), states, "state"),
    } | _measurement(given, states)


def _measurement(given: dict[str, Any], states: int) -> dict[str, Array | None]:
    """C and V. If only V is given, C is the identity. If only C is given, V is zero."""
    if "C" not in given and "V" not in given:
        return {"C": None, "V": None}
    C = stated = checks.array("C", given.get("C", 1))
    if C.ndim == 0:
        C = C * np.eye(states)
    elif C.ndim == 1:
        C = C[:, None] if states == 1 else C[None, :]
    if C.ndim != 2 or C.shape[1] != states:
        raise InputError(f"C must have {states} columns, one per state, got {checks.shape_of(stated)}")
    checks.integer("the number of outputs (rows of C)", len(C), 1, checks.MAX_STATES)
    return {"C": checks.frozen(C), "V": checks.symmetric("V", given.get("V", 0), len(C), "output")}
