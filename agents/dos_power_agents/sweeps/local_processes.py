"""Training the jobs of a sweep on this machine's cores.

Each worker is a pool of one process. In a shared pool, one killed process would end all the others' runs.
"""

import multiprocessing
import sys
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from pathlib import Path
from typing import Any

from dos_power_agents._lib import require_rl
from dos_power_agents.runs.training import train_with
from dos_power_agents.sweeps.job import Job, Outcome, failed

# An idle process ends by itself after this long, in case its caller was killed.
_IDLE_SECONDS = 60


def train_locally(jobs: Sequence[Job], processes: int | None) -> Generator[Outcome, None, None]:
    """Yield the outcome of each job as it ends. By default there is one process per core."""
    from joblib import cpu_count

    require_rl()
    processes = processes or cpu_count()
    if processes == 1 or multiprocessing.current_process().daemon:  # A daemon may not start processes.
        yield from map(_attempt, jobs)
        return
    waiting = deque(jobs)
    workers = [_Worker() for _ in range(min(processes, len(jobs)))]
    try:
        busy = {worker.start(waiting.popleft()): worker for worker in workers}
        while busy:
            ended, _ = wait(busy, return_when=FIRST_COMPLETED)
            for future in ended:
                worker = busy.pop(future)
                if isinstance(future.exception(), BrokenExecutor) and worker.may_retry():
                    busy[worker.retry()] = worker
                    continue
                yield _outcome(worker.job, future)
                if waiting:
                    busy[worker.start(waiting.popleft())] = worker
                else:
                    worker.stop()
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """A process that trains one job after another, and is replaced if it is killed."""

    def __init__(self) -> None:
        self._pool = _pool_of_one()

    def start(self, job: Job) -> Future[Outcome]:
        self.job = job
        self._is_retry = False
        self._settings_before = _written_at(job.folder / "run.json")
        return self._submit(job)

    def may_retry(self) -> bool:
        """Whether a killed job is tried again: always once, and again if its last try saved a checkpoint."""
        return not self._is_retry or _written_at(self._checkpoint) != self._checkpoint_before

    def retry(self) -> Future[Outcome]:
        """Resume from the checkpoint, unless the folder still holds the old run that is to be overwritten."""
        _tell(self.job, "its process was killed, so a new one goes on from the last checkpoint")
        self._is_retry = True
        holds_old_run = _written_at(self.job.folder / "run.json") == self._settings_before
        return self._submit(self.job._replace(overwrite=self.job.overwrite and holds_old_run))

    def stop(self) -> None:
        self._pool.shutdown(kill_workers=True)

    @property
    def _checkpoint(self) -> Path:
        return self.job.folder / "checkpoint.npz"

    def _submit(self, job: Job) -> Future[Outcome]:
        self._checkpoint_before = _written_at(self._checkpoint)
        try:
            return self._pool.submit(_attempt, job)
        except BrokenExecutor:
            self.stop()
            self._pool = _pool_of_one()
            return self._pool.submit(_attempt, job)


def _pool_of_one() -> Any:
    # Unlike the standard library's pool, loky's needs no `if __name__ == "__main__"` in the user's script.
    from joblib.externals.loky import ProcessPoolExecutor

    return ProcessPoolExecutor(max_workers=1, timeout=_IDLE_SECONDS)


def _written_at(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


def _outcome(job: Job, future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except BrokenExecutor:
        return Outcome(job.folder, "its process was killed again and again, perhaps for want of memory")
    except Exception as error:  # The job could not be sent to the process.
        return failed(job, error)


def _attempt(job: Job) -> Outcome:
    try:
        # A warning in a worker cannot reach the caller's filters, so it is printed with the run's name.
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(job, str(message))
            train_with(
                job.settings, job.folder, job.curve_options, resume=not job.overwrite, overwrite=job.overwrite
            )
    except Exception as error:
        return failed(job, error)
    return Outcome(job.folder)


def _tell(job: Job, message: str) -> None:
    print(f"{job.folder.name}: {message}", file=sys.stderr)
