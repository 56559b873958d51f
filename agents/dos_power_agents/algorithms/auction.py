"""A network's loops as lanes of their own, so that one small policy learns to act for any of them.

The sum of all costs would tell a loop little about its own action. A loop's own cost alone would teach it to
always ask for the highest priority. So the channels are auctioned: a loop's priority is its bid, and each
loop that is served pays the highest bid that lost. In such an auction (Vickrey's) a loop does best by bidding
what a channel is worth to it, and the channels go where they save the most. Where the channels differ, a
loop bids what a delivery is worth, and pays the least price of its channel at which no loop would rather
move.

Only training sees the payments. They follow from the policy's own actions. The costs are the environment's.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space

from dos_power_agents._lib import Array
from dos_power_env.envs.scaling import scale_reward
from dos_power_env.network.scaling import HIGHEST_BID, ROW

# These entries of the network's `info` have a value for each loop.
_KEYS = ("power", "drop_probability", "delivered", "age")


class LoopsAsLanes(VectorWrapper):
    """Wraps a scaled network with same-step resets. Lane `i · loops + j` is loop j of its lane i."""

    def __init__(self, envs: Any) -> None:
        super().__init__(envs)
        features = envs.features
        self._loops = features.model.loops
        self._features = features
        self._unit = features.loop_unit
        action_row = envs.single_action_space.shape[0] // (self._loops * features.model.columns)
        self.single_observation_space = Box(features.space.low[0], features.space.high[0], (ROW,))
        self.single_action_space = Box(-HIGHEST_BID, HIGHEST_BID, (action_row,))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @property
    def num_envs(self) -> int:  # type: ignore[override]
        return self.env.num_envs * self._loops

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        """`seed` is a list with an entry for each lane, as Stable-Baselines3 gives it."""
        self._observations, _ = self.env.reset(seed=seed[:: self._loops])
        return self._features.loop_rows(self._observations), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        rows = self._features.link_actions(self._observations, actions)
        observations, _, terminated, truncated, whole = self.env.step(rows.reshape(len(rows), -1))
        self._observations = observations
        rewards = scale_reward(-whole["cost"], self._unit) - self._payments(rows[..., 0], whole)
        info = {key: whole[key].ravel() for key in _KEYS} | {"diverged": self._spread(whole["diverged"])}
        if "final_obs" in whole:
            ended = whole["_final_obs"]
            last = observations.copy()
            last[ended] = np.stack(whole["final_obs"][ended])
            info |= {"final_obs": self._features.loop_rows(last), "final_info": dict(info)}
        return (
            self._features.loop_rows(observations),
            rewards.ravel(),
            self._spread(terminated),
            self._spread(truncated),
            info,
        )

    def _spread(self, flags: Array) -> Array:
        """Repeat each network's flag for all its loops."""
        return np.repeat(flags, self._loops)

    def _payments(self, priority: Array, info: dict[str, Array]) -> Array:
        """What each loop pays, in ordinary stage costs of one loop. `priority` is [lanes, loops, columns]."""
        model = self._features.model
        bids = priority.clip(min=0) if "channel" in info else np.expm1(priority.clip(0, HIGHEST_BID))
        served = (info["power"] > 0)[..., None]
        wins = served & (np.expand_dims(info.get("channel", 0), -1) == np.arange(model.columns))
        last_winner = np.where(wins, bids, np.inf).min(axis=1, keepdims=True)
        # A loop that outbid a winner and was not served asked for no power, so its bid does not count.
        charge = np.where(~served & (bids <= last_winner), bids, 0).max(axis=1, keepdims=True)
        charge *= wins.sum(axis=1, keepdims=True) == model.capacity  # A channel that is left over is free.
        for _ in range(model.columns - 1):
            surplus = np.sum(wins * (bids - charge), axis=2, keepdims=True)
            envied = np.where(served, bids - surplus, 0).max(axis=1, keepdims=True)
            if np.allclose(envied.clip(min=charge), charge):
                break
            charge = np.maximum(charge, envied)
        return np.sum(wins * charge, axis=2)
