"""A table of cells under an optional header, and the numbers in it."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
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


class CellFormat(NamedTuple):
    """How a sheet shows a number."""

    in_percent: bool = False  # The cell holds 0.5 and shows 50%.
    text: str = ""  # This text stands beside the number, and does not scale it.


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
    loose : collection of list of str
        The rows of `above` that are comments, or were split at blanks. A title may look like names in these.
    formats : mapping
        The formats of a sheet's cells, by line and column. Most cells have none.
    """

    source: str
    header: list[str]
    rows: list[Row]
    decimal: str | None = None
    margin: int = 0
    above: Sequence[list[str]] = ()
    loose: Collection[list[str]] = ()
    formats: Mapping[tuple[int, int], CellFormat] = field(default_factory=dict)

    @property
    def height(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @cached_property
    def headings(self) -> list[list[str]]:
        """The rows above the data that have a cell for each column, and are more than a ruled line."""
        fitting = [cells for cells in self.above if filled_width(cells) <= self.width <= len(cells)]
        return [cells[: self.width] for cells in fitting if re.search(r"[\w%]", "".join(cells))]

    @cached_property
    def names(self) -> list[str]:
        """The heading that is most like a row of names. Of equal ones, it is the nearest to the data."""
        return max(reversed(self.headings), key=self._likeness_to_names, default=[])

    def _likeness_to_names(self, cells: list[str]) -> tuple[bool, bool, int, int]:
        """A key for sorting: whether a row names a quantity, is surely no title, and how much it names."""
        labels = [Label([cell]) for cell in cells]
        quantities = sum(label.quantity is not None for label in labels)
        units = sum(label.unit is not None for label in labels)
        return quantities > 0, not self._may_be_title(cells), quantities, units

    def _may_be_title(self, cells: list[str]) -> bool:
        only_units = all(Label([cell]).unit or not re.search(r"\w", cell) for cell in cells)
        return not only_units and (cells in self.loose or filled_width(cells) == 1)

    def label(self, column: int) -> Label:
        """What the file says of this column. A line above the names that may be a title counts as one."""
        first = self.headings.index(self.names) if self.names else 0
        headings = [row for i, row in enumerate(self.headings) if i >= first or not self._may_be_title(row)]
        cells = [row[column] for row in headings if row[column]]
        # If every row has the same unit in the next cell, as in "3 dB", that is the column's unit.
        beside = {row.cells[column + 1] for row in self.rows if column + 1 < self.width}
        cells += [cell for cell in beside if len(beside) == 1 and _UNIT_CELL.fullmatch(cell)]
        if any(self.in_percent(column)):
            cells.append(PERCENT_SIGNS)
        titles = [row for row in self.above if filled_width(row) == 1 or row[: self.width] not in headings]
        texts = {self.formats.get((row.line, column), CellFormat()).text for row in self.rows}
        _, is_no_title, quantities, _ = self._likeness_to_names(self.names)
        may_be_title = not is_no_title and quantities < 2
        return Label(cells, [" ".join(row) for row in titles], " ".join(sorted(texts)).strip(), may_be_title)

    def in_percent(self, column: int) -> list[bool]:
        """Whether each cell is shown as a percentage. `numbers` gives such a cell as a fraction."""
        return [
            row.cells[column].endswith("%") or self.formats.get((row.line, column), CellFormat()).in_percent
            for row in self.rows
        ]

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
