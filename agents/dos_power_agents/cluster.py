"""Training the jobs of a sweep on a Dask cluster.

No disk is shared. A run's files travel to a worker with its task, and come back as the task's result.
"""

import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path

from dos_power_agents import run as runs
from dos_power_agents._lib import disk, require_extra
from dos_power_agents.job import Job, Outcome, failed
from dos_power_agents.run import Settings
from dos_power_agents.training import train
from dos_power_env import InputError

Files = dict[str, bytes]  # the content of a run's files, by name


def train_on_cluster(jobs: Sequence[Job], address: str) -> Iterator[Outcome]:
    """Yield the outcome of each job as it ends. `address` is that of a Dask scheduler."""
    require_extra("cluster", "training on a cluster", "distributed")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        submitted = {}
        for job in jobs:
            files = {} if job.overwrite else _read_files(job.folder)
            submitted[client.submit(_train_on_worker, job.settings, files, pure=False)] = job
        for future in as_completed(submitted, loop=client.loop):
            job = submitted[future]
            try:
                _store(job, future.result())
                yield Outcome(job.folder)
            except (Exception, CancelledError) as error:
                yield failed(job, error)


def _train_on_worker(settings: Settings, files: Files) -> Files:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, content in files.items():
            (folder / name).write_bytes(content)
        train(
            settings.scenario,
            settings.algo,
            out=folder,
            seed=settings.seed,
            recipe=settings.recipe,
            resume=True,
        )
        return _read_files(folder)


def _read_files(folder: Path) -> Files:
    return {name: (folder / name).read_bytes() for name in runs.FILES if (folder / name).exists()}


def _store(job: Job, files: Files) -> None:
    """Write a finished run into the caller's folder, in the order of `runs.FILES`."""
    if job.overwrite:
        runs.clear(job.folder)
    for name in runs.FILES:
        if name in files:
            disk.write_atomically(job.folder / name, files[name])
    (job.folder / "checkpoint.npz").unlink(missing_ok=True)
