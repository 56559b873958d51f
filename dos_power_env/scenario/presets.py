"""The named scenarios, as the fields that a scenario file would hold."""

from typing import Any

import numpy as np

PAPER: dict[str, Any] = {"A": [[1.3, 0.0], [0.0, -1.1]], "B": [0.1, 0.1], "W": 0.001, "X0": 0.01}


def _cart_pole(cart: float, pole: float, half_length: float, gravity: float) -> dict[str, Any]:
    """A uniform rod on a frictionless cart, linearised upright; SI units.

    The state is (position, velocity, angle, angular velocity) and the input a force F on the cart:

        (cart + pole) ẍ + pole · l θ̈ = F          ẍ + (4/3) l θ̈ = gravity · θ
    """
    mass = [[cart + pole, pole * half_length], [1.0, 4 / 3 * half_length]]
    (x_force, x_angle), (angle_force, angle_angle) = np.linalg.solve(mass, np.diag([1.0, gravity]))
    return {
        "A": [[0, 1, 0, 0], [0, 0, x_angle, 0], [0, 0, 0, 1], [0, 0, angle_angle, 0]],
        "B": [0, x_force, 0, angle_force],
    }


PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "scalar": {"A": 1.2, "B": 1.0, "W": 0.01, "X0": 0.1, "lam": 0.3},
    # REA1 of F. Leibfritz's COMPleib collection.
    "batch-reactor": {
        "A": [
            [1.38, -0.2077, 6.715, -5.676],
            [-0.5814, -4.29, 0, 0.675],
            [1.067, 4.273, -6.654, 5.893],
            [0.048, 4.273, 1.343, -2.104],
        ],
        "B": [[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]],
        "sampling_time": 0.1,
        "W": 0.001,
        "X0": 0.01,
        "lam": 0.3,
    },
    # The masses and length of Gymnasium's CartPole.
    "cart-pole": {
        **_cart_pole(cart=1.0, pole=0.1, half_length=0.5, gravity=9.8),
        "sampling_time": 0.05,
        "W": 1e-4,
        "X0": 1e-3,
        "Q": np.diag([10.0, 1.0, 10.0, 1.0]),
        "R": 0.1,
        "gamma": 0.98,
        "lam": 0.3,
    },
}
