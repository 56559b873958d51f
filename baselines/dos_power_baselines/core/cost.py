"""A cost, together with the method that gave it and its error."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, ModelWarning, for_stdout
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.parts import Parts
from dos_power_env.model import Model

# What a gap may be measured from, as `Cost.reference` names it.
OPTIMUM = "optimum"
FITTED_POLICY = "fitted policy"
INDEX_POLICY = "index policy"
LOWER_BOUND = "lower bound"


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
        `"optimum"`, `"fitted policy"`, `"index policy"` or `"lower bound"`. Against the last, the true gap is
        at most `gap`.
    bracket_width : float
        For a fitted or an index policy, the most by which it may itself be above the optimum, as a fraction.
    episodes, diverged : int or None
        How many episodes were run, and how many of them left the observation box and were cut short.
    ordinary : Estimate or None
        Where J is infinite, the mean cost of ordinary episodes, which miss the rare large errors.
    average : bool
        Whether the costs are averages per step, as they are with γ = 1 and no horizon.
    mean_power_error, drop_rate_error : float
        The errors of those two means, in the sense of `error`.
    bracket : tuple of float or None
        (low, high): J* lies between. It comes with the `gap`. Against a lower bound, high may be `math.inf`.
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
    mean_power_error: float = 0.0
    drop_rate_error: float = 0.0
    _findings: tuple[Finding, ...] = field(default=(), repr=False, compare=False)  # `note` is their text.
    bracket: tuple[float, float] | None = None
    _parts: Parts | None = field(default=None, repr=False, compare=False)

    @property
    def by_loop(self) -> tuple["Cost", ...]:
        """A `Cost` for each loop of a network. They add up to this one.

        It is empty for a single loop, and where a growth rate has shown the cost to be infinite.
        """
        parts = self._parts
        return tuple(map(self._part, range(len(parts.offsets) - len(parts.names)))) if parts else ()

    @property
    def by_name(self) -> dict[str, "Cost"]:
        """For each name in a network, the cost of all the loops that bear it."""
        names = self._parts.names if self._parts else ()
        return {name: self._part(place) for place, name in enumerate(names, start=-len(names))}

    def _part(self, place: int) -> "Cost":
        """Returns give each part's share. The whole may be known better than they give it."""
        parts = self._parts
        assert parts is not None
        value, power, drops = parts.figures[:, place].tolist()
        error, power_error, drops_error = parts.errors[:, place].tolist()
        whole = float(parts.figures[0, : len(parts.offsets) - len(parts.names)].sum())
        if 0 < whole < math.inf:
            error = (error * self.value + value * self.error) / whole
            value *= self.value / whole
        # What the returns miss of the whole, beyond chance, may belong to any one part.
        if self.value < math.inf and abs(self.value - whole) > 2 * (self.error + parts.error_of_sum):
            error += abs(self.value - whole)
        total = value + float(parts.offsets[place])
        method = self.method if self.method == "closed-form" else f"share of the returns, of {self.method}"
        part = Cost(value, error, method, total, episodes=self.episodes, average=self.average)
        part = with_rates(part, Estimate(power, power_error), Estimate(drops, drops_error))
        if parts.is_unsure[place]:
            part = noted(part, Kind.UNSURE_PART())
        # The note of an infinite cost is only about the parts that are infinite.
        return noted(part, *self._findings) if math.isinf(value) == math.isinf(self.value) else part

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
        if self.reference == LOWER_BOUND:
            return f"{text}; gap at most {gap}"
        if self.reference not in (FITTED_POLICY, INDEX_POLICY):
            return f"{text}; gap {gap}" if any(self.gap) else text
        is_bounded = math.isfinite(self.bracket_width)
        distance = f"is within {self.bracket_width:.2%} of J*" if is_bounded else "may be far above J*"
        return f"{text}; gap {gap} to the {self.reference}, which {distance}"


def gap_to_optimum(cost: Cost) -> Estimate | None:
    """The cost's gap, with an error that also covers the distance from its reference down to J*."""
    if cost.gap is None or math.isinf(cost.gap.value):
        return cost.gap
    return Estimate(cost.gap.value, cost.gap.error + (1 + cost.gap.value) * cost.bracket_width)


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


def noted(cost: Cost, *findings: Finding) -> Cost:
    """The cost, with these findings added to its own."""
    every = (*findings_of(cost), *findings)
    return replace(cost, _findings=every, note="; ".join(map(str, every)))


def findings_of(cost: Cost) -> tuple[Finding, ...]:
    return cost._findings  # noqa: SLF001  (private only so that users see the note alone)


def has_finding(cost: Cost, *kinds: Kind) -> bool:
    return any(finding.kind in kinds for finding in findings_of(cost))


def has_other_starts(cost: Cost) -> bool:
    """Whether a wrapper chose its starts. Only its own `gap` then holds, since J* is for the scenario's."""
    return has_finding(cost, Kind.OTHER_STARTS)


def warned(cost: Cost, name: str = "", stacklevel: int = 2) -> Cost:
    """The cost, after its note has been raised as a warning. `stacklevel` counts from the caller."""
    if cost.note:
        warnings.warn(f"{name}: {cost.note}" if name else cost.note, ModelWarning, stacklevel=stacklevel + 1)
    return cost


def make_cost(model: Model, value: float, error: float, method: str) -> Cost:
    return Cost(float(value), float(error), method, float(value) + model.offset, average=model.average)


def with_value(cost: Cost, value: float, error: float) -> Cost:
    return replace(cost, value=float(value), error=float(error), total=float(cost.total - cost.value + value))


def rates_from(model: Model, totals: Array, errors: Array) -> tuple[Estimate, Estimate]:
    """The mean power and the drop rate, from J and the like sums of those two."""
    _, power, drops = map(Estimate, np.maximum(totals, 0) / model.duration, errors / model.duration)
    return power, drops


def rates_of(cost: Cost) -> tuple[Estimate, Estimate]:
    power = cost.mean_power or 0.0
    drops = cost.drop_rate or 0.0
    return Estimate(power, cost.mean_power_error), Estimate(drops, cost.drop_rate_error)


def with_rates(cost: Cost, power: Estimate, drops: Estimate) -> Cost:
    cost = replace(cost, mean_power=float(power.value), mean_power_error=float(power.error))
    return replace(cost, drop_rate=float(drops.value), drop_rate_error=float(drops.error))


def with_parts(cost: Cost, parts: "Parts | Cost") -> Cost:
    """The cost with these parts, or with those of another cost of the same policy."""
    return replace(cost, _parts=parts._parts if isinstance(parts, Cost) else parts)  # noqa: SLF001


def infinite_cost(model: Model, method: str, finding: Finding, error: float = 0.0) -> Cost:
    return noted(make_cost(model, math.inf, error, method), finding)
