"""Closed-loop runs as rows and as a figure."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dos_power_baselines import Trajectories
from dos_power_benchmark._lib import disk
from dos_power_env import Network
from dos_power_env._lib import plotting  # noqa: PLC2701
from dos_power_env.network.rendering import draw_assignment, draw_schedule

FILES = ("simulation.csv", "simulation.png")
PANELS = ("states", "controls", "powers", "packets")


_SHOWN_LOOPS = 8


def write_simulation(folder: Path, name: str, run: Trajectories, problem: Any, pdf: bool) -> None:
    """Write the first episode as `FILES`. The figure has the policy's `name` as its title."""
    if run.by_loop:
        rows = [
            {"loop": loop, "name": problem.names[loop] or ""} | row
            for loop, own in enumerate(run.by_loop)
            for row in trajectory_rows(own, problem.loops[loop].plant.controlled)
        ]
        figure = network_figure(name, run, problem)
    else:
        controlled = problem.plant.controlled
        rows = trajectory_rows(run, controlled)
        figure = trajectory_figure({name: run}, PANELS if controlled else ("errors", "powers", "packets"))
    disk.write_csv(folder / "simulation.csv", rows)
    plotting.save_png(figure, folder / "simulation.png", pdf)


def network_figure(title: str, run: Trajectories, network: Network) -> Any:
    """The first state and the inputs of some loops, above the jammer's power and the schedule of all."""
    kinds = list(zip(network.loops, network.names, strict=True))
    # A large network shows the first loop of each kind and name.
    firsts = [kinds.index(kind) for kind in dict.fromkeys(kinds)]
    shown = range(len(kinds)) if len(kinds) <= _SHOWN_LOOPS else firsts[:_SHOWN_LOOPS]
    heights = [1.3] * len(shown) + [2.0]
    size = 9.0, sum(heights) + 0.9
    figure, grid = plotting.new_figure(len(heights), 2, size, sharex=True, height_ratios=heights)
    steps = np.arange(run.state.shape[1])
    for (left, right), loop in zip(grid, shown, strict=False):
        own = run.by_loop[loop]
        is_controlled = network.loops[loop].plant.controlled
        _draw(left, _Panel("states" if is_controlled else "errors"), own)
        if is_controlled:
            _draw(right, _Panel("controls"), own)
        else:
            right.step(steps[:-1], own.power[0], where="mid", color=plotting.BLUE, linewidth=1.2)
            right.set_ylabel("power")
        left.set_title(
            plotting.literal(f"loop {loop}: {network.names[loop] or ''}".rstrip(": ")), loc="left", size=9
        )
    schedule, jammer = grid[-1]
    draw_schedule(schedule, steps[:-1], run.power[0] > 0, run.delivered[0])
    plotting.legend_above(schedule)
    if run.channel is None:
        plotting.draw_powers(jammer, steps[:-1], run.attack[0].mean(axis=1), run.power[0].sum(axis=1))
        jammer.set_ylabel("total power")
    else:
        draw_assignment(jammer, run.attack[0], run.channel[0])
    for axes in grid[-1]:
        axes.set_xlabel("step $k$")
    figure.suptitle(plotting.literal(title))
    return figure


def trajectory_rows(run: Trajectories, controlled: bool = True) -> list[dict[str, Any]]:
    """A row for each step of the first episode. The last one holds only the final state and estimate."""
    steps = range(run.state.shape[1])
    columns: dict[str, list[Any]] = {"step": list(steps)}
    for name in ("state", "estimate", "control" if controlled else "error"):
        for number, component in enumerate(getattr(run, name)[0].T, start=1):
            columns[f"{name}_{number}"] = component.tolist()
    attacks = {"attack": run.attack[0]}
    if run.channel is not None:
        attacks = {f"attack_{m}": values for m, values in enumerate(run.attack[0].T)} | {
            "channel": run.channel[0]
        }
    for name, values in (
        attacks | {"power": run.power[0], "drop_probability": run.drop_probability[0]}
    ).items():
        columns[name] = values.tolist()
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
