"""A cost, together with the method that gave it and its error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dos_power_env import Scenario
from dos_power_env._checks import Array


class ConvergenceError(RuntimeError):
    """An iteration stopped before it reached its fixed point."""


class Estimate(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class Cost:
    """The scheduling cost J = E Σ γᵏ g_k of a policy. `value` is `math.inf` where J is infinite.

    `error` is a 95% half-width for `"monte-carlo"`, and a discretisation estimate for `"grid"` and
    `"closed-form"`. `total` is the total cost Ψ, which has the same error. `mean_power` and `drop_rate` are
    means over time, weighted by γᵏ as the cost is. `note` warns of a figure that needs care.
    """

    value: float
    error: float
    method: str
    total: float
    mean_power: float | None = None
    drop_rate: float | None = None
    note: str = ""

    def __str__(self) -> str:
        return f"{self.value:.7g} ± {self.error:.2g} ({self.method}{'; ' * bool(self.note)}{self.note})"


def duration(s: Scenario) -> float:
    """Σ γᵏ over the horizon."""
    if s.gamma == 1:
        return float(s.horizon or 0)
    return (1 - (s.gamma**s.horizon if s.horizon else 0)) / (1 - s.gamma)


def make_cost(
    s: Scenario,
    value: float,
    error: float,
    method: str,
    power: float | None = None,
    drops: float | None = None,
    note: str = "",
) -> Cost:
    """`power` and `drops` are discounted sums."""
    mean_power, drop_rate = (None if x is None else float(x / duration(s)) for x in (power, drops))
    return Cost(
        float(value), float(error), method, float(value + s._gains.offset), mean_power, drop_rate, note
    )


def t_half_width(samples: Array) -> Array:
    """Student's 95% half-width for the mean of a few independent samples, along the first axis."""
    return stdtrit(len(samples) - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def effort(states: int) -> float:
    """The work of handling one error, relative to a small plant. Budgets count work, so results repeat."""
    return 1 + states / 30 + (states / 100) ** 2
