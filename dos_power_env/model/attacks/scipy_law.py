"""A law of scipy.stats as an i.i.d. attack."""

from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import InputError, Lanes
from dos_power_env.model.attacks.iid import MAX_LEVELS, TAIL, Discrete, Tabulated


class ScipyLaw(Tabulated):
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
            low, self.peak = float(law.support()[0]), float(law.ppf(1 - TAIL))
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
                    "the number of attack levels", round(self.peak - low) + 1, 1, MAX_LEVELS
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
