"""Figures and tables as plain text. Nothing is cut to fit a terminal, and no name is read as markup."""

import io
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dos_power_benchmark._lib import for_stdout

# Prose is wrapped at this many characters.
_WIDTH = 100
# Figures below 10¹⁰ are written with all their digits, and larger ones with a power of ten.
_WHOLE_DIGITS = 10
_SMALL_POWER = re.compile(r"(?<![\w.])\d(\.\d*)?e\+0\d\b")


class Sheet(NamedTuple):
    """What a table says, before it is set as text, LaTeX or HTML."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def in_full(text: str) -> str:
    """The text, with 2000 in place of a figure such as 2.0e+03."""
    return _SMALL_POWER.sub(lambda figure: f"{Decimal(figure[0]):f}", text)


def _significant(value: float, digits: int) -> str:
    return in_full(f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")) if value else "0"


def rounded(value: float, error: float) -> str:
    """The value, to the second digit of its error. It gets no decimals beyond its seventh digit."""
    if not math.isfinite(value):
        return "infinite"
    whole_digits = Decimal(float(value)).adjusted() + 1
    digits = whole_digits if 7 < whole_digits <= _WHOLE_DIGITS else 7
    if 0 < error < math.inf:
        decimals = 1 - Decimal(f"{error:.1e}").adjusted()
        value = round(float(value), decimals) or value  # A value far below its error keeps one digit.
        digits = min(digits, max(Decimal(str(value)).adjusted() + 1 + decimals, 1))
    return _significant(value, digits)


def error_of(value: float, error: float) -> str:
    """The error of a value, to two digits. An infinite value has none."""
    return _significant(error, 2) if math.isfinite(value) else ""


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {error_of(value, error)}" if math.isfinite(value) else "infinite"


def is_text_column(index: int, name: str, text: Sequence[str] = ("method",)) -> bool:
    """The first column and those named in `text` hold words, which are set to the left."""
    return index == 0 or name in text


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[str] = ("method",)) -> str:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        grid.add_column(_printable(name), justify="left" if is_text_column(index, name, text) else "right")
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


def visible(text: str) -> str:
    """The text with its control characters written as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _printable(text: str) -> str:
    return for_stdout(visible(text))
