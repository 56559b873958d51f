"""State-space objects, and the step from a continuous-time model to a discrete one."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dos_power_env._lib.checks import Array, InputError, ModelWarning, number
from dos_power_env.scenario.matrices import plant_matrices


@dataclass(frozen=True)
class StateSpace:
    """A system from python-control, scipy.signal or MATLAB.

    `dt` is as in python-control: 0 for continuous time, the sampling time, True for discrete time with
    no stated sampling time, and None for a timebase that is unspecified.
    """

    A: Any
    B: Any
    C: Any
    dt: float | bool | None
    name: str = "the system"


@dataclass(frozen=True)
class Sourced:
    """A field's value, together with where it comes from.

    `source` is a data file, as in "plant.mat:A". `system` is the system whose A or B this is, and whose
    timebase has yet to be checked.
    """

    values: Any
    source: str | None = None
    system: StateSpace | None = None


class Timebase(NamedTuple):
    """Whether a plant was sampled, and the length of its step if that is known."""

    sampled: bool = False
    step: float | None = None

    def __str__(self) -> str:
        if self.sampled:
            return f"the plant as continuous, and sampled it at sampling_time = {self.step:g}"
        if self.step:
            return f"the plant as discrete, with its own step of {self.step:g}, and did not sample it"
        return "the plant as discrete, and did not sample it: a continuous one needs a sampling_time"


def state_space_fields(system: Any) -> dict[str, Sourced]:
    """The fields that a python-control or scipy.signal system gives to `Scenario.load`."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError(
            f"expected a state-space object with A, B and dt, got {type(system).__name__}. "
            "Convert it with control.ss(system) or system.to_ss()"
        )
    dt = system.dt
    is_python_control = hasattr(system, "isctime")
    if dt is None and not is_python_control:  # scipy marks continuous time with None.
        dt = 0
    model = StateSpace(system.A, system.B, getattr(system, "C", None), dt)
    return {"A": Sourced(model.A, system=model), "B": Sourced(model.B, system=model)}


def in_discrete_time(given: dict[str, Any]) -> tuple[dict[str, Any], Timebase]:
    """The fields as plain values, without `sampling_time`, and with A and B sampled if they need it."""
    fields = {name: value.values if isinstance(value, Sourced) else value for name, value in given.items()}
    sampling_time = fields.pop("sampling_time", None)
    if sampling_time is not None:
        sampling_time = number("sampling_time", sampling_time, above=0)
    systems = {x.system.name: x.system for x in given.values() if isinstance(x, Sourced) and x.system}
    A = given.get("A")
    if isinstance(A, Sourced) and not systems and "sampling_time" not in given and looks_continuous(A.values):
        warnings.warn(
            f"{A.source} is taken to be in discrete time, but looks like a plant in continuous time. If it "
            'is one, give a sampling_time. If it is not, set sampling_time="none"',
            ModelWarning,
            stacklevel=3,
        )
    timebases = {_is_continuous(system, sampling_time) for system in systems.values()}
    if len(timebases) > 1:
        raise InputError(f"of {' and '.join(systems)}, one is in continuous time and the other is not")
    already_sampled = timebases == {False}
    if sampling_time is None or already_sampled:
        steps = (system.dt for system in systems.values() if system.dt is not True)
        return fields, Timebase(step=next(steps, sampling_time))
    if "A" not in fields or ("B" not in fields and fields.get("objective") != "estimation"):
        raise InputError("sampling_time needs the continuous-time A and B to be given with it")
    A, B = zero_order_hold(*plant_matrices(fields["A"], fields.get("B", 0)), sampling_time)
    return fields | ({"A": A, "B": B} if "B" in fields else {"A": A}), Timebase(True, sampling_time)


def looks_continuous(A: Any) -> bool:
    """Whether the modes of A add up to zero or less.

    That is usual in continuous time, where damping is negative. A sampled plant has its modes near 1.
    """
    A, _ = plant_matrices(A, 1)
    return bool(A.any() and np.trace(A) <= 1e-12 * np.abs(A).max())


def _is_continuous(system: StateSpace, sampling_time: float | None) -> bool:
    """Whether the system must be sampled. A sampling time that contradicts the system's `dt` is refused."""
    if system.dt is None:
        unspecified = f"the timebase of {system.name} is unspecified (dt=None)"
        if sampling_time is None:
            raise InputError(
                f"{unspecified}. For discrete time, set system.dt = True. "
                "For continuous time, set system.dt = 0 and give a sampling_time"
            )
        warnings.warn(
            f"{unspecified}, and since a sampling_time is given it is taken as continuous. "
            "Set system.dt = 0 to confirm that, or system.dt = True if it is discrete",
            ModelWarning,
            stacklevel=6,
        )
        return True
    if system.dt == 0:
        if sampling_time is None:
            raise InputError(f"{system.name} is in continuous time: give a sampling_time")
        return True
    if sampling_time is None or system.dt is True:
        return False
    if not math.isclose(system.dt, sampling_time, rel_tol=1e-5):
        raise InputError(
            f"{system.name} is already sampled at {system.dt:g}, got sampling_time = {sampling_time}"
        )
    return False


def zero_order_hold(A: Array, B: Array, sampling_time: float) -> tuple[Array, Array]:
    """Sample ẋ = A x + B u with the input held between samples."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(sampling_time * np.block([[A, B], [np.zeros((m, n + m))]]))
    if not np.isfinite(held).all():
        raise InputError(
            f"sampling_time = {sampling_time:g} is too long for this A: the sampled plant overflows"
        )
    return held[:n, :n], held[:n, n:]
