"""The learning curve: an agent's true cost in the course of training, against the baselines.

It is scored at each checkpoint, and at 8,192 steps and every doubling of that, which all runs have in common.
Scores are only recorded. Nothing here reaches the learner.
"""

import importlib.util
import math
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from dos_power_agents._lib import checks, disk
from dos_power_agents.runs import report_files
from dos_power_agents.runs.scorer import Scorer, reported_gap
from dos_power_agents.saved.agent import Agent
from dos_power_baselines import Cost, Estimate
from dos_power_baselines.api import INDEX_POLICY, LOWER_BOUND, Accuracy, accuracy_named
from dos_power_env import Scenario

_FIRST_MARK = 8_192  # steps
# The ladder compares algorithms after this many steps, so the score there is as precise as the final one.
STEP_BUDGET = 131_072


class CurveOptions(NamedTuple):
    """How a run is scored and shown. The agent does not depend on it, so the run does not store it."""

    accuracy: Accuracy
    plot: bool

    @classmethod
    def checked(cls, accuracy: str, plot: bool) -> Self:
        return cls(accuracy_named(accuracy), checks.flag("plot", plot))


class _Measure(NamedTuple):
    """What the vertical axis shows."""

    column: str
    error_column: str
    scale: float
    label: str


_GAP = _Measure("gap", "gap_error", 100, "gap to the optimum (%)")
_COST = _Measure("cost", "error", 1, "scheduling cost $J$")


class Curve:
    """The scores of one run, as a row for each. `rows` are those of the stages already done."""

    def __init__(
        self, scenario: Scenario, folder: Path, label: str, rows: list[dict[str, Any]], options: CurveOptions
    ) -> None:
        self.folder = folder
        self.label = label
        self.rows = rows
        self.options = options
        self._rows_logged = len(rows)
        self._scorer = Scorer(scenario, options.accuracy)

    def is_due(self, steps: int) -> bool:
        """Whether a doubling of the first mark has been reached since the last score."""
        scored = self.rows[-1]["steps"] if self.rows else 0
        return (steps // _FIRST_MARK).bit_length() > (scored // _FIRST_MARK).bit_length()

    def score(self, agent: Agent, steps: int, seconds: float, final: bool) -> tuple[Cost, Estimate | None]:
        """Add a row, and return the agent's cost and gap. Most scores before the final one are rough."""
        counts = final or steps == STEP_BUDGET
        cost = self._scorer.cost(agent) if counts else self._scorer.rough_cost(agent)
        gap = reported_gap(cost)
        self.rows.append(
            {
                "steps": steps,
                "seconds": round(seconds, 1),
                "cost": cost.value,
                "error": cost.error,
                "method": cost.method,
                "gap": gap.value if gap else None,
                "gap_error": gap.error if gap else None,
                "note": cost.note,
            }
            | ({"measure": "average cost per step"} if cost.average else {})
            | ({"reference": cost.reference} if cost.reference in (LOWER_BOUND, INDEX_POLICY) else {})
        )
        return cost, gap

    def write(self) -> None:
        """Write `curve.csv` and `curve.png`, and log the new rows for TensorBoard if it is installed."""
        report_files.write_or_warn(self.folder / "curve.csv", lambda path: disk.write_csv(path, self.rows))
        if self.options.plot:
            report_files.write_or_warn(self.folder / "curve.png", self._plot)
        else:  # a picture from before a resumption would be out of date
            report_files.remove_or_warn(self.folder / "curve.png")
        if importlib.util.find_spec("tensorboard"):
            self._log_to_tensorboard(self.rows[self._rows_logged :])
            self._rows_logged = len(self.rows)

    def _log_to_tensorboard(self, rows: list[dict[str, Any]]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(str(self.folder), filename_suffix=f".{rows[-1]['steps']}") as writer:
            for row, name in product(rows, ("cost", "gap")):
                if row[name] is not None:
                    writer.add_scalar(f"true/{name}", row[name], row["steps"])

    def _plot(self, path: Path) -> None:
        from dos_power_env._lib import plotting  # noqa: PLC2701

        figure, axes = plotting.new_figure()
        measure = _COST if self.rows[0]["gap"] is None else _GAP
        if self.rows[0].get("reference") == LOWER_BOUND:
            measure = measure._replace(label="gap to a lower bound (%)")
        if self.rows[0].get("reference") == INDEX_POLICY:
            measure = measure._replace(label="gap to the index policy (%)")
        if "measure" in self.rows[0]:
            measure = measure._replace(label=f"{measure.label}, on average per step")
        finite = [row for row in self.rows if math.isfinite(row["cost"])]
        axes.errorbar(
            [row["steps"] for row in finite],
            [measure.scale * row[measure.column] for row in finite],
            [measure.scale * row[measure.error_column] for row in finite],
            label=self.label,
            **plotting.style("agent"),
        )
        for name, cost in self._scorer.baseline_costs.items():
            if math.isfinite(cost.value):
                level = measure.scale * (reported_gap(cost) or cost).value
                axes.axhline(level, label=name, **plotting.style(name) | {"marker": ""})
        if diverged := [row["steps"] for row in self.rows if not math.isfinite(row["cost"])]:
            at_the_top = {"transform": axes.get_xaxis_transform(), "color": plotting.RED}
            axes.plot(diverged, np.full(len(diverged), 0.98), "^", label="infinite cost", **at_the_top)
        _scale_axes(axes, measure, finite)
        plotting.legend_above(axes)
        plotting.save_figure(figure, path)


def _scale_axes(axes: Any, measure: _Measure, finite_rows: list[dict[str, Any]]) -> None:
    if measure.column == "gap":  # logarithmic, but linear near the optimum's gap of zero
        axes.set_yscale("symlog", linthresh=0.1)
        axes.autoscale_view()  # the margins were found on the linear scale
        bottom, _ = axes.get_ylim()
        axes.set_ylim(bottom=min(bottom, -0.01))
        axes.yaxis.set_major_formatter("{x:g}")
    elif finite_rows and min(row["cost"] for row in finite_rows) > 0:
        axes.set_yscale("log")
    axes.set(xlabel="environment steps", ylabel=measure.label, xscale="log")
