"""How a user names data: a file, and perhaps a variable or a sheet in it, as in "plant.mat:sys.A"."""

import os
from pathlib import Path
from typing import NamedTuple

VARIABLE_FILES = (".mat", ".npz")
WORKBOOKS = (".xlsx", ".xlsm")
# These formats are not read. They are recognised so that the error can say what to do.
OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods")


class Reference(NamedTuple):
    """A file, and the variable or the sheet in it, if one is named."""

    path: Path
    part: str | None = None

    @classmethod
    def parse(cls, text: str | os.PathLike[str]) -> "Reference":
        """Split "file:part". Only a colon after a format with parts counts, so "C:/A.csv" stays whole."""
        file, _, part = os.fspath(text).rpartition(":")
        if file.lower().endswith(VARIABLE_FILES + WORKBOOKS + OTHER_WORKBOOKS):
            return cls(Path(file).expanduser(), part or None)
        return cls(Path(text).expanduser())

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def __str__(self) -> str:
        return f"{self.path}:{self.part}" if self.part else str(self.path)
