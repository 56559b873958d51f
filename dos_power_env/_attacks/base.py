"""What every attack offers: a way to sample it, and what a solver may assume about it."""

from __future__ import annotations

import inspect
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dos_power_env._checks import Array, InputError, choice, refusal
from dos_power_env._model import Lanes

_KINDS: dict[str, type[Attack]] = {}


class Chain(NamedTuple):
    """A Markov chain over modes, started from its stationary law, with a quadrature rule in each mode.

    An i.i.d. attack has one mode with many nodes. A Markov attack has one mode per level.
    """

    levels: Array  # [modes, nodes]
    weights: Array  # [modes, nodes]; each row sums to 1
    transition: Array  # [modes, modes]
    stationary: Array  # [modes]


class Attack(ABC):
    """A jammer. Subclass it with a new `kind` to use your own in scenarios and files.

    An attack is immutable. What it must remember between steps travels as `state`, one number per lane, and
    its randomness comes in as `u`, one uniform number in [0, 1) per lane. That keeps the luck the same for
    every policy. Arguments are floats for one lane and arrays for many.

    Store each constructor argument in an attribute of the same name: `to_dict` reads them back.
    """

    kind: ClassVar[str]
    mean: float  # the long-run mean power; what a scheduler that cannot see the attack is told
    peak: float  # no sample is larger

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        """The first attack power and state."""

    @abstractmethod
    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        """The next attack power and state, after the sensor has sent `power`."""

    def chain(self, panels: int = 64) -> Chain | None:
        """The law of the attack if it is i.i.d. or Markov, else None. More panels integrate more finely."""
        return None

    def to_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        plain = {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in values.items()}
        return {"kind": self.kind} | {name: value for name, value in plain.items() if value is not None}

    def _state_at(self, attack: Array, state: Array) -> Array:
        """The state to go on from when the caller picks the first attack power."""
        return state

    def _for_fitting(self) -> Attack:
        """The attack that planners and learners may use, where part of it is held out for scoring."""
        return self

    def _identity(self) -> dict[str, Any]:
        """What makes two attacks the same."""
        return self.to_dict()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Attack) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.kind, self.peak))

    def __repr__(self) -> str:
        fields = {name: value for name, value in self.to_dict().items() if name != "kind"}
        return f"{self.kind}({', '.join(f'{name}={reprlib.repr(v)}' for name, v in fields.items())})"


def make_attack(spec: Any) -> Attack:
    if isinstance(spec, Attack):
        return spec
    if hasattr(spec, "dist") and hasattr(spec, "ppf"):
        spec = {"kind": "scipy", "law": spec}
    if not isinstance(spec, Mapping) or "kind" not in spec:
        needs = 'a table with a kind, such as {"kind": "poisson", "mean": 0.5}, or a frozen scipy.stats law'
        raise refusal("attack", needs, spec)
    fields = dict(spec)
    kind = choice("attack kind", fields.pop("kind"), _KINDS)
    parameters = inspect.signature(_KINDS[kind]).parameters
    for name in fields:
        choice(f"{kind} attack field", name, parameters)
    if missing := [name for name, p in parameters.items() if p.default is p.empty and name not in fields]:
        raise InputError(f"a {kind} attack needs {' and '.join(missing)}")
    return _KINDS[kind](**fields)
