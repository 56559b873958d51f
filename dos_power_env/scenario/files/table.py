"""Tables of numbers in text, as people and spreadsheets save them. An ambiguous one is refused."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dos_power_env._lib.checks import Array, InputError, choice
from dos_power_env._lib.disk import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_MISTYPED = re.compile(r"[-+(]?[.,]?\d[\d.,' ]*\S{0,3}|[-+]?inf(inity)?", re.IGNORECASE)
_COMMA_DECIMAL = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|sep=)')  # but not a spreadsheet's #DIV/0!
_FOOTER = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_PYTHON = str.maketrans("dD,", "ee.")
_SAMPLE = 500  # lines that decide the layout

Row = tuple[int, list[str]]  # the line number and the cells


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # empty if there is none
    rows: list[Row]
    decimal: str | None

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def label_columns(self) -> list[int]:
        """Row labels: a first column of text, or an unnamed one under a header, as pandas and R write it."""
        unnamed = self.header[:1] == [""]
        return [0] if self.width > 1 and (unnamed or all(_is_text(row[0]) for _, row in self.rows)) else []

    def numbers(self, columns: Sequence[int]) -> Array:
        """These columns as [rows, columns], with NaN for an empty cell."""
        distinct = {row[i] for _, row in self.rows for i in columns}
        decimal = self.decimal or self._decimal_mark(distinct)
        values = {cell: _parse(cell, decimal) for cell in distinct}
        if None in values.values():
            line, cell = next((n, row[i]) for n, row in self.rows for i in columns if values[row[i]] is None)
            mark = f" with {decimal!r} as the decimal mark" if _NUMBER.fullmatch(cell) else ""
            raise InputError(f"{self.path}, line {line}: {cell[:40]!r} is not a finite number{mark}")
        return np.array([[values[row[i]] for i in columns] for _, row in self.rows], dtype=float)

    def _decimal_mark(self, cells: set[str]) -> str:
        commas = sorted(cell for cell in cells if "," in cell and _NUMBER.fullmatch(cell))
        if commas and all(_THOUSANDS.fullmatch(cell) for cell in commas):
            raise InputError(
                f"{self.path}: the comma in {commas[0]!r} could mark decimals or thousands. "
                'Set decimal = "," for the first, or save the file with no thousands separator'
            )
        return "," if commas else "."


def read_table(path: Path, decimal: str | None = None, *, square: bool = False) -> Table:
    """Find the separator, pass over titles, comments and blank lines, and keep the header.

    `square` says that there are as many columns as rows, which settles whether "1,5" is one number or two.
    """
    if decimal is not None:
        choice("decimal mark", decimal, (".", ","))
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).translate(_PLAIN).split("\n"), start=1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    ]
    separator = _separator(path, [line for _, line in lines[:_SAMPLE]], decimal, square)
    rows = [(number, _cells(path, number, line, separator)) for number, line in lines]
    first = _first_data_row(path, rows)
    above, rows = [row for _, row in rows[:first]], rows[first:]
    if _FOOTER.fullmatch(rows[-1][1][0].rstrip("s:")):
        raise InputError(
            f"{path}, line {rows[-1][0]}: {rows[-1][1][0]!r} is a summary, not data. Remove that row"
        )
    # Of several rows of names, the first is the header and the rest give units.
    full = [row for row in above if separator and len(_trimmed(row)) == len(rows[0][1]) > 1]
    header = full[0] if full else above[-1] if above else []

    width = max(len(_trimmed(row)) for _, row in rows)
    if len(_trimmed(header)) > width and all(len(row) >= len(_trimmed(header)) for _, row in rows):
        width = len(_trimmed(header))  # a named column that happens to be empty
    for number, row in rows:
        if len(row) < width:
            raise InputError(
                f"{path}, line {number}: expected {width} cells like the other rows, got {len(row)}"
            )
    header = header[:width] if len(_trimmed(header)) == width else []
    if not header and separator == ";" and decimal is None:
        decimal = "," if any("," in cell for _, row in rows[:_SAMPLE] for cell in row) else None
    return Table(path, header, [(number, row[:width]) for number, row in rows], decimal)


def _separator(path: Path, lines: list[str], decimal: str | None, square: bool) -> str | None:
    """The separator of the lines that hold numbers; None for runs of blanks."""
    data = [line.strip(" ") for line in lines if _NUMBER.fullmatch(re.split(r"[\s;,|]+", _bare(line))[-1])]
    data = data or lines
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in data]
    for separator in (";", "\t", "|"):
        if 2 * sum(separator in line for line in unquoted) > len(data):
            return separator
    if decimal == "," or not any("," in line for line in unquoted):
        return None
    numeric = [line for line in data if not re.search(r"[^\d\s,.eEdD+-]", line)]
    if (
        decimal is None
        and numeric
        and all(_COMMA_DECIMAL.fullmatch(x) for row in numeric for x in row.split())
    ):
        alone = sum("," in line for line in lines) == 1
        if any(len(line.split()) > 1 for line in numeric) or (square and len(numeric) == 1 and alone):
            return None
        named = any("," in line and line not in data for line in lines)
        if not (named or square):
            raise InputError(
                f"{path}: {next(line for line in data if ',' in line)!r} could be two columns or one number "
                'with a decimal comma. Set decimal = "." for the first, or decimal = "," for the second'
            )
    return ","


def _bare(line: str) -> str:
    return line.replace('"', "").strip(" \t,;|")


def _cells(path: Path, number: int, line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _is_text(cell: str) -> bool:
    return cell.lower() not in _EMPTY and not _NUMBER.fullmatch(cell) and not _MISTYPED.fullmatch(cell)


def _first_data_row(path: Path, rows: list[Row]) -> int:
    """Titles and headers have no number, or have text in a column that is otherwise numeric."""
    sample = [row for _, row in rows[:_SAMPLE] if any(_NUMBER.fullmatch(cell) for cell in row)]
    if not sample:
        raise InputError(
            f"{path} holds no numbers" + (f": its last row is {rows[-1][1][:4]}" if rows else "")
        )
    texts = Counter(i for row in sample for i, cell in enumerate(row) if _is_text(cell))
    labels = {i for i, cell in enumerate(sample[-1]) if _is_text(cell) and 2 * texts[i] > len(sample)}
    for index, (_, row) in enumerate(rows):
        worded = {i for i, cell in enumerate(row) if _is_text(cell)}
        pandas_header = len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
        title = worded and len(worded) == sum(map(bool, row))
        if not (worded - labels or title or pandas_header) or _is_spoilt_data(row, len(sample[-1])):
            return index
    raise InputError(f"{path} has no row of numbers")


def _is_spoilt_data(row: list[str], width: int) -> bool:
    """Whether a row is mostly numbers that could not be names of columns, which are whole or ascend."""
    cells = [cell for cell in row if _NUMBER.fullmatch(cell)]
    values = [float(cell.translate(_PYTHON)) for cell in cells]
    names = all(map(str.isdigit, cells)) or (len(values) > 2 and values == sorted(set(map(abs, values))))
    return len(row) == width <= 2 * len(cells) and not names


def _parse(cell: str, decimal: str) -> float | None:
    if cell.lower() in _EMPTY:
        return math.nan
    if not _NUMBER.fullmatch(cell) or ("," if decimal == "." else ".") in cell:
        return None
    value = float(cell.translate(_PYTHON))
    return value if math.isfinite(value) else None
