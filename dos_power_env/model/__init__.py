"""The error model and its equations, the channels and the attacks. It knows nothing of files or Gymnasium."""

from dos_power_env.model.attacks import Attack, Chain, Machine
from dos_power_env.model.base import Model
from dos_power_env.model.channels import Channel
from dos_power_env.model.criterion import Window, criterion_for
from dos_power_env.model.error_model import ErrorModel, gaussian
from dos_power_env.model.state import Draws, State, Steps, any_loop, by_loop, channel_of, joined
from dos_power_env.model.tilt import Density, Tilt, TiltedLanes

__all__ = [
    "Attack",
    "Chain",
    "Channel",
    "Density",
    "Draws",
    "ErrorModel",
    "Machine",
    "Model",
    "State",
    "Steps",
    "Tilt",
    "TiltedLanes",
    "Window",
    "any_loop",
    "by_loop",
    "channel_of",
    "criterion_for",
    "gaussian",
    "joined",
]
