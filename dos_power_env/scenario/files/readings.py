"""One series of readings out of a table or a `.npy` file."""

from pathlib import Path
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, InputError, integer, shape_of
from dos_power_env.scenario.files.arrays import read_npy
from dos_power_env.scenario.files.text import read_text_table


def read_readings(path: Path, column: Any, rows: bool, skip_columns: Any, decimal: str | None) -> Array:
    """The readings in time order, with NaN for an empty cell."""
    if column is not None and (rows or skip_columns):
        raise InputError(
            "attack.column picks one column: it cannot go with attack.rows or attack.skip_columns"
        )
    if skip_columns is None:
        skip_columns = []
    elif not isinstance(skip_columns, list | tuple):
        skip_columns = [skip_columns]
    if path.suffix.lower() == ".npy":
        values = read_npy(path)
        if values.ndim not in (1, 2) or not values.size or np.isinf(values).any():
            raise InputError(f"{path} must hold finite numbers in 1 or 2 dimensions, got {shape_of(values)}")
        values = values.reshape(len(values), -1)
        return values[:, _columns(path, [], values.shape, column, rows, skip_columns)].ravel()
    table = read_text_table(path, decimal)
    shape = len(table.rows), table.width
    skipped = [*skip_columns, *table.label_columns()]
    return table.numbers(_columns(path, table.header, shape, column, rows, skipped)).ravel()


def _columns(
    path: Path, header: list[str], shape: tuple[int, ...], column: Any, rows: bool, skipped: list[Any]
) -> list[int]:
    count, width = shape
    shown = header if width <= 8 else [*header[:8], "…"]
    names = f" ({', '.join(shown)})" if header else ""

    def index(key: Any) -> int:
        if not isinstance(key, str):
            return integer(f"the index of a column of {path}", key, 0, width - 1)
        matches = [i for i, name in enumerate(header) if name.casefold() == key.strip().casefold()]
        if len(matches) != 1:
            has = f"Its columns are{names}" if header else "It has no header: give an index, counting from 0"
            raise InputError(f"{path} has {len(matches) or 'no'} columns named {key!r}. {has}")
        return matches[0]

    if column is not None:
        return [index(column)]
    left_out = {index(key) for key in skipped}
    kept = [i for i in range(width) if i not in left_out]
    if len(kept) > 1 and count > 1 and not rows:
        raise InputError(
            f"{path} has {width} columns{names}. Pick one with attack.column, or set attack.rows = true "
            "to read each row as consecutive slots"
        )
    return kept
