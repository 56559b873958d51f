"""What a benchmark finds, as plain data."""

from dataclasses import dataclass
from typing import Any

from dos_power_env.network import loops_in


@dataclass(frozen=True)
class Row:
    """One policy's result.

    Attributes
    ----------
    policy : str
        Its name.
    cost, error, method
        The scheduling cost J, its error, and how it was found.
    total_cost : float
        Ψ, which has the same error.
    mean_power, drop_rate : float or None
        Means over time, weighted as the cost is, and over a network's loops.
    gap, gap_error : float or None
        J / J* − 1, where the optimum or a lower bound on it is known.
    difference, difference_error : float or None
        J minus the best row's, unless the attack is i.i.d., or Markov and seen.
    planned_on : str or None
        The model, `"iid"` or `"markov"`, that stood in for the attack when the policy was built.
    sees_attack : bool
        Marks a reference row that is shown an attack which the scenario hides.
    note : str
        Warns of a figure that needs care.
    paired_error : float or None
        Where J* is only bracketed, the error of the gap to `value-iteration` itself, or in a network to
        `index`. `gap_error` covers the bracket too.
    ordinary_cost, ordinary_error : float or None
        Where J is infinite, the mean cost of ordinary episodes, which miss the rare large errors.
    gap_at_most : bool
        Marks a gap that is measured from a lower bound on J*. The true gap is no larger.
    worst_case, worst_case_error : float or None
        If asked for, the most that a jammer within the report's `jammer_limits` can make the policy cost.
    worst_case_note : str or None
        Why that figure is missing or infinite, or needs care.
    mean_power_error, drop_rate_error : float or None
        The errors of those two means, in the sense of `error`.
    energy, energy_error : float or None
        In a network, the part of J and of Ψ that is λ times the power. The rest of Ψ is the control cost.
    by_name : dict or None
        For each name in a network, the part of J that its loops cause, and the error of that part.
    by_name_note : str or None
        Warns of those parts that need more care than the whole.
    """

    policy: str
    cost: float
    error: float
    method: str
    total_cost: float
    mean_power: float | None
    drop_rate: float | None
    gap: float | None = None
    gap_error: float | None = None
    difference: float | None = None
    difference_error: float | None = None
    planned_on: str | None = None
    sees_attack: bool = False
    note: str = ""
    paired_error: float | None = None
    ordinary_cost: float | None = None
    ordinary_error: float | None = None
    gap_at_most: bool = False
    worst_case: float | None = None
    worst_case_error: float | None = None
    worst_case_note: str | None = None
    mean_power_error: float | None = None
    drop_rate_error: float | None = None
    energy: float | None = None
    energy_error: float | None = None
    by_name: dict[str, list[float]] | None = None
    by_name_note: str | None = None

    def columns(self) -> dict[str, Any]:
        """The fields as JSON and CSV hold them.

        Returns
        -------
        dict
            Every field up to `note`, and those after it that are set.
        """
        always = list(vars(self)).index("note") + 1
        fields = list(vars(self).items())
        return dict(fields[:always]) | {
            name: x for name, x in fields[always:] if x is not None and x is not False
        }


@dataclass(frozen=True)
class Record:
    """The fields of a `Report`, which documents them."""

    scenario: dict[str, Any]
    lower_bound: dict[str, Any] | None
    bracket: list[float] | None
    best: str | None
    rows: list[Row]
    notes: list[str]
    seed: int
    release: str
    jammer_limits: dict[str, float] | None = None
    varied: dict[str, Any] | None = None
    sources: list[str] | None = None


def is_average(scenario: dict[str, Any]) -> bool:
    """Whether a scenario's costs are averages per step."""
    loop, *_ = loops_in(scenario)
    return bool(loop["gamma"] == 1 and loop.get("horizon") is None)


def measure_of(scenario: dict[str, Any]) -> dict[str, str]:
    """The label that files give such costs. Discounted ones have none."""
    return {"measure": "average cost per step"} if is_average(scenario) else {}
