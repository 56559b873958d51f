"""What a sensor that cannot see a Markov attack may believe about its level.

The sensor knows its own power p, and whether the packet arrived. A loss weights each level's probability by
q(p, level), and a delivery by 1 − q(p, level). The result then moves on by the chain.
"""

from dataclasses import dataclass

import numpy as np

from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model.channels import Channel

# An outcome that the chain rules out still gets this probability, since the real attack may differ.
_SURPRISE = 1e-100


@dataclass(frozen=True, eq=False)
class Filter:
    """The Bayes filter for the attack's level in the step for which a power is being chosen.

    A belief is an array [levels, lanes].
    """

    levels: Array
    transition: Array
    start: Array
    channel: Channel

    def first(self, lanes: int) -> Array:
        return np.tile(self.start[:, None], lanes)

    def after(self, belief: Array, power: Lanes, lost: Lanes) -> Array:
        """The belief in the next step, once a packet of this power has been lost or delivered."""
        q = self.channel.drop_probability(power, self.levels[:, None] if belief.ndim == 2 else self.levels)
        weights = belief * (np.where(lost, q, 1 - np.asarray(q)) + _SURPRISE)
        return self.transition.T.dot(weights / weights.sum(axis=0))

    def agrees_with(self, other: "Filter | None") -> bool:
        """Whether this filter and the other would always hold the same belief."""
        return (
            other is not None
            and self.channel == other.channel
            and self.channel.radio.alpha == other.channel.radio.alpha
            and self.channel.radio.noise_power == other.channel.radio.noise_power
            and np.array_equal(self.levels, other.levels)
            and np.array_equal(self.transition, other.transition)
            and np.array_equal(self.start, other.start)
        )
