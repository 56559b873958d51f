"""Drop laws. Every module here is imported, and a `Channel` subclass registers itself under its `kind`."""

from dos_power_env.model.channels.base import Channel, Radio, make_channel
from dos_power_env.model.parts import import_all

import_all(__name__, __path__)

__all__ = ["Channel", "Radio", "make_channel"]
