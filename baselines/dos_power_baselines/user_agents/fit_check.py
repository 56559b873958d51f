"""The one check that an agent fits an environment. A sure misfit is refused, and a doubt becomes a note."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import InputError
from dos_power_baselines.user_agents.libraries import predict_options
from dos_power_baselines.user_agents.normalisation import was_normalised
from dos_power_baselines.user_agents.training_record import TRIAL_EPISODES, check_earnings, recorded_episodes
from dos_power_env.envs.borrowing import borrowed
from dos_power_env.envs.lanes import Stack
from dos_power_env.envs.spaces import (
    Interface,
    has_similar_bounds,
    is_unbounded,
    same_space,
)
from dos_power_env.envs.stepping import stepper_for
from dos_power_env.network import Problem

USE_ROLLOUTS = "Score it behind the wrappers that the agent was trained with, by rollout_cost(env, agent)"
_ANOTHER_SCENARIO = "the agent was trained on another scenario"
# Behind these wrappers, a model's record of its training may be in any unit.
_OF_REWARDS = {"NormalizeReward", "TransformReward", "ClipReward"}


class Setting(NamedTuple):
    """Where an agent is to act. The exact evaluators have no `stack` of wrappers."""

    scenario: Problem
    interface: Interface
    observation_space: gym.Space
    action_space: gym.Space
    stack: Stack | None = None  # It must be borrowed.
    in_game: bool = False


def for_problem(agent: Any, problem: Problem) -> Any:
    """One of our own agents of a network takes its scalings from the network that it acts in."""
    return agent.adapted_to(problem) if getattr(agent, "_scales_by_problem", False) else agent


def check_fit(agent: Any, setting: Setting) -> list[str]:
    """Compare the setting with all that the agent shows of its training, and return the doubts."""
    wrappers = setting.stack.active_wrappers() if setting.stack else set()
    notes = _check_statistics(agent, setting) + _check_actions(agent, setting)
    notes += _check_observations(agent, setting, wrappers) + _check_training_env(agent, setting, wrappers)
    if hasattr(agent, "trained_on") and not agent.trained_on(setting.scenario):
        notes.append(_ANOTHER_SCENARIO)
    takes_masks = hasattr(agent, "predict") and "action_masks" in predict_options(agent)
    if takes_masks and not (setting.stack and setting.stack.has("action_masks")):
        notes.append("the agent takes action masks, and is scored without them")
    return list(dict.fromkeys(notes)) or _check_record(agent, setting)


def _check_record(agent: Any, setting: Setting) -> list[str]:
    """A model that has left the environment of its training still shows what it earned there."""
    stack = setting.stack
    is_live = getattr(agent, "env", None) is not None and getattr(agent, "_last_obs", None) is not None
    if is_live or setting.in_game or (stack and _may_change_rewards(stack)):
        return []
    if not recorded_episodes(agent):
        doubt = (
            "the model holds no record of its training episodes, so we cannot tell whether it needs "
            "VecNormalize. If it was trained behind that, this cost is not its own. A Monitor keeps one"
        )
        is_normalised = stack and stack.observation_statistics()
        return [doubt] if was_normalised(agent, setting.interface) == "unknown" and not is_normalised else []
    if stack:
        env = stepper_for(stack.env)
        return check_earnings(agent, env) if env.lanes == env.episodes else []
    env = stepper_for(_plain_environment(setting))
    with borrowed(env.stack, agent):
        return check_earnings(agent, env)


def _may_change_rewards(stack: Stack) -> bool:
    return bool(stack.layer_names() & _OF_REWARDS) or any(
        stack.values("norm_obs") + stack.values("norm_reward")
    )


def _plain_environment(setting: Setting) -> gym.vector.VectorEnv:
    """The environment that the exact evaluators stand for."""
    interface = setting.interface
    is_raw = setting.observation_space == interface.observation_space
    history: dict[str, Any] = {"history": interface.history} if interface.history else {}
    return gym.make_vec(
        interface.env_id if is_raw else interface.scaled_id,
        TRIAL_EPISODES,
        scenario=setting.scenario,
        action_mode=interface.action_mode,
        max_episode_steps=None,
        **history,
    )


def _check_statistics(agent: Any, setting: Setting) -> list[str]:
    verdict = was_normalised(agent, setting.interface)
    stack = setting.stack
    statistics = stack.observation_statistics() if stack else []
    if not (stack and statistics):
        if verdict == "yes":
            raise InputError(
                f"the agent was trained behind VecNormalize, and this environment is not. {USE_ROLLOUTS}"
            )
        doubt = "the agent may have been trained on observations from VecNormalize, and is scored without it"
        return [doubt] if verdict == "maybe" and not (stack and stack.has("norm_obs")) else []
    steps = getattr(agent, "num_timesteps", None)
    own = getattr(agent, "observation_space", None)
    takes_raw = hasattr(agent, "trained_on") or hasattr(agent, "with_clock")  # our own agents and predictors
    if takes_raw or (verdict == "no" and own == setting.interface.observation_space):
        raise InputError(f"this environment normalises observations, and the agent's did not. {USE_ROLLOUTS}")
    live = getattr(agent, "_vec_normalize_env", None)
    if steps == 0 or getattr(live, "obs_rms", None) is statistics[0]:
        return []
    # After one observation the variance is nil. With none, it is 1 unless the user has set it.
    if any(0.5 < one.count < 1.5 or (one.count < 1 and np.all(one.var == 1)) for one in statistics):
        raise InputError(
            "this environment normalises observations, but its statistics are empty. Pass the environment of "
            "the training, or VecNormalize.load(path, env), or copy the trained wrapper's obs_rms to this one"
        )
    count = min(one.count for one in statistics)
    if steps and count * (1 if stack.owners("norm_obs") else getattr(agent, "n_envs", 1)) < steps / 2:
        return [f"the statistics hold {count:,.0f} observations, so they may not be those of the training"]
    return _check_against_live(live, statistics[0], stack)


def _check_against_live(live: Any, given: Any, stack: Stack) -> list[str]:
    """A model that is still in training holds its own `VecNormalize`."""
    trained: Any = getattr(live, "obs_rms", None)
    if not hasattr(trained, "var") or trained.var.shape != given.var.shape:
        return []
    deviation = np.sqrt(trained.var + 1e-8)
    shift = np.abs([given.mean - trained.mean, np.sqrt(given.var + 1e-8) - deviation]) / deviation
    if shift.max() > 0.01 or live.clip_obs not in stack.values("clip_obs"):
        return ["the statistics or clip_obs differ from those of the agent's own VecNormalize"]
    return []


def _check_actions(agent: Any, setting: Setting) -> list[str]:
    own = getattr(agent, "action_space", None)
    given = setting.action_space
    interface = setting.interface
    if not isinstance(own, gym.Space) or same_space(own, given):
        return []
    inner = [interface.action_space, *(setting.stack.values("action_space") if setting.stack else [])]
    clipped = given if is_unbounded(own) else own if is_unbounded(given) else None  # behind ClipAction
    if clipped is not None and any(same_space(clipped, space) for space in inner):
        return []
    takes_powers = interface.action_mode == "power" and own != gym.spaces.Box(0, 1, (1,))  # that is mode "q"
    if takes_powers and has_similar_bounds(own, given):
        return [f"{_ANOTHER_SCENARIO}, or behind a wrapper: it acts in {own}"]
    raise InputError(
        f"the agent's action_space is {own}, but action_mode={interface.action_mode!r} here gives {given}. "
        f"An agent that acts in {own} needs the action_mode of its training, in gym.make or in "
        f"from_predictor(scenario, model, action_mode=...). If a wrapper changed its actions: {USE_ROLLOUTS}"
    )


def _check_observations(agent: Any, setting: Setting, wrappers: set[str]) -> list[str]:
    own = getattr(agent, "observation_space", None)
    given = setting.observation_space
    interface = setting.interface
    if hasattr(agent, "trained_on"):
        if not wrappers:
            _require_plain_observations(agent, setting)
        if agent.history == interface.history:
            own = interface.observation_space
    if not isinstance(own, gym.Space) or same_space(own, given):
        return []
    if not (wrappers and own.shape == given.shape) and (arguments := _arguments_with_show(own, interface)):
        raise InputError(
            f"the agent takes the observations of gym.make(..., {arguments}). "
            "Score it in such an environment, by rollout_cost(env, agent)"
        )
    if has_similar_bounds(own, given):
        return [_ANOTHER_SCENARIO]
    mismatch = f"the agent takes observations in {own}, and this environment gives {given}"
    if wrappers and (type(own), own.shape) == (type(given), given.shape):
        return [mismatch]  # a wrapper may give the right observations, and declare other bounds
    for variant in interface.variants((own.shape or (0,))[-1]):
        history = variant.history
        if history and not variant.show and has_similar_bounds(own, variant.observation_space):
            raise InputError(
                f"the agent takes observations with a history of {history} steps: pass that to gym.make, or "
                f"use from_predictor(scenario, model, history={history})"
            )
    raise InputError(
        f"{mismatch}. So it was trained on another problem, or behind a wrapper such as a frame stack or a "
        f"scaling. {USE_ROLLOUTS}"
    )


def _require_plain_observations(agent: Any, setting: Setting) -> None:
    """One of our own agents says what it must see, and scales that itself."""
    interface = setting.interface
    show = getattr(agent, "show", ())
    if (agent.history, show) != (interface.history, interface.show):
        raise InputError(
            f"the agent takes the observations of gym.make(..., history={agent.history}, show={list(show)})"
        )
    if not same_space(setting.observation_space, interface.observation_space):
        raise InputError(
            f"this agent applies its own scaling to observations, so it acts in {interface.env_id}"
        )


def _arguments_with_show(own: gym.Space, interface: Interface) -> str:
    """Those that give exactly this space, if it shows extras and no plain history gives it too."""
    for variant in interface.variants((own.shape or (0,))[-1]):
        if same_space(own, variant.observation_space):
            return f"history={variant.history}, show={list(variant.show)}" if variant.show else ""
    return ""


def _check_training_env(agent: Any, setting: Setting, wrappers: set[str]) -> list[str]:
    """A wrapper can change the meaning of a space and leave its bounds, which only the environment shows."""
    try:
        training = Stack(agent.get_env())
        scenario, trained = training.problem()
        missing = training.active_wrappers() - wrappers
    except (AttributeError, InputError, OSError, EOFError):  # no environment, not ours, or closed
        return []
    if trained.action_mode != setting.interface.action_mode and not wrappers:
        raise InputError(
            f"the agent was trained with action_mode={trained.action_mode!r}, not "
            f"{setting.interface.action_mode!r}. {USE_ROLLOUTS}"
        )
    notes = [_ANOTHER_SCENARIO] if scenario != setting.scenario else []
    if missing and not wrappers - training.active_wrappers():  # another wrapper may stand in for it
        kind = "a wrapper of its observations, actions or steps"
        notes.append(
            f"the agent was trained behind {kind} that is missing here: {', '.join(sorted(missing))}"
        )
    return notes


def check_range(agent: Any, setting: Setting, least: float, most: float) -> list[str]:
    """An agent with no `action_space` shows another `action_mode` only by the range of its actions."""
    space = setting.action_space
    mode = setting.interface.action_mode
    if hasattr(agent, "action_space") or not same_space(space, setting.interface.action_space):
        return []
    if not setting.interface.fits_another_mode(least, most):
        return []
    return [
        f"the agent's actions ran from {least:.3g} to {most:.3g}, and were clipped to {space}. If it was not "
        f"written for action_mode={mode!r}, this cost is not its own"
    ]
