"""State-space objects, and the step from a continuous-time model to a discrete one."""

from typing import Any

import numpy as np
import scipy.linalg

from dos_power_env._lib.checks import Array, InputError, number
from dos_power_env.scenario.matrices import plant_matrices


def in_discrete_time(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields without `sampling_time`. If there was one, A and B are sampled at it."""
    fields = dict(fields)
    sampling_time = fields.pop("sampling_time", None)
    if sampling_time is None:
        return fields
    if "A" not in fields or "B" not in fields:
        raise InputError("sampling_time needs the continuous-time A and B to be given with it")
    A, B = plant_matrices(fields["A"], fields["B"])
    fields["A"], fields["B"] = zero_order_hold(A, B, sampling_time)
    return fields


def zero_order_hold(A: Array, B: Array, sampling_time: Any) -> tuple[Array, Array]:
    """Sample ẋ = A x + B u with the input held between samples."""
    h = number("sampling_time", sampling_time, above=0)
    n, m = B.shape
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(h * np.block([[A, B], [np.zeros((m, n + m))]]))
    if not np.isfinite(held).all():
        raise InputError(f"sampling_time = {h:g} is too long for this A: the sampled plant overflows")
    return held[:n, :n], held[:n, n:]


def state_space_matrices(system: Any, sampling_time: float | None) -> dict[str, Any]:
    """The fields that a python-control or scipy.signal system gives to `Scenario.load`."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError(
            f"expected a state-space object with A, B and dt, got {type(system).__name__}. "
            "Convert it with control.ss(system) or system.to_ss()"
        )
    if not system.dt:  # scipy marks continuous time with None, python-control with 0
        if sampling_time is None:
            raise InputError("the system is in continuous time: give a sampling_time")
        return {"A": system.A, "B": system.B, "sampling_time": sampling_time}
    if sampling_time is not None and system.dt is not True and not np.isclose(system.dt, sampling_time):
        raise InputError(
            f"the system is already sampled at {system.dt:g}, got sampling_time = {sampling_time}"
        )
    return {"A": system.A, "B": system.B}
