"""Tables in Excel workbooks. Cells give their saved values: no formula or macro is run.

python-calamine reads the values. That library allocates the whole rectangle that a sheet's cells span, and
ends the process if the allocation fails. It also gives error cells as empty ones. So each sheet's XML is
surveyed first, for the sheet's extent and for its errors.
"""

import dataclasses
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from dos_power_env._lib.checks import InputError
from dos_power_env._lib.disk import BYTES_PER_NUMBER, parsing, read_bytes, require_small
from dos_power_env.scenario.files.cells import is_comment, is_number, plain
from dos_power_env.scenario.files.layout import find_table
from dos_power_env.scenario.files.table import CellFormat, Row, Table

_Cells = dict[int, dict[int, str]]  # The text of each cell is keyed by row and column, both counted from 0.
# An .xls file and a workbook with a password both start with these bytes.
_OLD_OR_ENCRYPTED = b"\xd0\xcf\x11\xe0"
# A piece of a number format is text to show (in quotes, after a backslash, or as a currency), a setting in
# brackets, padding, or one symbol.
_FORMAT_PIECE = re.compile(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]|\[[^]]*\]|[_*].|.')


class _Cell(NamedTuple):
    row: int
    column: int
    type: str  # The type is "n" for a number, "e" for an error and "s" for an index into the shared strings.
    value: str | None
    has_formula: bool
    style: int


def read_sheet(path: Path, sheet: str | None, default: str | None = None) -> Table:
    """The table on a sheet. If none is named: the sheet `default`, or the only visible one with numbers."""
    with parsing(path):
        book = _Workbook(path)
        if sheet is not None:
            name = book.find(sheet)
        elif default in book.members:
            name = str(default)
        else:
            name = book.only_sheet_with_numbers()
        cells = book.cells(name)
    return _table(f"{path}:{name}", cells, book.formats[name])


class _Workbook:
    """An open workbook.

    `members` maps each sheet's name to its XML file in the archive. `formats` maps the name of each sheet
    that has been read to the formats of its numbers, by row and column.
    """

    def __init__(self, path: Path) -> None:
        from python_calamine import CalamineWorkbook

        self.path = path
        data = read_bytes(path)
        if data.startswith(_OLD_OR_ENCRYPTED):
            raise InputError(f"{path} has a password or Excel's old format. Save it as .xlsx, with none")
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        require_small(path, sum(item.file_size for item in self._archive.infolist()))
        if damaged := self._archive.testzip():  # This also finds a member that is larger than it declares.
            raise ValueError(f"{damaged} in it is damaged")
        self._spellings = {name.lower().replace("\\", "/"): name for name in self._archive.namelist()}
        self._list_sheets()
        self._string_lengths = [len("".join(s.itertext())) for s in self._each("xl/sharedStrings.xml", "si")]
        self._reader = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self._read: dict[str, _Cells] = {}
        self.formats: dict[str, dict[tuple[int, int], CellFormat]] = defaultdict(dict)

    def _styles(self) -> dict[int, CellFormat]:
        """The styles that have a format of the user's, or one of Excel's own two for percentages."""
        codes = {x.get("numFmtId"): x.get("formatCode", "") for x in self._each("xl/styles.xml", "numFmt")}
        codes = {"9": "0%", "10": "0.00%"} | codes
        styles = [x.get("numFmtId") for group in self._each("xl/styles.xml", "cellXfs") for x in group]
        return {index: _cell_format(codes[key]) for index, key in enumerate(styles) if key in codes}

    def _list_sheets(self) -> None:
        """Find the member of the archive that holds each sheet."""
        links = self._each("xl/_rels/workbook.xml.rels", "Relationship")
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        self.members = {}
        self._visible = []
        for sheet in self._each("xl/workbook.xml", "sheet"):
            attributes = {_local(key): value for key, value in sheet.items()}
            target = targets[attributes["id"]].removeprefix("/").removeprefix("xl/")
            self.members[attributes["name"]] = f"xl/{target}"
            if attributes.get("state", "visible") == "visible" and "chartsheets/" not in target:
                self._visible.append(attributes["name"])
        if not self.members:
            raise ValueError("it has no sheets")

    def find(self, wanted: str) -> str:
        for name in self.members:
            if name.strip().casefold() == wanted.strip().casefold():
                return name
        raise InputError(f"{self.path} has no sheet {wanted!r}. It has: {', '.join(self.members)}")

    def only_sheet_with_numbers(self) -> str:
        if len(self._visible) == 1:
            return self._visible[0]
        names = [name for name in self._visible if any(map(_has_number, self.cells(name).values()))]
        if not names:
            raise InputError(f"{self.path} holds no numbers on a visible sheet")
        if len(names) > 1:
            raise InputError(
                f"{self.path} has numbers on several sheets: {', '.join(names)}. "
                f'Name one, as in "{self.path.name}:{names[0]}"'
            )
        return names[0]

    def cells(self, name: str) -> _Cells:
        """The cells of a sheet that are not blank, as text."""
        if name not in self._read:
            cells = self._survey(name)  # These are only the cells that calamine misses.
            sheet = self._reader.get_sheet_by_name(name)
            top, left = sheet.start or (0, 0)
            for row, values in enumerate(sheet.to_python(skip_empty_area=True), start=top):
                for column, value in enumerate(values, start=left):
                    if value != "" and (text := _text(value)):
                        cells.setdefault(row, {})[column] = text
            self._read[name] = cells
        return self._read[name]

    def _survey(self, name: str) -> _Cells:
        """Refuse a sheet that is too large. Return the cells that calamine would give as empty."""
        faulty: _Cells = defaultdict(dict)
        rows = set()
        columns = set()
        text_bytes = 0
        styles = self._styles()
        for cell in self._filled_cells(self.members[name]):
            if cell.type == "n" and cell.style in styles:
                self.formats[name][cell.row, cell.column] = styles[cell.style]
            rows.add(cell.row)
            columns.add(cell.column)
            if cell.type == "e":
                faulty[cell.row][cell.column] = cell.value or "#VALUE!"
            elif cell.type == "s" and cell.value:
                text_bytes += self._string_lengths[int(cell.value)]
            elif cell.has_formula and not cell.value and cell.type not in ("str", "inlineStr"):
                faulty[cell.row][cell.column] = "=formula with no saved value"
        if rows:
            height = max(rows) - min(rows) + 1
            width = max(columns) - min(columns) + 1
            what = f"{self.path}:{name}, whose cells span {height:,} rows and {width:,} columns,"
            require_small(what, BYTES_PER_NUMBER * height * width + text_bytes)
        return faulty

    def _filled_cells(self, member: str) -> Iterator[_Cell]:
        """The cells of a sheet that have content. A row or a cell with no address follows the one before."""
        row = -1
        for row_element in self._each(member, "row"):
            row = int(row_element.attrib["r"]) - 1 if "r" in row_element.attrib else row + 1
            column = -1
            for element in row_element:
                address = element.get("r", "")
                cell_row, column = _position(address) if address else (row, column + 1)
                if parts := {_local(part.tag): part.text for part in element}:
                    kind = element.get("t", "n")
                    style = int(element.get("s", 0))
                    yield _Cell(cell_row, column, kind, parts.get("v"), "f" in parts, style)

    def _each(self, member: str, tag: str) -> Iterator[ElementTree.Element]:
        """The elements with this tag, one at a time, so that a long sheet is never in memory whole."""
        if member.lower() not in self._spellings:
            return
        with self._archive.open(self._spellings[member.lower()]) as file:
            for _, element in ElementTree.iterparse(file):
                if _local(element.tag) == tag:
                    yield element
                    element.clear()


def _local(name: str) -> str:
    """An XML name without its namespace."""
    return name.rpartition("}")[-1]


def _position(address: str) -> tuple[int, int]:
    """The row and the column of an address such as "AB12", counted from 0."""
    found = re.fullmatch(r"(?P<letters>[A-Z]{1,3})(?P<row>\d{1,7})", address.upper())
    if not found:
        raise ValueError(f"{address[:20]!r} is not the address of a cell")
    column = 0
    for letter in found["letters"]:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(found["row"]) - 1, column - 1


def _cell_format(code: str) -> CellFormat:
    """What a number format shows. In 0.0% the sign scales the number, and in 0.0"%" it is only text."""
    pieces = list(_FORMAT_PIECE.finditer(code))
    text = "".join("".join(piece.groups("")) or " " for piece in pieces)
    return CellFormat(any(piece[0] == "%" for piece in pieces), plain(text).strip())


def _text(value: Any) -> str:
    """A cell as it would be in a CSV file, with all its digits."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return plain(str(value)).strip()


def _has_number(row: dict[int, str]) -> bool:
    return any(map(is_number, row.values()))


def _table(source: str, cells: _Cells, formats: dict[tuple[int, int], CellFormat]) -> Table:
    """The table in a sheet's cells, wherever on the sheet it starts."""
    kept = {number: row for number, row in sorted(cells.items()) if not is_comment(row[min(row)])}
    left = min((min(row) for row in kept.values() if _has_number(row)), default=0)
    columns = range(left, max((max(row) + 1 for row in kept.values()), default=0))
    rows = [Row(number + 1, [row.get(column, "") for column in columns]) for number, row in kept.items()]
    table = find_table(source, [row for row in rows if any(row.cells)])
    rows = table.rows
    if table.width == 1:  # A blank row is an empty cell here. Leaving it out would shift later rows.
        filled = {row.line: row for row in rows}
        lines = range(rows[0].line, rows[-1].line + 1)
        # A line that is not filled but has cells on the sheet is a comment, and stays out.
        rows = [
            filled.get(line, Row(line, [""])) for line in lines if line in filled or line - 1 not in cells
        ]
    over = [row for number, row in sorted(cells.items()) if number + 1 < rows[0].line]
    above = [[row.get(column, "").lstrip("# ") for column in columns] for row in over]
    formats = {(row + 1, column - left): shown for (row, column), shown in formats.items()}
    return dataclasses.replace(table, rows=rows, margin=left, above=above, formats=formats)
