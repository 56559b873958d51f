"""The paper's five result figures and the power map, each as PNG, PDF and CSV."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dos_power_benchmark._lib import checks, disk, progress_bar
from dos_power_benchmark.paper import data, figures
from dos_power_benchmark.reports.trajectory import trajectory_figure, trajectory_rows
from dos_power_env._lib import plotting  # noqa: PLC2701

_FIGURES = ("1-scheduler", "2-dynamics", "3-tradeoff", "4-total-cost", "5-attack-laws", "power-map")
_STATISTICS = "greedy-statistics.csv"
FILES = (*(f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf", "csv")), _STATISTICS)


def reproduce(folder: Path, trials: int, seed: int, overwrite: bool) -> None:
    """Write `FILES` in the folder. Each sampled point is the mean of `trials` episodes."""
    checks.integer("trials", trials, 2, 200_000)
    disk.require_free(folder, FILES, overwrite)
    # The matrices are tiny, so a second BLAS thread only gets in the way.
    with threadpool_limits(1), progress_bar("1-scheduler", data.ROWS + 1, shown=True) as update:
        _save_single_runs(folder, seed)
        _save_experiments(folder, trials, seed, update)
        rows = list(data.power_map())
        _save(folder, "power-map", rows, figures.power_map(rows))
        disk.write_csv(folder / _STATISTICS, list(data.greedy_statistics(trials, seed)))
        update(advance=1)


def _save_single_runs(folder: Path, seed: int) -> None:
    runs = data.single_runs(seed)
    rows = [{"policy": name} | row for name, run in runs.items() for row in trajectory_rows(run)]
    labelled = {figures.LABELS[name]: run for name, run in runs.items()}
    _save(folder, "1-scheduler", rows, trajectory_figure(labelled, ("powers", "packets")))
    _save(folder, "2-dynamics", rows, trajectory_figure(labelled, ("states", "controls")))


def _save_experiments(folder: Path, trials: int, seed: int, update: Callable[..., None]) -> None:
    experiments = (
        ("3-tradeoff", data.trade_off, figures.trade_off),
        ("4-total-cost", data.total_costs, figures.total_costs),
        ("5-attack-laws", data.attack_laws, figures.attack_laws),
    )
    for name, measure, draw in experiments:
        rows = []
        for row in measure(trials, seed):
            rows.append(row)
            update(advance=1, description=name)
        _save(folder, name, rows, draw(rows))


def _save(folder: Path, name: str, rows: figures.Table, figure: Any) -> None:
    disk.write_csv(folder / f"{name}.csv", rows)
    for kind in ("png", "pdf"):
        plotting.save_figure(figure, folder / f"{name}.{kind}")
