"""What a saved model shows of `VecNormalize`. Stable-Baselines3 does not save its use.

It does save each lane's last observation, and a second one. An on-policy model has the second only behind
`VecNormalize`. For an off-policy model it is then the same observation raw, and otherwise the one before.
Its optimiser also remembers how large each entry of the observations was.
"""

from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box

from dos_power_baselines._lib import Array
from dos_power_env.envs.spaces import Interface

# "maybe" is a sign of normalisation, and "unknown" is no sign either way.
Verdict = Literal["yes", "maybe", "unknown", "unlikely", "no"]

# A centred entry is negative about half of the time, so it seldom takes this many values that are not.
_MANY_VALUES = 8
# A normalised entry has a size of about one, or more where large errors weigh most, up to `clip_obs`.
_LEAST_SIZE = 0.6
_LARGEST_SIZE = 10.0
_CONSTANT = 1e-3  # Normalising turns a constant entry into zero, to within this size.


def was_normalised(model: Any, interface: Interface | None = None) -> Verdict:
    """The interface of the model's environment lets more cases be decided."""
    if (live := getattr(model, "_vec_normalize_env", None)) is not None:
        return "yes" if live.norm_obs else "no"
    raw = getattr(model, "_last_original_obs", None)
    last = getattr(model, "_last_obs", None)
    if raw is None:
        return "unlikely" if last is None else "no"
    on_policy = hasattr(model, "rollout_buffer")
    if not isinstance(last, np.ndarray):  # That is so after `load(path, env)`.
        return "yes" if on_policy else _by_sizes(model, interface)
    if not on_policy and (np.array_equal(raw, last) or getattr(model, "env", None) is not None):
        return "no"
    space = model.observation_space
    if not isinstance(space, Box):
        return "maybe" if on_policy else "unlikely"
    is_inside = all(row in space for row in last)
    if not is_inside and all(row in space for row in raw):
        return "yes"
    if np.isin(last[last != 0], raw).any():  # Normalising leaves no number but zero as it was.
        return "unlikely"
    if not is_inside:
        return "maybe"
    if any(len(set(entry)) >= _MANY_VALUES for entry in last[:, space.low >= 0].T):
        return "unlikely"
    return "maybe" if on_policy else _by_sizes(model, interface)


def _by_sizes(model: Any, interface: Interface | None) -> Verdict:
    sizes = _input_sizes(model)
    sizes = sizes[sizes > _CONSTANT]
    if not sizes.size:
        return "unknown"
    if sizes.min() < _LEAST_SIZE or sizes.max() > _LARGEST_SIZE:
        return "unlikely"
    if interface is None:
        return "unknown"
    # Sizes of about one show nothing if the environment's own observations have them.
    starts = interface.observe(interface.start(np.random.default_rng(0), 1_000, {}), 0)
    if model.observation_space == interface.features.space:
        starts = interface.features(starts)
    own = np.sqrt(np.mean(starts**2, axis=0))
    return "maybe" if ((own > _CONSTANT) & (own < _LEAST_SIZE)).any() else "unknown"


def _input_sizes(model: Any) -> Array:
    """The root mean square of each entry of the observations in training. Empty if Adam did not train it.

    In the first layer, a weight's gradient is that of its bias times its input.
    Adam keeps the mean square of each gradient.
    """
    optimiser = getattr(getattr(model, "actor", model.policy), "optimizer", None)
    states = list(getattr(optimiser, "state", {}).values())[:2]
    squares = [state["exp_avg_sq"].cpu().numpy().sum(axis=0) for state in states if "exp_avg_sq" in state]
    if [one.shape for one in squares] != [model.observation_space.shape, ()] or not squares[1]:
        return np.zeros(0)
    return np.asarray(np.sqrt(squares[0] / squares[1]))
