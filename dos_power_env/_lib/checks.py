"""Validators and limits. An error names the field, what it got and what it needs."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Lanes = Any  # A value of this type is one number, or an array with one number per lane.

MAX_STATES = 1_000
MAX_HORIZON = 10_000
MAX_LANES = 1_000_000
MAX_ENTRIES = 50_000_000  # This limits any array that grows with two of the sizes above.
MAX_HISTORY = 64
MAX_MARKOV_LEVELS = 64
MAX_POWER_LEVELS = 64
MAX_FILE_BYTES = 100_000_000

# Asymmetry or a negative eigenvalue counts as rounding if it is below this share of the diagonal.
_ROUNDING = 1e-8


class InputError(ValueError):
    """A scenario, file, option or policy that cannot be used. The message names the cause."""


class ModelWarning(UserWarning):
    """A result that is valid but easy to misread."""


def refusal(name: str, needs: str, got: Any) -> InputError:
    """The error "name must be …, got …", to be raised by the caller."""
    shown = got.tolist() if isinstance(got, np.ndarray | np.generic) else got
    return InputError(f"{name} must be {needs}, got {reprlib.repr(shown)}")


def _real_or_none(value: Any) -> Any:
    """The value if it is one real number. True and False are not."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
) -> float:
    """A finite number that is greater than `above` and lies in [least, most]."""
    real = _real_or_none(value)
    # The bound on the size refuses NaN and infinity, and also an integer that is too large for a float.
    if real is None or not (abs(real) < 1e300 and above < real and least <= real <= most):
        limits = (("greater than", above), ("at least", least), ("at most", most))
        needs = " and ".join(f"{word} {limit:g}" for word, limit in limits if math.isfinite(limit))
        raise refusal(name, f"a finite number {needs}".strip(), value if real is None else real)
    return float(real)


def integer(name: str, value: Any, least: int, most: int) -> int:
    """A whole number in [least, most]. It may be given as a float."""
    real = _real_or_none(value)
    if real is None or not (least <= real <= most and real == int(real)):
        raise refusal(name, f"a whole number from {least:,} to {most:,}", value if real is None else real)
    return int(real)


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise refusal(name, "true or false", value)
    return bool(value)


def suggestion(word: Any, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    spelled = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(word).lower(), spelled, n=1)
    return f"Did you mean {spelled[close[0]]!r}?" if close else f"Choose from: {', '.join(spelled.values())}."


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of the options. For any other value, the error suggests the nearest."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {name} {reprlib.repr(value)}. {suggestion(value, options)}")
    return value


def array(name: str, value: Any) -> Array:
    """A fresh, read-only array of finite floats."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise refusal(name, "numbers in rows of equal length", value) from None
    if given.dtype.kind not in "iuf" or given.size == 0:
        raise refusal(name, "one or more real numbers", value)
    if not np.isfinite(given).all():
        raise refusal(name, "finite, with no NaN or infinity", value)
    return frozen(given)


def frozen(values: Any) -> Array:
    """A read-only copy, as floats."""
    result = np.array(values, dtype=float, order="C")
    result.flags.writeable = False
    return result


def vector(name: str, value: Any, size: int) -> Array:
    """A flat array of this size, from a list, a row or a column."""
    given = array(name, value)
    if given.size != size or np.squeeze(given).ndim > 1:
        raise InputError(f"{name} must be a list of {size} numbers, got {shape_of(given)}")
    return frozen(given.ravel())


def powers(name: str, value: Any) -> Array:
    """A flat list of numbers, none negative."""
    given = array(name, value)
    if np.squeeze(given).ndim > 1:
        raise InputError(f"{name} must be a flat list, got {shape_of(given)}")
    if given.min() < 0:
        raise refusal(name, "at least 0", given.min())
    return frozen(given.ravel())


def shape_of(values: Array) -> str:
    """The shape in words, for a message."""
    if values.ndim < 2:
        return f"a list of {values.size}" if values.ndim else "one number"
    return "×".join(map(str, values.shape))


def square(name: str, value: Any, size: int, per: str) -> Array:
    """A size×size matrix. One number stands for that multiple of the identity."""
    given = array(name, value)
    if given.ndim == 0 or (given.size == 1 and size == 1):
        return frozen(given.item() * np.eye(size))
    if given.shape != (size, size):
        raise InputError(
            f"{name} must be {size}×{size} (a row and a column per {per}) or one number, "
            f"got {shape_of(given)}"
        )
    return given


def symmetric(name: str, value: Any, size: int, per: str, *, definite: bool = False) -> Array:
    """A symmetric, positive (semi)definite matrix, judged on a unit diagonal so that units do not matter.

    Asymmetry and negative eigenvalues that the input's precision explains are removed.
    """
    given = square(name, value, size, per)
    tolerance = max(_ROUNDING, 4 * size * _precision(np.asarray(value)))
    scale = diagonal_scale(given)
    unit = given / np.outer(scale, scale)
    if np.abs(unit - unit.T).max() > tolerance:
        i, j = np.unravel_index(np.abs(unit - unit.T).argmax(), unit.shape)
        raise InputError(
            f"{name} must be symmetric, got {name}[{i}][{j}] = {given[i, j]:.10g} "
            f"and {name}[{j}][{i}] = {given[j, i]:.10g}"
        )
    given = (given + given.T) / 2
    unit = (unit + unit.T) / 2
    least = np.linalg.eigvalsh(unit)[0]
    # On a unit diagonal, an eigenvalue below 1e-14 cannot be told from zero. One down to −1e-3 may come
    # from entries that were typed with few digits.
    if least <= (1e-14 if definite else -tolerance):
        needs = "positive definite" if definite else "positive semidefinite"
        hint = ". If that comes from rounding, give more digits" if -1e-3 < least < 0 and not definite else ""
        raise InputError(
            f"{name} must be {needs}, got an eigenvalue of {np.linalg.eigvalsh(given)[0]:.4g}{hint}"
        )
    if least <= -_ROUNDING:  # Unless it is repaired, the matrix would be refused when it is read back.
        eigenvalues, vectors = np.linalg.eigh(unit)
        root = scale[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))
        root[np.diag(given) == 0] = 0
        given = root @ root.T
    return frozen(given)


def _precision(values: Array) -> float:
    """The relative spacing of the floats that these numbers were computed in."""
    if values.dtype in (np.float16, np.float32):
        return float(np.finfo(values.dtype).eps)
    # Single precision shows in the values even after a conversion to double. Whole numbers are exact.
    with np.errstate(over="ignore"):
        was_single = np.array_equal(values.astype(np.float32), values) and np.any(values % 1)
    return float(np.finfo(np.float32 if was_single else np.float64).eps)


def diagonal_scale(matrix: Array) -> Array:
    """The square roots of the diagonal's absolute values. A zero is replaced by the largest root, or by 1."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(scale > 0, scale, scale.max() or 1.0)
