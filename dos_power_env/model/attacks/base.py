"""What every attack offers: a way to sample it, and what a solver may assume about it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from dos_power_env._lib.checks import Array, Lanes, refusal
from dos_power_env.model.parts import Part, build_part

_KINDS: dict[str, type[Attack]] = {}


class Chain(NamedTuple):
    """A Markov chain over modes, started from its stationary law, with a quadrature rule in each mode.

    An i.i.d. attack has one mode with many nodes. A Markov attack has one mode per level.
    """

    levels: Array  # [modes, nodes]
    weights: Array  # [modes, nodes]; each row sums to 1
    transition: Array  # [modes, modes]
    stationary: Array  # [modes]

    @property
    def modes(self) -> int:
        return len(self.stationary)


class Attack(Part, ABC):
    """A jammer. Subclass it with a new `kind`, `start` and `step` to use your own in scenarios and files.

    An attack is immutable. What it must remember between steps travels as `state`, one number per lane, and
    its randomness comes in as `u`, one uniform number in [0, 1) per lane. So every policy meets the same
    random numbers. Arguments are floats for one lane and arrays for many.

    Store each constructor argument in an attribute of the same name: `to_dict` reads them back.

    Attributes
    ----------
    mean : float
        The long-run mean power. A scheduler that cannot see the attack is told this.
    peak : float
        No sample is larger.
    """

    mean: float
    peak: float

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        """Begin an episode.

        Parameters
        ----------
        u : ndarray
            One uniform number per lane.

        Returns
        -------
        attack, state : ndarray
            The first attack power, and what the attack remembers.
        """

    @abstractmethod
    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        """Move on by one step.

        Parameters
        ----------
        state : float or ndarray
            What `start` or the last `step` returned.
        power : float or ndarray
            The power that the sensor has just sent.
        u : float or ndarray
            One uniform number per lane.

        Returns
        -------
        attack, state : float or ndarray
            The next attack power and state.
        """

    def chain(self, panels: int = 64) -> Chain | None:
        """The attack's law, if it is i.i.d. or Markov. Solvers can then find the optimum.

        Parameters
        ----------
        panels : int
            More panels integrate a continuous law more finely.

        Returns
        -------
        Chain or None
        """
        return None

    def replayed_powers(self) -> Array | None:
        """The record, if the attack replays one in a loop from a uniform offset. Its state is the position.

        Returns
        -------
        ndarray or None
        """
        return None

    def state_for_attack(self, attack: Array, state: Array) -> Array:
        """The state to go on from when the caller picks the attack's power.

        Parameters
        ----------
        attack, state : ndarray
            The power picked, and the state that `start` gave, for each lane.

        Returns
        -------
        ndarray
        """
        return state

    def fitting_part(self) -> Attack:
        """The attack that planners and learners may use, where part of it is held out for scoring.

        Returns
        -------
        Attack
        """
        return self


def make_attack(spec: Any) -> Attack:
    """Make an attack from any of the forms that `Scenario` takes.

    Parameters
    ----------
    spec : Attack, dict or scipy.stats law
        A dict has a `kind` and that kind's fields.

    Returns
    -------
    Attack
    """
    if isinstance(spec, Attack):
        return spec
    if hasattr(spec, "ppf") or hasattr(spec, "icdf"):
        return _KINDS["scipy"].from_law(spec)  # type: ignore[attr-defined]
    if not isinstance(spec, Mapping) or "kind" not in spec:
        needs = 'a table with a kind, such as {"kind": "poisson", "mean": 0.5}, or a scipy.stats law'
        raise refusal("attack", needs, spec)
    return build_part("attack", spec, _KINDS)
