"""What a model's saved observations prove about `VecNormalize`. Stable-Baselines3 does not save its use.

It does save each lane's last observation, and a second one. An on-policy model has the second only behind
`VecNormalize`. For an off-policy model it is then the same observation raw, and otherwise the one before.
"""

from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box

# "maybe" is a sign of normalisation, and "unknown" is no sign either way.
Verdict = Literal["yes", "maybe", "unknown", "unlikely", "no"]

# A centred entry is negative about half of the time, so it seldom takes this many values that are not.
_MANY_VALUES = 8


def was_normalised(model: Any) -> Verdict:
    if (live := getattr(model, "_vec_normalize_env", None)) is not None:
        return "yes" if live.norm_obs else "no"
    raw = getattr(model, "_last_original_obs", None)
    last = getattr(model, "_last_obs", None)
    if raw is None:
        return "unlikely" if last is None else "no"
    on_policy = hasattr(model, "rollout_buffer")
    if not isinstance(last, np.ndarray):  # That is so after `load(path, env)`.
        return "yes" if on_policy else "unknown"
    if not on_policy and (np.array_equal(raw, last) or getattr(model, "env", None) is not None):
        return "no"
    space = model.observation_space
    if not isinstance(space, Box):
        return "maybe" if on_policy else "unlikely"
    if not all(row in space for row in last):
        return "yes" if all(row in space for row in raw) else "maybe"
    # Normalising leaves no number but zero as it was.
    keeps_a_number = np.isin(last[last != 0], raw).any()
    if keeps_a_number or any(len(set(entry)) >= _MANY_VALUES for entry in last[:, space.low >= 0].T):
        return "unlikely"
    return "maybe" if on_policy else "unknown"
