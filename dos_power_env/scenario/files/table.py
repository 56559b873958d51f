"""A table of cells under an optional header, and the numbers in it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.scenario.files.cells import filled_width, is_number, is_text, parse
from dos_power_env.scenario.files.labels import PERCENT_SIGNS, Label

_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNIT_CELL = re.compile(r"%|dB[mW]?", re.IGNORECASE)


class Row(NamedTuple):
    line: int  # Lines of the file are counted from 1.
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Rows of equal width. The cells stay text until their column is asked for.

    Attributes
    ----------
    source : str
        The file's name in messages.
    header : list of str
        The names of the columns. The list is empty if the file has no header.
    decimal : str or None
        The decimal mark, if it is known.
    margin : int
        The number of empty columns to the left of the table on a sheet. A user's column index counts them.
    above : sequence of list of str
        Every row above the data: titles, comments, names and units.
    """

    source: str
    header: list[str]
    rows: list[Row]
    decimal: str | None = None
    margin: int = 0
    above: Sequence[list[str]] = ()

    @property
    def height(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @property
    def headings(self) -> list[list[str]]:
        """The rows above the data that have a cell for each column, and are more than a ruled line."""
        fitting = [cells for cells in self.above if filled_width(cells) <= self.width <= len(cells)]
        return [cells[: self.width] for cells in fitting if re.search(r"[\w%]", "".join(cells))]

    def label(self, column: int) -> Label:
        """What the file says of this column."""
        headings = self.headings
        cells = [row[column] for row in headings if row[column]]
        # If every row has the same unit in the next cell, as in "3 dB", that is the column's unit.
        beside = {row.cells[column + 1] for row in self.rows if column + 1 < self.width}
        cells += [cell for cell in beside if len(beside) == 1 and _UNIT_CELL.fullmatch(cell)]
        if any(row.cells[column].endswith("%") for row in self.rows):  # `numbers` divides such cells by 100.
            cells.append(PERCENT_SIGNS)
        titles = [row for row in self.above if filled_width(row) == 1 or row[: self.width] not in headings]
        return Label(cells, [" ".join(row) for row in titles])

    def label_columns(self) -> list[int]:
        """Row labels: a first column of text, or an unnamed one under a header, as pandas and R write it."""
        if self.width == 1:
            return []
        unnamed = self.header and self.header[0] == ""
        return [0] if unnamed or all(is_text(row.cells[0]) for row in self.rows) else []

    def note_columns(self) -> list[int]:
        """The columns at the right edge that hold only words."""
        notes: list[int] = []
        for column in reversed(range(self.width)):
            cells = [row.cells[column] for row in self.rows if row.cells[column]]
            if not cells or not all(is_text(cell) and cell[0].isalpha() for cell in cells):
                break
            notes.append(column)
        return notes

    def numbers(self, columns: Sequence[int]) -> Array:
        """These columns as [rows, columns], with NaN for an empty cell."""
        distinct = {row.cells[i] for row in self.rows for i in columns}
        decimal = self.decimal or self._decimal_mark({cell.rstrip(" %") for cell in distinct})
        values = {cell: parse(cell, decimal) for cell in distinct}
        if unreadable := {cell for cell, value in values.items() if value is None}:
            in_order = ((row.line, row.cells[i]) for row in self.rows for i in columns)
            line, cell = next((line, cell) for line, cell in in_order if cell in unreadable)
            hint = f" with {decimal!r} as the decimal mark" if is_number(cell) else ""
            if not self.header and line == self.rows[0].line and cell[0].isalpha():
                hint = ". If that line is a title, start it with #"
            raise InputError(f"{self.source}, line {line}: {cell[:40]!r} is not a finite number{hint}")
        return np.array([[values[row.cells[i]] for i in columns] for row in self.rows], dtype=float)

    def _decimal_mark(self, cells: set[str]) -> str:
        with_comma = sorted(cell for cell in cells if "," in cell and is_number(cell))
        if not with_comma:
            return "."
        if all(_COULD_BE_THOUSANDS.fullmatch(cell) for cell in with_comma):
            raise InputError(
                f"{self.source}: the comma in {with_comma[0]!r} could mark decimals or thousands. "
                'Set decimal = "," for the first, or save the file with no thousands separator'
            )
        return ","
