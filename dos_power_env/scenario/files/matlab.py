"""MATLAB files. scipy reads plain variables; objects and v7.3 files need mat-io, from the `matlab` extra.

A struct is loaded as a dict, and an object as a `MatlabObject`. Neither reader runs anything from the file.
"""

import codecs
import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy  # scipy.io is loaded on first use.

from dos_power_env._lib.checks import InputError
from dos_power_env._lib.disk import BYTES_PER_NUMBER, parsing, read_bytes, require_small
from dos_power_env._lib.extras import require_extra
from dos_power_env.scenario.files.mat5 import Mat5File

_OCTAVE_MARKS = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF", b"\x1f\x8b")
# Bytes 124 to 127 of the header give the version and the byte order. The byte order is written IM or MI.
_V73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")
_NUMERIC_CLASSES = ("double", "single", "logical", "sparse", "int", "uint", "complex")
# Each array of a v7.3 file takes about this much memory, however few entries it has.
_BYTES_PER_NODE = 1000


class MatlabObject(NamedTuple):
    class_name: str
    properties: dict[str, Any] | None  # This is None until mat-io has read the properties.


class MatFile:
    """`classes` gives each variable's class: "array", "char", "cell", "struct", or that of an object."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._data = read_bytes(path)
        self._resave = f"save('{path.name}', '-v7')"
        self._is_hdf5 = self._data[124:128] in _V73_MARKS or self._data.startswith(b"MATLAB 7.3")
        self._advice = f". If it is a sound v7.3 file, save it with {self._resave}" if self._is_hdf5 else ""
        self._framing: Mat5File | None = None
        self._refuse_other_formats()
        with parsing(path, self._advice):
            if self._is_hdf5:
                listed = self._matio(f"{path} is a MATLAB v7.3 file", f"use {self._resave}").whosmat(path)
                self.classes = {name: _class_group(kind) for name, (_, kind) in listed.items()}
            elif self._data[126:128] in (b"IM", b"MI"):
                self._framing = Mat5File(self._data)
                self.classes = self._framing.classes
            else:  # Version 4 has only plain matrices, and no compression.
                listed = scipy.io.whosmat(io.BytesIO(self._data))
                self.classes = {name: _class_group(kind) for name, _, kind in listed}

    def load(self, name: str) -> Any:
        """A variable. Objects in the variable may be left unread, since reading them needs mat-io."""
        if self._is_hdf5:
            return self.load_with_objects(name)
        if self.classes[name] not in ("array", "char", "cell", "struct"):
            return MatlabObject(self.classes[name], None)
        with parsing(self.path):
            data = self._framing.extract(name, f"{name} in {self.path}") if self._framing else self._data
            return plain_value(scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name])

    def load_with_objects(self, name: str) -> Any:
        """A variable, with the properties of the objects in it."""
        what = f"{name} in {self.path}"
        matio = self._matio(f"{what} holds a MATLAB object", "save A and B from [A, B] = ssdata(sys)")
        with parsing(self.path, self._advice):
            if self._framing:
                self._framing.extract(name, what)  # This refuses a variable that is too large.
                self._framing.require_small_objects(what)
            else:
                _require_small_hdf5(self.path, name)
            return plain_value(matio.load_from_mat(self.path, variable_names=[name], raw_data=True)[name])

    def _refuse_other_formats(self) -> None:
        start = self._data[:256].removeprefix(codecs.BOM_UTF8)
        if start.startswith(_OCTAVE_MARKS):
            raise InputError(
                f"{self.path} is in one of Octave's own formats. Save it again with "
                f"save('-v7', '{self.path.name}')"
            )
        if start and b"\0" not in start:
            raise InputError(
                f"{self.path} is not a readable .mat file: it holds text. If save -ascii wrote it, rename it "
                f"to {self.path.stem}.txt, or save it again with {self._resave}"
            )

    def _matio(self, reason: str, alternative: str) -> Any:
        """Import mat-io. If it is missing, say why it is needed, and what to do in MATLAB instead."""
        try:
            require_extra("matlab", f"{reason}, which", "matio")
        except InputError as error:
            raise InputError(f"{error}. Or, in MATLAB, {alternative}") from None
        import matio

        return matio


def _class_group(matlab_class: str) -> str:
    return "array" if matlab_class.startswith(_NUMERIC_CLASSES) else matlab_class


def plain_value(value: Any) -> Any:
    """Replace the readers' own types for a single struct or object, at every depth."""
    if hasattr(value, "properties"):  # This is how mat-io gives an object.
        properties = value.properties if isinstance(value.properties, dict) else {}
        if value.classname == "ss" or value.classname.startswith("ltipack."):
            return MatlabObject(
                value.classname, {name: plain_value(item) for name, item in properties.items()}
            )
        # Other objects are refused later. Their properties are not followed, since they may form a cycle.
        return MatlabObject(value.classname, {})
    if type(value).__name__ == "MatlabOpaque":  # This is how scipy gives an object.
        *_, class_name, _metadata = value.flat[0]  # The name is bytes before scipy 1.18, and text since.
        return MatlabObject(class_name if isinstance(class_name, str) else class_name.decode("latin-1"), None)
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: plain_value(value.flat[0][name]) for name in value.dtype.names}
    return value


def _require_small_hdf5(path: Path, name: str) -> None:
    """Refuse a variable of a v7.3 file that would be too large in memory, with all that it refers to."""
    import h5py

    what = f"{name} in {path}"
    total = 0
    with h5py.File(path, "r") as file:
        waiting = [file[key] for key in (name, "#subsystem#") if key in file]
        while waiting:
            node = waiting.pop()
            is_group = isinstance(node, h5py.Group)
            if node.file != file or (not is_group and (node.external or node.is_virtual)):
                raise InputError(f"{path} keeps data in other files, which are never opened")
            total += _BYTES_PER_NODE
            if not is_group:
                total += node.size * max(node.dtype.itemsize, BYTES_PER_NUMBER)
            require_small(what, total)
            if is_group:
                waiting += node.values()
            elif node.attrs.get("MATLAB_empty"):  # An empty array stores its dimensions as its data.
                total += BYTES_PER_NUMBER * math.prod(node[()].ravel().tolist())
            elif h5py.check_ref_dtype(node.dtype):
                require_small(what, total + _BYTES_PER_NODE * (len(waiting) + node.size))
                waiting += [file[reference] for reference in node[()].flat]
    require_small(what, total)
