"""Borrowing a user's environment: limits are lifted, logs are muted, and afterwards all is as it was."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.envs.lanes import Stack
from dos_power_env.envs.snapshot import Snapshot, generators


def _never(*_: Any) -> bool:
    return False


def _frozen(statistics: Any) -> Any:
    """A copy of a wrapper's running statistics that ignores updates.

    The wrapper's own switch for updates is not enough, since an outer wrapper may hide that switch.
    """
    if not hasattr(statistics, "count"):
        return statistics
    frozen = copy.copy(statistics)
    frozen.update = _never
    return frozen


# While an environment is borrowed, each of these attributes of its wrappers is passed through its function.
_CHANGES: dict[str, Callable[[Any], Any]] = {
    "_max_episode_steps": lambda _: 2**62,  # No episode reaches this limit.
    "allow_early_resets": lambda _: True,
    "update_running_mean": _never,
    "training": _never,
    "obs_rms": _frozen,
}
# These attributes would log or record the episodes. They are replaced only in this process, because files
# and functions cannot be fetched from a subprocess.
_MUTED = {
    "results_writer": None,
    "recording": False,
    "_flush_to_storage": _never,  # Minari's collector stores an episode at each reset.
    "_render_frame": _never,  # This is how HumanRendering draws.
    **dict.fromkeys(("episode_trigger", "step_trigger", "record_video_trigger"), _never),
}
# The wrappers of Gymnasium and Stable-Baselines3 keep their state in these attributes. A subprocess is out
# of a snapshot's reach, so there the attributes are saved by name.
_MEMORIES = (
    *("_elapsed_steps", "_has_reset", "autoreset", "timesteps", "obs_queue", "observation_queue"),
    *("return_rms", "discounted_reward", "last_action", "is_sticky_actions", "num_repeats", "repeats_taken"),
    *("episode_count", "episode_start_time", "time_queue", "return_queue", "length_queue"),
    *("episode_returns", "episode_lengths", "episode_times", "rewards", "needs_reset", "total_steps"),
    "frame_list",
)


@contextmanager
def _pending_resets_kept(stack: Stack) -> Iterator[None]:
    """An `AsyncVectorEnv` notes in a worker's local variable that the lane's next step is a reset.

    Only a step can read that variable or set it. Both steps are undone with the rest of the loan.
    """
    pool = stack.layers[-1]
    resets_late = isinstance(pool, AsyncVectorEnv) and pool.autoreset_mode == AutoresetMode.NEXT_STEP
    if not (resets_late and stack.steps_taken().any()):
        yield
        return
    actions = pool.action_space.sample()
    before = stack.steps_taken()
    pool.step(actions)
    pending = stack.steps_taken() == before
    try:
        yield
    finally:
        pool.reset()
        if pending.any():
            stack.set_remote_values("_truncates", pending.tolist())
            pool.step(actions)


@contextmanager
def borrowed(stack: Stack, agent: Any) -> Iterator[None]:
    """Borrow an environment, then restore it with its wrappers and all generators, the agent's included."""
    # In a subprocess, an outer wrapper hides any inner wrapper that has attributes of the same names.
    # RecordEpisodeStatistics and Monitor share such names, so they count as one class.
    remote = [name.replace("RecordEpisodeStatistics", "Monitor") for name in stack.remote_layer_names()]
    hidden = {name for name in remote if remote.count(name) > 1 and not name.startswith("Transform")}
    if "NormalizeObservation" in hidden:
        raise InputError("of two NormalizeObservation wrappers in a subprocess, only one can be frozen")
    with ExitStack() as undo:
        undo.callback(Snapshot([*stack.layers, *generators(agent)]).restore)
        if callable(getattr(agent, "reset", None)):  # The agent may be in the middle of a training episode.
            undo.callback(Snapshot([agent], depth=0).restore)
        if stack.in_subprocesses:
            undo.callback(stack.call, "end_loan")
        names = stack.layer_names()
        only_collects_frames = "RenderCollection" in names and "AddRenderObservation" not in names
        stack.call("begin_loan", stack.in_subprocesses, not only_collects_frames)
        saved = {name: stack.remote_values(name) for name in (*_CHANGES, *_MEMORIES)}
        for name, values in saved.items():
            undo.callback(stack.set_remote_values, name, values)
        for name, change in _CHANGES.items():
            stack.set_remote_values(name, [change(value) for value in saved[name]])
            for layer in stack.owners(name):
                with suppress(AttributeError):  # The attribute may be a property with no setter.
                    setattr(layer, name, change(getattr(layer, name)))
        for name, value in _MUTED.items():
            for layer in stack.owners(name):
                vars(layer)[name] = value
        with _pending_resets_kept(stack):
            yield
        if hidden or stack.remote_values("episode_times") != saved["episode_times"]:
            warnings.warn(
                "some wrappers in the subprocesses cannot be reached, so their counts or their Monitor file "
                "may now include the scoring. If that matters, score on an environment of its own",
                ModelWarning,
                stacklevel=5,
            )
