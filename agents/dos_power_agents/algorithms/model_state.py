"""All that a Stable-Baselines3 model has learned, as plain arrays: weights, optimisers and replay buffer."""

from typing import Any

import numpy as np
import torch

from dos_power_agents._lib import Array

_BUFFER = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts", "pos", "full")


def model_state(model: Any) -> dict[str, Any]:
    """What a model needs in order to go on learning.

    Parameters
    ----------
    model : PPO, SAC, TD3 or DQN

    Returns
    -------
    dict
        Arrays and numbers by name. They share memory with the model.
    """
    state = {name: tensor.numpy() for name, tensor in _tensors(model).items()}
    for i, optimiser in enumerate(_optimisers(model)):
        for parameter, moments in optimiser.state_dict()["state"].items():
            state |= {f"optimiser/{i}/{parameter}/{name}": value.numpy() for name, value in moments.items()}
    if hasattr(model, "replay_buffer"):
        state |= {f"buffer/{name}": getattr(model.replay_buffer, name) for name in _BUFFER}
    return state | {"updates": np.array(model._n_updates)}  # noqa: SLF001


def restore_model(model: Any, state: dict[str, Array]) -> None:
    """Load the result of `model_state` into a model that was built from the same recipe.

    Parameters
    ----------
    model : PPO, SAC, TD3 or DQN
    state : dict of ndarray
    """
    for name, tensor in _tensors(model).items():
        tensor.copy_(torch.from_numpy(state[name]))
    for i, optimiser in enumerate(_optimisers(model)):
        saved = optimiser.state_dict()
        for path, value in state.items():
            if path.startswith(f"optimiser/{i}/"):
                *_, parameter, name = path.split("/")
                saved["state"].setdefault(int(parameter), {})[name] = torch.from_numpy(value)
        optimiser.load_state_dict(saved)
    if hasattr(model, "replay_buffer"):
        for name in _BUFFER:
            value = state[f"buffer/{name}"]
            setattr(model.replay_buffer, name, value if value.ndim else value.item())
    model._n_updates = int(state["updates"])  # noqa: SLF001


def _tensors(model: Any) -> dict[str, torch.Tensor]:
    tensors = {f"policy/{name}": value for name, value in model.policy.state_dict().items()}
    if getattr(model, "log_ent_coef", None) is not None:
        tensors["log_ent_coef"] = model.log_ent_coef.data
    return tensors


def _optimisers(model: Any) -> list[torch.optim.Optimizer]:
    if not hasattr(model, "actor"):
        return [model.policy.optimizer]
    optimisers = [model.actor.optimizer, model.critic.optimizer, getattr(model, "ent_coef_optimizer", None)]
    return [optimiser for optimiser in optimisers if optimiser is not None]
