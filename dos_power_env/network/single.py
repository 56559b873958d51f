"""The single Gymnasium environment of a network."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_env._lib.checks import Array, choice
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.network.base import NetworkProblem
from dos_power_env.network.model import NetworkState


class DoSPowerNetworkEnv(NetworkProblem, gym.Env[Array, Array]):
    """A scheduler picks which of many loops send on few channels, and with what power.

    ## Action space

    | `action_mode` | Space | Meaning |
    | --- | --- | --- |
    | `"priority"` | `Box` | for each loop a priority, and an amplitude if any loop has a choice of power |
    | `"discrete"` | `Discrete` | one way to use the channels: the largest sets of loops first, silence last |

    The loops with the largest priorities above zero send, one on each channel. A tie goes to the first. Only
    the order and the sign of priorities matter, so they are not clipped. An amplitude u is clipped, and
    sends p_max ((u + 1) / 2)², or the nearest level above zero. A loop with λ = 0, or with one such level,
    has no choice and sends p_max.

    ## Observation space

    A flat array. `observation.reshape(loops, -1)` has a row for each loop.

    | `observe` | Row |
    | --- | --- |
    | `"error"` | the error e, padded with zeros to the size of the largest loop; the attack |
    | `"age"` | the steps since the last delivery; 1 if there was none yet; the attack |

    ## Rewards

    Minus the sum of the loops' stage costs λ p + q eᵀMe. With ages alone, eᵀMe is replaced by its mean.

    ## Episode end

    Truncated by the time limit of the id, or, with `info["diverged"]`, when a loop's error leaves the
    observation box.

    Parameters
    ----------
    scenario : Network, str or path, optional
        The network, a preset's name or a file. By default `"small-network"`.
    action_mode : str
        What an action means: see the table above.
    render_mode : str, optional
        `"rgb_array"` or `"human"`.
    **fields
        Any arguments of `Network`, which change those of `scenario`.

    Examples
    --------
    >>> import gymnasium as gym
    >>> env = gym.make("DoSPowerNetwork-v0", loops=["scalar"] * 3, channels=1, lam=0)
    >>> env.reset(seed=0)[0].reshape(3, -1).shape
    (3, 2)
    >>> env.step([0.2, 0.9, 0.5])[4]["power"]
    array([0., 3., 0.])
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: Any = None,
        *,
        action_mode: str | None = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        self._set_problem(None, scenario, fields, action_mode)
        self.metadata = dict(self.metadata)  # before Gymnasium 1.4, a vector environment writes its mode here
        self.action_space = self.interface.action_space
        self.observation_space = self.interface.observation_space
        if render_mode is not None:
            choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._state = None
        self._steps_taken = 0
        self._frames: deque[dict[str, Any]] = deque(maxlen=EPISODE_STEPS)
        self._screen: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode.

        Parameters
        ----------
        seed : int, optional
            Seeds this episode and all later ones.
        options : dict, optional
            `"error"` picks the first errors, a row for each loop.

        Returns
        -------
        observation : ndarray
        info : dict
        """
        super().reset(seed=seed)
        # If a wrapper ends an episode while it is being recorded, the next one carries on from there.
        if self._recorder is None or not self._recorder.running.any():
            # Each episode has a random stream of its own, so it does not depend on when the last one ended.
            self._rng = np.random.default_rng(self.np_random.integers(2**63))
            self._state = self.interface.start(self._rng, 1, options or {})
            self._note_start(options or {})
        loops = self._model.loops
        if not self._steps_taken:
            self._last_step = self._state, self._state.step, np.zeros((loops, 1))
        self._frames.clear()
        info = {  # data collectors need the same keys as after a step
            "power": np.zeros(loops),
            "drop_probability": np.zeros(loops),
            "delivered": np.zeros(loops, bool),
            "cost": np.zeros(loops),
            "age": self._state.age[:, 0].copy(),
            "diverged": False,
        }
        return self.interface.observe(self._state)[0], info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Send the packets of one step.

        Parameters
        ----------
        action : array_like or int
            Flat, or with a row for each loop.

        Returns
        -------
        observation : ndarray
        reward : float
            Minus the stage cost.
        terminated, truncated : bool
        info : dict
            `diverged`, and each loop's `power`, `drop_probability`, `delivered`, `cost` and `age`.
        """
        state, _ = self.current_state()
        power = self.interface.power([action], 1)
        reward, diverged, lanes = self._send(power, self._model.draw(self._rng, 1))
        self._steps_taken += 1
        info = {name: values[0] for name, values in lanes.items()} | {"diverged": bool(diverged[0])}
        if self.render_mode:
            sent = {"sent": power[:, 0] > 0, "delivered": lanes["delivered"][0].copy()}
            self._frames.append({"step": state.step[0], "cost": -reward[0], **sent})
            if self.render_mode == "human" and not self._on_loan:
                self.render()
        return self.interface.observe(self._state)[0], float(reward[0]), False, bool(diverged[0]), info

    def current_state(self) -> tuple[Any, Array]:
        """The state and the step, as a batch of one lane."""
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._state, self._state.step

    def last_step(self) -> tuple[NetworkState, Array, Array]:
        """The state, the step and the powers when it last sent, as a batch of one lane."""
        return self._last_step

    def steps_taken(self) -> Array:
        """How often it has sent, over all its episodes."""
        return np.array([self._steps_taken])

    def render(self) -> Any:
        """Draw who was served when, and the stage cost.

        Returns
        -------
        ndarray or None
            An RGB frame, with `render_mode="rgb_array"`.
        """
        if self.render_mode is None:
            gym.logger.warn('render() needs gym.make(..., render_mode="rgb_array") or "human"')
            return None
        if self._screen is None:
            from dos_power_env.network.rendering import NetworkScreen  # matplotlib is slow to import

            window = self.render_mode == "human"
            self._screen = NetworkScreen(window, self.metadata["render_fps"])
        return self._screen.draw(list(self._frames))

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._screen is not None:
            self._screen.close()
        self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_screen": None}
