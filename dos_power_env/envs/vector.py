"""The natively batched Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError
from dos_power_env.envs.base import ProblemEnv
from dos_power_env.model import State

_MODES = {mode.value: mode for mode in AutoresetMode} | {mode.name.lower(): mode for mode in AutoresetMode}


class DoSPowerVectorEnv(ProblemEnv, VectorEnv):
    """Many lanes of `DoSPowerEnv`, stepped as one array. See that class for the problem.

    All lanes share one seed. A lane's random numbers at a given call do not depend on any lane's actions.

    Parameters
    ----------
    num_envs : int
        The number of lanes.
    scenario, action_mode, history, show, **fields
        As for `DoSPowerEnv`.
    max_episode_steps : int, optional
        Truncates each lane's episodes. None or −1 means never.
    autoreset_mode : AutoresetMode or str
        Any of Gymnasium's three.
    render_mode : None
        The batched environment does not render.

    Examples
    --------
    >>> import gymnasium as gym
    >>> envs = gym.make_vec("DoSPower-v0", num_envs=1000)
    >>> observations, _ = envs.reset(seed=0)
    >>> envs.step(envs.action_space.sample())[1].shape
    (1000,)
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Any = None,
        *,
        action_mode: str | None = None,
        history: int = 0,
        show: Sequence[str] = (),
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        _problem: str | None = None,
        **fields: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError('the batched environment does not render: pass vectorization_mode="sync"')
        self.num_envs = checks.integer("num_envs", num_envs, 1, checks.MAX_LANES)
        self._set_problem(_problem, scenario, fields, action_mode, history, show)
        interface = self.interface
        entries = self.num_envs * interface.observation_space.low.size
        checks.integer("num_envs × observation size", entries, 1, checks.MAX_ENTRIES)
        self._limit = None
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1, 2**62)
        self._warn_if_short(self._limit)
        mode = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        self.metadata = {
            "autoreset_mode": _MODES[checks.choice("autoreset_mode", mode, _MODES)],
            "render_modes": [],
        }
        self.single_action_space = interface.action_space
        self.single_observation_space = interface.observation_space
        self.action_space = batch_space(interface.action_space, self.num_envs)
        self.observation_space = batch_space(interface.observation_space, self.num_envs)
        self._started = False
        self._steps_taken = np.zeros(self.num_envs, int)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """The mode, under the name that Gymnasium's own vector environments give it."""
        return self.metadata["autoreset_mode"]

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin new episodes.

        Parameters
        ----------
        seed : int or list of int, optional
            A list has one entry per lane, and all its entries together seed all lanes. So a seed
            cannot go with a mask that leaves some lanes running.
        options : dict, optional
            `"error"` and `"attack"` pick the start, of all lanes or of each. `"reset_mask"` picks the lanes.

        Returns
        -------
        observations : ndarray
        info : dict
        """
        options = dict(options or {})
        mask = options.pop("reset_mask", None)
        if mask is not None:
            mask = np.asarray(mask)
            if mask.shape != (self.num_envs,) or mask.dtype != bool:
                raise checks.refusal("options['reset_mask']", f"{self.num_envs} booleans", mask)
            if not (self._started or mask.all()):
                raise gym.error.ResetNeeded("reset every lane once before using reset_mask")
        seed = self._one_seed(seed)
        resets_all = mask is None or mask.all()
        if seed is not None and not resets_all:
            raise InputError(
                "the lanes share one random stream, so a seed cannot go with a reset_mask that leaves some "
                'running. For a seed per lane, pass vectorization_mode="sync"'
            )
        super().reset(seed=seed)
        if mask is None or not self._started or self._np_random is not self._seeded_from:
            self._new_stream()
        if self._recorder is None:  # otherwise a wrapper has ended a recorded episode, which carries on
            self._restart(np.arange(self.num_envs) if mask is None else np.flatnonzero(mask), options)
            self._state = self._tilted(self._state, self._rng)
        self._note_start(options)
        return self._observe(), {}

    def _new_stream(self) -> None:
        """Seed all the lanes' further steps and starts from `np_random`."""
        self._seeded_from = self.np_random
        self._key = int(self.np_random.integers(2**63))
        self._calls = 0
        self._rng = np.random.Generator(np.random.SFC64(self._key))
        self._last_start = np.full(self.num_envs, -1)
        self._repeats = np.zeros(self.num_envs, int)

    def _one_seed(self, seed: Any) -> Any:
        if not isinstance(seed, list | tuple | np.ndarray):
            return seed
        if len(seed) != self.num_envs:
            raise checks.refusal("seed", f"one number, or a list with one per lane ({self.num_envs})", seed)
        given = [int(one) for one in seed if one is not None]
        return int(np.random.SeedSequence(given).generate_state(1)[0]) if given else None

    def _restart(self, lanes: Array, options: dict[str, Any]) -> None:
        # Starts are drawn for all lanes, from a stream keyed by the call and by how often the lane has
        # started since it. So one lane's restart does not change another's random numbers.
        repeats = np.where(self._last_start[lanes] == self._calls, self._repeats[lanes] + 1, 0)
        for repeat in np.unique(repeats).tolist():
            key = [self._key, self._calls, repeat] if repeat else [self._key, self._calls]
            first = self.interface.start(np.random.default_rng(key), self.num_envs, options)
            if not self._started:
                self._state = first
                self._started = True
                self._steps = np.zeros(self.num_envs, int)
                self._ended = np.zeros(self.num_envs, bool)
            chosen = lanes[repeats == repeat]
            self._place(chosen, first.take(chosen))
        self._last_start[lanes] = self._calls
        self._repeats[lanes] = repeats

    def current_state(self) -> tuple[State, Array]:
        """Every lane's state and step."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first")
        return self._state, self._steps.copy()

    def last_step(self) -> tuple[State, Array, Array]:
        """Every lane's state, step and power in the last call of `step`."""
        return self._last_step

    def steps_taken(self) -> Array:
        """How often each lane has sent, over all its episodes."""
        return self._steps_taken

    def _place(self, lanes: Array, first: State) -> None:
        """Begin new episodes in these lanes."""
        box = self.interface.box[..., None]
        first = first._replace(error=first.error.clip(-box, box))
        self._state = State(
            *(_replaced(old, lanes, new) for old, new in zip(self._state, first, strict=True))
        )
        self._steps[lanes] = 0
        self._ended[lanes] = False

    def _observe(self) -> Array:
        return self.interface.observe(self._state, self._steps)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Send one packet in each lane.

        Parameters
        ----------
        actions : array_like
            One number per lane.

        Returns
        -------
        observations, rewards, terminated, truncated : ndarray
        info : dict of ndarray
        """
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        mode = self.metadata["autoreset_mode"]
        stepped = ~self._ended
        resetting = self._ended.nonzero()[0]
        if resetting.size and mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("some lanes have ended: reset them with options={'reset_mask': ...}")
        power = self.interface.powers(actions, self._state.attack)
        if resetting.size:
            self._steps[resetting] = 0  # their step is thrown away, but must not run past the horizon
        self._steps_taken = self._steps_taken + stepped
        if self._np_random is not self._seeded_from:
            self._new_stream()
        draws = self._model.draw(self._rng, self.num_envs)
        reward, diverged, info = self._step_lanes(power, draws, self._steps)
        terminated, truncated = self._count_step(diverged)
        if resetting.size:  # lanes that reset in this call use its random draws for their first state
            for values in (reward, terminated, truncated, *info.values()):
                values[resetting] = 0
            first = self._model.start(
                draws.normals[:, resetting], draws.attack[..., resetting], self.interface.history
            )
            self._place(resetting, first)
        self._ended = terminated | truncated
        final: dict[str, Any] = {}
        if mode is AutoresetMode.SAME_STEP and self._ended.any():
            ended = self._ended.copy()
            stepped = ~self._ended
            final = self._final(ended, info)
            self._restart(np.flatnonzero(ended), {})
        return self._observe(), reward, terminated, truncated, _masked(info, stepped) | final

    def _count_step(self, diverged: Array) -> tuple[Array, Array]:
        """Move each lane's clock on, and say which lanes are terminated and which are truncated."""
        self._steps = self._steps + 1
        self._calls += 1
        horizon = self._model.horizon
        terminated = np.zeros(self.num_envs, bool) if horizon is None else self._steps == horizon
        truncated = diverged if self._limit is None else diverged | (self._steps >= self._limit)
        if self._on_loan:  # A lane that has ended goes on as in a new episode.
            self._steps[terminated] = 0
            terminated[:] = truncated[:] = False
        return terminated, truncated

    def _final(self, ended: Array, info: dict[str, Array]) -> dict[str, Any]:
        observations = self._observe()
        last = np.full(self.num_envs, None, dtype=object)
        for lane in np.flatnonzero(ended):
            last[lane] = observations[lane]
        final_info = _masked({key: values.copy() for key, values in info.items()}, ended)
        return _masked({"final_obs": last, "final_info": final_info}, ended)


def _replaced(old: Array, lanes: Array, new: Array) -> Array:
    """A copy with these lanes changed. What an attack returns may be shared, so it is never written to."""
    result = old.astype(np.result_type(old, new))
    result[..., lanes] = new
    return result


def _masked(info: dict[str, Any], mask: Array) -> dict[str, Any]:
    return info | {f"_{key}": mask.copy() for key in info}
