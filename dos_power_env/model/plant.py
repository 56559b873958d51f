"""The loop around the error model: the plant and its controller. Only simulations need it.

x⁺ = A x + B u + w,   u = −L_k x̂,   x̂ = x − e
"""

from dataclasses import dataclass

from dos_power_env._lib.checks import Array
from dos_power_env.model.kalman import Filter


@dataclass(frozen=True, eq=False)
class Plant:
    """A plant with its optimal controller.

    Attributes
    ----------
    P, Sigma : ndarray
        The Riccati solution, and the controller's weight on the estimation error, both at step 0.
    control_cost : float
        The total cost that would remain if the controller always had the sensor's estimate.
    controlled : bool
        False for remote estimation, where L is zero.
    sensor : Filter or None
        The sensor's Kalman filter. With a filter, x stands for the sensor's estimate.
    delayed : bool
        Whether a packet reaches the controller one step late. If not, x̂ = x in a step whose packet arrives.
    """

    A: Array
    B: Array
    x0_mean: Array
    P: Array
    Sigma: Array
    L: Array  # [steps, inputs, states]; one step if there is no horizon
    control_cost: float
    controlled: bool
    sensor: Filter | None
    delayed: bool = True

    def gain(self, step: int) -> Array:
        return self.L[step if len(self.L) > 1 else 0]

    def next_state(self, x: Array, u: Array, w: Array | float) -> Array:
        result = self.A.dot(x)
        result += self.B.dot(u)
        result += w
        return result
