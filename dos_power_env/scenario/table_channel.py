"""A drop law that was measured."""

import os
import re
from typing import Any

import numpy as np
import scipy  # scipy.optimize is loaded on first use.

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.model import Channel
from dos_power_env.scenario import units
from dos_power_env.scenario.files.columns import Columns, read_columns, read_pair
from dos_power_env.scenario.files.labels import PERCENT_SIGNS, SMALL_PARTS, Label
from dos_power_env.scenario.files.reference import VARIABLE_FILES, Reference

_MOST_POINTS = 2_000
# A table is refused if some drop rate must change by more than this to make the law non-increasing.
_MOST_NOISE = 0.25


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
        Whether the rates are percentages. By default they are if the file's header says so.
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
        sinr_label = rate_label = Label()
        if file is not None:
            points, (sinr_label, rate_label) = _read(file, columns, decimal)
            sinr, drop = points.T
            units.check_unit("channel", unit, sinr_label, file)
        sinr = checks.vector("channel.sinr", sinr, np.size(sinr))
        checks.integer("the number of points in a table channel", len(sinr), 1, _MOST_POINTS)
        order = np.argsort(sinr)
        sinr = sinr[order]
        rates = checks.vector("channel.drop", drop, len(sinr))[order]
        drops = _drop_rates(_fractions(rates, rate_label, percent), rate_label)
        _check_points(sinr, drops, unit)
        self._drops = _without_rises(sinr, drops)
        self._given = units.above_floor("channel", sinr, unit, units.chosen_floor("channel", noise_floor_dbm))
        self.unit = "linear" if unit == "linear" else "dB"
        if unit == "dB":
            units.warn_if_like_dbm("channel", sinr)
        if file is not None and not unit_is_given and sinr_label.unit != "linear":
            units.warn(
                f"{file} does not give the unit of its SINR, which is read as linear. Most tables are in "
                'decibels. Set channel.unit to "dB" or "linear"'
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

    def identifying_fields(self) -> dict[str, Any]:
        return {"kind": self.kind, "sinr": self._x.tolist(), "drop": self._q.tolist()}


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
    points, labels = read_pair(file, decimal) if columns is None else read_columns(file, columns, decimal)
    if np.isnan(points).any():
        raise InputError(f"{file}: point {np.isnan(points).any(axis=1).argmax() + 1} has an empty cell")
    if _rate_comes_first(points[:, 0], *labels):
        if columns is None:
            return Columns(np.fliplr(points), labels[::-1])
        units.warn(
            f"{file}: the column {labels[0]} is read as the SINR, which comes first in channel.columns"
        )
    return Columns(points, labels)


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


def _fractions(rates: Array, label: Label, percent: Any) -> Array:
    """The rates as fractions. Unless the user sets `percent`, the column's label decides."""
    if PERCENT_SIGNS in label.cells and percent is True:  # Cells that end in "%" are divided already.
        percent = False
    if percent is None:
        percent = label.unit == "percent"
        doubt = label.unit
        if doubt is None and any(title.unit == "percent" for title in _titles(label)):
            doubt = "percent"
        if not percent and doubt in ("percent", SMALL_PARTS) and rates.max() <= 1:
            units.warn(
                f"the rates are read as fractions, but the text above them suggests {doubt}. Convert them, "
                "or set channel.percent to true for percentages, or to false for fractions"
            )
        if percent and 0 < rates.max() <= 1:
            units.warn(
                f"the column {label} is read as percentages, although none is above 1. Set channel.percent "
                "to true to confirm that, or to false if they are fractions"
            )
    fractions = rates / 100 if checks.flag("channel.percent", percent) else rates
    if fractions.min() < 0 or fractions.max() > 1:
        needs = "probabilities from 0 to 1, or percentages with channel.percent = true"
        raise checks.refusal("channel.drop", needs, rates)
    return fractions


def _drop_rates(rates: Array, label: Label) -> Array:
    """The chances of losing a packet, from rates that are in order of rising SINR."""
    named = {label.quantity} if label.quantity else {title.quantity for title in _titles(label)}
    if "bit errors" in named and "loss" not in named:
        column = f"the column {label}" if label.cells else "the table"
        units.warn(
            f"{column} seems to count errors in bits or symbols, but is read as the share of "
            "packets that are lost. A packet of n is lost with probability 1 − (1 − rate)ⁿ"
        )
    if label.quantity != "delivery":
        return rates
    # "PDR" may also mean the packet drop rate, and a bare "delivery" may be one word of a title.
    is_ambiguous = re.search("pdr|^'delivery'$", str(label).lower())
    if is_ambiguous and rates[0] > rates[-1]:
        units.warn(f"the column {label} falls as the SINR rises, so it is read as the packet drop rate")
        return rates
    return 1 - rates


def _check_points(sinr: Array, drops: Array, unit: str) -> None:
    advice = 'If it is in decibels, set channel.unit = "dB", or "dBm" for a received power'
    if unit == "linear" and sinr[0] < 0:
        raise InputError(f"channel.sinr holds {sinr[0]:g}. {advice}")
    if (np.diff(sinr) == 0).any():
        raise InputError(f"channel.sinr holds {sinr[np.diff(sinr).argmin()]:g} twice")
    if unit == "linear" and sinr[0] == 0 and drops[0] < 1:
        raise InputError(
            f"channel.drop must be 1 where the SINR is 0 and nothing is sent, got {drops[0]:g}. {advice}"
        )


def _without_rises(sinr: Array, drops: Array) -> Array:
    """The least-squares fit that never rises.

    The points are refused if that fit is far from them, or if a fit that never falls is nearer.
    """
    if (np.diff(drops) <= 0).all():
        return drops
    falling = scipy.optimize.isotonic_regression(drops, increasing=False).x
    rising = scipy.optimize.isotonic_regression(drops, increasing=True).x
    change = np.abs(falling - drops)
    if change.max() > _MOST_NOISE or np.linalg.norm(rising - drops) < np.linalg.norm(change):
        high = np.argmax(drops - np.minimum.accumulate(drops))
        low = np.argmin(drops[:high])
        raise InputError(
            f"channel.drop must not rise with the SINR, got {drops[low]:g} at {sinr[low]:g} and "
            f"{drops[high]:g} at {sinr[high]:g}. Give the loss rate, not the delivery rate. In a file, "
            'a delivery rate needs a name such as "PRR" or "success", and a loss rate must not have one'
        )
    at = change.argmax()
    units.warn(
        "channel.drop rises in places, so the nearest law that never rises is used. The largest change is "
        f"{change[at]:.3g}, from {drops[at]:g} to {falling[at]:g} at {sinr[at]:g}"
    )
    return falling
