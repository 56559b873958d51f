"""Figures and tables as plain text. Nothing is cut to fit a terminal, and no name is read as markup."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dos_power_benchmark._lib import for_stdout

# Prose is wrapped at this many characters.
_WIDTH = 100


def rounded(value: float, error: float) -> str:
    """The value, to the second digit of its error but to no more than seven digits."""
    if not math.isfinite(value):
        return "infinite"
    if not value:
        return "0"
    digits = math.floor(math.log10(abs(value) / error)) + 2 if 0 < error < math.inf else 7
    return f"{value:#.{min(max(digits, 2), 7)}g}".replace(".e", "e").rstrip(".")


def error_of(value: float, error: float) -> str:
    """The error of a value. An infinite value has none."""
    return f"{error:.2g}" if math.isfinite(value) else ""


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {error:.2g}" if math.isfinite(value) else "infinite"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[str] = ("method",)) -> str:
    """The first column and those named in `text` are set to the left. The rest are figures."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        grid.add_column(_printable(name), justify="left" if index == 0 or name in text else "right")
    for row in rows:
        grid.add_row(*(Text(_printable(cell)) for cell in row))
    printed = io.StringIO()
    # The console is wide enough that no cell is ever cut.
    console = Console(
        file=printed, width=10_000, color_system=None, force_jupyter=False, legacy_windows=False
    )
    console.print(grid)
    return for_stdout("\n".join(line.rstrip() for line in printed.getvalue().splitlines()))


def prose(paragraphs: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(_printable(text), _WIDTH, break_on_hyphens=False) for text in paragraphs)


def _printable(text: str) -> str:
    """The text with its control characters written as escapes."""
    return for_stdout("".join(c if c.isprintable() else repr(c)[1:-1] for c in text))
