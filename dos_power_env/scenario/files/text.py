"""Tables in text files, as people and spreadsheets save them. An ambiguous one is refused."""

import csv
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

from dos_power_env._lib.checks import InputError
from dos_power_env._lib.disk import read_text
from dos_power_env.scenario.files.cells import filled_width, is_comment, is_number, plain
from dos_power_env.scenario.files.layout import SAMPLE, find_table
from dos_power_env.scenario.files.table import Row, Table

_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_OCTAVE_TABLES = ("matrix", "scalar", "float matrix", "float scalar")
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"(?![,;\t|\n])(?:[^"]|"")*+"(?![^,;\t|\n])')
# A comment starts with # or %. In a line such as "%,dB", though, the percent sign is a unit.
_COMMENT_MARK = re.compile(r'^("?)\s*(#+|%+(?! *[,;|\t])) *')
# Blanks separate the names in a heading, unless a unit follows: "SNR (dB)", "SNR in dB", "PER %".
_BETWEEN_NAMES = re.compile(r"(?<!\bin)\s+(?![\s(\[%/]|in |db[mw]?\b|linear\b)", re.IGNORECASE)
_ONLY_NUMBERS = re.compile(r"[\d\s,.eEdD+-]*")


def read_text_table(path: Path, decimal: str | None = None, *, square: bool = False) -> Table:
    """Pass over comments and blank lines, find the separator, and split the lines into cells.

    `square` says that there are as many columns as rows, which settles whether "1,5" is one number or two.
    """
    text = plain(read_text(path))
    _refuse_octave_workspace(path, text)
    every = dict(_lines(_single_bars(text)))
    filled = {number: line for number, line in every.items() if line.strip(' \t,;"')}
    lines = {number: line for number, line in filled.items() if not is_comment(line)}
    separator = _separator(path, list(lines.values())[:SAMPLE], decimal, square)
    rows = [Row(number, _split(path, number, line, separator)) for number, line in lines.items()]
    table = find_table(str(path), rows, delimited=separator is not None)
    if decimal is None and separator == ";" and not table.header:
        # Spreadsheets separate with semicolons where the comma marks decimals.
        has_commas = any("," in cell for row in table.rows[:SAMPLE] for cell in row.cells)
        decimal = "," if has_commas else None
    leading = [number for number in filled if number < table.rows[0].line]
    above = [_heading(path, number, every[number], separator, table.width) for number in leading]
    loose = [
        cells[: table.width]
        for number, cells in zip(leading, above, strict=True)
        if number not in lines or separator is None or separator not in every[number]
    ]
    rows = table.rows
    if table.width == 1:  # pandas writes an empty cell as "". Leaving that line out would shift later rows.
        inside = range(max(leading, default=0) + 1, rows[-1].line)
        rows = sorted(rows + [Row(number, [""]) for number in inside if every.get(number) == '""'])
    return dataclasses.replace(table, rows=rows, decimal=decimal, above=above, loose=loose)


def _single_bars(text: str) -> str:
    """Replace "||" by "|" if all rows of data have it in the same place, and no heading names the gap."""
    if "||" not in text:
        return text
    in_data = set()
    in_headings = set()
    for line in text.split("\n"):
        bars = tuple(re.findall(r"\|+", line))
        if not is_comment(line) and any(is_number(cell.strip()) for cell in line.split("|")):
            in_data.add(bars)
        else:
            in_headings.add(bars)
    # A heading names the gap if it has as many bars as a row of data, and each of its bars stands alone.
    names_the_gap = any(("|",) * len("".join(bars)) in in_headings for bars in in_data)
    return text if len(in_data) != 1 or names_the_gap else re.sub(r"\|+", "|", text)


def _heading(path: Path, number: int, line: str, separator: str | None, width: int) -> list[str]:
    """Split a line above the data into a cell for each column. If no separator does so, it stays whole."""
    line = _COMMENT_MARK.sub(r"\1", line)
    ways = [_split(path, number, line, mark) for mark in (separator or "\t", ",", ";", "|")]
    ways += [re.split(r"\s{2,}", line.strip()), _BETWEEN_NAMES.split(line.strip())]
    if separator is None:
        ways.append(_split(path, number, line, None))
    return next((cells for cells in ways if filled_width(cells) <= width <= len(cells)), [line.strip()])


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line with its number. A line break inside a quoted cell becomes a blank."""
    # NUL can stand in for a quoted line break, because `read_text` refuses any file that holds one.
    protected = _QUOTED_CELL.sub(lambda cell: cell.group().replace("\n", "\0"), text)
    number = 1
    for line in protected.split("\n"):
        yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def _refuse_octave_workspace(path: Path, text: str) -> None:
    """Refuse a file in Octave's text format, unless it holds one full matrix and so is a plain table."""
    types = re.findall(r"^# name: .*\n# type: (.*)$", text, re.MULTILINE)
    has_more_dimensions = "\n# ndims: " in text
    if types and (len(types) > 1 or types[0].strip() not in _OCTAVE_TABLES or has_more_dimensions):
        raise InputError(
            f"{path} is in Octave's text format. Save it again with save('-v7', '{path.stem}.mat')"
        )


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
    if any(len(line) > 1 for line in words):  # Blanks separate the columns already.
        return True
    with_comma = [line for line in lines if "," in line]
    if square:  # A square matrix with one row has one entry.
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
