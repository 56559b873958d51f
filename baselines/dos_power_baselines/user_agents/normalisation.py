"""Whether a model was trained on observations from `VecNormalize`. Stable-Baselines3 does not save this.

It does save the last observation, and a second one. An on-policy model has the second only behind
`VecNormalize`. For an off-policy model it is then the same observation raw, and otherwise the one before.
"""

from typing import Any, Literal

import numpy as np

from dos_power_env.envs.plausible import can_follow, ordinary_observations
from dos_power_env.envs.spaces import Interface, LoopInterface

Verdict = Literal["yes", "maybe", "no sign", "no"]


def was_normalised(model: Any, interface: Interface | None = None) -> Verdict:
    """The interface of the model's environment lets more cases be decided."""
    if (live := getattr(model, "_vec_normalize_env", None)) is not None:
        return "yes" if live.norm_obs else "no"
    raw, last = (getattr(model, name, None) for name in ("_last_original_obs", "_last_obs"))
    if raw is None:
        return "no sign" if last is None else "no"
    on_policy = hasattr(model, "rollout_buffer")
    if not isinstance(last, np.ndarray):  # as after `load(path, env)`
        return "yes" if on_policy else "no sign"
    if not on_policy and (np.array_equal(raw, last) or getattr(model, "env", None) is not None):
        return "no"
    space = model.observation_space
    if not all(row in space for row in last):
        return "yes" if all(row in space for row in raw) else "maybe"
    if (
        not isinstance(interface, LoopInterface)
        or (ordinary := ordinary_observations(interface, space)) is None
    ):
        return "maybe" if on_policy else "no sign"
    mean = ordinary.mean(axis=0)
    deviation = ordinary.std(axis=0) + 1e-4
    if on_policy:  # how often would all lanes lie inside the space, had they been normalised?
        chance = np.mean(((ordinary - mean) / deviation >= space.low - 1e-2).all(axis=1)) ** len(last)
        return "maybe" if chance > 0.01 else "no sign"
    can_be_raw = space != interface.observation_space or can_follow(interface, raw, last)
    if not interface.model.observe_attack:
        return "no sign" if can_be_raw else "maybe"
    # The attack's law does not depend on the policy, so we know how it would have been normalised.
    attack = last.shape[1] - interface.layout.size + interface.model.states
    misfit = np.abs(last - (raw - mean) / deviation)[:, attack].max()
    return "yes" if misfit < 0.3 and not can_be_raw else "maybe" if misfit < 0.05 else "no sign"
