"""Tables in text files, as people and spreadsheets save them. An ambiguous one is refused."""

import csv
import dataclasses
import re
from pathlib import Path

from dos_power_env._lib.checks import InputError, choice
from dos_power_env._lib.disk import read_text
from dos_power_env.scenario.files.cells import is_number, plain
from dos_power_env.scenario.files.layout import SAMPLE, find_table
from dos_power_env.scenario.files.table import Row, Table

_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|sep=)')  # but not a spreadsheet's #DIV/0!
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_ONLY_NUMBERS = re.compile(r"[\d\s,.eEdD+-]*")


def read_text_table(path: Path, decimal: str | None = None, *, square: bool = False) -> Table:
    """Pass over comments and blank lines, find the separator, and split the lines into cells.

    `square` says that there are as many columns as rows, which settles whether "1,5" is one number or two.
    """
    if decimal is not None:
        choice("decimal mark", decimal, (".", ","))
    lines = {
        number: line
        for number, line in enumerate(plain(read_text(path)).split("\n"), start=1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    }
    separator = _separator(path, list(lines.values())[:SAMPLE], decimal, square)
    rows = [Row(number, _split(path, number, line, separator)) for number, line in lines.items()]
    table = find_table(str(path), rows, delimited=separator is not None)
    if decimal is None and separator == ";" and not table.header:
        # Spreadsheets separate with semicolons where the comma marks decimals.
        has_commas = any("," in cell for row in table.rows[:SAMPLE] for cell in row.cells)
        decimal = "," if has_commas else None
    return dataclasses.replace(table, decimal=decimal)


def _separator(path: Path, lines: list[str], decimal: str | None, square: bool) -> str | None:
    """The separator of the lines that hold numbers; None for runs of blanks."""
    data = [line.strip(" ") for line in lines if _ends_in_number(line)] or lines
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in data]
    for separator in (";", "\t", "|"):
        if sum(separator in line for line in unquoted) > len(data) / 2:
            return separator
    if decimal == "," or not any("," in line for line in unquoted):
        return None
    if decimal is None and _commas_mark_decimals(path, lines, data, square):
        return None
    return ","


def _ends_in_number(line: str) -> bool:
    bare = line.replace('"', "").strip(" \t,;|")
    return is_number(re.split(r"[\s;,|]+", bare)[-1])


def _commas_mark_decimals(path: Path, lines: list[str], data: list[str], square: bool) -> bool:
    """Whether "1,5" is one number, in a file with no other separator than commas and blanks."""
    words = [line.split() for line in data if _ONLY_NUMBERS.fullmatch(line)]
    if not words or not all(_WITH_DECIMAL_COMMA.fullmatch(word) for line in words for word in line):
        return False
    if any(len(line) > 1 for line in words):  # blanks separate the columns already
        return True
    with_comma = [line for line in lines if "," in line]
    if square:  # a square matrix with one row has one entry
        return len(words) == 1 and len(with_comma) == 1
    header_has_comma = any(line not in data for line in with_comma)
    if header_has_comma:
        return False
    example = next(line for line in data if "," in line)
    raise InputError(
        f"{path}: {example!r} could be two columns or one number with a decimal comma. "
        'Set decimal = "." for the first, or decimal = "," for the second'
    )


def _split(path: Path, number: int, line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    return [cell.strip() for cell in cells]
