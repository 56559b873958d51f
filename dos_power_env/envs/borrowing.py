"""Borrowing a user's environment: limits are lifted, logs are muted, and afterwards all is as it was."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.envs.lanes import Stack
from dos_power_env.envs.snapshot import Snapshot, generators


def _never(*_: Any) -> bool:
    return False


def _frozen(statistics: Any) -> Any:
    """A wrapper's switch may be hidden behind another's, so the statistics themselves stop updating."""
    if not hasattr(statistics, "count"):
        return statistics
    frozen = copy.copy(statistics)
    frozen.update = _never
    return frozen


# What attributes of wrappers become during a loan, as functions of their values.
_CHANGES: dict[str, Callable[[Any], Any]] = {
    "_max_episode_steps": lambda _: 2**62,
    "allow_early_resets": lambda _: True,
    "update_running_mean": _never,
    "training": _never,
    "obs_rms": _frozen,
}
# Files and functions cannot be fetched from a subprocess, so these are replaced only in this process.
_MUTED = {
    "results_writer": None,
    "recording": False,
    "_flush_to_storage": _never,  # Minari's collector stores an episode at each reset
    **dict.fromkeys(("episode_trigger", "step_trigger", "record_video_trigger"), _never),
}
# What the wrappers of Gymnasium and Stable-Baselines3 remember, to be saved by name from a subprocess.
_MEMORIES = (
    *("_elapsed_steps", "_has_reset", "autoreset", "timesteps", "obs_queue", "observation_queue"),
    *("return_rms", "discounted_reward", "last_action", "is_sticky_actions", "num_repeats", "repeats_taken"),
    *("episode_count", "episode_start_time", "time_queue", "return_queue", "length_queue"),
    *("episode_returns", "episode_lengths", "episode_times", "rewards", "needs_reset", "total_steps"),
)


@contextmanager
def borrowed(stack: Stack, agent: Any) -> Iterator[None]:
    """Afterwards the environment, its wrappers and the generators, the agent's too, are where they were."""
    # In a subprocess, a wrapper hides another that has attributes of the same names.
    remote = [name.replace("RecordEpisodeStatistics", "Monitor") for name in stack.remote_layer_names()]
    hidden = {name for name in remote if remote.count(name) > 1 and not name.startswith("Transform")}
    if "NormalizeObservation" in hidden:
        raise InputError("of two NormalizeObservation wrappers in a subprocess, only one can be frozen")
    with ExitStack() as undo:
        undo.callback(Snapshot([*stack.layers, *generators(agent)]).restore)
        if callable(getattr(agent, "reset", None)):  # it may be in the middle of an episode of its training
            undo.callback(Snapshot([agent], depth=0).restore)
        if stack.in_subprocesses:
            undo.callback(stack.call, "end_loan")
        stack.call("begin_loan", stack.in_subprocesses)
        saved = {name: stack.remote_values(name) for name in (*_CHANGES, *_MEMORIES)}
        for name, values in saved.items():
            undo.callback(stack.set_remote_values, name, values)
        for name, change in _CHANGES.items():
            stack.set_remote_values(name, [change(value) for value in saved[name]])
            for layer in stack.owners(name):
                with suppress(AttributeError):  # a property with no setter
                    setattr(layer, name, change(getattr(layer, name)))
        for name, value in _MUTED.items():
            for layer in stack.owners(name):
                vars(layer)[name] = value
        yield
        if hidden or stack.remote_values("episode_times") != saved["episode_times"]:
            warnings.warn(
                "some wrappers in the subprocesses cannot be reached, so their counts or their Monitor file "
                "may now include the scoring. If that matters, score on an environment of its own",
                ModelWarning,
                stacklevel=5,
            )
