"""The error model and its equations, the channels and the attacks. It knows nothing of files or Gymnasium."""

from dos_power_env.model.attacks import Attack, Chain, Machine
from dos_power_env.model.channels import Channel
from dos_power_env.model.criterion import Window, criterion_for
from dos_power_env.model.error_model import ErrorModel, State, gaussian

__all__ = [
    "Attack",
    "Chain",
    "Channel",
    "ErrorModel",
    "Machine",
    "State",
    "Window",
    "criterion_for",
    "gaussian",
]
