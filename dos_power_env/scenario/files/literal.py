"""Matrices as people type them: MATLAB's [1 0.1; 0 1], Python's [[1, .1], [0, 1.]], or NumPy's print."""

import re
from typing import Any

from dos_power_env.scenario.files.cells import is_number, plain, to_float

SYNTAX = "[1 0.1; 0 1] or [[1, 0.1], [0, 1]]"
_BRACKETS = re.compile(r"\[(?P<inside>.*)\](?P<transpose>\.?')?;?", re.DOTALL)
_INNER_ROW = re.compile(r"\[([^][]*)\]")
_ONLY_INNER_ROWS = re.compile(r"(\[[^][]*\][\s,;]*)+")


def parse_matrix(text: str) -> list[Any] | None:
    """The rows of numbers, or a flat list for MATLAB's single row. None if the text is anything else."""
    found = _BRACKETS.fullmatch(plain(text).strip())
    if not found:
        return None
    inside = found["inside"].strip()
    nested = _ONLY_INNER_ROWS.fullmatch(inside)
    lines = _INNER_ROW.findall(inside) if nested else re.split(r"[;\n]", inside)
    rows = [_words(line) for line in lines if line.strip()]
    if not rows or not all(is_number(word) for row in rows for word in row):
        return None
    if len({len(row) for row in rows}) > 1:
        return None
    matrix = [[_number(word) for word in row] for row in rows]
    if found["transpose"]:
        return [list(column) for column in zip(*matrix, strict=True)]
    return matrix[0] if len(matrix) == 1 and not nested else matrix


def _words(row: str) -> list[str]:
    """Split at commas or at blanks, but not at both: in "1,5 2" the comma may mark decimals."""
    separator = "," if "," in row else None
    return [word.strip() for word in row.strip().removesuffix(",").split(separator)]


def _number(word: str) -> int | float:
    """Whole numbers stay integers, as long as their 18 digits or fewer are sure to fit into 64 bits."""
    return int(word) if re.fullmatch(r"[-+]?\d{1,18}", word) else to_float(word)
