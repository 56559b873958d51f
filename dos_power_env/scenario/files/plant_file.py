"""A `.mat` or `.npz` file as a whole scenario.

The file's matrices are always read. Any other variable is read only if a field names the file, as in
`gamma="plant.mat"`, since a workspace's `gamma` or `alpha` may well mean something else.
"""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.scenario.files.field_values import MATRICES, NUMBERS, matrix_from, number_from
from dos_power_env.scenario.files.reference import Reference
from dos_power_env.scenario.files.variables import Variables
from dos_power_env.scenario.state_space import Sourced, StateSpace

# This list must not grow: a file that opens today would then state another problem.
_ALWAYS_READ = ("A", "B", "W", "X0", "x0_mean", "Q", "R", "Q_N")
# A variable with one of these names causes a warning if it goes unused. Each maps to its likely field.
_WARNED_OF = {name: name for name in NUMBERS} | {
    "Ts": "sampling_time",
    "dt": "sampling_time",
    "lambda": "lam",
}


def read_plant(file: Reference, given: Mapping[str, Any]) -> dict[str, Any]:
    """The matrices in the file. One that the user has `given` is not read, and is None here."""
    variables = Variables(file.path)
    plant = file.part
    if plant is None and "A" not in given:
        plant = variables.only_plant()
    estimating = given.get("objective") == "estimation"
    needed = ("A",) if estimating else ("A", "B")
    # `held` maps each short name to the variable's full name, such as "A" to "sys.A". The needed matrices
    # are listed even if the file lacks them, so that reading them reports what is missing.
    held = {name: name for name in (*needed, *variables.names())}
    if plant is not None:
        if not variables.names(plant):
            raise variables.needs_index(plant, otherwise="is neither a struct nor a state-space object")
        held |= {name: f"{plant}.{name}" for name in (*needed, *variables.names(plant))}
        if isinstance(variables.value(plant), StateSpace):
            del held["Ts"]  # An object's timebase is checked later, so its Ts needs no warning.
    wanted = [name for name in _ALWAYS_READ if name in held and name not in given]
    fields: dict[str, Any] = {name: None for name in _ALWAYS_READ if name in held and name in given}
    fields |= {name: matrix_from(variables, name, held[name]) for name in wanted}
    _warn_of_unused(variables, held, given)
    read = {name: given[name].source for name in MATRICES if isinstance(given.get(name), Sourced)}
    named = {name: Reference.parse(source) for name, source in read.items() if source}
    meant_for = {x.part: name for name, x in named.items() if x.path.resolve() == file.path.resolve()}
    if estimating and "W" not in held and "Q" in held:
        meant_for.setdefault(held["Q"], "W")  # In a Kalman filter's notation, Q is the process noise.
    read_twice = [name for name in wanted if held[name] in meant_for]
    for name in read_twice:
        warnings.warn(
            f"{held[name]} in {file.path} seems to be meant for {meant_for[held[name]]}, but is also read as "
            f"the scenario's {name}. Give {name} a value, such as --set {name}=1, or confirm it with "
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
            with suppress(InputError):  # A variable that is not one number is not meant for the field.
                value = number_from(variables, field, held[name]).values
                if field != "sampling_time" or value > 0:
                    unused.append(f"{held[name]} = {value:g}")
                    requests.setdefault(field, f"--set {field}={variables.path}:{held[name]}")
    if not unused:
        return
    message = (
        f"{variables.path} also holds {', '.join(unused)}, which the scenario does not use. To take them "
        f"from the file, add {' '.join(requests.values())}, or name the same variables in "
        "Scenario.load, in the scenario's file or in the loop's table"
    )
    if "sampling_time" in requests:
        message += '. If A and B are in discrete time already, set sampling_time="none" instead'
    warnings.warn(message, ModelWarning, stacklevel=6)
