"""Training the jobs of a sweep on a Dask cluster.

No disk is shared. A run's files travel to a worker with its task, and come back as the task's result.
"""

import math
import tempfile
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from dos_power_agents._lib import disk, require_extra, require_rl
from dos_power_agents.runs import report_files, run_folder
from dos_power_agents.runs.curve import CurveOptions
from dos_power_agents.runs.settings import Settings
from dos_power_agents.runs.training import train_with
from dos_power_agents.sweeps.job import Job, Outcome, failed
from dos_power_env import InputError, ModelWarning

Files = dict[str, bytes]  # Each file of a run is keyed by its name.

_PACKAGE = "dos-power-env"
_CONNECTION_SECONDS = 10
_POLL_SECONDS = 0.25
_WORKER_SECONDS = 5  # The user is told once a cluster has been without workers for this long.


def train_on_cluster(jobs: Sequence[Job], address: str) -> Generator[Outcome, None, None]:
    """Yield the outcome of each job as it ends. `address` is that of a Dask scheduler."""
    require_extra("cluster", "training on a cluster", "distributed", "filelock")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        release = metadata.version(_PACKAGE)
        _require_ready(client, address, release)
        submitted = {}
        for job in jobs:
            files = {} if job.overwrite else _read_files(job.folder, ("run.json", "checkpoint.npz"))
            task = client.submit(
                _train_on_worker, job.settings, job.curve_options, files, release, pure=False
            )
            submitted[task] = job
        for task in _as_completed(client, list(submitted)):
            job = submitted.pop(task)
            try:
                _store(job, task.result())
            except (Exception, CancelledError) as error:
                yield failed(job, error)
            else:
                yield Outcome(job.folder)


def _require_ready(client: Any, address: str, release: str) -> None:
    """Refuse a cluster that cannot train. The scheduler unpickles each task, so it needs the package too."""
    advice = f"Install {_PACKAGE} {release} there"
    if fault := _installation_fault(client.run_on_scheduler, release):
        raise InputError(f"the Dask scheduler at {address} {fault}. {advice}")
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise InputError(
            f"the Dask cluster at {address} has no workers. Start one with `dask worker {address} "
            "--nthreads 1`, or wait until one has joined, and try again"
        ) from None
    for worker in client.nthreads():
        run_there = partial(client.run, workers=[worker])
        if fault := _installation_fault(run_there, release, needs_rl=True):
            raise InputError(f"the Dask worker at {worker} {fault}. {advice}, with the extras rl and cluster")


def _installation_fault(run_there: Callable[..., Any], release: str, needs_rl: bool = False) -> str | None:
    """What is wrong with the package on the scheduler or on a worker, if anything.

    `run_there(function, *arguments)` calls a function on that machine.
    """
    try:
        # A function of the standard library comes first, since it can be sent where the package is missing.
        found = run_there(metadata.version, _PACKAGE)
        if isinstance(found, dict):  # A worker's answer is keyed by the worker's address.
            found = next(iter(found.values()), release)
        if found != release:
            return f"has {_PACKAGE} {found}, and this machine has {release}"
        run_there(_require_installation, release, needs_rl)
    except metadata.PackageNotFoundError:
        return f"lacks {_PACKAGE}"
    except InputError:
        return "lacks the extra rl"
    except Exception as error:
        return f"cannot run {_PACKAGE} ({type(error).__name__}: {error})"
    return None


def _require_installation(release: str, needs_rl: bool) -> None:
    if (found := metadata.version(_PACKAGE)) != release:
        raise InputError(f"its worker has {_PACKAGE} {found}, and the caller has {release}")
    if needs_rl:
        require_rl()


def _as_completed(client: Any, tasks: list[Any]) -> Iterator[Any]:
    """Yield each task as it ends. If all workers leave, say so, and wait: a batch queue may send more."""
    pending = set(tasks)
    last_seen_a_worker = time.monotonic()
    while pending:
        time.sleep(_POLL_SECONDS)
        ended = {task for task in pending if task.done()}
        pending -= ended
        yield from ended
        if _has_workers(client):
            last_seen_a_worker = time.monotonic()
        elif pending and time.monotonic() - last_seen_a_worker > _WORKER_SECONDS:
            message = "the Dask cluster has lost all its workers. The runs wait for new ones"
            warnings.warn(message, ModelWarning, stacklevel=2)
            last_seen_a_worker = math.inf  # There is no second warning until a worker has come back.


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except Exception:  # The scheduler is gone too, and Dask will cancel the tasks.
        return False


def _train_on_worker(settings: Settings, options: CurveOptions, files: Files, release: str) -> Files:
    _require_installation(release, needs_rl=True)  # This worker may have joined after the first check.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, content in files.items():
            (folder / name).write_bytes(content)
        train_with(settings, folder, options, resume=True)
        return _read_files(folder, run_folder.FILES)


def _read_files(folder: Path, names: Sequence[str]) -> Files:
    return {name: (folder / name).read_bytes() for name in names if (folder / name).exists()}


def _store(job: Job, files: Files) -> None:
    """Write a finished run into the caller's folder. The files come in order, with `result.json` last."""
    with run_folder.locked(job.folder):
        if job.overwrite:
            run_folder.clear(job.folder)
        elif run_folder.started(job.folder):  # Another run may have been put there in the meantime.
            job.settings.require_match(job.folder)
        for name, content in files.items():
            write = partial(disk.write_atomically, content=content)
            if name in run_folder.CURVE_FILES:
                report_files.write_or_warn(job.folder / name, write)
            else:
                write(job.folder / name)
        for name in ("checkpoint.npz", "curve.png"):
            if name not in files:
                report_files.remove_or_warn(job.folder / name)
