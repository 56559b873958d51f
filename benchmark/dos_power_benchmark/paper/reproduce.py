"""The paper's five result figures and the power map, each as PNG, PDF and CSV."""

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
    checks.integer("trials", trials, 2, 200_000)
    disk.require_free(folder, FILES, overwrite)
    scheduler, dynamics, *sampled, power_map = _FIGURES

    def save(name: str, rows: figures.Table, figure: Any) -> None:
        disk.write_csv(folder / f"{name}.csv", rows)
        for kind in ("png", "pdf"):
            plotting.save_figure(figure, folder / f"{name}.{kind}")

    # The matrices are tiny, so a second BLAS thread only gets in the way.
    with threadpool_limits(1), progress_bar(scheduler, data.ROWS + 1, shown=True) as update:
        runs = data.single_runs(seed)
        rows = [{"policy": name} | row for name, run in runs.items() for row in trajectory_rows(run)]
        labelled = {figures.LABELS[name]: run for name, run in runs.items()}
        save(scheduler, rows, trajectory_figure(labelled, ("powers", "packets")))
        save(dynamics, rows, trajectory_figure(labelled, ("states", "controls")))
        experiments = (
            (data.trade_off, figures.trade_off),
            (data.total_costs, figures.total_costs),
            (data.attack_laws, figures.attack_laws),
        )
        for name, (measure, draw) in zip(sampled, experiments, strict=True):
            rows = []
            for row in measure(trials, seed):
                rows.append(row)
                update(advance=1, description=name)
            save(name, rows, draw(rows))
        rows = list(data.power_map())
        save(power_map, rows, figures.power_map(rows))
        disk.write_csv(folder / _STATISTICS, list(data.greedy_statistics(trials, seed)))
        update(advance=1)
