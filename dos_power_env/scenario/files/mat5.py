"""The framing of MATLAB's usual files (-v6 and -v7), to list and measure variables before they are loaded.

After a header, the file is a series of elements: a type, a length and a payload. A variable is a matrix
element, perhaps inside a compressed one. Its payload is again a series of elements: the flags, the
dimensions, the name and the data. The data of a struct or a cell are matrices in turn.

scipy's own listing fails on a file with an object in it, and tells nothing of what a struct holds.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from dos_power_env._lib.checks import MAX_FILE_BYTES
from dos_power_env._lib.disk import BYTES_PER_NUMBER, require_small

_HEADER_BYTES = 128
# This much of a variable is enough to hold its name and its class.
_HEADING_BYTES = 1024
# Each element starts with a tag that gives its type and its length, and is padded to a multiple of this size.
_TAG_BYTES = 8

# These are the format's codes for two types of element.
_MATRIX = 14
_COMPRESSED = 15

# These are the format's codes for classes of matrix. Class 3 is an old-style object, which reads as a struct.
_CLASS_NAMES = {1: "cell", 2: "struct", 3: "struct", 4: "char"}
_SPARSE = 5
_OBJECT = 17


class _Element(NamedTuple):
    type: int
    payload: memoryview


class Mat5File:
    """`classes` gives each variable's class: "array", "char", "cell", "struct", or that of an object."""

    def __init__(self, data: bytes) -> None:
        self._header = data[:_HEADER_BYTES]
        self._byte_order = "<" if self._header.endswith(b"IM") else ">"
        self._variables: dict[str, _Element] = {}
        self.classes: dict[str, str] = {}
        for element in self._elements(memoryview(data)[_HEADER_BYTES:]):
            name, matlab_class = self._heading(self._matrix(element, _HEADING_BYTES))
            self._variables[name] = element
            if name:  # The one variable with no name holds the properties of all objects.
                self.classes[name] = matlab_class

    def extract(self, name: str, what: object) -> bytes:
        """A file with this variable alone. It is refused if it unpacks to more than the size limit."""
        element = self._variables[name]
        self._measured_matrix(element, what)
        tag = struct.pack(self._byte_order + "II", element.type, len(element.payload))
        return self._header + tag + element.payload

    def require_small_objects(self, what: object) -> None:
        """Refuse the file if the properties of its objects are over the size limit."""
        if "" not in self._variables:
            return
        *_, data = self._elements(self._measured_matrix(self._variables[""], what, bytes_per_entry=1))
        # The data is a file within the file, whose elements follow a header of 8 bytes.
        for element in self._elements(data.payload[8:]):
            self._measured_matrix(element, what)

    def _measured_matrix(
        self, element: _Element, what: object, bytes_per_entry: int = BYTES_PER_NUMBER
    ) -> memoryview:
        """The payload of a variable's matrix. It is refused if it is too large as stored, or once loaded."""
        matrix = self._matrix(element, MAX_FILE_BYTES + 1)
        require_small(what, len(matrix))
        require_small(what, bytes_per_entry * self._declared_entries(matrix))
        return matrix

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        position = 0
        while position + _TAG_BYTES <= len(data):
            kind, length = struct.unpack_from(self._byte_order + "II", data, position)
            # A short element fits into its tag: two bytes each for length and type, then the payload.
            if short_length := kind >> 16:
                yield _Element(kind & 0xFFFF, data[position + 4 : position + 4 + short_length])
                position += _TAG_BYTES
            else:
                yield _Element(kind, data[position + _TAG_BYTES : position + _TAG_BYTES + length])
                padding = 0 if kind == _COMPRESSED else -length % _TAG_BYTES
                position += _TAG_BYTES + length + padding

    def _matrix(self, element: _Element, most_bytes: int) -> memoryview:
        """The payload of a variable's matrix, or as much of it as is asked for."""
        if element.type == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(element.payload, _TAG_BYTES + most_bytes)
            element = next(self._elements(memoryview(unpacked)))
        if element.type != _MATRIX:
            raise ValueError("it is damaged")
        return element.payload[:most_bytes]

    def _heading(self, matrix: memoryview) -> tuple[str, str]:
        """The name and the class of a variable."""
        flags, *parts = self._elements(matrix)
        if len(parts) < 2:
            raise ValueError("it is damaged")
        if self._class(flags) == _OBJECT:
            name, _type_system, class_name, *_ = parts
            return _text(name), _text(class_name)
        _dimensions, name, *_ = parts
        return _text(name), _CLASS_NAMES.get(self._class(flags), "array")

    def _class(self, flags: _Element) -> int:
        """The code of a matrix's class, which is the lowest byte of its flags."""
        return struct.unpack_from(self._byte_order + "I", flags.payload)[0] & 0xFF

    def _declared_entries(self, matrix: memoryview) -> int:
        """How many entries a reader would make room for, in this matrix and in those inside it."""
        if not matrix:
            return 0
        parts = self._elements(matrix)
        entries = 0
        if self._class(next(parts)) not in (_OBJECT, _SPARSE):
            dimensions = struct.iter_unpack(self._byte_order + "I", next(parts).payload)
            entries = math.prod(size for (size,) in dimensions)
        return entries + sum(self._declared_entries(part.payload) for part in parts if part.type == _MATRIX)


def _text(element: _Element) -> str:
    return bytes(element.payload).decode("latin-1")
