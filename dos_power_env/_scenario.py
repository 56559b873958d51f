"""`Scenario`: one frozen, validated description of a problem."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dos_power_env import _checks as checks
from dos_power_env._attacks import Attack, make_attack
from dos_power_env._checks import Array, InputError
from dos_power_env._files import scenario_file
from dos_power_env._linalg import covariance_root, spread
from dos_power_env._plants import PAPER, PRESETS, state_space_matrices, zero_order_hold
from dos_power_env._riccati import Gains, solve_gains


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario:
    """A plant, a cost, a channel and an attack. With no arguments, the paper's example.

    | Field | Meaning | Default |
    | --- | --- | --- |
    | `A`, `B` | x⁺ = A x + B u + w | the paper's; another `A` needs its own `B`, `W` and `X0` |
    | `W`, `X0`, `x0_mean` | w ~ N(0, W), x₀ ~ N(x0_mean, X0) | 0.001 I, 0.01 I, 0 |
    | `Q`, `R`, `Q_N` | weights on the state, the input and the final state | I, I, `Q` |
    | `gamma`, `lam` | discount, and the price λ of power | 0.9, 1 |
    | `alpha`, `noise_power`, `p_max` | the channel's α and σ², and the power limit | 3, 1, 3 |
    | `attack` | a dict with a `kind`, an `Attack`, or a frozen scipy.stats law | uniform on [0, 1] |
    | `horizon` | the number of steps, or None for no end | None |
    | `observe_attack` | whether the scheduler sees the attack before it sends | True |

    One number in place of a matrix means that multiple of the identity.

    >>> Scenario(A=1.2, B=1, W=0.01, X0=0.1).W
    array([[0.01]])
    >>> Scenario(lamda=0.1)
    Traceback (most recent call last):
    dos_power_env._checks.InputError: unknown Scenario field 'lamda'. Did you mean 'lam'?
    """

    A: Array
    B: Array
    W: Array
    X0: Array
    x0_mean: Array
    Q: Array
    R: Array
    Q_N: Array
    gamma: float
    lam: float
    alpha: float
    noise_power: float
    p_max: float
    attack: Attack
    horizon: int | None
    observe_attack: bool

    def __init__(
        self,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        W: ArrayLike | None = None,
        X0: ArrayLike | None = None,
        x0_mean: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        Q_N: ArrayLike | None = None,
        gamma: float = 0.9,
        lam: float = 1.0,
        alpha: float = 3.0,
        noise_power: float = 1.0,
        p_max: float = 3.0,
        attack: Any = None,
        horizon: int | None = None,
        observe_attack: bool = True,
        **unknown: Any,
    ) -> None:
        if "sampling_time" in unknown:
            raise InputError("for a continuous-time plant, call Scenario.load(A=..., sampling_time=...)")
        for name in unknown:
            checks.choice("Scenario field", name, FIELDS)
        given = {"A": A, "B": B, "W": W, "X0": X0, "x0_mean": x0_mean, "Q": Q, "R": R, "Q_N": Q_N}
        given = {name: value for name, value in given.items() if value is not None}
        vars(self).update(
            _matrices(given),
            gamma=checks.number("gamma", gamma, above=0, most=1),
            lam=checks.number("lam", lam, above=0),
            alpha=checks.number("alpha", alpha, above=0),
            noise_power=checks.number("noise_power", noise_power, above=0),
            p_max=checks.number("p_max", p_max, above=0),
            attack=make_attack({"kind": "uniform"} if attack is None else attack),
            horizon=None if horizon is None else checks.integer("horizon", horizon, 1, checks.MAX_HORIZON),
            observe_attack=checks.flag("observe_attack", observe_attack),
        )
        if self.horizon is None and self.gamma == 1:
            raise InputError("gamma must be below 1 unless a horizon is given, got gamma = 1 and no horizon")
        checks.integer("horizon × states × inputs", (self.horizon or 1) * self.B.size, 1, checks.MAX_ENTRIES)
        vars(self)["_given"] = frozenset(given)
        self._gains  # noqa: B018  (an unsolvable control problem is refused here, not at first use)

    @classmethod
    def load(cls, source: Scenario | str | os.PathLike[str] | None = None, /, **changes: Any) -> Scenario:
        """Open a preset by name, or a `.toml`, `.json`, `.mat` or `.npz` file, with some fields changed.

        As in a scenario file, a matrix may name a data file, and `sampling_time` says that `A` and `B`
        are in continuous time.

        >>> Scenario.load("batch-reactor", sampling_time=0.01, gamma=0.99).states
        4
        """
        if isinstance(source, Scenario):
            if "sampling_time" in changes:
                raise InputError("sampling_time does not apply to a Scenario, which is already discrete")
            return source.replace(**scenario_file.resolve(changes, Path())) if changes else source
        if source is None or (isinstance(source, str) and source in PRESETS):
            fields = PRESETS[source or "paper"]
        elif isinstance(source, dict):
            fields = scenario_file.without_version(source, "the scenario")
        else:
            fields = scenario_file.read(source, skip=changes)
        fields = scenario_file.merge(fields, scenario_file.resolve(changes, Path()))
        for name in fields:
            checks.choice("Scenario field", name, (*FIELDS, "sampling_time"))
        if (sampling_time := fields.pop("sampling_time", None)) is not None:
            if "A" not in fields or "B" not in fields:
                raise InputError("sampling_time needs the continuous-time A and B to be given with it")
            fields["A"], fields["B"] = zero_order_hold(*_plant(fields["A"], fields["B"]), sampling_time)
        return cls(**fields)

    @classmethod
    def from_state_space(cls, system: Any, sampling_time: float | None = None, **fields: Any) -> Scenario:
        """Take `A` and `B` from a python-control or scipy.signal state-space object.

        A continuous-time system needs a `sampling_time`. The sensor measures the whole state, so the
        system's `C` and `D` are not used.
        """
        return cls.load(**state_space_matrices(system, sampling_time), **fields)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a `.toml` or `.json` file that `Scenario.load` opens."""
        make_attack(self.attack.to_dict())  # refuse now what could not be read back
        scenario_file.write(Path(path), self.to_dict(), overwrite)

    def replace(self, **changes: Any) -> Scenario:
        """A copy with some fields changed. Matrices that were left to their defaults follow the change."""
        defaulted = set(scenario_file.MATRICES) - vars(self)["_given"]
        kept = {name: getattr(self, name) for name in FIELDS if name not in defaulted}
        return Scenario(**scenario_file.merge(kept, changes))

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain JSON values, such that `Scenario(**s.to_dict()) == s`."""
        fields = {name: getattr(self, name) for name in FIELDS}
        matrices = {name: fields[name].tolist() for name in scenario_file.MATRICES}
        return fields | matrices | {"attack": self.attack.to_dict()}

    @property
    def states(self) -> int:
        return self.B.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @cached_property
    def _gains(self) -> Gains:
        return solve_gains(self)

    @cached_property
    def _noise_root(self) -> Array:
        return covariance_root(self.W)

    @cached_property
    def _start_root(self) -> Array:
        return covariance_root(self.X0)

    @cached_property
    def _spread(self) -> Array:
        """A covariance that stands for the size of ordinary estimation errors."""
        return spread(self.A, self.W + self.X0)

    @cached_property
    def _fingerprint(self) -> str:
        """A digest of the problem, to ten digits so that it is the same on every machine."""
        text = json.dumps(self.to_dict() | {"attack": self.attack._identity()})
        rounded = json.loads(text, parse_float=lambda digits: f"{float(digits) + 0.0:.9e}")
        return hashlib.sha256(json.dumps(rounded, sort_keys=True).encode()).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __deepcopy__(self, memo: dict[int, Any]) -> Scenario:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, **{name: checks.frozen(state[name]) for name in scenario_file.MATRICES})

    def __repr__(self) -> str:
        return (
            f"<Scenario: {self.states} states, {self.inputs} inputs, gamma={self.gamma:g}, lam={self.lam:g}, "
            f"attack={self.attack!r}, horizon={self.horizon}, observe_attack={self.observe_attack}>"
        )


FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))


def _plant(A: Any, B: Any) -> tuple[Array, Array]:
    A = checks.array("A", A)
    if A.size > 1 and (A.ndim != 2 or A.shape[0] != A.shape[1]):
        raise InputError(f"A must be a square matrix or one number, got {checks.shape_of(A)}")
    A = np.atleast_2d(A.squeeze())
    n = checks.integer("the number of states (rows of A)", len(A), 1, checks.MAX_STATES)
    B = given = checks.array("B", B)
    if B.ndim == 0:
        B = B * np.eye(n)
    elif B.ndim == 1:
        B = B[None, :] if n == 1 else B[:, None]
    if B.ndim != 2 or len(B) != n:
        raise InputError(f"B must have {n} rows, one per state, got {checks.shape_of(given)}")
    checks.integer("the number of inputs (columns of B)", B.shape[1], 1, checks.MAX_STATES)
    return checks.frozen(A), checks.frozen(B)


def _matrices(given: dict[str, Any]) -> dict[str, Array]:
    if "A" not in given or np.array_equal(checks.array("A", given["A"]), PAPER["A"]):
        given = PAPER | given
    A, B = _plant(given["A"], given.get("B", 1))
    if missing := [name for name in PAPER if name not in given]:
        raise InputError(f"{' and '.join(missing)} must be given with an A other than the paper's")
    n, m = B.shape
    mean = checks.array("x0_mean", given.get("x0_mean", 0))
    Q = checks.symmetric("Q", given.get("Q", 1), n, "state")
    return {
        "A": A,
        "B": B,
        "W": checks.symmetric("W", given["W"], n, "state"),
        "X0": checks.symmetric("X0", given["X0"], n, "state"),
        "x0_mean": checks.vector("x0_mean", np.full(n, mean) if mean.ndim == 0 else mean, n),
        "Q": Q,
        "R": checks.symmetric("R", given.get("R", 1), m, "input", definite=True),
        "Q_N": checks.symmetric("Q_N", given.get("Q_N", Q), n, "state"),
    }
