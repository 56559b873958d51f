"""Training the jobs of a sweep on this machine's cores."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from dos_power_agents.job import Job, Outcome, failed
from dos_power_agents.training import require_rl, train


def train_on_cores(jobs: Sequence[Job], processes: int | None) -> Iterator[Outcome]:
    """Yield the outcome of each job as it ends. By default there is one process per core."""
    from joblib import Parallel, delayed

    require_rl()
    # A reused worker may have another working directory.
    left = {job.folder.absolute(): job for job in jobs}
    calls = {folder: delayed(_attempt)(job._replace(folder=folder)) for folder, job in left.items()}
    try:
        pool = Parallel(processes or -1, return_as="generator_unordered", batch_size=1)
        for outcome in pool(calls.values()):
            yield Outcome(left.pop(outcome.folder).folder, outcome.failure)
    except BrokenExecutor:
        # A killed worker takes the pool with it, so each remaining run gets a pool of its own.
        for folder, job in left.items():
            try:
                (outcome,) = Parallel(2)([calls[folder]])
                yield Outcome(job.folder, outcome.failure)
            except BrokenExecutor:
                yield Outcome(job.folder, "its process was killed, perhaps for want of memory")


def _attempt(job: Job) -> Outcome:
    def show_with_name(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"{job.folder.name}: {message}", file=sys.stderr)

    settings = job.settings
    try:
        with warnings.catch_warnings():  # in a worker, a warning cannot reach the caller's filters
            warnings.showwarning = show_with_name
            train(
                settings.scenario,
                settings.algo,
                out=job.folder,
                seed=settings.seed,
                recipe=settings.recipe,
                resume=not job.overwrite,
                overwrite=job.overwrite,
            )
    except Exception as error:
        return failed(job, error)
    return Outcome(job.folder)
