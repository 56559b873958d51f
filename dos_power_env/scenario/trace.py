"""Replay of measured interference."""

from __future__ import annotations

import copy
import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.model.attacks.base import Attack
from dos_power_env.model.attacks.replay import Replay, fit_iid, fit_markov
from dos_power_env.scenario.files.readings import read_readings

_LOUDEST_DBM = 60  # a kilowatt: anything above is a counter or a timestamp read by mistake


class Trace(Replay):
    """A measured record, replayed in a loop from a random offset.

    | Argument | Meaning |
    | --- | --- |
    | `file` or `values` | A text, CSV or `.npy` file, or the readings themselves |
    | `unit` | `"linear"` (the default) or `"dBm"` |
    | `noise_floor_dbm` | With dBm, the reading that counts as power 1: a = 10^((reading − floor) / 10) |
    | `column` | The column to read, by name or by index from 0 |
    | `rows`, `skip_columns` | Read each row as consecutive slots, leaving these columns out |
    | `empty` | For empty cells: `"refuse"`, `"skip"`, `"hold"` (the last reading) or `"zero"` (no attack) |
    | `decimal` | `"."` or `","`, for a file that could be read either way |
    | `split` | The leading share kept for fitting and training. The rest is replayed and scored |

    `readings` holds the whole record in its own unit, and `powers` the part that is replayed.

    >>> trace = Trace(values=[-90, -80, -90, -90], unit="dBm", noise_floor_dbm=-90)
    >>> trace.powers
    array([ 1., 10.,  1.,  1.])
    >>> trace.fit_iid()
    discrete(levels=[1.0, 10.0], probabilities=[0.75, 0.25])
    """

    kind = "trace"

    def __init__(
        self,
        file: str | os.PathLike[str] | None = None,
        values: Any = None,
        unit: str = "linear",
        noise_floor_dbm: float | None = None,
        column: str | int | None = None,
        rows: bool = False,
        skip_columns: list[str | int] | None = None,
        empty: str = "refuse",
        decimal: str | None = None,
        split: float | None = None,
    ) -> None:
        if (file is None) == (values is None):
            raise InputError("a trace attack needs either file or values")
        if not isinstance(file, str | os.PathLike | None):
            raise checks.refusal("attack.file", "a path", file)
        self.unit = checks.choice(
            "attack.unit", "dBm" if str(unit).lower() == "dbm" else unit, ("linear", "dBm")
        )
        self.empty = checks.choice("attack.empty", empty, ("refuse", "skip", "hold", "zero"))
        self.rows = checks.flag("attack.rows", rows)
        self.column, self.skip_columns, self.decimal = column, skip_columns, decimal
        self.noise_floor_dbm = noise_floor_dbm
        self.split = None if split is None else checks.number("attack.split", split, above=0, most=1)
        self.file = None if file is None else str(Path(file).expanduser().resolve())
        self.values = None if values is None else checks.vector("attack.values", values, np.size(values))
        self.readings = checks.frozen(self.values if self.file is None else self._read(Path(self.file)))
        powers = self._to_powers(self.readings)
        cut = round((self.split or 0) * len(powers))
        if self.split is not None and not 0 < cut < len(powers):
            raise InputError(f"attack.split = {split} leaves one part of these {len(powers)} readings empty")
        self._fitting = powers[:cut] if cut else powers
        self._play(powers[cut:])

    def fit_iid(self) -> Attack:
        """An i.i.d. attack with the histogram of the fitting part."""
        return fit_iid(self._fitting)

    def fit_markov(self, levels: int = 4, noise_power: float = 1.0) -> Attack:
        """A Markov attack, with at most this many levels, counted from the fitting part."""
        return fit_markov(self._fitting, levels, noise_power)

    def _read(self, path: Path) -> Array:
        readings = read_readings(path, self.column, self.rows, self.skip_columns, self.decimal)
        missing = np.isnan(readings)
        if missing.all():
            raise InputError(f"{path} holds no readings")
        if missing.any() and self.empty == "refuse":
            raise InputError(
                f"{path} has {missing.sum():,} empty cells, the first at slot {missing.argmax() + 1}. "
                'Set attack.empty to "skip", "hold" (repeat the last reading) or "zero" (no attack)'
            )
        if self.empty == "hold":
            last = np.maximum.accumulate(np.where(missing, missing.argmin(), np.arange(len(readings))))
            return readings[last]
        if self.empty == "zero":
            return np.where(missing, -np.inf if self.unit == "dBm" else 0.0, readings)
        return readings[~missing]

    def _to_powers(self, readings: Array) -> Array:
        source = self.file or "attack.values"
        if self.unit == "linear":
            if readings.min() < 0:
                raise InputError(
                    f"{source} holds the negative power {readings.min():g}. If the readings are in dBm, "
                    'set attack.unit = "dBm" and attack.noise_floor_dbm'
                )
            if self.noise_floor_dbm is not None:
                raise InputError('attack.noise_floor_dbm applies only with attack.unit = "dBm"')
            return readings
        if readings.max() > _LOUDEST_DBM:
            raise InputError(
                f"{source} holds {readings.max():g}, which is no plausible dBm reading. "
                "If it comes from a counter or a time column, list that in attack.skip_columns"
            )
        if self.noise_floor_dbm is None:
            raise InputError(
                "a trace in dBm needs attack.noise_floor_dbm, the reading that counts as power 1 (the "
                f"default noise_power). These readings run from {readings.min():g} to {readings.max():g} dBm"
            )
        self.noise_floor_dbm = checks.number(
            "attack.noise_floor_dbm", self.noise_floor_dbm, least=-300, most=300
        )
        return 10 ** ((readings - self.noise_floor_dbm) / 10)

    def fitting_part(self) -> Trace:
        part = copy.copy(self)
        part._play(self._fitting)  # noqa: SLF001  (a copy of itself)
        return part

    def identifying_fields(self) -> dict[str, Any]:
        both = np.concatenate([self._fitting, self.powers]).astype("<f4")
        return {
            "kind": self.kind,
            "slots": len(self.powers),
            "sha256": hashlib.sha256(both.tobytes()).hexdigest(),
        }

    def __repr__(self) -> str:
        return f"trace({Path(self.file).name + ', ' if self.file else ''}{len(self.powers):,} slots)"
