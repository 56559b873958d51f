"""Arrays from MATLAB, NumPy and text files."""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_env._lib.checks import MAX_FILE_BYTES, Array, InputError
from dos_power_env._lib.disk import read_bytes
from dos_power_env.scenario.files.text import read_text_table

NAMED = (".mat", ".npz")  # formats that hold several variables


@contextmanager
def _parsing(path: Path) -> Iterator[io.BytesIO]:
    data = read_bytes(path)
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            f"{path} is a MATLAB v7.3 (HDF5) file. Save it again with save('{path.name}', '-v7')"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            yield io.BytesIO(data)
    except InputError:
        raise
    except Exception as error:  # the parsers raise a dozen kinds on a damaged file
        cause = "it holds Python objects, which are never loaded" if "pickle" in str(error) else error
        raise InputError(f"{path} is not a readable {path.suffix} file: {cause}") from None


def variables(path: Path) -> dict[str, int]:
    """The name and unpacked size in bytes of each variable, found without unpacking it."""
    import scipy.io

    with _parsing(path) as file:
        if path.suffix.lower() == ".mat":
            return {name: 8 * math.prod(shape) for name, shape, _ in scipy.io.whosmat(file)}
        return {
            item.filename.removesuffix(".npy"): item.file_size for item in zipfile.ZipFile(file).infolist()
        }


def read_variable(path: Path, name: str) -> Array:
    import scipy.io

    sizes = variables(path)
    if name not in sizes:
        raise InputError(
            f"{path} has no variable {name!r}. It has: {', '.join(sizes) or 'none'}. "
            f'Name the one to use as "{path.name}:VARIABLE"'
        )
    if sizes[name] > MAX_FILE_BYTES:
        raise InputError(f"{name} in {path} unpacks to more than the limit of {MAX_FILE_BYTES // 10**6} MB")
    with _parsing(path) as file:
        if path.suffix.lower() == ".mat":
            value = scipy.io.loadmat(file, variable_names=[name])[name]
        else:
            value = np.load(file, allow_pickle=False)[name]
        return _real(f"{name} in {path}", value.toarray() if hasattr(value, "toarray") else value)


def read_npy(path: Path) -> Array:
    with _parsing(path) as file:
        return _real(str(path), np.lib.format.read_array(file, allow_pickle=False))


def _real(what: str, value: Any) -> Array:
    if value.dtype.kind not in "biuf":
        held = {"c": "complex numbers", "U": "text"}.get(value.dtype.kind, "a struct, cell or object")
        raise InputError(f"{what} must be a plain real matrix, got {held}")
    return np.asarray(value, dtype=float)


def read_matrix(path: Path, variable: str, decimal: str | None, *, square: bool) -> Array:
    """A matrix from any supported file. A 1×1 one comes back as a number, as MATLAB means it."""
    if path.suffix.lower() in NAMED:
        matrix = read_variable(path, variable)
    elif path.suffix.lower() == ".npy":
        matrix = read_npy(path)
    else:
        table = read_text_table(path, decimal, square=square)
        labels = table.label_columns()
        matrix = table.numbers([i for i in range(table.width) if i not in labels])
        if np.isnan(matrix).any():
            line = table.rows[np.isnan(matrix).any(axis=1).argmax()].line
            raise InputError(f"{path}, line {line}: a matrix cannot have an empty or NaN cell")
    return matrix.reshape(()) if matrix.size == 1 else matrix


def read_npz(path: Path) -> dict[str, Array]:
    """Every array in a file that this project wrote."""
    if sum(variables(path).values()) > MAX_FILE_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_FILE_BYTES // 10**6} MB")
    with _parsing(path) as file:
        return dict(np.load(file, allow_pickle=False))


def npz_bytes(arrays: dict[str, Any]) -> bytes:
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()
