"""The shared helpers that this package uses. No other private name may cross a package boundary."""

from dos_power_env._lib import checks, disk
from dos_power_env._lib.checks import Array, InputError, ModelWarning
from dos_power_env._lib.extras import require_extra
from dos_power_env._lib.progress import progress_bar

__all__ = [
    "Array",
    "InputError",
    "ModelWarning",
    "checks",
    "disk",
    "progress_bar",
    "require_extra",
    "require_rl",
]


def require_rl(purpose: str = "training") -> None:
    """Say what to install for this purpose, unless the extra `rl` is there."""
    require_extra("rl", purpose, "stable_baselines3", "torch", "filelock")
