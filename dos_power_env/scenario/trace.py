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
from dos_power_env.scenario import units
from dos_power_env.scenario.files.columns import Columns, read_readings
from dos_power_env.scenario.files.labels import Label
from dos_power_env.scenario.files.reference import Reference

# A reading above this limit is a counter, a timestamp or a sentinel that was read by mistake.
_LOUDEST = {"dBm": 60, "dB": 120}
# Radios and loggers write these sentinels when they have no reading.
_SENTINELS = (0, 127, 255, -127, -128, -999, -9999)
# One of those values counts as a sentinel only if it lies this far beyond all other readings.
_APART_DB = 10


class _DefaultUnit(str):
    """The unit when the user gives none. Its type tells it from the same word that a user gave."""


class Trace(Replay):
    """A measured record, replayed in a loop from a random offset.

    Parameters
    ----------
    file : str or path, optional
        A text, CSV, `.xlsx`, `.npy`, `.npz` or `.mat` file of readings, one for each step. "log.mat:rssi"
        names a variable, and "log.xlsx:Monday" a sheet.
    values : array_like, optional
        The readings themselves, in place of a file.
    unit : {"linear", "dB", "dBm"}
        The unit of the readings. In dB, a = 10^(reading / 10). It must be given if a header names one.
    noise_floor_dbm : float, optional
        With dBm, the reading that counts as power 1: a = 10^((reading − floor) / 10).
    column : str or int, optional
        The column to read, by name or by index from 0.
    rows : bool
        Whether each row holds consecutive readings.
    skip_columns : list of str or int, optional
        Columns to leave out, such as a counter.
    empty : {"refuse", "skip", "hold", "zero"}
        What to do with an empty cell. "hold" repeats the last reading, and "zero" means no attack.
    decimal : {".", ","}, optional
        The decimal mark, for a file that could be read either way.
    split : float, optional
        The leading share that is kept for fitting and training. The rest is replayed and scored.
    empty_values : list of float, optional
        Readings that mean "not available", such as 0 or 127. They count as empty cells. An empty list
        says that every reading is real.

    Attributes
    ----------
    readings : ndarray
        The whole record, in its own unit.
    powers : ndarray
        The attack powers that are replayed.

    Examples
    --------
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
        unit: str = _DefaultUnit("linear"),
        noise_floor_dbm: float | None = None,
        column: str | int | None = None,
        rows: bool = False,
        skip_columns: list[str | int] | None = None,
        empty: str = "refuse",
        decimal: str | None = None,
        split: float | None = None,
        empty_values: list[float] | None = None,
    ) -> None:
        if (file is None) == (values is None):
            raise InputError("a trace attack needs either file or values")
        if not isinstance(file, str | os.PathLike | None):
            raise checks.refusal("attack.file", "a path", file)
        self.unit = units.chosen_unit("attack", unit)
        self.empty = checks.choice("attack.empty", empty, ("refuse", "skip", "hold", "zero"))
        self.rows = checks.flag("attack.rows", rows)
        self.column = column
        self.skip_columns = skip_columns
        self.decimal = decimal
        self.noise_floor_dbm = units.chosen_floor("attack", noise_floor_dbm)
        self.split = None if split is None else checks.number("attack.split", split, above=0, most=1)
        self.empty_values = None if empty_values is None else _listed_readings(empty_values)
        self.file = None
        self.values = None
        columns = None
        unit_is_given = not isinstance(unit, _DefaultUnit)
        if file is None:
            readings = self.values = checks.vector("attack.values", values, np.size(values))
        else:
            path, part = Reference.parse(file)
            reference = Reference(path.resolve(), part)
            self.file = str(reference)
            columns = read_readings(reference, column, self.rows, skip_columns, decimal)
            readings = columns.values.ravel()
            self._check_unit(columns.labels, unit_is_given, readings)
        if self.unit == "dBm" and empty_values is None:
            self._look_for_sentinels(readings[~np.isnan(readings)])
        self.readings = checks.frozen(self._filled(readings, columns))
        self._fitting, replayed = self._parts(self._to_powers(self.readings))
        self._play(replayed)
        if columns:
            self.what_was_read = self._described(columns, unit_is_given)

    def fit_iid(self) -> Attack:
        """Fit an i.i.d. attack, whose optimum is known.

        Returns
        -------
        Attack
            A discrete attack with the histogram of the fitting part.
        """
        return fit_iid(self._fitting)

    def fit_markov(self, levels: int = 4, noise_power: float = 1.0) -> Attack:
        """Fit a Markov attack, whose optimum is known.

        Parameters
        ----------
        levels : int
            The most levels that it may have.
        noise_power : float
            The scenario's σ². The levels stand for bins of equal width in log(a + σ²).

        Returns
        -------
        Attack
            A Markov attack with the transitions counted in the fitting part.
        """
        return fit_markov(self._fitting, levels, noise_power)

    def _parts(self, powers: Array) -> tuple[Array, Array]:
        """The powers to fit and the powers to replay. With no split, each is the whole record."""
        if self.split is None:
            return powers, powers
        cut = round(self.split * len(powers))
        if not 0 < cut < len(powers):
            raise InputError(
                f"attack.split = {self.split:g} leaves one part of these {len(powers)} readings empty"
            )
        return powers[:cut], powers[cut:]

    @property
    def _source(self) -> str:
        return self.file or "attack.values"

    def _described(self, columns: Columns, unit_is_given: bool) -> str:
        taken = columns.name(0)
        if len(columns.indices) > 1:
            taken += f" to {columns.name(-1)}, row by row"
        unit = units.described("attack", self.unit, unit_is_given, self.noise_floor_dbm)
        text = (
            f"the attack from {Reference.parse(columns.table.source).name}, {taken} ({unit}): "
            f"{len(self.readings):,} readings, first {self.readings[0]:g}, last {self.readings[-1]:g}"
        )
        if empty := self._missing(columns.values).sum():
            text += f", after the rule {self.empty!r} for {empty:,} empty cells"
        return text if self.split is None else f"{text}; the last {len(self.powers):,} are replayed"

    def _check_unit(self, labels: list[Label], is_given: bool, readings: Array) -> None:
        for label in {label.unit: label for label in labels}.values():
            units.check_unit("attack", self.unit, is_given, label, self.file)
        in_doubt = any(label.unit is None and label.hints_at_decibels for label in labels)
        # Negative readings need no warning here, since they are refused as linear powers later.
        if in_doubt and self.unit == "linear" and not (readings < 0).any():
            units.warn(
                f"{self.file} is read as linear powers, but the text above them suggests decibels. Set "
                'attack.unit to "dB" or "dBm", or add "(linear)" to the name of the column'
            )

    def _look_for_sentinels(self, readings: Array) -> None:
        """Warn of values that stand for "not available", and refuse those that are too high for a power."""
        others = readings[~np.isin(readings, _SENTINELS)]
        if others.size == 0 or others.max() > _LOUDEST["dBm"]:
            return
        low = others.min()
        high = others.max()
        apart = [value for value in _SENTINELS if not low - _APART_DB < value < high + _APART_DB]
        found = [value for value in apart if value in readings]
        if not found:
            return
        message = (
            f"{self._source} holds {' and '.join(map(str, found))} in {np.isin(readings, found).sum():,} of "
            f'its slots, among readings from {low:g} to {high:g} dBm. Radios write such values for "not '
            f'available". To read them as empty cells, set attack.empty_values = {found} and '
            'attack.empty to "skip", "hold" or "zero"'
        )
        if max(found) > _LOUDEST["dBm"]:
            raise InputError(message)
        units.warn(f"{message}. If they are real, set attack.empty_values = []")

    def _missing(self, readings: Array) -> Array:
        return np.isnan(readings) | np.isin(readings, self.empty_values or [])

    def _filled(self, readings: Array, columns: Columns | None) -> Array:
        """The readings, with the rule `empty` applied to the empty cells."""
        missing = self._missing(readings)
        if missing.all():
            raise InputError(f"{self._source} holds no readings")
        if missing.any() and self.empty == "refuse":
            slot = int(missing.argmax())
            place = columns.place(slot // len(columns.indices)) if columns else self._source
            raise InputError(
                f"{place}: the trace has {missing.sum():,} empty cells, the first at slot {slot + 1}. Set "
                'attack.empty to "skip", "hold" (repeat the last reading) or "zero" (no attack)'
            )
        if self.empty == "hold":
            # Each slot takes the latest reading so far. Empty slots at the start take the first reading.
            first = np.flatnonzero(~missing)[0]
            latest = np.maximum.accumulate(np.where(missing, first, np.arange(len(readings))))
            return readings[latest]
        if self.empty == "zero":
            return np.where(missing, 0.0 if self.unit == "linear" else -np.inf, readings)
        return readings[~missing]

    def _to_powers(self, readings: Array) -> Array:
        if self.unit == "linear" and readings.min() < 0:
            raise InputError(
                f"{self._source} holds the negative power {readings.min():g}. If the readings are in dBm, "
                'set attack.unit = "dBm" and attack.noise_floor_dbm. If they are ratios, set it to "dB"'
            )
        if self.unit != "linear" and readings.max() > _LOUDEST[self.unit]:
            raise InputError(
                f"{self._source} holds {readings.max():g}, which is no plausible {self.unit} reading. "
                "If it comes from a counter or a time column, list that in attack.skip_columns. "
                "If it marks a missing reading, list it in attack.empty_values"
            )
        if self.unit == "dB":
            units.warn_if_like_dbm("attack", readings[np.isfinite(readings)])
        levels = units.above_floor("attack", readings, self.unit, self.noise_floor_dbm)
        return levels if self.unit == "linear" else 10 ** (levels / 10)

    def fitting_part(self) -> Trace:
        part = copy.copy(self)
        part._play(self._fitting)  # noqa: SLF001  (The part is of this same class.)
        return part

    def identifying_fields(self) -> dict[str, Any]:
        both = np.concatenate([self._fitting, self.powers]).astype("<f4")
        return {
            "kind": self.kind,
            "slots": len(self.powers),
            "sha256": hashlib.sha256(both.tobytes()).hexdigest(),
        }

    def __repr__(self) -> str:
        slots = f"{len(self.powers):,} slots"
        return f"trace({Path(self.file).name}, {slots})" if self.file else f"trace({slots})"


def _listed_readings(given: Any) -> list[float]:
    """A list of numbers, which may be empty, from a list or from one number."""
    listed = given if isinstance(given, list | tuple | np.ndarray) else [given]
    return [checks.number("each of attack.empty_values", value) for value in listed]
