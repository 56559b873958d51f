"""The learning curve: an agent's true cost at each checkpoint, against the baselines.

Scores are only recorded. Nothing here reaches the learner.
"""

import importlib.util
import math
import warnings
from pathlib import Path
from typing import Any

from dos_power_agents._lib import disk
from dos_power_agents.agent import Agent
from dos_power_baselines import Cost, Estimate, ValueIteration, expected_cost
from dos_power_baselines.core.laws import has_known_optimum
from dos_power_baselines.scoring.lineup import lineup
from dos_power_env import InputError, ModelWarning, Scenario

_QUICK_EPISODES = 1_000


class Curve:
    def __init__(self, s: Scenario, folder: Path, label: str, rows: list[dict[str, Any]]) -> None:
        self.scenario, self.folder, self.label, self.rows = s, folder, label, rows
        self.optimum = ValueIteration(s) if has_known_optimum(s.error_model) else None
        self.baselines = {"value-iteration": self.optimum.cost} if self.optimum else {}
        for name in (
            "value-iteration",
            "greedy" if s.observe_attack else "mean-attack-greedy",
            "constant-power",
        ):
            try:
                if name not in self.baselines:
                    self.baselines[name] = self._quick_cost(lineup(s)[name].policy(s))
            except InputError:
                continue  # it has no plan for this attack, which need not stop the training

    def _quick_cost(self, policy: Any) -> Cost:
        s = self.scenario
        method = "monte-carlo" if s.horizon else "auto"
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the curve keeps the note
            return expected_cost(s, policy, method=method, episodes=_QUICK_EPISODES)

    def score(self, agent: Agent, steps: int, seconds: float, final: bool) -> tuple[Cost, Estimate | None]:
        cost = expected_cost(self.scenario, agent) if final else self._quick_cost(agent)
        gap = self.optimum.gap(cost) if self.optimum else None
        self.rows.append(
            {
                "steps": steps,
                "seconds": round(seconds, 1),
                "cost": cost.value,
                "error": cost.error,
                "method": cost.method,
                "gap": gap and gap.value,
                "gap_error": gap and gap.error,
                "note": cost.note,
            }
        )
        return cost, gap

    def write(self) -> None:
        disk.write_csv(self.folder / "curve.csv", self.rows)
        self._plot()
        if importlib.util.find_spec("tensorboard"):
            from torch.utils.tensorboard import SummaryWriter

            row = self.rows[-1]
            with SummaryWriter(str(self.folder), filename_suffix=f".{row['steps']}") as writer:
                for name in ("cost", "gap"):
                    if row[name] is not None:
                        writer.add_scalar(f"true/{name}", row[name], row["steps"])

    def _plot(self) -> None:
        from dos_power_env._lib import plotting  # noqa: PLC2701

        figure, axes = plotting.new_figure()
        shown = [row for row in self.rows if math.isfinite(row["cost"])]
        gaps = self.rows[0]["gap"] is not None
        value, error, unit = ("gap", "gap_error", 100) if gaps else ("cost", "error", 1)
        axes.errorbar(
            [row["steps"] for row in shown],
            [unit * row[value] for row in shown],
            [unit * row[error] for row in shown],
            label=self.label,
            **plotting.style("agent"),
        )
        for name, cost in self.baselines.items():
            gap = self.optimum.gap(cost) if self.optimum else None
            if math.isfinite(cost.value):
                level = unit * (gap or cost).value
                axes.axhline(level, label=name, **plotting.style(name) | {"marker": ""})
        if lost := [row["steps"] for row in self.rows if not math.isfinite(row["cost"])]:
            top = axes.get_xaxis_transform()
            axes.plot(lost, [0.98] * len(lost), "^", color=plotting.RED, transform=top, label="infinite cost")
        if gaps:
            axes.set_yscale("symlog", linthresh=0.1)
            axes.set_ylim(bottom=min(axes.get_ylim()[0], -0.01))
            axes.yaxis.set_major_formatter("{x:g}")
        elif shown and min(row["cost"] for row in shown) > 0:
            axes.set_yscale("log")
        axes.set(
            xlabel="environment steps", ylabel="gap to the optimum (%)" if gaps else "scheduling cost $J$"
        )
        axes.set_xlim(left=0)
        plotting.legend_above(axes)
        plotting.save_figure(figure, self.folder / "curve.png")
