"""A cost, together with the method that gave it and its error."""

from dataclasses import dataclass
from typing import NamedTuple

from dos_power_env.model import ErrorModel


class ConvergenceError(RuntimeError):
    """An iteration stopped before it reached its fixed point."""


class Estimate(NamedTuple):
    """A figure and its error.

    Attributes
    ----------
    value : float
    error : float
        A 95% half-width for a sampled figure, and otherwise an estimate of the discretisation error.
    """

    value: float
    error: float


@dataclass(frozen=True)
class Cost:
    """The scheduling cost J = E Σ γᵏ g_k of a policy.

    Attributes
    ----------
    value : float
        J, or `math.inf` where it is infinite.
    error : float
        A 95% half-width for a sampled cost, and a discretisation estimate for `"grid"` and `"closed-form"`.
    method : str
        How the cost was found.
    total : float
        The total cost Ψ, which has the same error.
    mean_power, drop_rate : float or None
        Means over time, weighted by γᵏ as the cost is.
    note : str
        Warns of a figure that needs care.
    """

    value: float
    error: float
    method: str
    total: float
    mean_power: float | None = None
    drop_rate: float | None = None
    note: str = ""

    def __str__(self) -> str:
        remarks = f"{self.method}; {self.note}" if self.note else self.method
        return f"{self.value:.7g} ± {self.error:.2g} ({remarks})"


class Sums(NamedTuple):
    """Discounted sums over time."""

    cost: float
    power: float
    drops: float


def make_cost(model: ErrorModel, sums: Sums, error: float, method: str, note: str = "") -> Cost:
    value = float(sums.cost)
    mean_power, drop_rate = float(sums.power / model.duration), float(sums.drops / model.duration)
    return Cost(value, float(error), method, value + model.offset, mean_power, drop_rate, note)


def infinite_cost(method: str, error: float = 0.0, note: str = "") -> Cost:
    return Cost(float("inf"), error, method, float("inf"), note=note)


def effort(states: int) -> float:
    """The work of handling one error, relative to a small plant. Budgets count work, so results repeat."""
    return 1 + states / 30 + (states / 100) ** 2
