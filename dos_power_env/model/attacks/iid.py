"""Attacks that are drawn afresh at every step. Unbounded laws are cut where the tail mass is 1e-12."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model.attacks.base import Attack, Chain

_TAIL = 1e-12
_MAX_LEVELS = 1_000_000


class Independent(Attack):
    """Defined by its quantile function or, if it has `_atoms`, by those levels and their probabilities."""

    _atoms: tuple[Array, Array] | None = None

    @abstractmethod
    def quantile(self, u: Lanes) -> Lanes: ...

    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        return self.quantile(u), u

    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        return self.quantile(u), state

    def chain(self, panels: int = 64) -> Chain:
        if self._atoms is None:
            u, weights = _unit_quadrature(panels)
            levels = self.quantile(u)
        else:
            levels, weights = self._atoms
        return Chain(levels[None], weights[None], np.ones((1, 1)), np.ones(1))

    def _mean(self) -> float:
        chain = self.chain()
        return float(np.sum(chain.levels * chain.weights))


def _unit_quadrature(panels: int) -> tuple[Array, Array]:
    """Gauss–Legendre panels on (0, 1) that shrink towards both ends, where quantile functions are steep."""
    ends = np.geomspace(_TAIL, 1 / panels, panels // 4)
    edges = np.concatenate([[0], ends[:-1], np.arange(1, panels) / panels, 1 - ends[-2::-1], [1]])
    x, w = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def distribution(name: str, values: Array) -> Array:
    """Check that each row is a probability law, and remove its rounding."""
    totals = np.atleast_1d(values.sum(axis=-1))
    if values.min() < 0:
        raise checks.refusal(name, "at least 0", values.min())
    if np.abs(totals - 1).max() > 1e-6:
        raise InputError(f"{name} must sum to 1, got a sum of {totals[np.abs(totals - 1).argmax()]:.9g}")
    return values if np.abs(totals - 1).max() < 1e-12 else values / values.sum(axis=-1, keepdims=True)


class Uniform(Independent):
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
        self._ends = special.ndtr((np.array([self.low, self.high]) - self._centre) / self._scale)
        if self._ends[0] == self._ends[1]:
            raise InputError(
                f"attack: a normal law with mean {mean} and std {std} has no mass in [{low}, {high}]"
            )
        self.mean = self._mean()

    def quantile(self, u: Lanes) -> Lanes:
        z = special.ndtri((1 - u) * self._ends[0] + u * self._ends[1])
        return np.minimum(np.maximum(self._centre + self._scale * z, self.low), self.high)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"mean": self._centre}


class _Tabulated(Independent):
    def _tabulate(self, levels: Array, weights: Array) -> None:
        self._levels, weights = levels[weights > 0], weights[weights > 0] / weights.sum()
        self._atoms = self._levels, weights
        self._edges = np.cumsum(weights)[:-1]
        self.mean, self.peak = self._mean(), float(self._levels.max())

    def quantile(self, u: Lanes) -> Lanes:
        return self._levels[self._edges.searchsorted(u, side="right")]


class Discrete(_Tabulated):
    kind = "discrete"

    def __init__(self, levels: Any, probabilities: Any) -> None:
        self.levels = checks.powers("attack.levels", levels)
        given = checks.vector("attack.probabilities", probabilities, len(self.levels))
        self.probabilities = distribution("attack.probabilities", given)
        self._tabulate(self.levels, self.probabilities)


class Constant(_Tabulated):
    kind = "constant"

    def __init__(self, value: float) -> None:
        self.value = checks.number("attack.value", value, least=0)
        self._tabulate(np.array([self.value]), np.ones(1))


class Poisson(_Tabulated):
    kind = "poisson"

    def __init__(self, mean: float) -> None:
        mean = checks.number("attack.mean", mean, least=0, most=_MAX_LEVELS)
        k = np.arange(mean + 10 * mean**0.5 + 30)
        k = k[: np.argmax(special.pdtrc(k, mean) < _TAIL) + 1]
        self._tabulate(k, np.exp(special.xlogy(k, mean) - mean - special.gammaln(k + 1)))
        self.mean = mean


class ScipyLaw(_Tabulated):
    """A frozen scipy.stats law. A file gives it by name, with its arguments."""

    kind = "scipy"

    def __init__(self, law: Any, args: Any = (), kwds: Any = None) -> None:
        from scipy import stats  # slow to import, and needed only here

        families = stats.rv_continuous | stats.rv_discrete
        try:
            if isinstance(law, str):
                family = getattr(stats, law, None)
                if not isinstance(family, families):
                    raise InputError(
                        f"{law!r} is not the name of a scipy.stats law. A file can hold only those: "
                        "write any other as a discrete attack"
                    )
                law = family(*args, **(kwds or {}))
            low, self.peak = float(law.support()[0]), float(law.ppf(1 - _TAIL))
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"attack: {error}") from None
        if not (low >= 0 and np.isfinite(self.peak)):
            raise InputError(f"attack must be a law on powers of at least 0, got support {law.support()}")
        self.law = law
        if isinstance(law.dist, stats.rv_discrete):
            if hasattr(law.dist, "xk"):
                self._tabulate(law.dist.xk + (low - law.dist.xk[0]), law.dist.pk)
            else:
                count = checks.integer(
                    "the number of attack levels", round(self.peak - low) + 1, 1, _MAX_LEVELS
                )
                self._tabulate(low + np.arange(count), law.pmf(low + np.arange(count)))
        self.mean = self._mean()

    def quantile(self, u: Lanes) -> Lanes:
        return super().quantile(u) if self._atoms else np.minimum(self.law.ppf(u), self.peak)

    def to_dict(self) -> dict[str, Any]:
        from scipy import stats

        name = self.law.dist.name
        if type(getattr(stats, name, None)) is not type(self.law.dist):
            if self._atoms:
                return Discrete(*self._atoms).to_dict()
            return {"kind": self.kind, "law": "custom", "args": self.quantile(np.linspace(0, 1, 11)).tolist()}
        kwds = {key: np.asarray(value).tolist() for key, value in self.law.kwds.items()}
        return {"kind": self.kind, "law": name, "args": np.asarray(self.law.args).tolist(), "kwds": kwds}
