"""Where the data starts in rows of cells, and which of the rows above it is the header."""

import re
from collections import Counter
from itertools import pairwise

from dos_power_env._lib.checks import InputError
from dos_power_env.scenario.files.cells import (
    filled_width,
    is_number,
    is_spreadsheet_error,
    is_text,
    to_float,
)
from dos_power_env.scenario.files.table import Row, Table

SAMPLE = 500  # This many leading rows decide the layout.
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_NUMBER_IN_TEXT = re.compile(r"(?<![\w.,-])[-+]?\d+(?:[.,]\d+)?")
_HEDGED_NUMBER = re.compile(
    r"(about|approx\w*|around|roughly|circa|ca|below|above|under|over|[~≈<>≤≥]=?)\.? ?[-+]?[.,]?\d.*",
    re.IGNORECASE,
)
_COMPLEMENT = re.compile(r"1 ?- ?[A-Za-z]")  # as in the name 1-PRR
_FAILED_READING = re.compile(
    r"err(or)?|fail(ed)?|invalid|missing|overflow|timeout|unknown|\?+", re.IGNORECASE
)


def find_table(source: str, rows: list[Row], *, delimited: bool = True) -> Table:
    """Pass over the titles, keep the header, and check that the data is rectangular.

    `delimited` is false if only blanks separate the cells. A title is then split into several cells too.
    """
    start = _first_data_row(source, rows)
    sample = [row.cells for row in rows[start : start + SAMPLE]]
    if not delimited and len(sample[0]) == len(sample[-1]) == 1:
        # In a single column, the blanks in "about -94" or "Noise (dBm)" separate nothing.
        rows = [row if len(row.cells) == 1 else _joined_if_text(row) for row in rows]
    # A faulty first row of data must be reported like any later row, and not be dropped as a header.
    while start > 0 and _is_faulty_data(rows[start - 1].cells, sample):
        start -= 1
    data = rows[start:]
    label = data[-1].cells[0]
    if _SUMMARY.fullmatch(label.rstrip("s:")):
        raise InputError(f"{source}, line {data[-1].line}: {label!r} is a summary, not data. Remove that row")
    header = _header([row.cells for row in rows[:start]], len(data[0].cells), delimited)
    width = _common_width(source, data, filled_width(header))
    header = header[:width] if filled_width(header) == width else []
    return Table(source, header, [Row(row.line, row.cells[:width]) for row in data])


def _joined_if_text(row: Row) -> Row:
    return row if all(map(is_number, row.cells)) else Row(row.line, [" ".join(row.cells)])


def _header(above: list[list[str]], width: int, delimited: bool) -> list[str]:
    """Of several full rows of names, the first is the header and the rest give units."""
    if delimited and width > 1:
        for cells in above:
            if filled_width(cells) == width:
                return cells
    return above[-1] if above else []


def _common_width(source: str, data: list[Row], named_columns: int) -> int:
    """The number of columns. A row with fewer cells is refused."""
    width = max(filled_width(row.cells) for row in data)
    if named_columns > width and all(len(row.cells) >= named_columns for row in data):
        width = named_columns  # The last columns have a name and happen to be empty.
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
    text_columns = _text_columns(sample)
    width = len(sample[-1])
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


def _is_faulty_data(cells: list[str], data: list[list[str]]) -> bool:
    """Whether the row just above the data is a row of data too, with a remark, a gap or a faulty reading."""
    width = filled_width(data[0])
    fits = len(cells) == len(data[0]) or filled_width(cells) == width
    has_remark = len(cells) > width and all(map(is_number, cells[:width]))
    if width > 1 and (fits or has_remark) and _starts_like_data(cells, data[0]):
        return True
    if filled_width(cells) != width:
        return False
    if width == 1 and _FAILED_READING.fullmatch(cells[0]):
        return True
    for column, cell in enumerate(cells):
        if is_text(cell):
            below = [row[column] for row in data if column < len(row) and is_number(row[column])]
            if below and _is_faulty_reading(cell, [to_float(number) for number in below]):
                return True
    return False


def _starts_like_data(cells: list[str], next_row: list[str]) -> bool:
    """Whether a row starts with a counter or a time, as the next one does. A header starts with a name."""
    if is_number(cells[0]):
        numbers = [to_float(cell) for cell in cells if is_number(cell)]
        numbers_the_columns = len(numbers) > 1 and all(b - a == 1 for a, b in pairwise(numbers))
        return is_number(next_row[0]) and not numbers_the_columns
    # Two times of day or two dates look alike once each run of digits is replaced by a zero.
    pattern, next_pattern = (re.sub(r"\d+", "0", row[0]) for row in (cells, next_row))
    return pattern.startswith("0") and pattern == next_pattern


def _is_faulty_reading(cell: str, readings: list[float]) -> bool:
    """Whether text above these readings is "#DIV/0!" or "about -94", and not a name like "channel 11"."""
    if is_spreadsheet_error(cell) or _HEDGED_NUMBER.fullmatch(cell):
        return True
    numbers = _NUMBER_IN_TEXT.findall(cell)
    if len(numbers) != 1:
        return False
    (number,) = numbers
    could_be_part_of_name = (number.isdigit() and not cell.startswith(number)) or _COMPLEMENT.match(cell)
    low = min(readings)
    high = max(readings)
    # A reading may lie outside the others by their range, or by a quarter of their size if that is more.
    slack = max(high - low, 0.25 * max(abs(low), abs(high)))
    return not could_be_part_of_name and low - slack <= to_float(number) <= high + slack
