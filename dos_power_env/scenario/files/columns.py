"""Columns of numbers from any file that holds a table: text, a workbook, `.npy`, `.npz` or `.mat`."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, InputError, choice, integer, shape_of
from dos_power_env.scenario.files.arrays import read_npy
from dos_power_env.scenario.files.cells import plain
from dos_power_env.scenario.files.labels import Label
from dos_power_env.scenario.files.reference import OTHER_WORKBOOKS, VARIABLE_FILES, WORKBOOKS, Reference
from dos_power_env.scenario.files.table import Table
from dos_power_env.scenario.files.text import read_text_table
from dos_power_env.scenario.files.variables import Variables
from dos_power_env.scenario.files.workbook import read_sheet

_SHOWN_NAMES = 8


@dataclasses.dataclass(frozen=True)
class Columns:
    """Some columns of a table. `values` is [rows, columns], with NaN for an empty cell."""

    table: "Table | _ArrayTable"
    indices: list[int]

    @cached_property
    def values(self) -> Array:
        return self.table.numbers(self.indices)

    @cached_property
    def labels(self) -> list[Label]:
        return [self.table.label(index) for index in self.indices]

    def name(self, position: int) -> str:
        """One of the columns in words: by its name, or else by the index that a user would give."""
        index = self.indices[position]
        name = self.table.names[index] if self.table.names else ""
        return f"column {name!r}" if name else f"column {index + self.table.margin}"

    def place(self, *rows: int) -> str:
        """The file and the lines of these rows, for a message. An array has rows in place of lines."""
        if isinstance(self.table, Table):
            places = [f"line {self.table.rows[row].line}" for row in sorted(rows)]
        else:
            places = [f"row {row + 1}" for row in sorted(rows)]
        return f"{self.table.source}, {' and '.join(places)}"


@dataclasses.dataclass(frozen=True)
class _ArrayTable:
    """A numeric array with the interface of a `Table`. It has no row labels and no notes."""

    source: str
    values: Array  # [rows, columns]
    headings: list[list[str]]  # This is one row with the variables' names, or empty if they have none.
    margin: int = 0

    @property
    def height(self) -> int:
        return self.values.shape[0]

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def names(self) -> list[str]:
        return self.headings[0] if self.headings else []

    def label(self, column: int) -> Label:
        return Label([names[column] for names in self.headings])

    def in_percent(self, column: int) -> list[bool]:
        return [False] * self.height

    def label_columns(self) -> list[int]:
        return []

    note_columns = label_columns

    def numbers(self, columns: Sequence[int]) -> Array:
        return self.values[:, columns].astype(float)


def read_table(
    file: Reference, decimal: str | None = None, *, square: bool = False, default_sheet: str | None = None
) -> Table:
    """The cells of a text file or of a workbook's sheet."""
    if decimal is not None:
        choice("decimal mark", decimal, (".", ","))
    if file.suffix in OTHER_WORKBOOKS:
        raise InputError(f"{file.path}: {file.suffix} workbooks are not read. Save it as .xlsx or CSV")
    if file.suffix in WORKBOOKS:
        return dataclasses.replace(read_sheet(file.path, file.part, default_sheet), decimal=decimal)
    return read_text_table(file.path, decimal, square=square)


def read_columns(file: Reference, columns: Sequence[str | int], decimal: str | None = None) -> Columns:
    """Columns by name, or by index from 0. In a `.mat` or `.npz` file, the names are those of vectors."""
    names = [key for key in columns if isinstance(key, str)]
    by_variable = file.suffix in VARIABLE_FILES and len(names) == len(columns)
    table = _vectors(file, names) if by_variable else _open(file, decimal)
    return Columns(table, [_index(table, key) for key in columns])


def read_pair(file: Reference, decimal: str | None) -> Columns:
    """The columns of a channel's table, which must have two beside any row labels and notes."""
    table = _open(file, decimal)
    left_out = [*table.label_columns(), *table.note_columns()] if table.width > 2 else []
    kept = [i for i in range(table.width) if i not in left_out]
    if len(kept) != 2:
        raise InputError(
            f"a table channel needs two columns, and {file} has {table.width}{_names(table)}. Name the "
            "SINR's and the drop rate's in channel.columns, or give their indices, counting from 0"
        )
    return Columns(table, kept)


def read_readings(
    file: Reference, column: Any, rows: bool, skip_columns: Any, decimal: str | None
) -> Columns:
    """The readings of a trace, in time order when read row by row. `Trace` describes the arguments."""
    if column is not None:
        if rows or skip_columns:
            raise InputError(
                "attack.column picks one column: it cannot go with attack.rows or attack.skip_columns"
            )
        return read_columns(file, [column], decimal)
    if skip_columns is None:
        skip_columns = []
    elif not isinstance(skip_columns, list | tuple):
        skip_columns = [skip_columns]
    table = _open(file, decimal)
    left_out = {*(_index(table, key) for key in skip_columns), *table.label_columns()}
    kept = [i for i in range(table.width) if i not in left_out]
    if len(kept) > 1 and table.height > 1 and not rows:
        raise InputError(
            f"{table.source} has {table.width} columns{_names(table)}. Pick one with attack.column, or set "
            "attack.rows = true to read each row as consecutive slots"
        )
    return Columns(table, kept)


def _open(file: Reference, decimal: str | None) -> Table | _ArrayTable:
    if file.suffix == ".npy":
        return _array_table(file, read_npy(file.path))
    if file.suffix in VARIABLE_FILES:
        variables = Variables(file.path)
        name = file.part or variables.only_series()
        values = variables.array(name)
        if file.suffix == ".mat" and values.shape[:1] == (1,):  # MATLAB stores a flat array as one row.
            values = values[0]
        return _array_table(Reference(file.path, name), values)
    return read_table(file, decimal)


def _array_table(file: Reference, values: Array) -> _ArrayTable:
    if values.ndim not in (1, 2) or not values.size or np.isinf(values).any():
        raise InputError(f"{file} must hold finite numbers in 1 or 2 dimensions, got {shape_of(values)}")
    values = values.reshape(len(values), -1)
    headings = [[file.part]] if file.part and values.shape[1] == 1 else []
    return _ArrayTable(str(file), values, headings)


def _vectors(file: Reference, names: list[str]) -> _ArrayTable:
    """The named vectors of a `.mat` or `.npz` file, as the columns of one table."""
    variables = Variables(file.path)
    if file.part and not variables.names(file.part):
        raise InputError(f"{file} has no names for its columns: give an index, counting from 0")
    vectors = [variables.array(f"{file.part}.{name}" if file.part else name) for name in names]
    if any(vector.squeeze().ndim > 1 or vector.size != vectors[0].size for vector in vectors):
        shapes = ", ".join(f"{name}: {shape_of(vector)}" for name, vector in zip(names, vectors, strict=True))
        raise InputError(f"{file}: columns must be vectors of one length, got {shapes}")
    table = _array_table(file, np.column_stack([vector.ravel() for vector in vectors]))
    return dataclasses.replace(table, headings=[names])


def _index(table: Table | _ArrayTable, key: Any) -> int:
    """The position in the table of a column that the user gave by name or by index."""
    if not isinstance(key, str):
        last = table.margin + table.width - 1
        return integer(f"the index of a column of {table.source}", key, table.margin, last) - table.margin
    wanted = plain(key).strip().casefold()
    matches_by_row = [
        [i for i, name in enumerate(names) if name.casefold() == wanted] for names in table.headings
    ]
    # If several rows of headings have the name, the row nearest to the data decides.
    found = next((matches for matches in reversed(matches_by_row) if matches), [])
    if len(found) != 1:
        no_header = "It has no header: give an index, counting from 0"
        advice = f"Its columns are{_names(table)}" if table.headings else no_header
        raise InputError(f"{table.source} has {len(found) or 'no'} columns named {key!r}. {advice}")
    return found[0]


def _names(table: Table | _ArrayTable) -> str:
    """The names of the first columns in brackets, for a message."""
    names = table.names
    shown = names if len(names) <= _SHOWN_NAMES else [*names[:_SHOWN_NAMES], "…"]
    return f" ({', '.join(shown)})" if names else ""
