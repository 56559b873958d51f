"""A drop law that was measured."""

import os
import re
from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.model import Channel
from dos_power_env.scenario.files.columns import column_names, read_columns
from dos_power_env.scenario.files.reference import Reference

_MOST_POINTS = 2_000


class Table(Channel):
    """Points of the drop law, joined by lines that are straight in the linear SINR.

    The law starts from q = 1 at SINR 0, and keeps its last value beyond the last point.

    Parameters
    ----------
    sinr, drop : array_like
        The points.
    unit : {"linear", "dB"}
        Of the SINR.
    file : str or path
        A table to read the points from, in place of `sinr` and `drop`.
    columns : pair of str or int
        The file's columns for the two, by name or by index from 0. A file with only two columns needs none.
    decimal : {".", ","}
        The file's decimal mark, if it could be read either way.
    """

    kind = "table"

    def __init__(
        self,
        sinr: Any = None,
        drop: Any = None,
        unit: str = "linear",
        file: str | os.PathLike[str] | None = None,
        columns: Any = None,
        decimal: str | None = None,
    ) -> None:
        self.unit = checks.choice(
            "channel.unit", "dB" if str(unit).lower() == "db" else unit, ("linear", "dB")
        )
        if (sinr is None, drop is None) != (file is not None, file is not None):
            raise InputError("a table channel needs either sinr and drop, or a file")
        if file is not None:
            sinr, drop = _read(Reference.parse(file), columns, decimal, self.unit)
        given = checks.vector("channel.sinr", sinr, np.size(sinr))
        checks.integer("the number of points in a table channel", len(given), 1, _MOST_POINTS)
        order = np.argsort(given)
        self._given, self._drops = given[order], checks.vector("channel.drop", drop, len(given))[order]
        self._check_points()
        linear = 10 ** (self._given / 10) if self.unit == "dB" else self._given
        self._x, self._q = np.append(0.0, linear[linear > 0]), np.append(1.0, self._drops[linear > 0])

    def _check_points(self) -> None:
        sinr, drops = self._given, self._drops
        if self.unit == "linear" and sinr[0] < 0:
            raise InputError(f'channel.sinr holds {sinr[0]:g}. If it is in decibels, set channel.unit = "dB"')
        if drops.min() < 0 or drops.max() > 1:
            raise checks.refusal("channel.drop", "probabilities from 0 to 1, and not percentages", drops)
        if (np.diff(sinr) == 0).any():
            raise InputError(f"channel.sinr holds {sinr[np.diff(sinr).argmin()]:g} twice")
        if (np.diff(drops) > 0).any():
            at = int(np.argmax(np.diff(drops) > 0))
            raise InputError(
                f"channel.drop must not rise with the SINR, got {drops[at]:g} at {sinr[at]:g} and "
                f"{drops[at + 1]:g} at {sinr[at + 1]:g}. Give the loss rate, not the delivery rate, and "
                "smooth any noise in it"
            )
        if self.unit == "linear" and sinr[0] == 0 and drops[0] < 1:
            raise InputError(
                f"channel.drop must be 1 at SINR 0, where nothing is sent, got {drops[0]:g}. "
                'If the SINR is in decibels, set channel.unit = "dB"'
            )

    def drop(self, sinr: Array) -> Array:
        return np.interp(sinr, self._x, self._q)

    def to_dict(self) -> dict[str, Any]:
        """The points themselves, so that a saved scenario does not need their file."""
        return {
            "kind": self.kind,
            "sinr": self._given.tolist(),
            "drop": self._drops.tolist(),
            "unit": self.unit,
        }

    def identifying_fields(self) -> dict[str, Any]:
        return {"kind": self.kind, "sinr": self._x.tolist(), "drop": self._q.tolist()}


def _read(file: Reference, columns: Any, decimal: str | None, unit: str) -> tuple[Array, Array]:
    has_variables = file.suffix in (".mat", ".npz")
    if columns is None:
        columns = ["sinr", "drop"] if has_variables and file.part is None else _two_columns(file, decimal)
    if not isinstance(columns, list | tuple) or len(columns) != 2:
        raise checks.refusal(
            "channel.columns", "two names or indices, of the SINR and the drop rate", columns
        )
    name = columns[0]
    if isinstance(name, int) and not has_variables:
        name = column_names(file, decimal).get(name, "")
    if unit == "linear" and re.search(r"db\W*$", str(name), re.IGNORECASE):
        raise InputError(f'{file}: the column {name!r} seems to be in decibels. Set channel.unit = "dB"')
    points = read_columns(file, columns, decimal)
    if np.isnan(points).any():
        raise InputError(f"{file}: point {np.isnan(points).any(axis=1).argmax() + 1} has an empty cell")
    return points[:, 0], points[:, 1]


def _two_columns(file: Reference, decimal: str | None) -> list[int]:
    """The SINR comes first, unless the header says otherwise."""
    names = column_names(file, decimal)
    if len(names) != 2:
        raise InputError(
            f"a table channel needs two columns, and {file} has {len(names)}. Name the SINR's and the drop "
            "rate's in channel.columns"
        )
    return sorted(names, key=lambda index: not re.search("si?nr", names[index], re.IGNORECASE))
