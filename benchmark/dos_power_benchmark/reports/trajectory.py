"""Closed-loop runs as rows and as a figure."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dos_power_baselines import Trajectories
from dos_power_benchmark._lib import disk
from dos_power_env._lib import plotting  # noqa: PLC2701

FILES = ("simulation.csv", "simulation.png")
PANELS = ("states", "controls", "powers", "packets")


def write_simulation(folder: Path, name: str, run: Trajectories, controlled: bool, pdf: bool) -> None:
    """Write the first episode as `FILES`. The figure has the policy's `name` as its title."""
    disk.write_csv(folder / "simulation.csv", trajectory_rows(run, controlled))
    panels = PANELS if controlled else ("errors", "powers", "packets")
    plotting.save_png(trajectory_figure({name: run}, panels), folder / "simulation.png", pdf)


def trajectory_rows(run: Trajectories, controlled: bool = True) -> list[dict[str, Any]]:
    """A row for each step of the first episode. The last one holds only the final state and estimate."""
    steps = range(run.state.shape[1])
    columns: dict[str, list[Any]] = {"step": list(steps)}
    for name in ("state", "estimate", "control" if controlled else "error"):
        for number, component in enumerate(getattr(run, name)[0].T, start=1):
            columns[f"{name}_{number}"] = component.tolist()
    for name in ("attack", "power", "drop_probability"):
        columns[name] = getattr(run, name)[0].tolist()
    columns["delivered"] = run.delivered[0].astype(int).tolist()
    return [{name: values[k] for name, values in columns.items() if k < len(values)} for k in steps]


class _Panel(NamedTuple):
    """One row of the figure."""

    kind: str  # one of PANELS, or "errors"
    component: int = 0  # Each component of the state or the error has a row of its own.


def trajectory_figure(runs: Mapping[str, Trajectories], panels: tuple[str, ...]) -> Any:
    """A column for each run, showing its first episode. `panels` names the rows, from `PANELS`."""
    shown_states = min(next(iter(runs.values())).state.shape[2], plotting.SHOWN_STATES)
    rows = [
        _Panel(kind, component)
        for kind in panels
        for component in range(shown_states if kind in ("states", "errors") else 1)
    ]
    heights = [0.7 if panel.kind == "packets" else 1.5 for panel in rows]
    size = 3.6 + 3.0 * len(runs), sum(heights) + 0.9
    figure, grid = plotting.new_figure(
        len(rows), len(runs), size, sharex=True, sharey="row", squeeze=False, height_ratios=heights
    )
    for column, (name, run) in zip(grid.T, runs.items(), strict=True):
        for axes, panel in zip(column, rows, strict=True):
            _draw(axes, panel, run)
        column[0].set_title(plotting.literal(name), pad=22)
        column[-1].set_xlabel("step $k$")
    for axes in grid[:, 1:].flat:
        axes.set_ylabel("")
    return figure


def _draw(axes: Any, panel: _Panel, run: Trajectories) -> None:
    steps = np.arange(run.state.shape[1])
    if panel.kind == "states":
        plotting.draw_state(axes, steps, run.state[0], run.estimate[0], panel.component)
    elif panel.kind == "errors":
        plotting.draw_error(axes, steps, run.error[0], panel.component)
    elif panel.kind == "controls":
        plotting.draw_controls(axes, steps[:-1], run.control[0])
    elif panel.kind == "powers":
        plotting.draw_powers(axes, steps[:-1], run.attack[0], run.power[0], _attack_divisor(run))
    else:
        plotting.draw_packets(axes, steps[:-1], run.delivered[0])


def _attack_divisor(run: Trajectories) -> float:
    """A power of ten that keeps a strong attack from flattening the curve of the transmit power."""
    attack = run.attack[0].max()
    power = run.power[0].max()
    return 10.0 ** round(math.log10(attack / power)) if attack > 5 * power > 0 else 1.0
