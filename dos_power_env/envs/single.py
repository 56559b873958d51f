"""The single Gymnasium environment."""

import inspect
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env._lib.linalg import spectral_radius
from dos_power_env.envs.episodic import SingleEnv
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.envs.spaces import LoopInterface, one_number
from dos_power_env.model import ErrorModel, State, gaussian, joined
from dos_power_env.scenario import Scenario

_BLOCK = 128  # The random numbers of this many steps are drawn at a time.
_LARGEST_STATE = 1e100  # a plant that its controller does not hold stops here, short of overflow


class DoSPowerEnv(SingleEnv):
    """A sensor picks the power with which it reports an unstable plant's state over a jammed link.

    The model is that of S. Wang, Y. Gao and S. Hirche, "Optimal Transmission Power Scheduling for Networked
    Control System under DoS Attack", arXiv:2406.00540.

    ## Action space

    One number, clipped to its range.

    | `action_mode` | Range | Meaning |
    | --- | --- | --- |
    | `"amplitude"` | [−1, 1] | p = p_max ((u + 1) / 2)² |
    | `"power"` | [0, p_max] | p |
    | `"q"` | [0, 1] | the drop probability wanted, as far as p_max allows |
    | `"level"` | `Discrete` | the index of one of the `power_levels` |

    The default is `"level"` if the scenario has levels, and otherwise `"amplitude"`. With levels, the other
    modes send the nearest one.

    ## Observation space

    | Entries | Meaning | Present |
    | --- | --- | --- |
    | one per state | the estimation error e | always |
    | 1 | the attack power a, or with `"late"` that of the step before | if `observe_attack` |
    | 1 | the share of the horizon left | with a `horizon` |
    | `history` | earlier attack powers, newest first | if `observe_attack` |
    | `history` | earlier transmit powers, newest first | always |
    | `history` | 1 for each earlier packet that arrived, newest first | with `"acks"` in `show` |
    | 1 | the packets lost since the last delivery | with `"age"` in `show` |
    | one per level | the probability of each level of a Markov attack | with `"belief"` in `show` |

    ## Rewards

    Exactly −(λ p + q eᵀMe), where q is the drop probability, and M is γ AᵀΣA for control, Σ for control
    with no delay, and Q for estimation. Minus the expected return, discounted by the scenario's γ, is the
    scheduling cost J.

    ## Starting state

    e ~ N(0, X0), unless `reset(options={"error": [...], "attack": ...})` picks it.

    ## Episode end

    Terminated at the horizon, if there is one. Truncated by the time limit of the id, or, with
    `info["diverged"]`, when e leaves the observation box at 10⁴ times the scenario's error scale.

    Parameters
    ----------
    scenario : Scenario, str or path, optional
        The problem, a preset's name or a file. By default the paper's example.
    action_mode : str
        What an action means: see the table above.
    history : int
        The number of earlier steps that the observation shows.
    show : list of {"acks", "age", "belief"}
        Further entries of the observation.
    render_mode : str, optional
        `"rgb_array"` or `"human"`.
    **fields
        Any fields of `Scenario`, which change those of `scenario`.

    Examples
    --------
    >>> import gymnasium as gym
    >>> env = gym.make("DoSPower-v0", lam=0.1, action_mode="power")
    >>> _ = env.reset(seed=0, options={"error": [0, 0], "attack": 0.5})
    >>> _, reward, _, _, info = env.step(2.0)
    >>> reward, round(info["drop_probability"], 4)
    (-0.2, 0.0455)
    """

    scenario: Scenario
    interface: LoopInterface
    _model: ErrorModel

    def __init__(
        self,
        scenario: Any = None,
        *,
        action_mode: str | None = None,
        history: int = 0,
        show: Sequence[str] = (),
        render_mode: str | None = None,
        _problem: str | None = None,
        **fields: Any,
    ) -> None:
        self._set_problem(_problem, scenario, fields, action_mode, history, show)
        super().__init__(render_mode, frames=EPISODE_STEPS + 1)
        self._plant = self.scenario.plant
        closed_loop = self._plant.A - self._plant.B @ self._plant.gain(0)
        self._may_drift = self._model.horizon is not None or spectral_radius(closed_loop) >= 1
        self._feedback = -self._plant.L

    def _first_info(self) -> dict[str, Any]:
        if self.render_mode:
            self._show({})
        return self._info(power=0.0, q=0.0, lost=True, diverged=False, control=np.zeros(self.scenario.inputs))

    def _begin_episode(self, first: State) -> None:
        if self._step is None and self._model.horizon is not None:
            self._warn_if_short(_time_limit_of_caller(self))
        # The lane's axis is dropped, since a step is much faster on plain numbers.
        state = State(*(field[..., 0] if field.ndim > 1 else field.item() for field in first))
        error = np.clip(state.error, -self.interface.box, self.interface.box)
        self._state = state._replace(error=error)
        self._x = self._plant.x0_mean + error
        self._estimate = self._plant.x0_mean
        if self._plant.sensor is not None:
            self._filter_error = self._plant.sensor.first_error(self._rng, 1)[:, 0]
            self._filter_errors = np.empty(0)

    def _draw_block(self) -> None:
        """The noise and the uniform numbers of the next steps."""
        sensor = self._plant.sensor
        rng = self._rng
        if sensor is None:
            self._noise = gaussian(rng, self._model.noise_root, _BLOCK).T.copy()
        else:
            self._noise, self._filter_errors = (
                x[..., 0] for x in sensor.run(rng, self._filter_error[:, None], _BLOCK)
            )
        self._uniforms = rng.random((_BLOCK, 2)).tolist()

    def _as_batch(self, values: tuple[Any, ...]) -> Any:
        return joined([values], has_lanes=False)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Send one packet.

        Parameters
        ----------
        action : float or array_like
            One number, which is clipped to the action space.

        Returns
        -------
        observation : ndarray
        reward : float
            Minus the stage cost.
        terminated, truncated : bool
        info : dict
        """
        model = self._model
        interface = self.interface
        step = self._step
        if step is None or step == model.horizon:
            raise gym.error.ResetNeeded("call reset() before step(), and again once the horizon is reached")
        before = self._state
        action = one_number(action)
        if not interface.low <= action <= interface.high:
            action = min(max(action, interface.low), interface.high)
        power = float(interface.power(action, before.attack))
        if self._np_random is not self._seeded_from:
            self._new_stream(step)
        slot = (step - self._stream_start) % _BLOCK
        if slot == 0:
            self._draw_block()
        noise = self._noise[slot]
        channel_draw, attack_draw = self._uniforms[slot]

        if self._recorder is not None:
            channel_draw = float(self._recorder.channel_draws(channel_draw))
            attack_draw = float(self._recorder.attack_draws(attack_draw))
        q, cost = model.stage(before, power, step)
        q = float(q)
        lost = channel_draw < q
        self._state = state = model.advance(before, power, lost, noise, attack_draw)
        diverged = False
        if state.error.dot(state.error) > interface.nearest_edge_squared:
            diverged = bool((abs(state.error) > interface.box).any())
            np.clip(state.error, -interface.box, interface.box, out=state.error)
        if self._recorder is not None:
            self._recorder.add(before, power, noise, channel_draw, attack_draw, diverged)

        if self._plant.sensor is not None:
            self._filter_error = self._filter_errors[slot]
        known = self._estimate if lost or self._plant.delayed else self._x
        control = self._feedback[step if len(self._feedback) > 1 else 0].dot(known)
        x = self._plant.next_state(self._x, control, noise)
        if self._may_drift:
            x = x.clip(-_LARGEST_STATE, _LARGEST_STATE)
        self._x = x
        self._estimate = x - state.error
        self._step = step + 1
        self._last_step = before, step, power
        self._steps_taken = self._steps_taken + 1
        terminated = step + 1 == model.horizon
        if (terminated or diverged) and self._on_loan:  # go on, as in a new episode
            state.error[:] = 0
            self._estimate = x
            self._step = 0 if terminated else step + 1
            terminated = diverged = False
        info = self._info(power, q, lost, diverged, control)
        if self.render_mode:
            self._show({"attack": before.attack, "power": power, "delivered": not lost})
        truncated = diverged or self._truncates
        return interface.observe(state, self._step), -float(cost), terminated, truncated, info

    def _info(self, power: float, q: float, lost: bool, diverged: bool, control: Array) -> dict[str, Any]:
        return {
            "power": power,
            "drop_probability": q,
            "delivered": not lost,
            "diverged": diverged,
            "age": self._state.age,
            "state": self._x.copy() if self._plant.sensor is None else self._x + self._filter_error,
            "estimate": self._estimate.copy(),
            "control": control,
        }

    def _show(self, sent: dict[str, Any]) -> None:
        unseen = 0.0 if self._plant.sensor is None else self._filter_error
        loop = {"state": self._x + unseen, "estimate": self._estimate, "error": self._state.error + unseen}
        self._add_frame({"step": self._step, **loop, **sent})

    def _open_screen(self, window: bool) -> Any:
        from dos_power_env.envs.rendering import Screen  # matplotlib is slow to import

        return Screen(self.scenario, window, self.metadata["render_fps"])


def _time_limit_of_caller(env: gym.Env) -> int | None:
    """The shortest time limit through which `reset` has reached this environment. It serves only a warning.

    `gym.make` tells an environment neither its limit nor its wrappers, so only the call stack shows it.
    """
    limits = []
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
        if isinstance(caller, gym.wrappers.TimeLimit) and caller.unwrapped is env:
            limits.append(caller.get_wrapper_attr("_max_episode_steps"))
        frame = frame.f_back
    return min(limits, default=None)
