"""Files that only show results, such as a learning curve. Failing to write one must never end a run.

On Windows, a file cannot be replaced or removed while a spreadsheet or a viewer has it open.
"""

import warnings
from collections.abc import Callable
from pathlib import Path

from dos_power_env import InputError, ModelWarning


def spare_path(path: Path) -> Path:
    """Where the content goes while the file cannot be replaced: `curve.new.csv` for `curve.csv`."""
    return path.with_suffix(f".new{path.suffix}")


def write_or_warn(path: Path, write: Callable[[Path], None]) -> None:
    """Call `write(path)`. If the file cannot be written, warn, and write to `spare_path(path)` instead."""
    spare = spare_path(path)
    try:
        write(path)
    except InputError as refusal:
        try:
            write(spare)
            message = f"{refusal}. Is it open in another program? The new version is {spare.name}"
        except InputError:
            message = f"{refusal}. It is out of date"
        warnings.warn(message, ModelWarning, stacklevel=2)
    else:
        remove_or_warn(spare)


def remove_or_warn(path: Path) -> None:
    """Remove the file, if there is one."""
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        warnings.warn(
            f"cannot remove {path}: {error.strerror}. It is out of date", ModelWarning, stacklevel=2
        )
