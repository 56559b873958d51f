"""Many runs at once, on this machine's cores or on a Dask cluster."""

import os
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_agents import run as runs
from dos_power_agents._lib import checks, disk, progress_bar, require_extra
from dos_power_agents.run import Run, Settings
from dos_power_agents.training import require_rl, train
from dos_power_baselines.core.intervals import t_half_width
from dos_power_env import InputError, Scenario

Outcome = tuple[Path, str | None]  # a run's folder, and the reason if it failed


@dataclass(frozen=True)
class Sweep:
    """The runs that finished, and the reason for each one that did not, by folder."""

    runs: list[Run]
    failures: dict[Path, str]

    def summary(self) -> list[dict[str, Any]]:
        """Per algorithm and λ, over seeds: the median, the worst, and the mean with its 95% t half-width.

        The `measure` is the gap, or the cost where no optimum is known. `error` is the largest seed's.
        """
        groups = defaultdict(list)
        for run in self.runs:
            groups[run.agent.about["algo"], run.agent.about["scenario"]["lam"]].append(run)
        rows = []
        for (algo, lam), group in groups.items():
            values = np.array([(run.gap or run.cost).value for run in group])
            seeds = [run.agent.about["seed"] for run in group]
            interval = None
            if len(values) > 1 and np.isfinite(values).all():
                interval = float(t_half_width(values))
            rows.append(
                {
                    "algo": algo,
                    "lam": lam,
                    "seeds": seeds,
                    "measure": "gap" if group[0].gap else "cost",
                    "median": float(np.median(values)),
                    "worst": float(values.max()),
                    "worst_seed": seeds[values.argmax()],
                    "mean": float(values.mean()),
                    "interval": interval,
                    "error": max((run.gap or run.cost).error for run in group),
                    "method": ", ".join(sorted({run.cost.method for run in group})),
                }
            )
        return rows


def run_name(settings: Settings) -> str:
    return f"{settings.algo}-lam{settings.scenario.lam:.12g}-seed{settings.seed}"


def train_many(
    scenario: Any = None,
    algos: Sequence[str] = ("ppo",),
    seeds: Sequence[int] = (0, 1, 2, 3, 4),
    lams: Sequence[float] | None = None,
    *,
    out: str | os.PathLike[str],
    recipe: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Sweep:
    """Train every combination, each in its own folder under `out`, `jobs` at a time (default: all cores).

    Finished runs are kept and unfinished ones resume, unless `overwrite`. A run that fails does not stop the
    others. With `cluster`, the address of a Dask scheduler, its workers train and send the files back.
    """
    base = Scenario.load(scenario)
    wanted = [
        Settings.checked(base.replace(lam=lam), algo, seed, recipe)
        for algo in ([algos] if isinstance(algos, str) else algos)
        for lam in ([base.lam] if lams is None else lams)
        for seed in seeds
    ]
    planned = {Path(out) / run_name(settings): settings for settings in wanted}
    jobs = -1 if jobs is None else checks.integer("jobs", jobs, 1, 4_096)
    for folder, settings in planned.items():
        if not overwrite and runs.started(folder):
            settings.require_match(folder)
    todo = {
        folder: settings for folder, settings in planned.items() if overwrite or not runs.finished(folder)
    }
    failures = {}
    if todo:
        outcomes = _on_cluster(todo, cluster, overwrite) if cluster else _on_cores(todo, jobs, overwrite)
        with progress_bar("runs", len(todo), progress) as update:
            for folder, reason in outcomes:
                update(advance=1)
                if reason:
                    failures[folder] = reason
    return Sweep([runs.read_run(folder) for folder in planned if folder not in failures], failures)


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _attempt(folder: Path, s: Settings, overwrite: bool) -> Outcome:
    options: dict[str, Any] = {"seed": s.seed, "recipe": s.recipe, "resume": not overwrite}
    try:
        with warnings.catch_warnings():  # in a worker, a warning cannot reach the caller's filters
            warnings.showwarning = lambda text, *_, **__: print(f"{folder.name}: {text}", file=sys.stderr)
            train(s.scenario, s.algo, out=folder, overwrite=overwrite, **options)
    except Exception as error:
        return folder, _reason(error)
    return folder, None


def _on_cores(todo: dict[Path, Settings], jobs: int, overwrite: bool) -> Iterator[Outcome]:
    from joblib import Parallel, delayed

    require_rl()
    left = dict(todo)
    try:
        calls = [
            delayed(_attempt)(folder.absolute(), settings, overwrite) for folder, settings in todo.items()
        ]
        given = {folder.absolute(): folder for folder in todo}
        for folder, reason in Parallel(jobs, return_as="generator_unordered", batch_size=1)(calls):
            del left[given[folder]]
            yield given[folder], reason
    except BrokenExecutor:
        # A killed worker takes the pool with it. Go on from the checkpoints, with a pool for each run.
        for folder, settings in left.items():
            try:
                yield folder, Parallel(2)([delayed(_attempt)(folder.absolute(), settings, overwrite)])[0][1]
            except BrokenExecutor:
                yield folder, "its process was killed, perhaps for want of memory"


def _train_remotely(s: Settings, files: dict[str, bytes]) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, content in files.items():
            (folder / name).write_bytes(content)
        train(s.scenario, s.algo, out=folder, seed=s.seed, recipe=s.recipe, resume=True)
        return _files_of(folder)


def _files_of(folder: Path) -> dict[str, bytes]:
    return {name: (folder / name).read_bytes() for name in runs.FILES if (folder / name).exists()}


def _on_cluster(todo: dict[Path, Settings], address: str, overwrite: bool) -> Iterator[Outcome]:
    require_extra("cluster", "training on a cluster", "distributed")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        futures = {
            client.submit(
                _train_remotely, settings, {} if overwrite else _files_of(folder), pure=False
            ): folder
            for folder, settings in todo.items()
        }
        for future in as_completed(futures, loop=client.loop):
            folder = futures[future]
            try:
                files = future.result()
                if overwrite:
                    runs.clear(folder)
                for name in runs.FILES:
                    if name in files:
                        disk.write_atomically(folder / name, files[name])
                (folder / "checkpoint.npz").unlink(missing_ok=True)
                yield folder, None
            except (Exception, CancelledError) as error:
                yield folder, _reason(error)
