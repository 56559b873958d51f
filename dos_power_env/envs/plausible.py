"""Which observations an environment is likely to give, to tell them from ones that a wrapper has changed."""

from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env.envs.spaces import LoopInterface


def ordinary_observations(interface: LoopInterface, space: Any) -> Array | None:
    """First observations, if the space is that of the raw or of the scaled environment."""
    model = interface.model
    raw = interface.observe(model.draw_start(np.random.default_rng(0), 10_000, interface.history), 0)
    features = interface.features
    return raw if space == interface.observation_space else features(raw) if space == features.space else None


def can_follow(interface: LoopInterface, earlier: Array, later: Array) -> bool:
    """Whether a loss, a delivery or a reset can lead from each raw observation to the next."""
    model, before, after = interface.model, *(interface.layout.split(x)["error"] for x in (earlier, later))
    margin = 5 * np.sqrt(np.diag(model.W + model.X0))[:, None] + 1e-5 * np.abs(after)
    return bool((np.minimum(np.abs(after), np.abs(after - model.A @ before)) <= margin).all())
