"""The natively batched Gymnasium vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from dos_power_env import _checks as checks
from dos_power_env import _model as model
from dos_power_env._checks import Array, InputError
from dos_power_env._interface import Interface, scenario_for

_MODES = {mode.value: mode for mode in AutoresetMode} | {mode.name.lower(): mode for mode in AutoresetMode}


class DoSPowerVectorEnv(VectorEnv):
    """Many lanes of `DoSPowerEnv`, stepped as one array. See that class for the problem.

    `max_episode_steps` truncates each lane (None or −1: never), and `autoreset_mode` is any of Gymnasium's
    three. All lanes share one seed. A lane's luck at a given call does not depend on any lane's actions.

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
        action_mode: str = "amplitude",
        history: int = 0,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        _problem: str | None = None,
        **fields: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError('the batched environment does not render: pass vectorization_mode="sync"')
        self.num_envs = checks.integer("num_envs", num_envs, 1, checks.MAX_LANES)
        self.scenario = scenario_for(_problem, scenario, fields)
        self._interface = io = Interface(self.scenario, action_mode, history)
        entries = self.num_envs * io.observation_space.shape[0]
        checks.integer("num_envs × observation size", entries, 1, checks.MAX_ENTRIES)
        self._limit = None
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1, 2**62)
        mode = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        self.metadata = {
            "autoreset_mode": _MODES[checks.choice("autoreset_mode", mode, _MODES)],
            "render_modes": [],
        }
        self.single_action_space, self.single_observation_space = io.action_space, io.observation_space
        self.action_space = batch_space(io.action_space, self.num_envs)
        self.observation_space = batch_space(io.observation_space, self.num_envs)
        self._box = io.box[:, None]
        self._started = False

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options = dict(options or {})
        mask = options.pop("reset_mask", None)
        if mask is not None:
            mask = np.asarray(mask)
            if mask.shape != (self.num_envs,) or mask.dtype != bool:
                raise checks.refusal("options['reset_mask']", f"{self.num_envs} booleans", mask)
            if not (self._started or mask.all()):
                raise gym.error.ResetNeeded("reset every lane once before using reset_mask")
        if isinstance(seed, list | tuple | np.ndarray):  # one per lane, as SyncVectorEnv takes them
            given = [int(one) for one in seed if one is not None]
            seed = int(np.random.SeedSequence(given).generate_state(1)[0]) if given else None
        super().reset(seed=seed)
        if mask is None or seed is not None or not self._started:
            self._key, self._calls = int(self.np_random.integers(2**63)), 0
            self._rng = np.random.Generator(np.random.SFC64(self._key))
        self._restart(mask if self._started else None, options)
        return self._observe(), {}

    def _restart(self, mask: Array | None, options: dict[str, Any]) -> None:
        # Starts come from a stream keyed by the call, for all lanes, so a restart shifts nobody's luck.
        io, lanes = self._interface, self.num_envs
        start = io.start(np.random.default_rng([self._key, self._calls]), lanes, options)
        if mask is None:
            self._error, self._attack, self._attack_state = start
            self._steps, self._ended = np.zeros(lanes, int), np.zeros(lanes, bool)
            self._past = np.zeros((2, io.history, lanes))
            self._started = True
        chosen = np.arange(lanes) if mask is None else np.flatnonzero(mask)
        self._place(chosen, *(values[..., chosen] for values in start))

    def _place(self, lanes: Array, e: Array, attack: Array, state: Array) -> None:
        """Begin new episodes in these lanes."""
        self._error[:, lanes] = e.clip(-self._box, self._box)
        self._attack = _replaced(self._attack, lanes, attack)
        self._attack_state = _replaced(self._attack_state, lanes, state)
        self._steps[lanes], self._ended[lanes], self._past[..., lanes] = 0, False, 0

    def _observe(self) -> Array:
        return self._interface.observe(self._error, self._attack, self._steps, self._past)

    def _powers(self, actions: Any) -> Array:
        io, lanes = self._interface, self.num_envs
        try:
            values = np.asarray(actions, dtype=float)
        except (TypeError, ValueError):
            raise checks.refusal("actions", "numbers", actions) from None
        if values.shape not in ((lanes,), (lanes, 1)):
            raise InputError(f"actions must have shape ({lanes},) or ({lanes}, 1), got {values.shape}")
        values = values.reshape(lanes).clip(io.low, io.high)
        if np.isnan(values.sum()):
            raise InputError(f"actions must not be NaN, got NaN in lane {np.isnan(values).argmax()}")
        return io.power(values, self._attack)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        s, mode, stepped = self.scenario, self.metadata["autoreset_mode"], ~self._ended
        waiting = np.flatnonzero(self._ended)
        if waiting.size and mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("some lanes have ended: reset them with options={'reset_mask': ...}")
        power = self._powers(actions)
        self._steps[waiting] = 0  # their step is thrown away, but must not run past the horizon
        normals = self._rng.standard_normal((s.states, self.num_envs))
        channel, jammer = self._rng.random((2, self.num_envs))
        reward, terminated, truncated, info = self._advance(
            power, s._noise_root.dot(normals), channel, jammer
        )
        if waiting.size:  # the luck of the step that they skip gives them their start
            for values in (reward, terminated, truncated, *info.values()):
                values[waiting] = 0
            self._place(waiting, s._start_root.dot(normals[:, waiting]), *s.attack.start(jammer[waiting]))
        self._ended = terminated | truncated
        final: dict[str, Any] = {}
        if mode is AutoresetMode.SAME_STEP and self._ended.any():
            ended, stepped = self._ended.copy(), ~self._ended
            final = self._final(ended, info)
            self._restart(ended, {})
        return self._observe(), reward, terminated, truncated, _masked(info, stepped) | final

    def _advance(
        self, power: Array, w: Array, channel: Array, jammer: Array
    ) -> tuple[Array, Array, Array, dict[str, Array]]:
        s, lanes, attack = self.scenario, self.num_envs, self._attack
        q = model.drop_probability(s, power, attack)
        reward = -model.stage_cost(s, power, q, model.loss_cost(s, self._error, self._steps))
        lost = channel < q
        self._error = e = model.next_error(s, self._error, lost, w)
        diverged = np.asarray((np.abs(e) > self._box).any(axis=0))
        if (far := np.flatnonzero(diverged)).size:
            e[:, far] = e[:, far].clip(-self._box, self._box)
        self._attack, self._attack_state = s.attack.step(self._attack_state, power, jammer)
        self._past = model.remember(self._past, attack, power)
        self._steps += 1
        self._calls += 1
        terminated = np.zeros(lanes, bool) if s.horizon is None else self._steps == s.horizon
        truncated = diverged.copy() if self._limit is None else diverged | (self._steps >= self._limit)
        info = {"power": power, "drop_probability": q, "delivered": ~lost, "diverged": diverged}
        return reward, terminated, truncated, info

    def _final(self, ended: Array, info: dict[str, Array]) -> dict[str, Any]:
        observations, last = self._observe(), np.full(self.num_envs, None, dtype=object)
        for lane in np.flatnonzero(ended):
            last[lane] = observations[lane]
        final_info = _masked({key: values.copy() for key, values in info.items()}, ended)
        return _masked({"final_obs": last, "final_info": final_info}, ended)


def _replaced(old: Array, lanes: Array, new: Array) -> Array:
    """A copy with these lanes changed. What an attack returns may be shared, so it is never written to."""
    result = old.astype(np.result_type(old, new))
    result[lanes] = new
    return result


def _masked(info: dict[str, Any], mask: Array) -> dict[str, Any]:
    return info | {f"_{key}": mask.copy() for key in info}
