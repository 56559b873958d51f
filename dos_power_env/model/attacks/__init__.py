"""Jammers. Every module here is imported, and an `Attack` subclass with a `kind` registers itself."""

from dos_power_env.model.attacks.base import Attack, Chain, Machine, make_attack
from dos_power_env.model.parts import import_all

import_all(__name__, __path__)

__all__ = ["Attack", "Chain", "Machine", "make_attack"]
