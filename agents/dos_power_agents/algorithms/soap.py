"""Adam in the eigenbasis of each layer's gradients: the SOAP optimiser.

The scaled observations are strongly correlated, and so are a small network's hidden units. Adam scales each
weight on its own, so it is slow along the directions that tell them apart. For a layer with the gradient G,
SOAP keeps running means of G Gᵀ and Gᵀ G, and takes Adam's step in their eigenvectors U and V:

    step = U · Adam(Uᵀ G V) · Vᵀ

SOAP is due to N. Vyas and others, "SOAP: Improving and Stabilizing Shampoo using Adam", 2024.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from dos_power_agents._lib import Array

# At each step the mean gradient keeps the share _MOMENTUM of itself, and the second moments keep _MEMORY.
_MOMENTUM = 0.9
_MEMORY = 0.99
_STEPS_PER_BASIS = 20
_EPSILON = 1e-8


class Soap(torch.optim.Optimizer):
    """The optimiser. Its state is in tensors, as checkpoints expect, but NumPy does the arithmetic faster."""

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Any = None) -> Any:
        """Move every parameter that has a gradient. A bias counts as a matrix of one column."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                gradient = parameter.grad.numpy().reshape(len(parameter), -1)
                if not self.state[parameter]:
                    self.state[parameter] = _first_state(*gradient.shape)
                state = {name: tensor.numpy() for name, tensor in self.state[parameter].items()}
                weights = parameter.detach().numpy()
                weights -= group["lr"] * _direction(gradient, state).reshape(weights.shape)


def _first_state(rows: int, columns: int) -> dict[str, torch.Tensor]:
    return {
        "step": torch.zeros(()),
        "mean": torch.zeros(rows, columns),
        "square": torch.zeros(rows, columns),  # in the eigenbasis
        "left": torch.zeros(rows, rows),
        "right": torch.zeros(columns, columns),
        "U": torch.eye(rows),
        "V": torch.eye(columns),
    }


def _direction(G: Array, state: dict[str, Array]) -> Array:
    """Update the state in place, and return the step for a learning rate of 1."""
    state["step"] += 1
    steps = int(state["step"])
    U = state["U"]
    V = state["V"]
    state["mean"] += (1 - _MOMENTUM) * (G - state["mean"])
    state["left"] += (1 - _MEMORY) * (G @ G.T - state["left"])
    state["right"] += (1 - _MEMORY) * (G.T @ G - state["right"])
    state["square"] += (1 - _MEMORY) * ((U.T @ G @ V) ** 2 - state["square"])
    mean = U.T @ state["mean"] @ V / (1 - _MOMENTUM**steps)
    deviation = np.sqrt(state["square"] / (1 - _MEMORY**steps))
    direction = U @ (mean / (deviation + _EPSILON)) @ V.T
    if steps % _STEPS_PER_BASIS == 0:
        _renew_bases(state)
    return direction


def _renew_bases(state: dict[str, Array]) -> None:
    """Carry the second moments over to the new eigenvectors, as if their entries were uncorrelated."""
    U = np.linalg.eigh(state["left"]).eigenvectors
    V = np.linalg.eigh(state["right"]).eigenvectors
    state["square"][:] = (U.T @ state["U"]) ** 2 @ state["square"] @ (state["V"].T @ V) ** 2
    state["U"][:] = U
    state["V"][:] = V
