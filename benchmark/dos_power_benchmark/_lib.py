"""The shared helpers that this package uses. No other private name may cross a package boundary."""

from dos_power_env._lib import checks, disk, linalg
from dos_power_env._lib.checks import Array, InputError, ModelWarning
from dos_power_env._lib.progress import progress_bar, progress_lines
from dos_power_env._lib.text import SPELL_OUT, for_stdout

__all__ = [
    "SPELL_OUT",
    "Array",
    "InputError",
    "ModelWarning",
    "checks",
    "disk",
    "for_stdout",
    "linalg",
    "progress_bar",
    "progress_lines",
]
