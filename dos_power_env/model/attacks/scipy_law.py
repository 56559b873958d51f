"""The laws of scipy.stats as i.i.d. attacks."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # scipy.stats is slow to import. This way it is loaded on first use.

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model.attacks.base import Attack
from dos_power_env.model.attacks.histogram import Histogram, approximate_law
from dos_power_env.model.attacks.iid import MAX_LEVELS, TAIL, Discrete, Tabulated, Uniform

# With these tolerances of `approximate_law`, the mean is right to about eight and to about five digits.
_FOR_SAMPLING = 1e-12
_FOR_SAVING = 1e-9
# These laws have a quantile function of their own, but that function is a root search too.
_SLOW_QUANTILES = ("ksone", "kstwo")
_UNNAMED = "custom"


class ScipyLaw(Tabulated):
    """A frozen scipy.stats law. A file gives it by name, with its arguments.

    A continuous law that scipy has no name for is saved under the name "custom". The `args` then hold the
    law's eleven deciles, which identify the law, and the `kwds` hold a histogram that approximates it.
    """

    kind = "scipy"

    def __init__(self, law: Any, args: Any = (), kwds: Any = None) -> None:
        self.law: Any = None  # This stays None for a law that was saved as "custom".
        self._histogram: Histogram | None = (
            None  # If there is a histogram, it is sampled in place of the law.
        )
        self._saved_deciles: list[float] | None = None
        try:
            if law == _UNNAMED and kwds:
                self._histogram = Histogram(**kwds)
                self._saved_deciles = checks.vector("attack.args", args, 11).tolist()
                self.peak = self._histogram.peak
            else:
                self._adopt(_named_law(law, args, kwds or {}) if isinstance(law, str) else law)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"attack: {error}") from None
        self.mean = self._mean()

    @staticmethod
    def from_law(law: Any) -> Attack:
        """The attack for any object of scipy.stats that has a quantile function, `ppf` or `icdf`."""
        if hasattr(law, "dist"):  # Only a frozen law has this attribute.
            return ScipyLaw(law)
        try:
            if isinstance(law, scipy.stats.rv_histogram):
                _range_of(law, law.ppf)  # This refuses negative powers.
                return _exact_histogram(law.freeze())
            if isinstance(law, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
                if law.numargs and not hasattr(law, "xk"):
                    raise InputError(f"attack needs the law's parameters, as in {law.name}({law.shapes})")
                return ScipyLaw(law.freeze())
            return _from_random_variable(law)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"attack: this {type(law).__name__} is not one law of scipy.stats: {error}"
            ) from None

    def _adopt(self, law: Any) -> None:
        """Take a frozen law, and choose how to sample it: by a table, a histogram or its own quantiles."""
        self.law = law
        low, self.peak = _range_of(law, law.ppf)
        if hasattr(law.dist, "xk"):  # The law comes from rv_discrete(values=...), and loc may shift it.
            self._tabulate(law.dist.xk + (low - law.dist.xk[0]), law.dist.pk)
        elif isinstance(law.dist, scipy.stats.rv_discrete):
            levels = _whole_levels(low, self.peak)
            self._tabulate(levels, law.pmf(levels))
        elif isinstance(law.dist, scipy.stats.rv_histogram):
            self._histogram = _exact_histogram(law)
        elif _searches_for_quantiles(law.dist):
            self._histogram = approximate_law(law.ppf, _FOR_SAMPLING, law.cdf)

    def quantile(self, u: Lanes) -> Lanes:
        if self._atoms:
            return super().quantile(u)
        return np.minimum(self._histogram.quantile(u) if self._histogram else self.law.ppf(u), self.peak)

    def quantile_kinks(self) -> Array:
        if self._histogram is None or self._has_name():  # scipy's named laws have no gaps.
            return super().quantile_kinks()
        return self._histogram.quantile_kinks()

    def identifying_fields(self) -> dict[str, Any]:
        if self._has_name():
            kwds = {key: np.asarray(value).tolist() for key, value in self.law.kwds.items()}
            args = np.asarray(self.law.args).tolist()
            return {"kind": self.kind, "law": self.law.dist.name, "args": args, "kwds": kwds}
        if self._atoms:
            return Discrete(*self._atoms).to_dict()
        return {"kind": self.kind, "law": _UNNAMED, "args": list(self._deciles)}

    def to_dict(self) -> dict[str, Any]:
        fields = self.identifying_fields()
        if fields.get("law") == _UNNAMED:
            edges = self._stand_in.edges.tolist()
            probabilities = self._stand_in.probabilities.tolist()
            return fields | {"kwds": {"edges": edges, "probabilities": probabilities}}
        return _spell_infinities(fields)

    def _has_name(self) -> bool:
        """Whether scipy.stats offers the law under its name, so that a file can refer to it."""
        if self.law is None:
            return False
        return type(getattr(scipy.stats, self.law.dist.name, None)) is type(self.law.dist)

    @cached_property
    def _deciles(self) -> list[float]:
        return self._saved_deciles or np.minimum(self.law.ppf(np.linspace(0, 1, 11)), self.peak).tolist()

    @cached_property
    def _stand_in(self) -> Histogram:
        return self._histogram or approximate_law(self.quantile, _FOR_SAVING)


def _from_random_variable(law: Any) -> Attack:
    """The attack for one of scipy's newer objects, such as `Uniform(a=0, b=1)` or a `Mixture`."""
    low, peak = _range_of(law, law.icdf)
    if type(law) is getattr(scipy.stats, "Uniform", None):
        return Uniform(*map(float, law.support()))
    # scipy does not export the base class of its discrete laws, so the class is recognised by name.
    if any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__):
        levels = _whole_levels(low, peak)
        probabilities = law.pmf(levels)
        return Discrete(levels, probabilities / probabilities.sum())
    return approximate_law(lambda u: np.clip(law.icdf(u), low, peak), _FOR_SAVING)


def _named_law(name: str, args: Any, kwds: Any) -> Any:
    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        raise InputError(
            f"attack: {name!r} is not the name of a scipy.stats law. A file can hold only those: "
            "write any other as a discrete or a histogram attack"
        )
    return family(*map(_read_infinity, args), **{key: _read_infinity(value) for key, value in kwds.items()})


def _range_of(law: Any, quantile: Any) -> tuple[float, float]:
    """The least power, and the largest once the tail is cut."""
    low, high = law.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError("attack must be one law, got a law whose parameters are arrays")
    peak = float(quantile(1 - TAIL))
    if not (low >= 0 and math.isfinite(peak)):
        raise InputError(f"attack must be a law on powers of at least 0, got support ({low:g}, {high:g})")
    return float(low), peak


def _whole_levels(low: float, peak: float) -> Array:
    count = checks.integer("the number of attack levels", round(peak - low) + 1, 1, MAX_LEVELS)
    return low + np.arange(count)


def _exact_histogram(law: Any) -> Histogram:
    """The bins of a frozen `rv_histogram`, moved by its loc and scale."""
    bins = law.dist._hbins  # noqa: SLF001  (scipy has no public way to the bins.)
    edges = np.interp(bins, (bins[0], bins[-1]), law.support())
    return Histogram(edges, np.maximum(np.diff(law.dist.cdf(bins)), 0))


def _searches_for_quantiles(family: Any) -> bool:
    """Whether scipy finds each quantile by a root search, at about a millisecond apiece."""
    # A family with a formula overrides `_ppf`, which is scipy's hook for subclasses.
    has_no_formula = type(family)._ppf is scipy.stats.rv_continuous._ppf  # noqa: SLF001
    return has_no_formula or family.name in _SLOW_QUANTILES


def _spell_infinities(value: Any) -> Any:
    """JSON has no infinity, so it is written as "inf" or "-inf"."""
    if isinstance(value, Mapping):
        return {key: _spell_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_spell_infinities(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _read_infinity(value: Any) -> Any:
    return float(value) if isinstance(value, str) and value in ("inf", "-inf") else value
