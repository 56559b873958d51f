"""How a user names data: a file, and perhaps a variable or a sheet in it, as in "plant.mat:sys.A"."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from dos_power_env._lib.checks import refusal

VARIABLE_FILES = (".mat", ".npz")
WORKBOOKS = (".xlsx", ".xlsm")
# These formats are not read. They are recognised so that the error can say what to do.
OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods")
_ENDINGS = "|".join(map(re.escape, VARIABLE_FILES + WORKBOOKS + OTHER_WORKBOOKS))


class Reference(NamedTuple):
    """A file, and the variable or the sheet in it, if one is named."""

    path: Path
    part: str | None = None

    @classmethod
    def parse(cls, text: str | os.PathLike[str]) -> "Reference":
        """Split "file:part". Only a colon after a format with parts counts, so "C:/A.csv" stays whole."""
        if "\0" in os.fspath(text):
            raise refusal("a file's name", "free of NUL characters", text)
        found = re.fullmatch(rf"(.*(?:{_ENDINGS})):(.*)", os.fspath(text), re.IGNORECASE)
        file, part = found.groups() if found else (text, None)
        return cls(Path(os.path.expanduser(file)), part or None)  # noqa: PTH111  (Path's own can raise.)

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @property
    def name(self) -> str:
        """The reference without its folder."""
        return str(Reference(Path(self.path.name), self.part))

    def __str__(self) -> str:
        return f"{self.path}:{self.part}" if self.part else str(self.path)
