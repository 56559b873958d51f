"""The progress of long jobs, on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial

from rich import progress
from rich.console import Console

_LONGEST_SILENCE = 60.0  # seconds
_IS_REPORTED = ContextVar("is_reported", default=False)


@contextmanager
def _outermost() -> Iterator[bool]:
    """Whether this job is no part of another one that shows its progress."""
    token = _IS_REPORTED.set(True)
    try:
        yield token.old_value is not True
    finally:
        _IS_REPORTED.reset(token)


@contextmanager
def progress_lines(status: Callable[[], str], hint: str = "", patience: float = 3.0) -> Iterator[None]:
    """Stay silent for `patience` seconds. Then print the status, at intervals that double up to a minute.

    The `hint` follows the first line. The lines come from a thread, so the job need not call back. A job
    within another one is silent.
    """
    began = time.monotonic()
    finished = threading.Event()

    def report() -> None:
        wait = patience
        advice = f"\n{hint}" if hint else ""
        while not finished.wait(wait):
            print(f"{status()} after {time.monotonic() - began:.0f} s{advice}", file=sys.stderr, flush=True)
            wait = min(2 * wait, _LONGEST_SILENCE)
            advice = ""

    with _outermost() as is_outermost:
        if not is_outermost:
            yield
            return
        reporter = threading.Thread(target=report, daemon=True)
        reporter.start()
        try:
            yield
        finally:
            finished.set()
            reporter.join()


@contextmanager
def progress_bar(
    description: str, total: int, shown: bool, patience: float = 3.0
) -> Iterator[Callable[..., None]]:
    """Show a bar on a terminal, and `progress_lines` in a log.

    The context gives a function that takes `advance`, `completed` or `description`.
    """
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    bar = progress.Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False)
    update = partial(bar.update, bar.add_task(description, total=total))
    (task,) = bar.tasks
    lines = progress_lines(lambda: f"{task.description}: {task.percentage:.0f}%", patience=patience)
    display = bar if console.is_interactive else lines
    with display if shown else nullcontext(), _outermost() if shown else nullcontext():
        yield update
