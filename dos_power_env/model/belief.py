"""What a sensor that cannot see a Markov attack may believe about its level.

The sensor knows its own power p, and whether the packet arrived. A loss weights each level's probability by
q(p, level), and a delivery by 1 − q(p, level). The result then moves on by the chain.
"""

from dataclasses import dataclass

import numpy as np

from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model.channels import Channel

_SURPRISE = 1e-100  # the chance given to an outcome that the chain rules out, since a real attack may differ


@dataclass(frozen=True, eq=False)
class Filter:
    """Beliefs are arrays [levels, lanes], about the level in the step for which a power is being chosen."""

    levels: Array
    transition: Array
    start: Array
    channel: Channel

    def first(self, lanes: int) -> Array:
        return np.tile(self.start[:, None], lanes)

    def after(self, belief: Array, power: Lanes, lost: Lanes) -> Array:
        q = self.channel.drop_probability(power, self.levels[:, None] if belief.ndim == 2 else self.levels)
        weights = belief * (np.where(lost, q, 1 - np.asarray(q)) + _SURPRISE)
        return self.transition.T.dot(weights / weights.sum(axis=0))

    def agrees_with(self, other: "Filter | None") -> bool:
        """Whether the two would always hold the same belief."""
        if (
            other is None
            or self.channel != other.channel
            or self.channel.radio[:2] != other.channel.radio[:2]
        ):
            return False
        pairs = (self.levels, other.levels), (self.transition, other.transition), (self.start, other.start)
        return all(np.array_equal(*pair) for pair in pairs)
