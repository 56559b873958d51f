"""State-space objects, and the step from a continuous-time model to a discrete one."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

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
class SystemMatrix:
    """The A or B of a system, together with the system, whose timebase has yet to be checked."""

    values: Any
    system: StateSpace


def state_space_fields(system: Any) -> dict[str, SystemMatrix]:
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
    return {"A": SystemMatrix(model.A, model), "B": SystemMatrix(model.B, model)}


def in_discrete_time(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields without `sampling_time`, and with a plain A and B that are sampled if they need it."""
    fields = dict(fields)
    sampling_time = fields.pop("sampling_time", None)
    if sampling_time is not None:
        sampling_time = number("sampling_time", sampling_time, above=0)
    tied = {name: value for name, value in fields.items() if isinstance(value, SystemMatrix)}
    fields |= {name: matrix.values for name, matrix in tied.items()}
    systems = {matrix.system.name: matrix.system for matrix in tied.values()}
    timebases = {_is_continuous(system, sampling_time) for system in systems.values()}
    if len(timebases) > 1:
        raise InputError(f"of {' and '.join(systems)}, one is in continuous time and the other is not")
    already_sampled = timebases == {False}
    if sampling_time is None or already_sampled:
        return fields
    if "A" not in fields or ("B" not in fields and fields.get("objective") != "estimation"):
        raise InputError("sampling_time needs the continuous-time A and B to be given with it")
    A, B = zero_order_hold(*plant_matrices(fields["A"], fields.get("B", 0)), sampling_time)
    return fields | ({"A": A, "B": B} if "B" in fields else {"A": A})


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
