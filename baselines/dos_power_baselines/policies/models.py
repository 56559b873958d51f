"""What can be told about a trained model from the outside, and whether it fits the plain environment."""

import inspect
import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import InputError, ModelWarning
from dos_power_env.envs.lanes import problem_of
from dos_power_env.envs.spaces import Interface

USE_ROLLOUTS = "Score it in its own environment, wrappers and all, with rollout_cost(env, agent)"


def is_torch_module(agent: Any) -> bool:
    return "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)


def predict_options(model: Any) -> list[str]:
    """Which of Stable-Baselines3's keyword arguments this `predict` takes."""
    parameters = inspect.signature(model.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return [name for name in ("state", "episode_start", "deterministic") if takes_any or name in parameters]


def was_normalised(model: Any) -> bool:
    """Whether a Stable-Baselines3 model was trained on observations that `VecNormalize` had changed."""
    live = getattr(model, "_vec_normalize_env", None)
    if live is not None:
        return bool(live.norm_obs)
    # A saved model keeps its last observation, and the raw one too if there was a VecNormalize.
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if not isinstance(raw, np.ndarray) or not isinstance(seen, np.ndarray):
        return raw is not None
    is_on_policy = hasattr(model, "rollout_buffer")  # those keep only the first raw observation
    return is_on_policy or not np.array_equal(raw, seen)


def require_plain_training(model: Any, interface: Interface, scaled_space: gym.Space) -> None:
    """Refuse a model whose observations or actions would mean something else here than in training."""
    if was_normalised(model):
        raise InputError(f"the model was trained behind VecNormalize, which it needs. {USE_ROLLOUTS}")
    seen, actions = getattr(model, "observation_space", None), getattr(model, "action_space", None)
    if seen is not None and seen not in (interface.observation_space, scaled_space):
        _judge_observations(seen, interface)
    if actions is not None and actions != interface.action_space:
        raise InputError(
            f"the model acts in {actions}, but action_mode={interface.action_mode!r} is "
            f"{interface.action_space}. If it was trained in another mode, name that with "
            f"from_predictor(scenario, model, action_mode=...). If behind a wrapper: {USE_ROLLOUTS}"
        )
    _judge_live_environment(model, interface, seen == scaled_space)


def _judge_observations(seen: gym.Space, interface: Interface) -> None:
    if _is_raw(seen, interface):
        warnings.warn("the agent was trained on another scenario", ModelWarning, stacklevel=4)
        return
    for history in range(1, (seen.shape or (0,))[-1]):
        if history <= 64 and _is_raw(seen, Interface(interface.model, interface.action_mode, history)):
            raise InputError(
                f"the model takes observations with a history of {history} steps: use "
                f"from_predictor(scenario, model, history={history})"
            )
    raise InputError(
        f"the model takes observations in {seen}, and this scenario gives {interface.observation_space}. "
        "So it was trained on another problem, or behind a wrapper such as a frame stack or a scaling. "
        f"{USE_ROLLOUTS}"
    )


def _is_raw(space: gym.Space, interface: Interface) -> bool:
    """Whether these are the bounds of raw observations, of this scenario or of a similar one."""
    own = interface.observation_space
    if not isinstance(space, gym.spaces.Box) or space.shape != own.shape:
        return False
    errors = interface.layout.places["error"]
    low = np.zeros_like(space.low)
    low[errors] = -space.high[errors]
    ratios = space.high[errors] / own.high[errors]
    return np.array_equal(space.low, low) and bool(((ratios > 0.03) & (ratios < 30)).all())


def _judge_live_environment(model: Any, interface: Interface, scaled: bool) -> None:
    """A wrapper can change the meaning of a space and leave its bounds, which only the environment shows."""
    try:
        env = model.get_env()
        _, trained = problem_of(env)
        changes_actions = any(env.env_is_wrapped(gym.ActionWrapper))
        changes_observations = any(env.env_is_wrapped(gym.ObservationWrapper)) and not scaled
    except (AttributeError, InputError, OSError, EOFError):  # no environment, not ours, or closed
        return
    if trained.action_mode != interface.action_mode:
        raise InputError(
            f"the model was trained with action_mode={trained.action_mode!r}, not {interface.action_mode!r}. "
            f"If no wrapper changed its actions, name that mode in from_predictor. Otherwise: {USE_ROLLOUTS}"
        )
    if changes_actions or changes_observations:
        changed = "actions" if changes_actions else "observations"
        text = f"the model was trained behind a wrapper of its {changed}, which is not applied here"
        warnings.warn(f"{text}. {USE_ROLLOUTS}", ModelWarning, stacklevel=4)
