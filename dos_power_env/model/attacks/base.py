"""What every attack offers: a way to sample it, and what a solver may assume about it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from dos_power_env._lib.checks import Array, InputError, Lanes, refusal
from dos_power_env.model.parts import Part, build_part

_KINDS: dict[str, type[Attack]] = {}


class Chain(NamedTuple):
    """A Markov chain over modes, with a quadrature rule in each mode.

    An i.i.d. attack has one mode with many nodes. A Markov attack has one mode per level.
    """

    levels: Array  # [modes, nodes]
    weights: Array  # [modes, nodes]; each row sums to 1
    transition: Array  # [modes, modes]
    stationary: Array  # [modes], the share of the time spent in each mode
    start: Array | None = None  # [modes], the law of the first mode, if that is not the stationary law

    @property
    def first_law(self) -> Array:
        return self.stationary if self.start is None else self.start

    @property
    def modes(self) -> int:
        return len(self.stationary)


class Machine(NamedTuple):
    """A jammer with finitely many states. A mode is one of its states, together with an attack power.

    The sensor's powers fall into ranges, and the state and the range decide the law of the next mode.
    A power on an edge belongs to the range below.
    """

    states: Array  # [states], the values of the attack's `state`, ascending
    attacks: Array  # [modes]
    state_of: Array  # [modes], indices into `states`
    start: Array  # [modes], the law of the first mode
    edges: Array  # [ranges − 1], ascending
    transitions: Array  # [ranges, states, modes]
    known_to_sensor: bool  # This is true if the sensor can work out the mode from its own powers.


class Attack(Part, ABC):
    """A jammer. Subclass it with a new `kind`, `start` and `step` to use your own in scenarios and files.

    An attack is immutable. What the attack must remember between steps travels as `state`, one number per
    lane, and its randomness comes in as `u`, one uniform number in [0, 1) per lane. So every policy meets the
    same random numbers. Arguments are floats for one lane and arrays for many.

    Store each constructor argument in an attribute of the same name: `to_dict` reads them back.

    Attributes
    ----------
    mean : float
        The long-run mean power. A scheduler that cannot see the attack is told this.
    peak : float
        The largest power that the attack can have.
    """

    mean: float
    peak: float

    def __init_subclass__(cls, listed: bool = True) -> None:
        if listed and "kind" in vars(cls):  # Files can name only the listed kinds.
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

    def machine(self, most_modes: int) -> Machine | None:
        """The attack as a finite machine, if it is one. Solvers then find the optimum that knows its state.

        Parameters
        ----------
        most_modes : int
            A machine with more modes raises `InputError`.

        Returns
        -------
        Machine or None
        """
        return None

    def replayed_powers(self) -> Array | None:
        """The record, if the attack replays one in a loop from a uniform offset.

        The attack's state is then its position in the record.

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
        """The attack that planners and learners may use. It leaves out any part that is kept for scoring.

        Returns
        -------
        Attack
        """
        return self


def require_few_modes(modes: int, most_modes: int, cause: str) -> None:
    if modes > most_modes:
        raise InputError(f"the jammer has more than the {most_modes} states that can be solved: {cause}")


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
