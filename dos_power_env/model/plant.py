"""The loop around the error model: the plant and its controller. Only simulations need it.

x⁺ = A x + B u + w,   u = −L_k x̂,   x̂ = x − e
"""

from dataclasses import dataclass

from dos_power_env._lib.checks import Array
from dos_power_env.model.kalman import Filter


@dataclass(frozen=True, eq=False)
class Plant:
    A: Array
    B: Array
    x0_mean: Array
    P: Array  # the Riccati solution at step 0
    Sigma: Array  # the controller's weight on the error at step 0
    L: Array  # [steps, inputs, states]; one step if there is no horizon
    control_cost: float  # the total cost that would remain if the controller always had the sensor's estimate
    controlled: bool  # False for remote estimation, where L is zero
    sensor: Filter | None  # with a filter, x here is the sensor's estimate
    delayed: bool = True  # if not, x̂ is x in a step whose packet arrives

    def gain(self, step: int) -> Array:
        return self.L[step if len(self.L) > 1 else 0]

    def next_state(self, x: Array, u: Array, w: Array | float) -> Array:
        result = self.A.dot(x)
        result += self.B.dot(u)
        result += w
        return result
