"""NumPy's `.npy` and `.npz` files."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env._lib.disk import BYTES_PER_NUMBER, parsing, read_bytes, require_small


def real_array(what: object, value: Any) -> Array:
    """The numbers in a file's variable, as a dense array of floats. Single precision is kept."""
    kind = value.dtype.kind if hasattr(value, "dtype") else "O"
    if kind not in "biuf":
        held = {"c": "complex numbers", "U": "text"}.get(kind, "a struct, cell or object")
        raise InputError(f"{what} must be a plain real matrix, got {held}")
    require_small(what, BYTES_PER_NUMBER * math.prod(value.shape))
    dense = value.toarray() if hasattr(value, "toarray") else value
    return np.asarray(dense, dtype=None if kind == "f" else float)


def read_npy(path: Path) -> Array:
    """The array in a `.npy` file."""
    with parsing(path):
        return real_array(path, _read_array(path, io.BytesIO(read_bytes(path))))


def _read_array(what: object, file: IO[bytes]) -> Array:
    """Read one array in the `.npy` format, once its header has shown that the array is not too large."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    require_small(what, dtype.itemsize * math.prod(shape))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


class NpzFile:
    """The arrays of a `.npz` file. Each is unpacked only when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with parsing(path):
            self._archive = zipfile.ZipFile(io.BytesIO(read_bytes(path)))
        self._members = {item.filename.removesuffix(".npy"): item for item in self._archive.infolist()}
        self.classes = dict.fromkeys(self._members, "array")
        self.unpacked_bytes = sum(item.file_size for item in self._members.values())

    def load(self, name: str) -> Array:
        with parsing(self.path), self._archive.open(self._members[name]) as file:
            return _read_array(f"{name} in {self.path}", file)


def read_npz(path: Path) -> dict[str, Array]:
    """Every array in a file that this project wrote."""
    file = NpzFile(path)
    require_small(path, file.unpacked_bytes)
    return {name: file.load(name) for name in file.classes}


def npz_bytes(arrays: dict[str, Any]) -> bytes:
    """The content of a `.npz` file with these arrays."""
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()
