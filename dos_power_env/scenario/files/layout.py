"""Where the data starts in rows of cells, and which of the rows above it is the header."""

import re
from collections import Counter

from dos_power_env._lib.checks import InputError
from dos_power_env.scenario.files.cells import filled_width, is_number, is_text, to_float
from dos_power_env.scenario.files.table import Row, Table

SAMPLE = 500  # the leading rows that decide the layout
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)


def find_table(source: str, rows: list[Row], *, delimited: bool = True) -> Table:
    """Pass over the titles, keep the header, and check that the data is rectangular.

    `delimited` is false if only blanks part the cells, so that a title also falls apart into several.
    """
    start = _first_data_row(source, rows)
    data = rows[start:]
    _refuse_summary(source, data[-1])
    header = _header([row.cells for row in rows[:start]], len(data[0].cells), delimited)
    width = _common_width(source, data, filled_width(header))
    header = header[:width] if filled_width(header) == width else []
    return Table(source, header, [Row(row.line, row.cells[:width]) for row in data])


def _refuse_summary(source: str, last: Row) -> None:
    label = last.cells[0]
    if _SUMMARY.fullmatch(label.rstrip("s:")):
        raise InputError(f"{source}, line {last.line}: {label!r} is a summary, not data. Remove that row")


def _header(above: list[list[str]], width: int, delimited: bool) -> list[str]:
    """Of several full rows of names, the first is the header and the rest give units."""
    if delimited and width > 1:
        for cells in above:
            if filled_width(cells) == width:
                return cells
    return above[-1] if above else []


def _common_width(source: str, data: list[Row], named_columns: int) -> int:
    width = max(filled_width(row.cells) for row in data)
    if named_columns > width and all(len(row.cells) >= named_columns for row in data):
        width = named_columns  # the last columns have a name and happen to be empty
    for row in data:
        if len(row.cells) < width:
            raise InputError(
                f"{source}, line {row.line}: expected {width} cells like the other rows, got {len(row.cells)}"
            )
    return width


def _first_data_row(source: str, rows: list[Row]) -> int:
    sample = [row.cells for row in rows[:SAMPLE] if any(map(is_number, row.cells))]
    if not sample:
        last_row = f": its last row is {rows[-1].cells[:4]}" if rows else ""
        raise InputError(f"{source} holds no numbers{last_row}")
    text_columns, width = _text_columns(sample), len(sample[-1])
    for index, row in enumerate(rows):
        if not _is_heading(row.cells, text_columns) or _is_mostly_data(row.cells, width):
            return index
    raise InputError(f"{source} has no row of numbers")


def _text_columns(sample: list[list[str]]) -> set[int]:
    """The columns that hold text in most rows and in the last, such as labels or times of day."""
    counts = Counter(i for cells in sample for i, cell in enumerate(cells) if is_text(cell))
    return {i for i, cell in enumerate(sample[-1]) if is_text(cell) and counts[i] > len(sample) / 2}


def _is_heading(cells: list[str], text_columns: set[int]) -> bool:
    """Titles and headers have only text, or have text in a column that is otherwise numeric."""
    worded = {i for i, cell in enumerate(cells) if is_text(cell)}
    filled = {i for i, cell in enumerate(cells) if cell}
    only_text = bool(worded) and worded == filled
    numbered_by_pandas = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]
    return only_text or numbered_by_pandas or not worded <= text_columns


def _is_mostly_data(cells: list[str], width: int) -> bool:
    """Whether half of a row or more is numbers that could not be the names of columns."""
    numbers = [cell for cell in cells if is_number(cell)]
    if len(cells) != width or len(numbers) < width / 2:
        return False
    values = [to_float(cell) for cell in numbers]
    whole = all(cell.isdigit() for cell in numbers)
    ascending_from_zero_up = len(values) > 2 and values[0] >= 0 and values == sorted(set(values))
    return not (whole or ascending_from_zero_up)
