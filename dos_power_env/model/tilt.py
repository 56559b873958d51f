"""Drawing an attack's rare levels on purpose, and the weights that undo that.

An attack turns a uniform number u into its next level, so a rare level is a narrow interval of u. Half of the
lanes are left alone. In each other lane, one jammer draws u from a density f that favours those intervals.
Jammer j has the share s_j of those lanes. In the share t that may be left, all the jammers do so together.
With r_j the product of f over jammer j's draws so far, a lane has the weight

    2 / (1 + Σ s_j r_j + t Π r_j)

That is the ratio of its path's true probability to its probability here, so weighted sums have no bias. It is
at most 2, so a tilt that misses the cost does little harm.
"""

from typing import NamedTuple, Self

import numpy as np

from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model.base import Model
from dos_power_env.model.state import State

_LARGEST_RATIO = 1e200


class Density(NamedTuple):
    """A uniform density, but for a `share` that is divided equally among some intervals of each jammer."""

    lows: Array  # [intervals, jammers, 1]
    widths: Array  # Likewise. A jammer with fewer intervals repeats them, and one with none has [0, 1).
    share: float

    def draw(self, u: Array) -> Array:
        """From uniform numbers [jammers, lanes] to numbers with this density."""
        place = np.maximum(u - 1 + self.share, 0) / self.share * len(self.lows)
        interval = np.minimum(place.astype(int), len(self.lows) - 1)
        jammer = np.arange(len(u))[:, None]
        inside = self.lows[interval, jammer, 0] + self.widths[interval, jammer, 0] * (place - interval)
        return np.minimum(np.where(u < 1 - self.share, u / (1 - self.share), inside), 1 - 1e-16)

    def at(self, u: Array) -> Array:
        is_inside = (u >= self.lows) & (u < self.lows + self.widths)
        return 1 - self.share + self.share * np.mean(is_inside / self.widths, axis=0)


class Tilt(NamedTuple):
    jammers: Array  # the rows of u that have rare levels
    shares: Array  # each s_j
    together: float  # t
    first: Density  # for the start
    later: Density


class TiltedLanes(NamedTuple):
    tilt: Tilt
    is_tilted: Array  # [jammers, lanes]
    ratios: Array  # [jammers, lanes]: each r_j

    @classmethod
    def start(cls, tilt: Tilt, model: Model, state: State, rng: np.random.Generator) -> tuple[Self, State]:
        """The lanes, and the first state with its attack drawn again."""
        count = len(tilt.jammers)
        chosen = np.cumsum([*tilt.shares, tilt.together]).searchsorted(2 * rng.random(state.lanes))
        is_tilted = (chosen == np.arange(count)[:, None]) | (chosen == count)
        lanes = cls(tilt, is_tilted, np.ones(is_tilted.shape))
        normals, _, u = model.draw(rng, state.lanes)
        next_u = lanes.tilted(rng.random(np.shape(u))) if model.late else None
        again = model.start(normals, lanes.tilted(u, tilt.first), next_u=next_u)
        attack = {name: getattr(again, name) for name in ("attack", "attack_state", "last_attack")}
        return lanes, state._replace(**attack)

    def tilted(self, u: Lanes, density: Density | None = None) -> Lanes:
        """The numbers to use in place of these uniform ones. The weights change to match."""
        density = density or self.tilt.later
        rows = np.array(u).reshape(-1, self.ratios.shape[1])
        own = rows[self.tilt.jammers]
        own = np.where(self.is_tilted, density.draw(own), own)
        rows[self.tilt.jammers] = own
        np.minimum(self.ratios * density.at(own), _LARGEST_RATIO, out=self.ratios)
        return rows.reshape(np.shape(u))[()]

    @property
    def weight(self) -> Array:
        with np.errstate(over="ignore"):
            of_all = self.tilt.together * self.ratios.prod(axis=0) if self.tilt.together else 0.0
        return 2 / (1 + self.tilt.shares @ self.ratios + of_all)

    def take(self, lanes: Array) -> Self:
        return self._replace(is_tilted=self.is_tilted[:, lanes], ratios=self.ratios[:, lanes])
