"""The single Gymnasium environment."""

import warnings
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_env import _model as model
from dos_power_env._checks import Array, ModelWarning, choice, refusal
from dos_power_env._interface import EPISODE_STEPS, Interface, scenario_for
from dos_power_env._linalg import spectral_radius

_BLOCK = 128  # steps of luck drawn at a time
_LARGEST_STATE = 1e100  # a plant that its controller does not hold stops here, short of overflow


class DoSPowerEnv(gym.Env[Array, Array]):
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

    ## Observation space

    | Entries | Meaning | Present |
    | --- | --- | --- |
    | one per state | the estimation error e | always |
    | 1 | the attack power a | if `observe_attack` |
    | 1 | the share of the horizon left | with a `horizon` |
    | `history` | earlier attack powers, newest first | if `observe_attack` |
    | `history` | earlier transmit powers, newest first | always |

    ## Rewards

    Exactly −(λ p + γ q eᵀAᵀΣAe), where q is the drop probability. Minus the expected return, discounted
    by the scenario's γ, is the scheduling cost J.

    ## Starting state

    e ~ N(0, X0), unless `reset(options={"error": [...], "attack": ...})` picks it.

    ## Episode end

    Terminated at the horizon, if there is one. Truncated by the time limit of the id, or, with
    `info["diverged"]`, when e leaves the observation box at 10⁴ times the scenario's error scale.

    ## Arguments

    `scenario` is a `Scenario`, a preset's name or a path, and any `Scenario` field may be given beside it.

    >>> import gymnasium as gym
    >>> env = gym.make("DoSPower-v0", lam=0.1, action_mode="power")
    >>> _ = env.reset(seed=0, options={"error": [0, 0], "attack": 0.5})
    >>> _, reward, _, _, info = env.step(2.0)
    >>> reward, round(info["drop_probability"], 4)
    (-0.2, 0.0455)
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: Any = None,
        *,
        action_mode: str = "amplitude",
        history: int = 0,
        render_mode: str | None = None,
        _problem: str | None = None,
        **fields: Any,
    ) -> None:
        self.scenario = s = scenario_for(_problem, scenario, fields)
        self._interface = Interface(s, action_mode, history)
        self.action_space = self._interface.action_space
        self.observation_space = self._interface.observation_space
        if render_mode is not None:
            choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._feedback = -s._gains.L
        self._may_drift = s.horizon is not None or spectral_radius(s.A + s.B @ self._feedback[0]) >= 1
        self._step: int | None = None
        self._record: deque[dict[str, Any]] = deque(maxlen=EPISODE_STEPS + 1)
        self._screen: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        s, io = self.scenario, self._interface
        if (s.horizon or 0) > EPISODE_STEPS and self.spec and "Finite" not in self.spec.id:
            warnings.warn(
                f"{self.spec.id} stops after {EPISODE_STEPS} steps unless max_episode_steps is raised: "
                f"use DoSPowerFinite-v0 to reach horizon={s.horizon}",
                ModelWarning,
                stacklevel=2,
            )
        # A stream per episode: the luck of the next one does not depend on when this one ends.
        rng = np.random.default_rng(self.np_random.integers(2**63))
        e, attack, state = io.start(rng, 1, options or {})
        self._rng, self._step = rng, 0
        self._error = np.clip(e[:, 0], -io.box, io.box)
        self._attack, self._attack_state = attack.item(), state.item()
        self._state, self._estimate = s.x0_mean + self._error, s.x0_mean
        self._past = np.zeros((2, io.history))
        info = {"state": self._state.copy(), "estimate": self._estimate.copy()}
        self._record.clear()
        if self.render_mode:
            self._show({})
        return io.observe(self._error, self._attack, 0, self._past), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        s, io, k = self.scenario, self._interface, self._step
        if k is None or k == s.horizon:
            raise gym.error.ResetNeeded("call reset() before step(), and again once the horizon is reached")
        attack = self._attack
        power = float(io.power(min(max(_one_number(action), io.low), io.high), attack))
        slot = k % _BLOCK
        if slot == 0:
            self._noise = model.gaussian(self._rng, s._noise_root, _BLOCK).T.copy()
            self._uniforms = self._rng.random((_BLOCK, 2)).tolist()
        w, (channel, jammer) = self._noise[slot], self._uniforms[slot]

        q = float(model.drop_probability(s, power, attack))
        cost = model.stage_cost(s, power, q, float(model.loss_cost(s, self._error, k)))
        lost = channel < q
        e = model.next_error(s, self._error, float(lost), w)
        diverged = bool(np.count_nonzero(abs(e) > io.box))
        if diverged:
            e = np.clip(e, -io.box, io.box)
        control = self._feedback[k if s.horizon else 0].dot(self._estimate)
        x = model.next_state(s, self._state, control, w)
        if self._may_drift:
            x = x.clip(-_LARGEST_STATE, _LARGEST_STATE)

        self._error, self._state, self._estimate, self._step = e, x, x - e, k + 1
        self._attack, self._attack_state = s.attack.step(self._attack_state, power, jammer)
        self._past = model.remember(self._past, attack, power)
        info = {
            "power": power,
            "drop_probability": q,
            "delivered": not lost,
            "diverged": diverged,
            "state": x.copy(),
            "estimate": self._estimate.copy(),
            "control": control,
        }
        if self.render_mode:
            self._show({"attack": attack, "power": power, "delivered": not lost})
        return io.observe(e, self._attack, k + 1, self._past), -cost, k + 1 == s.horizon, diverged, info

    def _show(self, sent: dict[str, Any]) -> None:
        self._record.append({"step": self._step, "state": self._state, "estimate": self._estimate, **sent})
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('render() needs gym.make(..., render_mode="rgb_array") or "human"')
            return None
        if self._screen is None:
            from dos_power_env._rendering import Screen  # matplotlib is slow to import

            self._screen = Screen(self.scenario, self.render_mode == "human", self.metadata["render_fps"])
        return self._screen.draw(list(self._record))

    def close(self) -> None:
        if self._screen is not None:
            self._screen.close()
        self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_screen": None}


def _one_number(action: Any) -> float:
    try:
        value = np.asarray(action).item()
        if value == value and not isinstance(value, str):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise refusal("action", "one number, not NaN", action)
