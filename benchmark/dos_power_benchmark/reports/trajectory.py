"""Closed-loop runs as rows and as a figure."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_baselines import Trajectories
from dos_power_benchmark._lib import disk
from dos_power_env._lib import plotting  # noqa: PLC2701

FILES = ("simulation.csv", "simulation.png")
PANELS = ("states", "controls", "powers", "packets")


def write_simulation(folder: Path, name: str, run: Trajectories) -> None:
    disk.write_csv(folder / "simulation.csv", trajectory_rows(run))
    plotting.save_figure(trajectory_figure({name: run}, PANELS), folder / "simulation.png")


def trajectory_rows(run: Trajectories) -> list[dict[str, Any]]:
    """A row for each step of the first episode. The last one holds only the final state and estimate."""
    columns: dict[str, list[Any]] = {"step": list(range(run.state.shape[1]))}
    for name in ("state", "estimate", "control"):
        columns |= {f"{name}_{i}": x for i, x in enumerate(getattr(run, name)[0].T.tolist(), start=1)}
    columns |= {name: getattr(run, name)[0].tolist() for name in ("attack", "power", "drop_probability")}
    columns["delivered"] = run.delivered[0].astype(int).tolist()
    return [{name: x[k] for name, x in columns.items() if k < len(x)} for k in columns["step"]]


def trajectory_figure(runs: Mapping[str, Trajectories], panels: tuple[str, ...]) -> Any:
    """A column for each run, showing its first episode."""
    states = min(next(iter(runs.values())).state.shape[2], plotting.SHOWN_STATES)
    shown = [*range(states * ("states" in panels)), *(panel for panel in panels if panel != "states")]
    heights = [0.7 if panel == "packets" else 1.5 for panel in shown]
    size = 3.6 + 3.0 * len(runs), sum(heights) + 0.9
    shared = {"sharex": True, "sharey": "row", "squeeze": False, "height_ratios": heights}
    figure, grid = plotting.new_figure(len(shown), len(runs), size, **shared)
    for column, (name, run) in zip(grid.T, runs.items(), strict=True):
        steps = np.arange(run.state.shape[1])
        for axes, panel in zip(column, shown, strict=True):
            if isinstance(panel, int):
                plotting.draw_state(axes, steps, run.state[0], run.estimate[0], panel)
            elif panel == "controls":
                plotting.draw_controls(axes, steps[:-1], run.control[0])
            elif panel == "powers":
                plotting.draw_powers(axes, steps[:-1], run.attack[0], run.power[0])
            else:
                plotting.draw_packets(axes, steps[:-1], run.delivered[0])
        column[0].set_title(plotting.literal(name), pad=22)
        column[-1].set_xlabel("step $k$")
    for axes in grid[:, 1:].flat:
        axes.set_ylabel("")
    return figure
