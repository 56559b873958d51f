"""The error model and its equations, the channels and the attacks. It knows nothing of files or Gymnasium."""

from dos_power_env.model.attacks import Attack, Chain, Machine
from dos_power_env.model.channels import Channel
from dos_power_env.model.error_model import ErrorModel, State, discounted_steps, gaussian

__all__ = ["Attack", "Chain", "Channel", "ErrorModel", "Machine", "State", "discounted_steps", "gaussian"]
