"""Many runs at once: which of them need training, and their summary over seeds."""

import json
import os
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_agents._lib import checks, progress_bar
from dos_power_agents.runs import run_folder
from dos_power_agents.runs.curve import CurveOptions
from dos_power_agents.runs.run_folder import Run
from dos_power_agents.runs.settings import Request, contrast
from dos_power_agents.sweeps.dask_cluster import train_on_cluster
from dos_power_agents.sweeps.job import Job
from dos_power_agents.sweeps.local_processes import train_locally
from dos_power_baselines.api import INDEX_POLICY, LOWER_BOUND, t_half_width
from dos_power_env import InputError, ModelWarning
from dos_power_env.network import lam_in, load_problem

_MAX_PROCESSES = 4_096


@dataclass(frozen=True)
class Sweep:
    """The result of `train_many`.

    Parameters
    ----------
    runs : list of Run
        The runs that finished, in the order in which they were planned.
    failures : dict
        For each run that did not finish, its folder and the reason.
    """

    runs: list[Run]
    failures: dict[Path, str]

    def summary(self) -> list[dict[str, Any]]:
        """Summarise the runs over their seeds.

        Returns
        -------
        list of dict
            A row for each set of runs that differ only in their seed, with these keys:

            | Key | Holds |
            | --- | --- |
            | `algo`, `lam`, `seeds` | the runs that the row covers |
            | `measure` | `"gap"`; `"gap at most"` against a lower bound; `"cost"` with neither |
            | `median`, `mean`, `worst`, `worst_seed` | that measure over the seeds |
            | `interval` | the mean's 95% t half-width; None for one seed or an infinite cost |
            | `error` | the largest error of one seed's figure |
            | `method` | how the costs were computed |
        """
        groups = defaultdict(list)
        for run in self.runs:
            about = run.agent.about
            recipe = json.dumps(about["recipe"], sort_keys=True)
            groups[about["algo"], about["fingerprint"], recipe, _measure(run)].append(run)
        return [_over_seeds(group) for group in groups.values()]


def _over_seeds(group: list[Run]) -> dict[str, Any]:
    first = group[0]
    figures = [run.gap or run.cost for run in group]
    values = np.array([figure.value for figure in figures])
    seeds = [run.agent.about["seed"] for run in group]
    has_interval = len(values) > 1 and np.isfinite(values).all()
    return {
        "algo": first.agent.about["algo"],
        "lam": lam_in(first.agent.about["scenario"]),
        "seeds": seeds,
        "measure": _measure(first),
        "median": float(np.median(values)),
        "worst": float(values.max()),
        "worst_seed": seeds[values.argmax()],
        "mean": float(values.mean()),
        "interval": float(t_half_width(values)) if has_interval else None,
        "error": max(figure.error for figure in figures),
        "method": ", ".join(sorted({run.cost.method for run in group})),
    }


def _measure(run: Run) -> str:
    if run.gap is None:
        return "cost"
    if run.cost.reference == INDEX_POLICY:
        return "gap to the index policy"
    return "gap at most" if run.cost.reference == LOWER_BOUND else "gap"


def train_many(
    scenario: Any = None,
    algos: Sequence[str] = ("ppo",),
    seeds: Sequence[int] = (0, 1, 2, 3, 4),
    lams: Sequence[Any] | None = None,
    *,
    out: str | os.PathLike[str],
    recipe: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    overwrite: bool = False,
    accuracy: str = "standard",
    plot: bool = True,
    progress: bool = False,
) -> Sweep:
    """Train every combination of algorithm, λ and seed.

    Finished runs are kept and unfinished ones resume, each with the recipe that it stored. A run that fails
    does not stop the others.

    Parameters
    ----------
    scenario : Scenario, Network, str or path, optional
        Anything that `Scenario.load` or `Network.load` opens. By default, the paper's example.
    algos : sequence of {"ppo", "sac", "td3", "dqn", "stock-ppo"}
    seeds : sequence of int
    lams : sequence of float, optional
        Values of λ. By default, the scenario's own.
    out : str or path
        Each run gets a folder in this one, with a name such as `ppo-lam0.3-seed1`.
    recipe : mapping, optional
        Entries that replace those of each algorithm's recipe. A stored run with other values is refused.
    jobs : int, optional
        How many runs train at a time on this machine. By default, one per core.
    cluster : str, optional
        The address of a Dask scheduler. Its workers then train, and send the files back.
    overwrite : bool
        Start every run again, whatever its folder holds.
    accuracy : {"standard", "quick"}
        The accuracy of the scores. A finished run keeps the scores that it has.
    plot : bool
        Draw each run's `curve.png`.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    Sweep
    """
    base = load_problem(scenario)
    requests = [
        Request.checked(base if lam is None else base.replace(lam=lam), algo, seed, recipe)
        for algo in ([algos] if isinstance(algos, str) else algos)
        for lam in ([None] if lams is None else lams)
        for seed in seeds
    ]
    plan = {Path(out) / request.name: request for request in requests}
    return train_plan(
        plan, jobs=jobs, cluster=cluster, overwrite=overwrite, accuracy=accuracy, plot=plot, progress=progress
    )


def train_plan(
    plan: Mapping[Path, Request],
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    overwrite: bool = False,
    accuracy: str = "standard",
    plot: bool = True,
    progress: bool = False,
) -> Sweep:
    """Train any set of runs, keeping those that are finished and resuming those that are not.

    Parameters
    ----------
    plan : mapping
        For each folder, the run that it is to hold. The runs need have nothing in common.
    jobs, cluster, overwrite, accuracy, plot, progress
        As for `train_many`.

    Returns
    -------
    Sweep
    """
    processes = None if jobs is None else checks.integer("jobs", jobs, 1, _MAX_PROCESSES)
    to_train = _jobs_for(plan, CurveOptions.checked(accuracy, plot), overwrite)
    failures = {}
    if to_train:
        outcomes = train_on_cluster(to_train, cluster) if cluster else train_locally(to_train, processes)
        with closing(outcomes), progress_bar("runs", len(to_train), progress) as update:
            for outcome in outcomes:
                update(advance=1)
                if outcome.failure:
                    failures[outcome.folder] = outcome.failure
    return Sweep([run_folder.read_run(folder) for folder in plan if folder not in failures], failures)


def _jobs_for(plan: Mapping[Path, Request], options: CurveOptions, overwrite: bool) -> list[Job]:
    """The runs that need training. A folder that holds another run is refused before any work starts."""
    jobs = []
    folders_by_difference = defaultdict(list)
    for folder, request in plan.items():
        if overwrite or not run_folder.started(folder):
            jobs.append(Job(folder, request.new_settings(), options, overwrite))
            continue
        stored = request.stored_settings(folder)
        with suppress(InputError):  # A new run may be refused an override that an earlier release accepted.
            if difference := contrast(stored.recipe, request.new_settings().recipe):
                folders_by_difference[difference].append(folder)
        if not run_folder.finished(folder):
            jobs.append(Job(folder, stored, options, overwrite=False))
    for difference, (first, *others) in folders_by_difference.items():
        which = f"{first} and {len(others)} more keep their" if others else f"{first} keeps its"
        warnings.warn(
            f"{which} stored recipe, which unlike a new run's has {difference}. Overwrite to start again",
            ModelWarning,
            stacklevel=4,
        )
    return jobs
