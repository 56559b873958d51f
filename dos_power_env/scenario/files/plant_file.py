"""A `.mat` or `.npz` file as a whole scenario.

Its matrices are read unasked. Any other variable is read only if a field names the file, as in
`gamma="plant.mat"`, since a workspace's `gamma` or `alpha` may well mean something else.
"""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.scenario.files.field_values import (
    MATRICES,
    NUMBERS,
    matrix_from,
    named_variable,
    number_from,
)
from dos_power_env.scenario.files.reference import Reference
from dos_power_env.scenario.files.variables import Variables
from dos_power_env.scenario.state_space import StateSpace

# This list must not grow: a file that opens today would then state another problem.
_READ_UNASKED = ("A", "B", "W", "X0", "x0_mean", "Q", "R", "Q_N")
# Variables that cause a warning when they go unused, and the field that each may be meant for.
_WARNED_OF = {name: name for name in NUMBERS} | {
    "Ts": "sampling_time",
    "dt": "sampling_time",
    "lambda": "lam",
}


def read_plant(file: Reference, given: Mapping[str, Any]) -> dict[str, Any]:
    """The matrices in the file, apart from the fields that the user has `given`."""
    variables = Variables(file.path)
    plant = file.part
    if plant is None and "A" not in given:
        plant = variables.only_plant()
    estimating = given.get("objective") == "estimation"
    needed = ("A",) if estimating else ("A", "B")  # listed even if they are missing, so that it is reported
    held = {name: name for name in (*needed, *variables.names())}
    if plant is not None:
        if not variables.names(plant):
            raise InputError(f"{plant} in {file.path} is neither a struct nor a state-space object")
        held |= {name: f"{plant}.{name}" for name in (*needed, *variables.names(plant))}
        if isinstance(variables.value(plant), StateSpace):  # its timebase is checked, so needs no warning
            del held["Ts"]
    wanted = [name for name in _READ_UNASKED if name in held and name not in given]
    fields = {name: matrix_from(variables, name, held[name]) for name in wanted}
    _warn_of_unused(variables, held, given)
    named = {named_variable(name, given[name], variables): name for name in MATRICES if name in given}
    if estimating and "W" not in held and "Q" in held:
        named.setdefault(held["Q"], "W")  # as in a Kalman filter's notation
    for name in (name for name in wanted if held[name] in named):
        warnings.warn(
            f"{held[name]} in {file.path} seems to be meant for {named[held[name]]}, but is also read as the "
            f"scenario's {name}. Give {name} a value, such as --set {name}=1, or confirm it with "
            f"--set {name}={file.path}:{held[name]}",
            ModelWarning,
            stacklevel=5,
        )
    if "V" in given and "C" not in given and "C" in held:
        warnings.warn(
            f"V alone means that the sensor measures every state. For the C in the file, add --set C={file}",
            ModelWarning,
            stacklevel=5,
        )
    return fields


def _warn_of_unused(variables: Variables, held: dict[str, str], given: Collection[str]) -> None:
    unused: list[str] = []
    requests: dict[str, str] = {}
    for name, field in _WARNED_OF.items():
        if name in held and field not in given:
            with suppress(InputError):  # anything but one number is not meant for the field
                value = number_from(variables, field, held[name])
                if field != "sampling_time" or value > 0:
                    unused.append(f"{held[name]} = {value:g}")
                    requests.setdefault(field, f"--set {field}={variables.path}:{held[name]}")
    if not unused:
        return
    message = (
        f"{variables.path} also holds {', '.join(unused)}, which the scenario does not use. To take them "
        f"from the file, add {' '.join(requests.values())}, or pass the same to Scenario.load"
    )
    if "sampling_time" in requests:
        message += ". If A and B are in discrete time already, set sampling_time=none instead"
    warnings.warn(message, ModelWarning, stacklevel=6)
