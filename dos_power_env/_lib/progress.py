"""The progress of long jobs, on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from rich import progress
from rich.console import Console

_LONGEST_SILENCE = 60.0  # seconds


@contextmanager
def progress_lines(status: Callable[[], str], hint: str = "", patience: float = 3.0) -> Iterator[None]:
    """Stay silent for `patience` seconds. Then print the status, at intervals that double up to a minute.

    The `hint` follows the first line. The lines come from a thread, so the job need not call back.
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
    with display if shown else nullcontext():
        yield update
