"""The unit of a trace's readings or of a table's SINR: checked against the file, and converted."""

import warnings
from typing import Any

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, ModelWarning
from dos_power_env.scenario.files.labels import Label

_UNITS = {"linear": "linear", "db": "dB", "dbm": "dBm"}


def chosen_unit(part: str, unit: Any) -> str:
    """The unit that the user gave, in any case of letters. `part` is "attack" or "channel", for messages."""
    return checks.choice(f"{part}.unit", _UNITS.get(str(unit).lower(), unit), _UNITS.values())


def chosen_floor(part: str, floor: Any) -> float | None:
    """The noise floor that the user gave, if any."""
    return None if floor is None else checks.number(f"{part}.noise_floor_dbm", floor, least=-300, most=300)


def check_unit(part: str, unit: str, is_given: bool, label: Label, file: object) -> None:
    """Refuse a unit that the column's name rules out, and warn of one that its label puts in doubt.

    A user who states that the values are linear is believed. So is any unit that only a cell's format denies.
    """
    stated = label.unit or ""
    column = f"{file}: the column {label}"
    # A level, such as dBm, is an absolute power. Plain dB is a ratio.
    is_level = stated.startswith("dB") and stated != "dB" and label.quantity != "ratio"
    name_decides = Label(label.cells).unit is not None and not (is_given and unit == "linear")
    if name_decides and is_level and unit != "dBm":
        raise InputError(
            f'{column} is a power in {stated}, which needs a noise floor. Set {part}.unit = "dBm", and '
            f"{part}.noise_floor_dbm to the receiver's noise in {stated}"
        )
    if name_decides and stated.startswith("dB") and unit == "linear":
        raise InputError(f'{column} seems to be in decibels. Set {part}.unit = "dB"')
    agreeing = {"linear": ("linear", "watts", "fraction"), "dB": ("dB",), "dBm": ("dB", "dBm")}
    if is_level and stated != "dBm" and unit == "dBm":
        warn(f"{column} is in {stated}, so {part}.noise_floor_dbm must be in {stated} too")
    elif unit == "dBm" and label.quantity == "ratio" and not stated.startswith("dBm"):
        warn(f'{column} is a ratio, but the noise floor is taken off it. Check {part}.unit: "dB" needs none')
    elif stated and stated not in agreeing[unit]:
        warn(f'{column} seems to be in {stated}, but is read as "{unit}". Check {part}.unit')


def described(part: str, unit: str, is_given: bool, floor: float | None) -> str:
    """The unit that values were read in, and why."""
    if not is_given:
        return f"linear, since {part}.unit is not given"
    over_floor = "" if floor is None else f" over a floor of {floor:g}"
    return f"{unit}{over_floor}, as {part}.unit says"


def above_floor(part: str, values: Array, unit: str, noise_floor_dbm: float | None) -> Array:
    """Values in dBm become dB above the noise floor. Others need no floor, and stay as they are."""
    if unit != "dBm":
        if noise_floor_dbm is not None:
            raise InputError(f'{part}.noise_floor_dbm applies only with {part}.unit = "dBm"')
        return values
    if noise_floor_dbm is None:
        raise InputError(
            f"the unit dBm needs {part}.noise_floor_dbm, the reading that counts as power 1 (the default "
            f"noise_power). These readings run from {values.min():g} to {values.max():g} dBm"
        )
    return values - noise_floor_dbm


def warn_if_like_dbm(part: str, decibels: Array) -> None:
    """Warn if most values are below −45 dB. No receiver works so far below its noise, so they may be dBm."""
    if (decibels < -45).mean() > 0.5:
        warn(
            f"the {part} has values down to {decibels.min():g} dB, which look like powers in dBm. If they "
            f'are, set {part}.unit = "dBm" and {part}.noise_floor_dbm'
        )


def warn(message: str) -> None:
    """Report a doubt about the user's data."""
    warnings.warn(message, ModelWarning, stacklevel=2)
