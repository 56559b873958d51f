"""Jammers. Every module here is imported, and an `Attack` subclass with a `kind` registers itself."""

import importlib
import pkgutil

from dos_power_env._attacks.base import Attack, Chain, make_attack

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["Attack", "Chain", "make_attack"]
