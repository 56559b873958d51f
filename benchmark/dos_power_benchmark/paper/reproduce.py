"""The paper's five result figures and the power map, each as PNG, PDF and CSV."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dos_power_benchmark._lib import checks, disk, progress_bar
from dos_power_benchmark.paper import data, figures
from dos_power_benchmark.paper.trials import Trials
from dos_power_benchmark.reports.trajectory import trajectory_figure, trajectory_rows
from dos_power_env._lib import plotting  # noqa: PLC2701

_FIGURES = ("1-scheduler", "2-dynamics", "3-tradeoff", "4-total-cost", "5-attack-laws", "power-map")
_STATISTICS = "greedy-statistics.csv"
FILES = (*(f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf", "csv")), _STATISTICS)


def reproduce(folder: Path, trials: int, seed: int, overwrite: bool) -> None:
    """Write `FILES` in the folder. Each sampled point is the mean of `trials` episodes."""
    checks.integer("trials", trials, 2, 200_000)
    checks.integer("seed", seed, 0, 2**63)
    disk.require_free(folder, FILES, overwrite)
    # The matrices are tiny, so a second BLAS thread only gets in the way.
    with threadpool_limits(1), progress_bar("1-scheduler", data.Experiments.size(), shown=True) as update:
        runs = data.single_runs(seed)
        rows = [{"policy": name} | row for name, run in runs.items() for row in trajectory_rows(run)]
        labelled = {figures.LABELS[name]: run for name, run in runs.items()}
        _save(folder, "1-scheduler", rows, trajectory_figure(labelled, ("powers", "packets")))
        _save(folder, "2-dynamics", rows, trajectory_figure(labelled, ("states", "controls")))

        rows = data.power_map()
        _save(folder, "power-map", rows, figures.power_map(rows))

        common_trials = Trials(trials, seed)
        disk.write_csv(folder / _STATISTICS, data.greedy_statistics(common_trials))
        experiments = data.Experiments(common_trials, advance=lambda: update(advance=1))
        for name, measure, draw in (
            ("3-tradeoff", experiments.trade_off, figures.trade_off),
            ("4-total-cost", experiments.total_costs, figures.total_costs),
            ("5-attack-laws", experiments.attack_laws, figures.attack_laws),
        ):
            update(description=name)
            rows = measure()
            _save(folder, name, rows, draw(rows))


def _save(folder: Path, name: str, rows: figures.Table, figure: Any) -> None:
    disk.write_csv(folder / f"{name}.csv", rows)
    plotting.save_figure(figure, folder / f"{name}.png")
    figure.set_layout_engine("none")  # The PDF keeps the layout that was found for the PNG.
    plotting.save_figure(figure, folder / f"{name}.pdf")
