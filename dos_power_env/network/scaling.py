"""Fixed scalings of a network for learners. A row means the same for any loop of any network."""

import math

import numpy as np
from gymnasium.spaces import Box

from dos_power_env._lib.checks import Array
from dos_power_env.envs.scaling import cost_unit
from dos_power_env.network.model import Group, NetworkModel

_LAGS = np.array([0, 1, 2, 3, 5, 9])  # further losses after this one
_LONGEST_WAIT = 10
HIGHEST_BID = 10.0
ROW = len(_LAGS) + 3


class NetworkFeatures:
    """Maps an observation to a row of numbers of order one for each link.

    A row has the mean cost of a loss now and after 1, 2, 3, 5 and 9 more, then the cost of full power, all on
    a log scale; then the attack, and the drop probability at full power. Of an attack that is seen late, that
    is the mean. A saved agent relies on these formulas, so changing them needs a new agent format version.
    """

    def __init__(self, model: NetworkModel) -> None:
        self.model = model
        self.size = model.loops * model.columns * ROW
        self.space = Box(-1.0, 1e3, (self.size,))  # every feature is a logarithm of a float, or smaller
        wait = np.arange(min(math.ceil(model.loops / model.channels), _LONGEST_WAIT))
        self.loop_unit = float(model.per_loop(lambda group: _ordinary_cost(group, wait)).mean()) or 1.0
        self._noise = model.on_links(lambda link, zero: zero + link.channel.radio.noise_power, np.zeros(1))
        self._views = {group: group.model.loss_after(_LAGS.tolist(), growth=1.0) for group in model.groups}

    def __call__(self, observation: Array) -> Array:
        model = self.model
        shape = np.shape(observation)[:-1]
        entries = np.asarray(observation, dtype=float).reshape(math.prod(shape), model.loops, -1).T
        attack = entries[-model.columns :]
        rows = np.empty((ROW, *attack.shape), np.float32)
        for group in model.groups:
            losses = self._loss_costs(group, entries[: -model.columns, group.rows])
            rows[:-3, :, group.rows] = np.log1p(np.minimum(losses / self.loop_unit, 1e300))[:, None] - 1
        rows[-3] = np.log1p(model.lam * model.p_max / self.loop_unit) - 1
        rows[-2] = np.log1p(attack / self._noise) - 0.5
        rows[-1] = 2 * model.expected_drops(model.p_max, attack) - 0.5
        return rows.T.reshape(*shape, self.size)

    def link_actions(self, features: Array, bids: Array) -> Array:
        """From a row of actions for each loop to one for each link, [lanes, loops, columns, row].

        A loop's first entry x says that a delivery is worth exp(x) − 1 to it. Where the channels differ, a
        link's priority is that worth times the link's chance of a delivery.
        """
        model = self.model
        actions = np.repeat(bids.reshape(-1, model.loops, 1, bids.shape[-1]), model.columns, axis=2)
        if len(model.shape) > 1:
            delivery = 0.75 - features.reshape(*actions.shape[:3], ROW)[..., -1] / 2
            actions[..., 0] = np.expm1(actions[..., 0].clip(max=HIGHEST_BID)) * delivery
        return actions

    def loop_rows(self, features: Array) -> Array:
        """For each loop the row of its best link, [lanes × loops, ROW]."""
        rows = features.reshape(-1, self.model.columns, ROW)
        return rows[np.arange(len(rows)), rows[..., -1].argmin(axis=1)]

    def _loss_costs(self, group: Group, seen: Array) -> Array:
        """[lags, loops, lanes]."""
        lags = _LAGS[:, None, None]
        if not self.model.sees_errors:
            return group.ages.loss(seen[0].astype(int) + lags, seen[1] > 0.5)
        viewed = np.tensordot(self._views[group], seen[: group.model.states], 1)
        from_noise = (lags > 0) * group.ages.loss(np.maximum(lags - 1, 0), False)
        return np.sum(viewed * viewed, axis=1) + from_noise


def _ordinary_cost(group: Group, wait: Array) -> float:
    """About a loop's stage cost, whether the channels or the power are what is scarce."""
    waiting = group.ages.loss(wait, False).mean() or group.ages.loss(wait, True).mean()
    return max(float(waiting), cost_unit(group.model))
