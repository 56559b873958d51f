"""Attacks that are drawn afresh at every step. Unbounded laws are cut where the tail mass is 1e-12."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model.attacks.base import Attack, Chain

TAIL = 1e-12
MAX_LEVELS = 1_000_000


class Independent(Attack):
    """An i.i.d. attack, defined by its quantile function.

    A law with finitely many levels also sets `_atoms` to the levels and their probabilities.
    """

    _atoms: tuple[Array, Array] | None = None

    @abstractmethod
    def quantile(self, u: Lanes) -> Lanes:
        """The power below which the attack lies with probability u."""

    def quantile_kinks(self) -> Array:
        """The values of u at which the quantile function jumps or bends sharply."""
        return np.empty(0)

    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        return self.quantile(u), u

    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        return self.quantile(u), state

    def chain(self, panels: int = 64) -> Chain:
        if self._atoms is None:
            u, weights = _unit_quadrature(panels, self.quantile_kinks())
            levels = self.quantile(u)
        else:
            levels, weights = self._atoms
        return Chain(levels[None], weights[None], transition=np.ones((1, 1)), stationary=np.ones(1))

    def _mean(self) -> float:
        chain = self.chain()
        return float(np.sum(chain.levels * chain.weights))


def _unit_quadrature(panels: int, kinks: Array) -> tuple[Array, Array]:
    """Gauss–Legendre panels on (0, 1) that shrink towards both ends, where quantile functions are steep."""
    near_zero = np.geomspace(TAIL, 1 / panels, panels // 4)[:-1]
    edges = np.concatenate([[0], near_zero, np.arange(1, panels) / panels, 1 - near_zero[::-1], [1]])
    edges = np.union1d(edges, kinks)
    nodes, weights = np.polynomial.legendre.leggauss(6)  # Each panel gets six nodes, given on (−1, 1).
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (nodes + 1)).ravel(), (half_widths * weights).ravel()


def distribution(name: str, values: Array) -> Array:
    """Check that each row is a probability law, and rescale the rows if their sums are slightly off."""
    totals = np.atleast_1d(values.sum(axis=-1))
    if values.min() < 0:
        raise checks.refusal(name, "at least 0", values.min())
    worst = totals[np.abs(totals - 1).argmax()]
    if abs(worst - 1) > 1e-6:
        raise InputError(f"{name} must sum to 1, got a sum of {worst:.9g}")
    if abs(worst - 1) < 1e-12:  # Rescaling again would change a saved law each time that it is read back.
        return values
    return values / values.sum(axis=-1, keepdims=True)


class Uniform(Independent):
    """Uniform on [low, high]."""

    kind = "uniform"

    def __init__(self, low: float = 0.0, high: float = 1.0) -> None:
        self.low = checks.number("attack.low", low, least=0)
        self.high = self.peak = checks.number("attack.high", high, least=self.low)
        self.mean = (self.low + self.high) / 2

    def quantile(self, u: Lanes) -> Lanes:
        return self.low + (self.high - self.low) * u


class TruncatedNormal(Independent):
    """`mean` and `std` describe the normal law before it is cut to [low, high]."""

    kind = "truncated_normal"

    def __init__(self, mean: float, std: float, low: float, high: float) -> None:
        self._centre = checks.number("attack.mean", mean)
        self.std = checks.number("attack.std", std, above=0)
        self.low = checks.number("attack.low", low, least=0)
        self.high = self.peak = checks.number("attack.high", high, above=self.low)
        # Work in the lower tail, where the normal distribution function keeps its digits.
        self._scale = self.std if self._centre > self.low else -self.std
        self._cdf_low, self._cdf_high = special.ndtr(
            (np.array([self.low, self.high]) - self._centre) / self._scale
        )
        if self._cdf_low == self._cdf_high:
            raise InputError(
                f"attack: a normal law with mean {mean} and std {std} has no mass in [{low}, {high}]"
            )
        self.mean = self._mean()

    def quantile(self, u: Lanes) -> Lanes:
        z = special.ndtri((1 - u) * self._cdf_low + u * self._cdf_high)
        return np.minimum(np.maximum(self._centre + self._scale * z, self.low), self.high)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"mean": self._centre}


class Tabulated(Independent):
    """A law with finitely many levels."""

    def _tabulate(self, levels: Array, weights: Array) -> None:
        self._levels = levels[weights > 0]
        weights = weights[weights > 0] / weights.sum()
        self._atoms = self._levels, weights
        self._edges = np.cumsum(weights)[:-1]
        self.mean = self._mean()
        self.peak = float(self._levels.max())

    def quantile(self, u: Lanes) -> Lanes:
        return self._levels[self._edges.searchsorted(u, side="right")]


class Discrete(Tabulated):
    """Each of the `levels` with its probability."""

    kind = "discrete"

    def __init__(self, levels: Any, probabilities: Any) -> None:
        self.levels = checks.powers("attack.levels", levels)
        given = checks.vector("attack.probabilities", probabilities, len(self.levels))
        self.probabilities = distribution("attack.probabilities", given)
        self._tabulate(self.levels, self.probabilities)


class Constant(Tabulated):
    """Always the power `value`."""

    kind = "constant"

    def __init__(self, value: float) -> None:
        self.value = checks.number("attack.value", value, least=0)
        self._tabulate(np.array([self.value]), np.ones(1))


class Poisson(Tabulated):
    """Whole powers, Poisson distributed."""

    kind = "poisson"

    def __init__(self, mean: float) -> None:
        mean = checks.number("attack.mean", mean, least=0, most=MAX_LEVELS)
        levels = np.arange(mean + 10 * mean**0.5 + 30)  # These levels reach well past the cut at TAIL.
        last = np.argmax(special.pdtrc(levels, mean) < TAIL)
        levels = levels[: last + 1]
        log_probabilities = special.xlogy(levels, mean) - mean - special.gammaln(levels + 1)
        self._tabulate(levels, np.exp(log_probabilities))
        self.mean = mean
