"""Optional dependencies, which are imported only when they are used."""

import importlib.util

from dos_power_env._lib.checks import InputError


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Say what to install, unless all these modules are there."""
    if not all(importlib.util.find_spec(module) for module in modules):
        raise InputError(
            f'{purpose} needs the `{extra}` extra. In the project\'s folder: pip install ".[{extra}]"'
        )
