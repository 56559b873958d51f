"""The value of a scenario's field, where text stands for it: a typed matrix, or the name of a data file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, InputError, choice, refusal, shape_of
from dos_power_env.scenario.files.arrays import read_npy
from dos_power_env.scenario.files.columns import read_table
from dos_power_env.scenario.files.literal import SYNTAX, parse_matrix
from dos_power_env.scenario.files.reference import VARIABLE_FILES, Reference
from dos_power_env.scenario.files.variables import Variables
from dos_power_env.scenario.state_space import Sourced, StateSpace

MATRICES = ("A", "B", "W", "X0", "x0_mean", "Q", "R", "Q_N", "C", "V")
NUMBERS = ("gamma", "lam", "alpha", "noise_power", "p_max", "horizon", "observe_attack", "sampling_time")
_NOT_SQUARE = ("B", "x0_mean", "C")


def field_value(name: str, given: Any, folder: Path) -> Any:
    """The value of the field `name`, with typed matrices parsed and data files read.

    A value from a file is `Sourced`. Any other value is returned unchanged, for `Scenario` to check.
    """
    if name == "sampling_time" and isinstance(given, str) and given.lower() == "none":  # TOML has no null.
        return None
    if name in MATRICES and isinstance(given, str | os.PathLike | Mapping):
        typed = parse_matrix(given) if isinstance(given, str) else None
        return _matrix(name, given, folder) if typed is None else typed
    if name == "power_levels" and isinstance(given, str):
        typed = parse_matrix(given if given.startswith("[") else f"[{given}]")
        return given if typed is None else typed
    if name in NUMBERS and _names_a_variable(given):
        file, _ = _reference(name, given, folder)
        return number_from(Variables(file.path), name, file.part)
    return given


def locate(text: str, folder: Path) -> Reference:
    """The file that a scenario names, relative to the scenario's folder. Either kind of slash is taken."""
    file = Reference.parse(text.replace("\\", "/"))
    return Reference(folder / file.path, file.part)


def matrix_from(variables: Variables, name: str, variable: str | None) -> Sourced:
    """The matrix for the field `name`. The A or B of a state-space object keeps the object's timebase."""
    variable = _variable_for(variables, name, variable)
    values = variables.array(variable)
    if values.ndim == 3 and values.size > 1 and name != "x0_mean":
        raise variables.needs_index(variable)
    source = f"{variables.path}:{variable}"
    parent, _, _ = variable.rpartition(".")
    holder = variables.value(parent) if parent and variable not in variables.names() else None
    system = holder if name in ("A", "B") and isinstance(holder, StateSpace) else None
    return Sourced(_checked_shape(name, values, source), source, system)


def number_from(variables: Variables, name: str, variable: str | None) -> Sourced:
    """The number for the field `name`."""
    variable = _variable_for(variables, name, variable)
    source = f"{variables.path}:{variable}"
    values = variables.array(variable)
    if values.size != 1:
        raise InputError(f"{name} must be one number, got {shape_of(values)} in {source}")
    value = values.item()
    return Sourced(bool(value) if name == "observe_attack" and value in (0, 1) else value, source)


def _variable_for(variables: Variables, name: str, variable: str | None) -> str:
    """The full name of the variable to read for the field `name`.

    If the user named only a file, a struct or an object, its member with the field's name is read.
    """
    if variable is None and name not in variables.names():
        variable = variables.only_plant()
    if variable is None:
        return name
    return f"{variable}.{name}" if variables.names(variable) else variable


def _names_a_variable(given: Any) -> bool:
    file = given.get("file") if isinstance(given, Mapping) else given
    return isinstance(file, str | os.PathLike) and Reference.parse(file).suffix in VARIABLE_FILES


def _reference(name: str, given: Any, folder: Path) -> tuple[Reference, str | None]:
    """The file and the decimal mark, from "file:part" or from a dict with `file`, `variable`, `decimal`."""
    table = given if isinstance(given, Mapping) else {"file": given}
    for key in table:
        choice(f"key in {name}", key, ("file", "variable", "decimal"))
    text = table.get("file")
    file = locate(os.fspath(text), folder) if isinstance(text, str | os.PathLike) else None
    if file is None or not _looks_like_a_file(file):
        needs = f'numbers such as {SYNTAX}, or a data file such as "plant.mat:A" or "A.csv"'
        raise refusal(name, needs, text)
    part = str(table["variable"]) if "variable" in table else file.part
    return Reference(file.path, part), table.get("decimal")


def _looks_like_a_file(file: Reference) -> bool:
    """Tell a file's name, such as "A.csv", from an expression, such as "0.1*I" or "np.eye(2)"."""
    ending = file.suffix.removeprefix(".")
    return ending[:1].isalpha() and (ending.isalnum() or os.path.isfile(file.path))  # noqa: PTH113


def _matrix(name: str, given: Any, folder: Path) -> Sourced:
    file, decimal = _reference(name, given, folder)
    if file.suffix in VARIABLE_FILES:
        return matrix_from(Variables(file.path), name, file.part)
    if file.suffix == ".npy":
        return Sourced(_checked_shape(name, read_npy(file.path), str(file)), str(file))
    table = read_table(file, decimal, square=name not in _NOT_SQUARE, default_sheet=name)
    left_out = table.label_columns()
    notes = table.note_columns()
    rest_is_square = table.height > 1 and table.width - len(left_out) - len(notes) == table.height
    # Columns of text could be mistyped entries, so they are left out only if the rest is square.
    if name not in _NOT_SQUARE and rest_is_square:
        left_out += notes
    matrix = table.numbers([i for i in range(table.width) if i not in left_out])
    for row, values in zip(table.rows, matrix, strict=True):
        if np.isnan(values).any():
            raise InputError(f"{table.source}, line {row.line}: a matrix cannot have an empty or NaN cell")
    return Sourced(_checked_shape(name, matrix, table.source), table.source)


def _checked_shape(name: str, matrix: Array, source: str) -> Array:
    """Refuse a matrix that should be square and is not. A 1×1 matrix becomes a number, as in MATLAB."""
    if matrix.size == 1:
        return matrix.reshape(())
    if name not in _NOT_SQUARE and matrix.ndim == 2 and len(matrix) != matrix.shape[1]:
        one_row_too_many = len(matrix) == matrix.shape[1] + 1
        hint = ". If its first row numbers the columns, remove it" if one_row_too_many else ""
        raise InputError(f"{name} must be a square matrix, got {shape_of(matrix)} in {source}{hint}")
    return matrix
