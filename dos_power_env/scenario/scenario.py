"""`Scenario`: one frozen, validated description of a problem."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, ModelWarning
from dos_power_env.model import ErrorModel
from dos_power_env.model.attacks import Attack, make_attack
from dos_power_env.model.channels import Channel, Radio, make_channel
from dos_power_env.model.plant import Plant
from dos_power_env.scenario.files import scenario_file
from dos_power_env.scenario.files.field_values import MATRICES
from dos_power_env.scenario.files.scenario_file import DEFAULT_PARTS
from dos_power_env.scenario.matrices import checked_matrices
from dos_power_env.scenario.origin import Origin, warn_of_other_timebase
from dos_power_env.scenario.presets import PRESETS
from dos_power_env.scenario.reduction import OBJECTIVES, reduce_scenario
from dos_power_env.scenario.state_space import in_discrete_time, state_space_fields


class _DefaultPower(float):
    """`p_max` when the user gives none. Its type tells it from the same number that a user gave."""


PAPERS_ALPHA = 3.0
_PAPERS_P_MAX = _DefaultPower(3.0)
# `to_dict` leaves out the fields that version 1.0 did not have, as long as they have these values. So every
# problem that version 1.0 could state keeps its fingerprint, by which saved agents and runs recognise it.
_OMITTED_DEFAULTS: dict[str, Any] = {
    "channel": {"kind": "qam"},
    "C": None,
    "V": None,
    "objective": "control",
    "power_levels": None,
    "delay": None,
}


class Fingerprinted:
    """An immutable description of a problem. Two descriptions are equal if their fingerprints are."""

    @cached_property
    def fingerprint(self) -> str:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprinted) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario(Fingerprinted):
    """A plant, a cost, a channel and an attack. With no arguments, the paper's example.

    One number in place of a matrix means that multiple of the identity. Each parameter is also an attribute.

    Parameters
    ----------
    A : array_like
        The plant is x⁺ = A x + B u + w. Another `A` than the paper's needs its own `B`, `W` and `X0`.
    B : array_like
        The input matrix.
    W : array_like
        The covariance of the noise w. By default 0.001.
    X0 : array_like
        The covariance of the first state. By default 0.01.
    x0_mean : array_like
        The mean of the first state. By default 0.
    Q : array_like
        The weight on the state. By default 1.
    R : array_like
        The weight on the input. By default 1.
    Q_N : array_like
        The weight on the final state. By default `Q`.
    gamma : float
        The discount γ. With 1 and no horizon, costs are averages per step.
    lam : float
        λ, the cost of one unit of transmit power.
    alpha : float
        The gain α of the paper's channel. By default 3.
    noise_power : float
        The receiver's noise σ².
    p_max : float
        The largest transmit power. By default 3.
    attack : dict, Attack or scipy.stats law
        The jammer. A dict has a `kind` and that kind's fields. By default uniform on [0, 1].
    horizon : int, optional
        The number of steps. By default there is no end.
    observe_attack : bool or "late"
        Whether the scheduler sees the attack before it sends. With `"late"` it sees that of the step before.
    channel : dict or Channel
        The drop law, given like the attack. By default the paper's.
    C : array_like, optional
        The sensor measures y = C x + v, and sends the estimate of a settled Kalman filter. `X0` is then the
        covariance of its first estimate. With `C` alone, V = 0.
    V : array_like, optional
        The covariance of the noise v. With `V` alone, C = I.
    objective : {"control", "estimation"}
        Estimation charges (x − x̂)ᵀQ(x − x̂) after each step's packet, has no controller, and needs no `B`.
    power_levels : array_like, optional
        The only powers that can be sent. `p_max` is then the largest.
    delay : {1, 0}, optional
        The steps that a packet takes to reach the controller. By default 1, as in the paper. Estimation has
        no delay. The attribute is None wherever the default holds.
    **unknown
        Refused, with a suggestion of the field that may be meant.

    Examples
    --------
    >>> Scenario(A=1.2, B=1, W=0.01, X0=0.1).W
    array([[0.01]])
    >>> Scenario(lamda=0.1)
    Traceback (most recent call last):
    dos_power_env._lib.checks.InputError: unknown Scenario field 'lamda'. Did you mean 'lam'?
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
    observe_attack: bool | str
    channel: Channel
    C: Array | None
    V: Array | None
    objective: str
    power_levels: Array | None
    delay: int | None = None
    _takes_free_power = False  # Only a loop in a network may have λ = 0.
    _origin = Origin({})  # This is no field, since where a problem was read from is no part of it.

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
        alpha: float = PAPERS_ALPHA,
        noise_power: float = 1.0,
        p_max: float = _PAPERS_P_MAX,
        attack: Any = None,
        horizon: int | None = None,
        observe_attack: bool | str = True,
        channel: Any = None,
        C: ArrayLike | None = None,
        V: ArrayLike | None = None,
        objective: str = "control",
        power_levels: ArrayLike | None = None,
        delay: int | None = None,
        **unknown: Any,
    ) -> None:
        if "sampling_time" in unknown:
            raise InputError("for a continuous-time plant, call Scenario.load(A=..., sampling_time=...)")
        for name in unknown:
            checks.choice("Scenario field", name, FIELDS)
        given = {"A": A, "B": B, "W": W, "X0": X0, "x0_mean": x0_mean, "Q": Q, "R": R, "Q_N": Q_N}
        given = {name: value for name, value in (given | {"C": C, "V": V}).items() if value is not None}
        lam_limit = {"least": 0} if self._takes_free_power else {"above": 0}
        # The class is frozen, so its attributes are set through vars().
        vars(self).update(
            checked_matrices(given, checks.choice("objective", objective, OBJECTIVES)),
            objective=objective,
            gamma=checks.number("gamma", gamma, above=0, most=1),
            lam=checks.number("lam", lam, **lam_limit),
            alpha=checks.number("alpha", alpha, above=0),
            noise_power=checks.number("noise_power", noise_power, above=0),
            **_power_limits(p_max, power_levels),
            attack=make_attack(DEFAULT_PARTS["attack"] if attack is None else attack),
            horizon=None if horizon is None else checks.integer("horizon", horizon, 1, checks.MAX_HORIZON),
            delay=_unusual_delay(delay, objective),
        )
        vars(self).update(observe_attack=_checked_observe_attack(observe_attack, self.attack))
        entries_per_step = self.B.size if objective == "control" else self.A.size
        entries = (self.horizon or 1) * entries_per_step
        checks.integer("horizon × states × inputs", entries, 1, checks.MAX_ENTRIES)
        vars(self).update(channel=self._attached_channel(channel), _given=frozenset(given))
        vars(self)["_model"], vars(self)["_plant"] = reduce_scenario(self)

    def _attached_channel(self, spec: Any) -> Channel:
        channel = make_channel(DEFAULT_PARTS["channel"] if spec is None else spec)
        if self.alpha != PAPERS_ALPHA and not channel.uses_alpha:
            raise InputError(
                f"alpha belongs to the qam channel, and a {channel.kind} channel would ignore it"
            )
        return channel.attached_to(Radio(self.alpha, self.noise_power, self.p_max, self.power_levels))

    @classmethod
    def load(cls, source: Scenario | str | os.PathLike[str] | None = None, /, **changes: Any) -> Scenario:
        """Open a preset or a file.

        Parameters
        ----------
        source : Scenario, str, path or dict, optional
            A preset's name, a `.toml`, `.json`, `.mat` or `.npz` file, or a run's folder.
            "plant.mat:sys" takes the plant from that struct or state-space object.
        **changes
            Fields to change. As in a scenario file, a matrix or a number may name a data file, and
            `sampling_time` says that `A` and `B` are in continuous time.

        Returns
        -------
        Scenario

        Examples
        --------
        >>> Scenario.load("batch-reactor", sampling_time=0.01, gamma=0.99).states
        4
        """
        changes = scenario_file.resolve(changes, Path())
        if isinstance(source, Scenario):
            if source.lam == 0 and not cls._takes_free_power and "lam" not in changes:
                raise InputError("lam must be above 0 outside a network. Use Network([loop], channels=1)")
            if changes.get("sampling_time") is not None and not {"A", "B"} <= changes.keys():
                raise InputError("sampling_time does not apply to a Scenario, which is already discrete")
            if not changes:
                return source
        stated = _fields_of(source, changes)
        fields = scenario_file.merge(stated, changes)
        if scenario_file.describes_a_network(fields.keys() - changes.keys()):
            raise scenario_file.network_refusal(source)
        for name in fields:
            checks.choice("Scenario field", name, (*FIELDS, "sampling_time"))
        warn_of_other_timebase(source, stated, changes)
        plain, timebase = in_discrete_time(fields)
        scenario = cls(**plain)
        origin = Origin.of(fields, timebase)
        if isinstance(source, Scenario):
            origin = origin_of(source).changed(changes, origin)
        vars(scenario)["_origin"] = origin
        return scenario

    @classmethod
    def from_state_space(cls, system: Any, sampling_time: float | None = None, **fields: Any) -> Scenario:
        """Take `A` and `B` from a python-control or scipy.signal state-space object.

        Parameters
        ----------
        system : StateSpace
            Its `C` is used only on request, with `C=system.C`, and its `D` never. If python-control's `dt`
            is None, set it to 0 for continuous time or to True for discrete time.
        sampling_time : float, optional
            Needed if the system is in continuous time.
        **fields
            The other fields of the scenario.

        Returns
        -------
        Scenario
        """
        if fields.get("C") is True:
            fields["C"] = system.C
        if "V" in fields and "C" not in fields:
            warnings.warn(
                "V alone means that the sensor measures every state. For the system's own C, pass C=system.C",
                ModelWarning,
                stacklevel=2,
            )
        return cls.load(**state_space_fields(system), sampling_time=sampling_time, **fields)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file that `Scenario.load` opens.

        Parameters
        ----------
        path : str or path
            A name that ends in `.toml` or `.json`.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        # Refuse now what could not be read back.
        make_attack(self.attack.to_dict())
        if make_channel(self.channel.to_dict()) != self.channel:
            raise InputError("to be saved, a channel must store each argument in an attribute of its name")
        scenario_file.write(Path(path), self.to_dict(), overwrite)

    def replace(self, **changes: Any) -> Scenario:
        """Make a copy with some fields changed.

        Parameters
        ----------
        **changes
            The new values. Matrices that were left to their defaults follow the change.

        Returns
        -------
        Scenario
        """
        keeps_levels = self.power_levels is not None and "power_levels" not in changes
        if keeps_levels and not np.array_equal(changes.get("p_max", self.p_max), self.p_max):
            raise InputError("with power_levels, p_max is the largest level: change the levels in its place")
        kind = type(self) if self._takes_free_power else Scenario
        return kind.load(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """Describe the scenario in plain JSON values.

        Returns
        -------
        dict
            Fields such that `Scenario(**s.to_dict()) == s`.
        """
        fields = {name: _plain(getattr(self, name)) for name in FIELDS}
        omitted = [name for name, default in _OMITTED_DEFAULTS.items() if fields[name] == default]
        return {name: value for name, value in fields.items() if name not in omitted}

    @property
    def states(self) -> int:
        """The number of states."""
        return self.B.shape[0]

    @property
    def inputs(self) -> int:
        """The number of control inputs."""
        return self.B.shape[1]

    @property
    def error_model(self) -> ErrorModel:
        """What the scenario reduces to. It is all that solvers and evaluators see."""
        return vars(self)["_model"]

    model = error_model  # A network has its model under this name, so code for both kinds uses the name.

    @property
    def plant(self) -> Plant:
        """The plant and its controller, for simulations of the whole loop."""
        return vars(self)["_plant"]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the problem, to ten digits so that it is the same on every machine."""
        fields = self.to_dict()
        fields |= {name: getattr(self, name).identifying_fields() for name in DEFAULT_PARTS if name in fields}
        # Each float is rounded on its way back from JSON. Adding 0.0 turns -0.0 into 0.0.
        rounded = json.loads(json.dumps(fields), parse_float=lambda digits: f"{float(digits) + 0.0:.9e}")
        return hashlib.sha256(json.dumps(rounded, sort_keys=True).encode()).hexdigest()[:16]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Make the arrays read-only again after unpickling."""
        vars(self).update(
            state, **{name: checks.frozen(x) for name, x in state.items() if isinstance(x, np.ndarray)}
        )

    def __repr__(self) -> str:
        return (
            f"<Scenario: {self.states} states, {self.inputs} inputs, gamma={self.gamma:g}, lam={self.lam:g}, "
            f"attack={self.attack!r}, horizon={self.horizon}, observe_attack={self.observe_attack}>"
        )


FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))


def _checked_observe_attack(observe_attack: Any, attack: Attack) -> bool | str:
    if isinstance(observe_attack, bool | np.bool_):
        return bool(observe_attack)
    if not (isinstance(observe_attack, str) and observe_attack == "late"):
        raise checks.refusal("observe_attack", 'true or false, or "late"', observe_attack)
    if attack.chain() is None and attack.replayed_powers() is None:
        raise InputError(
            f'observe_attack="late" needs an attack that does not react to the sensor, got {attack.kind}'
        )
    return observe_attack


def origin_of(scenario: Scenario) -> Origin:
    """What `Scenario.load` read to make this scenario."""
    return scenario._origin  # noqa: SLF001  (The attribute is kept out of the public names.)


def _power_limits(given: Any, power_levels: Any) -> dict[str, Any]:
    p_max = checks.number("p_max", given, above=0)
    if power_levels is None:
        return {"p_max": p_max, "power_levels": None}
    levels = checks.powers("power_levels", power_levels)
    checks.integer("the number of power_levels", len(levels), 2, checks.MAX_POWER_LEVELS)
    if (np.diff(levels) <= 0).any():
        raise checks.refusal("power_levels", "in ascending order, each once", power_levels)
    if p_max not in (_PAPERS_P_MAX, levels[-1]):
        raise InputError(f"with power_levels, p_max is the largest level, {levels[-1]:g}, got {p_max:g}")
    if p_max != levels[-1] and not isinstance(given, _DefaultPower):
        warnings.warn(
            f"p_max = {p_max:g} is replaced by {levels[-1]:g}, the largest of power_levels. Leave p_max out, "
            "or change the levels",
            ModelWarning,
            stacklevel=3,
        )
    return {"p_max": float(levels[-1]), "power_levels": levels}


def _unusual_delay(delay: Any, objective: str) -> int | None:
    """0 for control with no delay, and otherwise None.

    The objective's usual delay is always stored as None, so that one problem has one fingerprint.
    """
    if delay is None:
        return None
    steps = checks.integer("delay", delay, 0, 1)
    if objective == "estimation" and steps:
        raise InputError('with objective="estimation" a packet counts when it is sent, so delay must be 0')
    return 0 if objective == "control" and steps == 0 else None


def _fields_of(source: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """The fields that a scenario, a preset, a dict or a file states, without defaulted matrices."""
    if isinstance(source, Scenario):
        defaulted = set(MATRICES) - vars(source)["_given"]
        return {name: getattr(source, name) for name in FIELDS if name not in defaulted}
    if source is None or (isinstance(source, str) and source in PRESETS):
        return PRESETS[source or "paper"]
    if isinstance(source, dict):
        return scenario_file.without_version(source, "the scenario")
    return scenario_file.read(source, given=changes)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value.to_dict() if isinstance(value, Attack | Channel) else value
