"""What every channel offers: its drop law q(p, a), the inverse, and the best power at a price."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, InputError, Lanes, refusal
from dos_power_env.model.channels.envelope import Envelope
from dos_power_env.model.parts import Part, build_part

_KINDS: dict[str, type[Channel]] = {}
# Two channels count as the same only if their laws agree at these SINRs.
_COMPARED_SINRS = np.geomspace(1e-3, 1e3, 25)
# The paper's law has this drop probability where α · SINR = 1.
_TYPICAL_DROP = math.erfc(0.5**0.5)


class Radio(NamedTuple):
    """The fields of a scenario that turn a law of the SINR into a law of the power."""

    alpha: float
    noise_power: float
    p_max: float
    levels: Array | None = None  # If levels are given, only those powers can be sent. They are ascending.


class Channel(Part, ABC):
    """A drop law. Subclass it and write `drop`: the inverse and the best power are then found numerically.

    To name the channel in files, give the class a `kind` and store each constructor argument in an
    attribute of the same name.

    Examples
    --------
    >>> from dos_power_env import Scenario
    >>> class Exponential(Channel):
    ...     def drop(self, sinr):
    ...         return np.exp(-2 * sinr)
    >>> channel = Scenario(channel=Exponential()).channel
    >>> print(channel.drop_probability(power=1.0, attack=1.0).round(4))
    0.3679
    """

    radio: Radio  # A scenario sets this on its own copy of the channel.
    _needs_its_arguments = False
    uses_alpha = False  # A law that reads `radio.alpha` sets this to True.

    def __init_subclass__(cls, listed: bool = True) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__)
        if listed:  # Files can name only the listed kinds.
            _KINDS[cls.kind] = cls

    @property
    def smooth(self) -> bool:
        """Whether the best power is known to be a smooth function of the price, up to `p_max`."""
        return False

    @property
    def convex(self) -> bool:
        """Whether q is convex in the power, so that a random power is never better than its mean."""
        if self.radio.levels is not None:
            return False
        power = self.radio.p_max * np.append(0.0, np.geomspace(1e-9, 1, 2_000))
        q = np.asarray(self.drop_probability(power, 0.0))
        # At each inner point of the grid, q must lie on or below the chord between the two neighbours.
        share = np.diff(power)[:-1] / (power[2:] - power[:-2])
        return bool((q[1:-1] <= q[:-2] + share * (q[2:] - q[:-2]) + 1e-12).all())

    @property
    def p_min(self) -> float:
        """The least power that can be sent. It is zero unless the levels leave zero out."""
        return 0.0 if self.radio.levels is None else float(self.radio.levels[0])

    @abstractmethod
    def drop(self, sinr: Array) -> Array:
        """The drop law.

        Parameters
        ----------
        sinr : ndarray
            Values of p / (a + σ²), from 0 up, in an array of any shape.

        Returns
        -------
        ndarray
            The probability that the packet is lost. It must be 1 at 0, and never rise with the SINR.
        """

    def drop_probability(self, power: Lanes, attack: Lanes) -> Lanes:
        """The drop law in terms of the two powers.

        Parameters
        ----------
        power, attack : float or ndarray
            The transmit power p and the attack's power a.

        Returns
        -------
        float or ndarray
            q(p, a).
        """
        return self._drop_quietly(power / (attack + self.radio.noise_power))

    def power_for(self, q: Lanes, attack: Lanes) -> Lanes:
        """Invert the drop law.

        Parameters
        ----------
        q, attack : float or ndarray
            The drop probability wanted, and the attack's power.

        Returns
        -------
        float or ndarray
            The least power that gives q, or `p_max` where none does.
        """
        power = np.minimum(self._least_power(q, attack), self.radio.p_max)
        levels = self.radio.levels
        # The power is rounded up to a level. The slack keeps a rounding error from skipping a level.
        return power if levels is None else levels[levels.searchsorted(power * (1 - 1e-6))]

    def _least_power(self, q: Lanes, attack: Lanes) -> Lanes:
        return self._envelope.inverse(q) * (attack + self.radio.noise_power)

    def allowed(self, power: Lanes) -> Lanes:
        """What is really sent when a policy asks for a power.

        Parameters
        ----------
        power : float or ndarray

        Returns
        -------
        float or ndarray
            The power clipped to [0, p_max] or, with levels, the nearest level. A tie goes to the lower.
        """
        levels = self.radio.levels
        if levels is None:
            return np.clip(power, 0, self.radio.p_max)
        return levels[((levels[:-1] + levels[1:]) / 2).searchsorted(power)]

    def best_power(self, price: Lanes, attack: Lanes, low: float = 0.0, high: float = math.inf) -> Array:
        """Minimise p + price · q(p, a).

        Parameters
        ----------
        price : float or ndarray
            The price of a lost packet in units of power, c / λ.
        attack : float or ndarray
            The attack's power.
        low : float
            The least power to choose from.
        high : float
            The largest power to choose from. `p_max` limits the power in any case.

        Returns
        -------
        ndarray
            The best power.
        """
        levels = self.radio.levels
        if levels is None:
            return self._best_in_range(price, attack, low, min(high, self.radio.p_max))
        return _best_level(
            levels[(low <= levels) & (levels <= high)], price, lambda p: self.drop_probability(p, attack)
        )

    def _best_in_range(self, price: Lanes, attack: Lanes, low: float, high: float) -> Array:
        interference = np.asarray(attack, dtype=float) + self.radio.noise_power
        sinr = self._envelope.best(price / interference, low / interference, high / interference)
        return np.clip(sinr * interference, low, high)

    def best_blind_power(
        self, attacks: Array, probabilities: Array, low: float = 0.0, high: float = math.inf
    ) -> Callable[[Lanes], Array]:
        """Minimise p + price · E q(p, a), for a sensor that must choose before it sees the attack.

        Parameters
        ----------
        attacks, probabilities : ndarray
            The attack's law.
        low, high : float
            As for `best_power`.

        Returns
        -------
        callable
            The map from a price, in units of power, to the best power.
        """

        def mean_drop(power: Array) -> Array:
            return self.drop_probability(power[..., None], attacks) @ probabilities

        if (levels := self.radio.levels) is not None:
            return partial(_best_level, levels[(low <= levels) & (levels <= high)], drop=mean_drop)
        return partial(Envelope(mean_drop, self.radio.p_max).best, low=low, high=min(high, self.radio.p_max))

    def typical_power(self, attack: float) -> float:
        """The scale of power on which the drop probability changes. Solvers lay out their tables by it.

        Parameters
        ----------
        attack : float
            The attack's power.

        Returns
        -------
        float
            The power that wins about two thirds of the deliveries that can be won, or the first level.
        """
        power = self._typical_sinr() * (attack + self.radio.noise_power) or self.radio.p_max
        return power if self.radio.levels is None else max(power, float(np.diff(self.radio.levels)[0]))

    def _typical_sinr(self) -> float:
        least = float(self.drop_probability(self.radio.p_max, 0.0))
        return float(self._envelope.inverse(least + _TYPICAL_DROP * (1 - least)))

    def attached_to(self, radio: Radio) -> Channel:
        """Make the copy that a scenario uses, and check its law.

        Parameters
        ----------
        radio : Radio
            The scenario's α, noise power and limits on the power.

        Returns
        -------
        Channel
            A copy with its `radio` set.
        """
        attached = copy.copy(self)
        attached.radio = radio
        vars(attached).pop("_envelope", None)
        _check_law(self.kind, attached._drop_quietly, radio.p_max / radio.noise_power)  # noqa: SLF001
        return attached

    def identifying_fields(self) -> dict[str, Any]:
        # A subclass may keep its parameters under any names, so the law itself tells two channels apart.
        return self.to_dict() | {"law": self._drop_quietly(_COMPARED_SINRS).round(7).tolist()}

    def _drop_quietly(self, sinr: Lanes) -> Lanes:
        """`drop` without NumPy's warnings.

        A law such as 1 − exp(−θ / SINR) divides by zero at zero power, and still has the right limit.
        """
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self.drop(np.asarray(sinr, dtype=float)), dtype=float)

    @cached_property
    def _envelope(self) -> Envelope:
        return Envelope(self._drop_quietly, self.radio.p_max / self.radio.noise_power)


def _best_level(levels: Array, price: Lanes, drop: Callable[[Array], Lanes]) -> Array:
    """The level that minimises level + price · drop(level) in each lane. A tie goes to the lower level."""
    best = levels[0]
    least = np.inf
    for level in levels:
        cost = level + price * drop(np.asarray(level))
        best = np.where(cost < least, level, best)
        least = np.minimum(cost, least)
    return np.asarray(best)


def _check_law(kind: str, drop: Callable[[Array], Array], largest: float) -> None:
    """Refuse a law that is no drop law for SINRs up to `largest`, or that fails on a 2-D array."""
    sinr = np.append(0.0, largest * np.geomspace(1e-9, 1, 999))
    try:
        q = drop(sinr.reshape(2, -1)).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(f"the {kind} channel's drop must work on a whole array of SINRs: {error}") from None
    if q.shape != sinr.shape:
        raise InputError(f"the {kind} channel's drop must return one probability per SINR")
    rules = {
        "lie between 0 and 1": ~((q >= 0) & (q <= 1)),
        "be 1 at zero power": (sinr == 0) & (q < 1 - 1e-12),
        "not rise with the SINR": np.diff(q, prepend=1.0) > 1e-12,
    }
    for rule, broken in rules.items():
        if broken.any():
            at = broken.argmax()
            raise InputError(
                f"the {kind} channel's drop probability must {rule}, got {q[at]:.15g} at SINR {sinr[at]:.4g}"
            )


def make_channel(spec: Any) -> Channel:
    """Make a channel from the name of its kind or from a table with a `kind`. A `Channel` passes through."""
    if isinstance(spec, Channel):
        return spec
    if isinstance(spec, str):
        spec = {"kind": spec}
    if not isinstance(spec, Mapping) or "kind" not in spec:
        raise refusal("channel", 'a table with a kind, such as {"kind": "qam"}, or a Channel object', spec)
    return build_part("channel", spec, _KINDS)
