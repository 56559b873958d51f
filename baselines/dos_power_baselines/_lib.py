"""The shared helpers that this package uses. No other private name may cross a package boundary."""

from dos_power_env._lib import checks, linalg
from dos_power_env._lib.checks import Array, InputError, Lanes, ModelWarning
from dos_power_env._lib.progress import progress_lines
from dos_power_env._lib.text import for_stdout

__all__ = ["Array", "InputError", "Lanes", "ModelWarning", "checks", "for_stdout", "linalg", "progress_lines"]
