"""A drop law that was measured."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # scipy.optimize is loaded on first use.

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.model import Channel
from dos_power_env.scenario import units
from dos_power_env.scenario.files.columns import Columns, read_columns, read_pair
from dos_power_env.scenario.files.labels import SMALL_PARTS, Label
from dos_power_env.scenario.files.reference import VARIABLE_FILES, Reference

_MOST_POINTS = 2_000
# A table is refused if some drop rate must change by more than this to make the law non-increasing.
_MOST_NOISE = 0.25
# These name quantities that people plot a loss rate against, and that rise as the SINR falls.
_AGAINST_THE_SINR = re.compile(
    r"(?<![a-z])([ji][sn]r|j/[sn])(db)?(?![a-z])|^\W*(jam|interfer|attenuat|distance|path.?loss)",
    re.IGNORECASE,
)


class Table(Channel):
    """Points of the drop law, joined by lines that are straight in the linear SINR.

    The law starts from q = 1 at SINR 0, and keeps its last value beyond the last point. Points that rise
    a little with the SINR are replaced by the nearest that do not, with a warning.

    Parameters
    ----------
    sinr, drop : array_like
        The points.
    unit : {"linear", "dB", "dBm"}, optional
        The unit of the SINR. With dBm, the points are received powers. By default linear.
    file : str or path
        A table to read the points from, in place of `sinr` and `drop`. Its rates may be delivery rates,
        if its header says so.
    columns : pair of str or int
        The file's columns for the SINR and the rate, by name or by index from 0. A file with only two
        columns needs none.
    decimal : {".", ","}
        The file's decimal mark, if it could be read either way.
    noise_floor_dbm : float, optional
        With dBm, the noise against which the points were measured.
    percent : bool, optional
        Whether the rates are percentages. By default they are if the file's header says so. A cell that is
        shown as a percentage is one in any case, and is never divided twice.
    """

    kind = "table"

    def __init__(
        self,
        sinr: Any = None,
        drop: Any = None,
        unit: str | None = None,
        file: str | os.PathLike[str] | None = None,
        columns: Any = None,
        decimal: str | None = None,
        noise_floor_dbm: float | None = None,
        percent: bool | None = None,
    ) -> None:
        unit_is_given = unit is not None
        unit = units.chosen_unit("channel", unit if unit_is_given else "linear")
        only_points = sinr is not None and drop is not None and file is None
        only_file = sinr is None and drop is None and file is not None
        if not (only_points or only_file):
            raise InputError("a table channel needs either sinr and drop, or a file")
        # A later change to how the points are read must start from these, and not from the result.
        self._as_given = {"sinr": sinr, "drop": drop, "unit": unit if unit_is_given else None}
        self._as_given |= {"columns": columns, "decimal": decimal, "noise_floor_dbm": noise_floor_dbm}
        self._as_given |= {"file": file, "percent": percent}
        read = None if file is None else _read(file, columns, decimal)
        if read:
            sinr, drop = read.values.T
            units.check_unit("channel", unit, unit_is_given, read.labels[0], file)
        sinr = checks.vector("channel.sinr", sinr, np.size(sinr))
        checks.integer("the number of points in a table channel", len(sinr), 1, _MOST_POINTS)
        order = np.argsort(sinr, kind="stable")
        points = _Points(sinr[order], checks.vector("channel.drop", drop, len(sinr))[order], order, read)
        rates, scale = _fractions(points, percent)
        drops, meaning = _drop_rates(rates, points.label)
        _check_points(points, drops, unit)
        self._drops = _without_rises(points, drops)
        floor = units.chosen_floor("channel", noise_floor_dbm)
        self._given = units.above_floor("channel", points.sinr, unit, floor)
        self.unit = "linear" if unit == "linear" else "dB"
        if unit == "dB":
            units.warn_if_like_dbm("channel", sinr)
        if read:
            _warn_of_doubts(read, unit_is_given)
            self.what_was_read = (
                f"the channel from {Reference.parse(read.table.source).name}, with the SINR in "
                f"{read.name(0)} ({units.described('channel', unit, unit_is_given, floor)}) and {meaning} "
                f"in {read.name(1)} ({scale}): {len(sinr):,} points, "
                f"first q({points.sinr[0]:g}) = {self._drops[0]:g}, "
                f"last q({points.sinr[-1]:g}) = {self._drops[-1]:g}"
            )
        linear = 10 ** (self._given / 10) if self.unit == "dB" else self._given
        self._x = np.append(0.0, linear[linear > 0])
        self._q = np.append(1.0, self._drops[linear > 0])

    def drop(self, sinr: Array) -> Array:
        return np.interp(sinr, self._x, self._q)

    def to_dict(self) -> dict[str, Any]:
        """The points as they are used, so that a saved scenario does not need the data file."""
        return {
            "kind": self.kind,
            "sinr": self._given.tolist(),
            "drop": self._drops.tolist(),
            "unit": self.unit,
        }

    def amended(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The table's fields with some changed. Options for reading apply to the points as given."""
        rereads = not changes.keys() & {"sinr", "drop"} and changes.keys() - {"unit"}
        return {"kind": self.kind, **(self._as_given if rereads else self.to_dict()), **changes}

    def identifying_fields(self) -> dict[str, Any]:
        return {"kind": self.kind, "sinr": self._x.tolist(), "drop": self._q.tolist()}


@dataclass(frozen=True)
class _Points:
    """The points as they were given, in order of rising SINR. `rows` holds the row that each came from."""

    sinr: Array
    rates: Array
    rows: Array
    read: Columns | None

    @property
    def label(self) -> Label:
        """What the file says of the rates."""
        return self.read.labels[1] if self.read else Label()

    def refusal(self, cause: str, *points: Any) -> InputError:
        """An error that starts with the file and the lines of these points, if they come from a file."""
        return InputError(f"{self.read.place(*self.rows[list(points)])}: {cause}" if self.read else cause)


def _read(path: Any, columns: Any, decimal: str | None) -> Columns:
    """The column of SINRs and the column of rates, in that order."""
    if not isinstance(path, str | os.PathLike):
        raise checks.refusal("channel.file", "a path", path)
    file = Reference.parse(path)
    if columns is None and file.suffix in VARIABLE_FILES and file.part is None:
        columns = ["sinr", "drop"]
    if columns is not None and (not isinstance(columns, list | tuple) or len(columns) != 2):
        needs = "two names or indices, of the SINR and the drop rate"
        raise checks.refusal("channel.columns", needs, columns)
    read = read_pair(file, decimal) if columns is None else read_columns(file, columns, decimal)
    if np.isnan(read.values).any():
        row, column = np.argwhere(np.isnan(read.values))[0]
        raise InputError(
            f"{read.place(row)}: {read.name(column)} is empty. Fill the cell, or remove that row"
        )
    if _rate_comes_first(read.values[:, 0], *read.labels):
        if columns is None:
            return Columns(read.table, read.indices[::-1])
        units.warn(f"{file}: the {read.name(0)} is read as the SINR, which comes first in channel.columns")
    if read.labels[0].quantity in (None, "loss") and any(map(_AGAINST_THE_SINR.search, read.labels[0].cells)):
        units.warn(
            f"{file}: the {read.name(0)} is read as the SINR, but seems to rise as the SINR falls, like a "
            "jammer-to-signal ratio. Convert it to the SINR. For such a ratio in dB, change the sign"
        )
    return read


def _warn_of_doubts(read: Columns, unit_is_given: bool) -> None:
    file = read.table.source
    if not unit_is_given and read.labels[0].unit != "linear":
        units.warn(
            f"{file} does not give the unit of its SINR, which is read as linear. Most tables are in "
            'decibels. Set channel.unit to "dB" or "linear"'
        )
    if len(read.values) > 1 and np.ptp(read.values[:, 1]) == 0:
        units.warn(
            f"{file}: the {read.name(1)} is constant, so more power never saves a packet within the table. "
            "If it is a setting, such as a code rate, name the column of drop rates in channel.columns"
        )


def _rate_comes_first(values: Array, first: Label, second: Label) -> bool:
    """Whether the header puts the SINR second, and the first column's values could be rates."""
    if first.quantity in ("loss", "delivery", "bit errors") and second.quantity in ("ratio", "level"):
        return True
    could_be_rates = values.min() >= 0 and values.max() <= (100 if first.unit == "percent" else 1)
    return could_be_rates and _names_a_signal(second) and not _names_a_signal(first)


def _names_a_signal(label: Label) -> bool:
    if label.quantity is None:
        return (label.unit or "").startswith("dB")
    return label.quantity in ("ratio", "level")


def _titles(label: Label) -> list[Label]:
    """Each clause of the lines above the table, such as "Column 2: PER (%)"."""
    return [Label([clause]) for title in label.titles for clause in re.split("[,;/]| and ", title)]


def _fractions(points: _Points, percent: Any) -> tuple[Array, str]:
    """The rates as fractions, and how they were taken. Unless the user sets `percent`, the label decides."""
    rates = points.rates
    # A cell that is shown as a percentage has given a fraction already, so `percent` is for the others.
    bare = np.ones(len(rates), bool)
    if points.read:
        bare = ~np.array(points.read.table.in_percent(points.read.indices[1]))[points.rows]
    if percent is None:
        percent = _labelled_as_percent(points.label, rates, bare)
        scale = "percentages, as it is labelled" if percent else "fractions, since it is not labelled in %"
    else:
        percent = checks.flag("channel.percent", percent)
        scale = f"{'percentages' if percent else 'fractions'}, as channel.percent says"
        if percent and not points.read and 0 < rates.max() <= 1:
            units.warn(
                "channel.percent divides the rates by 100, although none is above 1. A saved scenario holds "
                "fractions already. If these are fractions, leave channel.percent out"
            )
    fractions = np.where(bare & percent, rates / 100, rates)
    if (outside := (fractions < 0) | (fractions > 1)).any():
        at = outside.argmax()
        advice = "Divide counts of lost packets by the number sent"
        if not percent and bare[at] and 0 <= rates.min() <= rates.max() <= 100:
            advice += ". For percentages, set channel.percent = true"
        cause = f"channel.drop must be probabilities from 0 to 1, got {fractions[at]:g}. {advice}"
        raise points.refusal(cause, at)
    return fractions, scale if bare.any() else "percentages, as its cells show"


def _labelled_as_percent(label: Label, rates: Array, bare: Array) -> bool:
    """Whether the label says that the `bare` cells hold percentages. A doubt about that causes a warning."""
    doubt = label.unit
    in_a_title = doubt is None and any(title.unit == "percent" for title in _titles(label))
    # A title counts only where the rates cannot be fractions.
    percent = label.unit == "percent" or (in_a_title and bool(rates.max() > 1))
    in_other_cells = not bare.all() and rates[bare].any()
    if in_a_title or in_other_cells:
        doubt = "percent"
    if not percent and doubt in ("percent", SMALL_PARTS) and rates.max() <= 1:
        units.warn(
            f"rates with no % sign are read as fractions, but the text around them suggests {doubt}. Convert "
            "them, or set channel.percent to true for percentages, or to false for fractions"
        )
    if percent and (in_a_title or 0 < rates.max() <= 1):
        weakness = "only a title says so" if in_a_title else "none is above 1"
        units.warn(
            f"the column {label} is read as percentages, although {weakness}. Set channel.percent "
            "to true to confirm that, or to false if they are fractions"
        )
    return percent


def _drop_rates(rates: Array, label: Label) -> tuple[Array, str]:
    """The chances of losing a packet, and what the rates were taken for. They are in order of SINR."""
    named = {label.quantity} if label.quantity else {title.quantity for title in _titles(label)}
    if "bit errors" in named and "loss" not in named:
        column = f"the column {label}" if label.cells else "the table"
        units.warn(
            f"{column} seems to count errors in bits or symbols, but is read as the share of "
            "packets that are lost. A packet of n is lost with probability 1 − (1 − rate)ⁿ"
        )
    # A title counts only where the rates cannot be drop rates.
    by_title = label.quantity is None and "delivery" in named and rates[0] < rates[-1]
    if by_title:
        units.warn(
            "the rates rise, so they are read as the delivery rates that a title mentions. To confirm that, "
            'name their column "PRR"'
        )
    if label.quantity != "delivery" and not by_title:
        return rates, "the drop rate q"
    # "PDR" may also mean the packet drop rate.
    is_ambiguous = "pdr" in str(label).lower() or label.may_be_title
    if is_ambiguous and rates[0] > rates[-1]:
        units.warn(
            f"the column {label} falls as the SINR rises, so it is read as the packet drop rate. If it is a "
            "delivery rate, the other column is not the SINR"
        )
        return rates, "the drop rate q"
    return 1 - rates, "the delivery rate 1 − q"


def _check_points(points: _Points, drops: Array, unit: str) -> None:
    sinr = points.sinr
    advice = 'If it is in decibels, set channel.unit = "dB", or "dBm" for a received power'
    if unit == "linear" and sinr[0] < 0:
        raise points.refusal(f"channel.sinr holds {sinr[0]:g}. {advice}", 0)
    if (np.diff(sinr) == 0).any():
        at = np.diff(sinr).argmin()
        cause = (
            f"channel.sinr holds {sinr[at]:g} twice. Give one rate for each SINR: average repeated "
            "measurements, and of several curves keep the rows of one"
        )
        raise points.refusal(cause, at, at + 1)
    if unit == "linear" and sinr[0] == 0 and drops[0] < 1:
        cause = f"channel.drop must be 1 where the SINR is 0 and nothing is sent, got {drops[0]:g}. {advice}"
        raise points.refusal(cause, 0)


def _without_rises(points: _Points, drops: Array) -> Array:
    """The least-squares fit that never rises.

    The points are refused if that fit is far from them, or if a fit that never falls is nearer.
    """
    if (np.diff(drops) <= 0).all():
        return drops
    sinr = points.sinr
    falling = scipy.optimize.isotonic_regression(drops, increasing=False).x
    rising = scipy.optimize.isotonic_regression(drops, increasing=True).x
    change = np.abs(falling - drops)
    if change.max() > _MOST_NOISE or np.linalg.norm(rising - drops) < np.linalg.norm(change):
        high = np.argmax(drops - np.minimum.accumulate(drops))
        low = np.argmin(drops[:high])
        raise points.refusal(
            f"channel.drop must not rise with the SINR, got {drops[low]:g} at {sinr[low]:g} and "
            f"{drops[high]:g} at {sinr[high]:g}. Give the loss rate, not the delivery rate. In a file, "
            'a delivery rate needs a name such as "PRR" or "success", and a loss rate must not have one',
            low,
            high,
        )
    at = change.argmax()
    units.warn(
        "channel.drop rises in places, so the nearest law that never rises is used. The largest change is "
        f"{change[at]:.3g}, from {drops[at]:g} to {falling[at]:g} at {sinr[at]:g}"
    )
    return falling
