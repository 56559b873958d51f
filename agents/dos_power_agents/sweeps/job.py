"""One run of a sweep as it is handed to a worker, and the outcome of that run."""

from pathlib import Path
from typing import NamedTuple

from dos_power_agents.runs.curve import CurveOptions
from dos_power_agents.runs.settings import Settings
from dos_power_env import InputError


class Job(NamedTuple):
    """A run to train. The run resumes from what its folder holds, unless `overwrite` is set."""

    folder: Path
    settings: Settings
    curve_options: CurveOptions
    overwrite: bool


class Outcome(NamedTuple):
    """The end of a job. `failure` says why the run did not finish, and is None if it did."""

    folder: Path
    failure: str | None = None


def failed(job: Job, error: BaseException) -> Outcome:
    """The outcome of a job that raised this error."""
    if isinstance(error, InputError):
        return Outcome(job.folder, str(error))
    return Outcome(job.folder, f"{type(error).__name__}: {error}")
