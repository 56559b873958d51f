"""The named scenarios, as the fields that a scenario file would hold."""

from typing import Any

import numpy as np

PAPER: dict[str, Any] = {"A": [[1.3, 0.0], [0.0, -1.1]], "B": [0.1, 0.1], "W": 0.001, "X0": 0.01}

# This plant is REA1 of F. Leibfritz's COMPleib collection.
_BATCH_REACTOR: dict[str, Any] = {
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
}


def _cart_pole(cart: float, pole: float, half_length: float, gravity: float) -> dict[str, Any]:
    """A uniform rod on a frictionless cart, linearised about the upright position, in SI units.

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
    "batch-reactor": _BATCH_REACTOR,
    # The masses and the length are those of Gymnasium's CartPole.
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
    # The sensor-scheduling literature usually has a filter at the sensor, a few powers and an average cost.
    "remote-estimation": {
        "A": [[1.2, 0.3], [0.0, 0.8]],
        "W": 1.0,
        "X0": 1.0,
        "C": [[1.0, 0.7]],
        "V": 1.0,
        "objective": "estimation",
        "gamma": 1.0,
        "lam": 10.0,
        "power_levels": [0.0, 0.5, 2.0],
    },
    # This is Table I of J. Chakravorty, J. Subramanian and A. Mahajan, "Stochastic approximation based
    # methods for computing the optimal thresholds in remote-state estimation with packet drops", ACC 2017,
    # with no drops.
    "random-walk": {
        "A": 1.0,
        "W": 1.0,
        "X0": 0.0,
        "objective": "estimation",
        "lam": 100.0,
        "power_levels": [0.0, 1.0],
        "channel": {"kind": "table", "sinr": [0.0, 1.0], "drop": [1.0, 0.0]},
        "attack": {"kind": "constant", "value": 0.0},
    },
    # A strong jammer comes and goes, and the sensor can detect the jammer only by losing packets.
    "hidden-jammer": {
        "attack": {"kind": "markov", "levels": [0.0, 50.0], "transition": [[0.97, 0.03], [0.1, 0.9]]},
        "observe_attack": False,
        "p_max": 100.0,
        "lam": 0.1,
    },
    # The rest, with "paper", are the ladder's tasks. People publish figures on them, so they never change.
    "power-levels": {"power_levels": [0.0, 0.25, 1.0, 3.0]},
    "bursts": {"attack": {"kind": "markov", "levels": [0.0, 6.0], "transition": [[0.95, 0.05], [0.2, 0.8]]}},
    "filtered-reactor": _BATCH_REACTOR | {"C": [[1, 0, 1, -1], [0, 1, 0, 0]], "V": 0.001},
    "average-cost": {"gamma": 1.0},
    "reactive-jammer": {"attack": {"kind": "reactive", "threshold": 0.1, "high": 6.0, "budget": 1.0}},
}

_BURSTS = {"kind": "markov", "levels": [0.0, 2.0], "transition": [[0.9, 0.1], [0.3, 0.7]]}
_FADING = {"kind": "discrete", "levels": [0.0, 1.0, 4.0, 16.0], "probabilities": [0.25] * 4}
_THREE_KINDS = [{"A": 0.5, "Q": 3.0}, {"A": 1.0, "Q": 1.0}, {"A": 1.3, "Q": 0.15}]
_ESTIMATION = {"objective": "estimation", "W": 1.0, "X0": 1.0, "lam": 0.0, "power_levels": [0.0, 3.0]}

# Each network is given as its file would hold it. People publish figures on them, so they never change.
NETWORKS: dict[str, dict[str, Any]] = {
    # The loop whose error costs most is stable, and the loop whose error costs least grows fastest.
    "small-network": {
        "channels": 1,
        "attack": _BURSTS,
        "objective": "estimation",
        "W": 1.0,
        "X0": 1.0,
        "lam": 5.0,
        "power_levels": [0.0, 1.0, 3.0],
        "loop": [{"A": 0.7, "Q": 2.0}, {"A": 1.1, "Q": 1.0}, {"A": 1.3, "Q": 0.3}],
    },
    "large-network": {
        "channels": 16,
        "attack": _BURSTS,
        "gamma": 0.9,
        "loop": [
            {"count": 20, "scenario": "paper"},
            {"count": 20, "scenario": "scalar"},
            {"count": 20, "scenario": "remote-estimation", "W": 0.05, "X0": 0.05, "V": 0.05, "lam": 0.5},
            {"count": 20, "objective": "estimation", "A": 0.8, "W": 0.1, "X0": 0.1, "lam": 0.2},
        ],
    },
    # One jammer sits on either channel. The scheduler learns a step late that it has moved.
    "hopping-jammer": {
        "channels": 2,
        "observe": "age",
        "observe_attack": "late",
        "attack": {
            "kind": "markov",
            "levels": [[30.0, 0.0], [0.0, 30.0]],
            "transition": [[0.85, 0.15], [0.15, 0.85]],
        },
        **_ESTIMATION,
        "gamma": 0.95,
        "loop": _THREE_KINDS,
    },
    # Every link fades on its own, and half of the channels are noisier than the others.
    "fading-network": {
        "channels": [{"noise_power": 0.5}] * 5 + [{"noise_power": 2.0}] * 5,
        "observe": "age",
        **_ESTIMATION,
        "gamma": 0.95,
        "loop": [{"count": 8, "attack": _FADING} | loop for loop in _THREE_KINDS],
    },
}
