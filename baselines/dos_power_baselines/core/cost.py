"""A cost, together with the method that gave it and its error."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from dos_power_baselines._lib import for_stdout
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
    gap : Estimate or None
        J over the cost of the `reference`, minus 1. `rollout_cost` gives it wherever it can, and
        `expected_cost` when it is passed an `optimum`.
    reference : str
        `"optimum"`, `"fitted policy"` or `"lower bound"`. Against the last, the true gap is at most `gap`.
    bracket_width : float
        For a fitted policy, the most by which it may itself be above the optimum, as a fraction.
    episodes, diverged : int or None
        How many episodes were run, and how many of them left the observation box and were cut short.
    ordinary : Estimate or None
        Where J is infinite, the mean cost of ordinary episodes, which miss the rare large errors.
    average : bool
        Whether the costs are averages per step, as they are with γ = 1 and no horizon.
    """

    value: float
    error: float
    method: str
    total: float
    mean_power: float | None = None
    drop_rate: float | None = None
    note: str = ""
    gap: Estimate | None = None
    reference: str = ""
    bracket_width: float = 0.0
    episodes: int | None = None
    diverged: int | None = None
    ordinary: Estimate | None = None
    average: bool = False
    # J on each grid. Two costs share most of their discretisation error, and it cancels in their ratio.
    by_grid: tuple[float, ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        return for_stdout(self._text())

    def _text(self) -> str:
        remarks = f"{self.method}; {self.note}" if self.note else self.method
        text = (
            f"{self.value:.7g} ± {self.error:.2g}{' on average per step' if self.average else ''} ({remarks})"
        )
        if self.ordinary is not None:
            text += f"; over ordinary episodes, {self.ordinary.value:.4g} ± {self.ordinary.error:.2g}"
        if self.gap is None or not math.isfinite(self.gap.value):
            return text
        gap = percent(*self.gap)
        if self.reference == "fitted policy":
            return f"{text}; gap {gap} to the fitted policy, which is within {self.bracket_width:.2%} of J*"
        return f"{text}; gap at most {gap}" if self.reference == "lower bound" else f"{text}; gap {gap}"


def percent(value: float, error: float | None = None) -> str:
    """A gap, to three decimals if its error is that small. The error is rounded up, so that it covers."""
    if not math.isfinite(value):
        return "infinite"
    decimals = 3 if error is not None and error < 1e-4 else 2
    style = f".{decimals}f" if max(abs(value), error or 0) < 1e4 else ".2e"
    text = f"{round(100 * value, decimals) + 0.0:{style}}%"
    if error is None:
        return text
    return f"{text} ± {math.ceil(min(10 ** (2 + decimals) * error, 1e300)) / 10**decimals:{style}}%"


class Sums(NamedTuple):
    """Discounted sums over time."""

    cost: float
    power: float
    drops: float


def make_cost(model: ErrorModel, sums: Sums, error: float, method: str, note: str = "") -> Cost:
    value = float(sums.cost)
    mean_power, drop_rate = float(sums.power / model.duration), float(sums.drops / model.duration)
    return Cost(
        value, float(error), method, value + model.offset, mean_power, drop_rate, note, average=model.average
    )


def infinite_cost(method: str, error: float = 0.0, note: str = "") -> Cost:
    return Cost(math.inf, error, method, math.inf, note=note)


def effort(states: int) -> float:
    """The work of handling one error, relative to a small plant. Budgets count work, so results repeat."""
    return 1 + states / 30 + (states / 100) ** 2
