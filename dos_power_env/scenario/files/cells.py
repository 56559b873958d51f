"""What one cell of a table holds: a number, nothing, or text."""

import math
import re
from typing import Any

# A number may be written as 1.5, as 1,5 or as Fortran's 1.5D-3.
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
# Cells such as "1 000", "4x" and "inf" are meant as numbers, so they must not be taken for names.
_MISTYPED_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,' ]*\S{0,3}|[-+]?inf(inity)?", re.IGNORECASE)
_EMPTY = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
# A cell that a spreadsheet failed to compute holds an error such as #DIV/0!, #WERT! or Err:502, or a formula.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-Z/0_]+[!?]|Err:\d+|=[\w(].*")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[¡¿]?[A-Z/0_]+[!?])|%|sep=|```)')
_TO_PYTHON = str.maketrans("dD,", "ee.")
_TO_ASCII: dict[int, Any] = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None}
)
# East Asian keyboards type full-width digits and signs.
_TO_ASCII |= str.maketrans("０１２３４５６７８９．＋－（）％٪", "0123456789.+-()%%")


def plain(text: str) -> str:
    """The text with a typographer's minus signs, spaces and digits replaced by ordinary ones."""
    return text.translate(_TO_ASCII)


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether the cell could be a name: it is not empty, not a number, and not a mistyped number."""
    return cell.lower() not in _EMPTY and not is_number(cell) and not _MISTYPED_NUMBER.fullmatch(cell)


def is_spreadsheet_error(cell: str) -> bool:
    """Whether a spreadsheet failed to compute the cell."""
    return bool(_SPREADSHEET_ERROR.fullmatch(cell))


def is_comment(line: str) -> bool:
    """Whether a line starts with #, % or ```, and not merely with a spreadsheet's #DIV/0! or #N/A."""
    return bool(_COMMENT.match(line))


def to_float(number: str) -> float:
    """The value of a cell that `is_number`."""
    return float(number.translate(_TO_PYTHON))


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN if it is empty, and None if it is no finite number with this decimal mark."""
    if cell.lower() in _EMPTY:
        return math.nan
    if cell.endswith("%") and is_number(percent := cell[:-1].rstrip()):
        value = parse(percent, decimal)
        return None if value is None else value / 100
    other_mark = "," if decimal == "." else "."
    if not is_number(cell) or other_mark in cell:
        return None
    value = to_float(cell)
    return value if math.isfinite(value) else None


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not blank."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width
