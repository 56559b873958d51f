"""The single and the batched Gymnasium environment of a network."""

from contextlib import suppress
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.envs.base import ProblemEnv, plain
from dos_power_env.envs.episodic import SingleEnv
from dos_power_env.envs.ids import EPISODE_STEPS, UnknownArgument, unknown_arguments_as_type_errors
from dos_power_env.envs.vector import DoSPowerVectorEnv
from dos_power_env.model import State
from dos_power_env.network.files import SETTINGS
from dos_power_env.network.network import Network
from dos_power_env.network.spaces import NetworkInterface
from dos_power_env.scenario.scenario import FIELDS


class _OfNetwork(ProblemEnv):
    """An environment whose `scenario` is a `Network`."""

    def _set_problem(self, variant: str | None, source: Any, fields: dict[str, Any], *interface: Any) -> None:
        action_mode, *_ = interface
        with unknown_arguments_as_type_errors("Network", fields):
            self.scenario = network = Network.load(source, **fields)
        self._model = network.model
        self.interface = NetworkInterface(network.model, action_mode)

    interface: NetworkInterface

    @property
    def action_powers(self) -> Array | None:
        """What each `Discrete` action sends: [actions, loops], with an axis for any listed channels."""
        choices = self.interface.choices
        return None if choices is None else choices.T.copy()

    def _plain_arguments(self, arguments: dict[str, Any]) -> dict[str, Any] | None:
        if all(isinstance(value, str | int | float | None) for value in arguments.values()):
            return arguments
        document = Network.load(self.scenario).to_dict()
        with suppress(InputError):
            if Network.load(document) == self.scenario:
                of_network = {"scenario", "loops", "sampling_time", *SETTINGS, *FIELDS}
                others = {name: plain(value) for name, value in arguments.items() if name not in of_network}
                return others | {"scenario": document}
        return None


class DoSPowerNetworkEnv(_OfNetwork, SingleEnv):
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

    Where the channels differ, there is a priority and perhaps an amplitude for each loop and channel. The
    environment takes the matching with the largest sum of priorities above zero, so their ratios matter too.

    ## Observation space

    A flat array. `observation.reshape(loops, -1)` has a row for each loop.

    | `observe` | Row |
    | --- | --- |
    | `"error"` | the error e, padded with zeros to the size of the largest loop; the attack |
    | `"age"` | the steps since the last delivery; 1 if there was none yet; the attack |

    Where the channels differ, a row ends with the attack on each.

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

    def __init__(
        self,
        scenario: Any = None,
        *,
        action_mode: str | None = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        self._set_problem(None, scenario, fields, action_mode)
        super().__init__(render_mode, frames=EPISODE_STEPS)

    def _begin_episode(self, first: State) -> None:
        self._state = first

    def _first_info(self) -> dict[str, Any]:
        shape = self._model.shape[:1]
        info = {name: np.zeros(shape) for name in ("power", "drop_probability", "cost")}
        if len(self._model.shape) == 2:
            info["channel"] = np.full(shape, -1)
        return info | {
            "delivered": np.zeros(shape, bool),
            "age": self._state.age.T[0].copy(),
            "diverged": False,
        }

    def _as_batch(self, values: tuple[Any, ...]) -> Any:
        state, step, *power = values
        return state, np.atleast_1d(step), *power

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
            `diverged`, and each loop's `power`, `drop_probability`, `delivered`, `cost` and `age`. Where the
            channels differ, also its `channel`, or −1 if it waited.
        """
        state, steps = self.current_state()
        power = self.interface.powers([action], state.attack)
        if self._np_random is not self._seeded_from:
            self._new_stream(steps.item())
        (reward,), (diverged,), lanes = self._step_lanes(power, self._model.draw(self._rng, 1), steps)
        self._step = steps.item() + 1
        self._steps_taken += 1
        info = {name: values[0] for name, values in lanes.items()} | {"diverged": bool(diverged)}
        if self.render_mode:
            sent = {"sent": lanes["power"][0] > 0, "delivered": lanes["delivered"][0].copy()}
            self._add_frame({"step": steps.item(), "cost": -reward, **sent})
        truncated = bool(diverged) or self._truncates
        return self.interface.observe(self._state, steps)[0], float(reward), False, truncated, info

    def _open_screen(self, window: bool) -> Any:
        from dos_power_env.network.rendering import NetworkScreen  # matplotlib is slow to import

        return NetworkScreen(window, self.metadata["render_fps"])


class DoSPowerNetworkVectorEnv(_OfNetwork, DoSPowerVectorEnv):
    """Many lanes of `DoSPowerNetworkEnv`, stepped as one array. See that class for the problem.

    Seeds, limits and resets are those of `DoSPowerVectorEnv`.

    Parameters
    ----------
    num_envs : int
        The number of lanes.
    scenario : Network, str or path, optional
    **arguments
        `max_episode_steps`, `autoreset_mode`, and those of `DoSPowerNetworkEnv`.

    Examples
    --------
    >>> import gymnasium as gym
    >>> envs = gym.make_vec("DoSPowerNetwork-v0", num_envs=1000)
    >>> observations, _ = envs.reset(seed=0)
    >>> envs.step(envs.action_space.sample())[4]["delivered"].shape
    (1000, 3)
    """

    def __init__(self, num_envs: int = 1, scenario: Any = None, **arguments: Any) -> None:
        for name in arguments.keys() & {"history", "show"}:
            raise UnknownArgument(f"unexpected keyword argument {name!r}: it is for a single loop")
        super().__init__(num_envs, scenario, **arguments)
