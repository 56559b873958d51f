"""The progress bar of long jobs, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich import progress
from rich.console import Console


@contextmanager
def progress_bar(description: str, total: int, shown: bool) -> Iterator[Callable[..., None]]:
    """Yields a function that takes `advance`, `completed` or `description`."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    bar = progress.Progress(
        *columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False
    )
    update = partial(bar.update, bar.add_task(description, total=total))
    if not shown:
        yield update
        return
    with bar:
        yield update
