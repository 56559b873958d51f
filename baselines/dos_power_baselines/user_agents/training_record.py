"""The general check for a missing wrapper: a model must earn here about what it earned in training.

A Stable-Baselines3 model saves the returns of its last training episodes, if a `Monitor` reported them. It
plays a few such episodes again, and explores as it did then. Whatever the algorithm and the wrapper, a model
that now sees other observations, or whose actions now mean something else, seldom does as well.
"""

import math
import sys
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.user_agents.libraries import predict_options
from dos_power_env.envs.scaling import scale_reward
from dos_power_env.envs.snapshot import Snapshot, generators
from dos_power_env.envs.stepping import Stepper
from dos_power_env.model import by_loop

_FEWEST = 5  # A record of fewer episodes shows nothing.
_NEWEST = 30  # Older episodes were played with other weights.
TRIAL_EPISODES = 60
_LONGEST = 1_000  # A trial episode has at most this many steps.
_DRIFT = 1.2  # The last updates of a training may change the cost by this factor.
_SURE = 3.0  # A rank sum that lies this many standard deviations high is no chance.


def recorded_episodes(model: Any) -> list[dict[str, Any]]:
    """The newest ones, each with its return "r" and length "l". Empty if no trial can be compared."""
    episodes = list(getattr(model, "ep_info_buffer", None) or [])[-_NEWEST:]
    are_costs = len(episodes) >= _FEWEST and all(one["r"] <= 0 for one in episodes)
    return (
        episodes
        if are_costs and {"state", "episode_start", "deterministic"} <= {*predict_options(model)}
        else []
    )


def check_earnings(model: Any, env: Stepper) -> list[str]:
    """A note, if the model does clearly worse than in its `recorded_episodes`. `env` must be borrowed."""
    episodes = recorded_episodes(model)
    recorded = np.array([-one["r"] / one["l"] for one in episodes])
    length = min(max(one["l"] for one in episodes), env.scenario.model.horizon or _LONGEST)
    raw, scaled = _trial(model, env, int(length))
    # Scaled observations mostly come with scaled rewards, but either wrapper may be used alone.
    is_scaled = model.observation_space == env.interface.features.space
    likely, other = (scaled, raw) if is_scaled else (raw, scaled)
    fits_other = np.median(recorded) / _DRIFT < np.median(other) < np.median(recorded) * _DRIFT
    if fits_other or not env.own_starts or not _is_higher(likely, recorded):
        return []
    return [
        f"the agent earned {-np.median(recorded):.3g} a step at the end of its training, and earns "
        f"{-np.median(likely):.3g} here. If it was trained behind VecNormalize or another wrapper of its "
        "observations or actions that is missing here, this cost is not its own. Other rewards, another "
        "scenario or a training that had not settled would also explain it"
    ]


class _Explorer:
    """Plays a model with the randomness of its training."""

    def __init__(self, model: Any, env: Stepper) -> None:
        self._model = model
        self._stack = env.stack
        self._takes_masks = "action_masks" in predict_options(model)

    def begin(self) -> None:
        self._state = None

    def act(self, observations: Any, starts: Array) -> Any:
        masks = {"action_masks": self._stack.action_masks()} if self._takes_masks else {}
        actions, self._state = self._model.predict(
            observations, state=self._state, episode_start=starts, deterministic=False, **masks
        )
        return actions


def _trial(model: Any, env: Stepper, length: int) -> tuple[Array, Array]:
    """Each episode's mean cost of a step: in the problem's units, and as `ScaleReward` shows it."""
    rounds = math.ceil(TRIAL_EPISODES / env.episodes)
    raw, scaled, counts = np.zeros((3, rounds * env.episodes))
    before = Snapshot(generators(model))
    np.random.seed(0)  # noqa: NPY002  (the model explores with the global generators)
    sys.modules["torch"].manual_seed(0)
    try:
        for steps in env.record(_Explorer(model, env), rounds, length, 0, False, None):
            _, costs = env.scenario.model.stage(steps.state, steps.power, steps.step)
            cost = by_loop(costs).sum(axis=0)
            np.add.at(raw, steps.episode, cost)
            np.add.at(scaled, steps.episode, -scale_reward(-cost, env.interface.cost_unit))
            np.add.at(counts, steps.episode, 1)
    finally:
        before.restore()
    return raw / counts, scaled / counts


def _is_higher(costs: Array, others: Array) -> bool:
    """Mann and Whitney's rank test, of whether the costs exceed the others by more than the drift."""
    share = np.mean(costs[:, None] > _DRIFT * others)
    deviation = math.sqrt((1 / len(costs) + 1 / len(others)) / 12)
    return bool(share - 0.5 > _SURE * deviation)
