"""Named variables in `.mat` and `.npz` files, with the fields of structs and state-space objects."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.scenario.files.arrays import NpzFile, real_array
from dos_power_env.scenario.files.matlab import MatFile, MatlabObject, plain_value
from dos_power_env.scenario.state_space import StateSpace

_OTHER_MODELS = ("tf", "zpk", "pid", "idss", "idtf", "uss", "genss", "sparss")
_SHOWN_PLANTS = 8


class Variables:
    """A file's variables, by names such as "A", "sys.A", "sys(2).A", "A{2}" or "A(:,:,2)"."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = MatFile(path) if path.suffix.lower() == ".mat" else NpzFile(path)
        self._loaded: dict[str, Any] = {}

    def names(self, parent: str | None = None) -> list[str]:
        """The variables at the top of the file, or the fields of one of them."""
        return list(self._file.classes if parent is None else _members(self.value(parent)))

    def value(self, name: str) -> Any:
        """An array, a dict for a struct, or a `StateSpace`."""
        value = self._as_stored(name)
        if not isinstance(value, MatlabObject):
            return value
        what = f"{name} in {self.path}"
        if value.class_name != "ss":
            is_model = value.class_name in _OTHER_MODELS
            advice = "Convert it with ss()" if is_model else "Save its numbers as a plain matrix"
            raise InputError(f"{what} is a MATLAB {value.class_name} object. {advice}")
        if value.properties is None and isinstance(self._file, MatFile):
            top = re.split(r"[.({]", name)[0]
            self._loaded[top] = self._file.load_with_objects(top)
            value = self._as_stored(name)
        return _state_space(what, value)

    def array(self, name: str) -> Array:
        """A variable that must hold real numbers."""
        value = self.value(name)
        if fields := list(_members(value)):
            raise InputError(
                f"{name} in {self.path} is no plain matrix: it has the fields {', '.join(fields)}. "
                f'Name one, as in "{self.path.name}:{name}.{fields[0]}"'
            )
        if self._items(value) and value.dtype.kind in "OV":
            raise self.needs_index(name)
        return real_array(f"{name} in {self.path}", value)

    def needs_index(self, name: str, otherwise: str = "takes no index") -> InputError:
        """The error for a variable that holds several matrices or structs, where one is needed.

        `otherwise` says what is wrong with a variable that does not.
        """
        indices = list(self._items(self.value(name)))
        if not indices:
            return InputError(f"{name} in {self.path} {otherwise}")
        return InputError(
            f"{name} in {self.path} needs an index that picks one of its items, from "
            f'"{self.path.name}:{name}{indices[0]}" to "{self.path.name}:{name}{indices[-1]}"'
        )

    def _items(self, value: Any) -> dict[str, Any]:
        """The items of a cell, a struct array or a stack, by their indices in MATLAB or NumPy."""
        if not isinstance(value, np.ndarray):
            return {}
        if isinstance(self._file, NpzFile):
            return {f"[{i}]": page for i, page in enumerate(value)} if value.ndim == 3 else {}
        if value.dtype.kind == "O":
            return {f"{{{i + 1}}}": cell for i, cell in enumerate(value.ravel("F"))}
        if value.dtype.names:
            return {f"({i + 1})": struct for i, struct in enumerate(value.ravel("F")[:, None])}
        return {f"(:,:,{i + 1})": value[:, :, i] for i in range(value.shape[2])} if value.ndim == 3 else {}

    def only_plant(self) -> str | None:
        """The struct or object that holds the file's plant. None if `A` is at the top, or nowhere."""
        classes = self._file.classes
        if "A" in classes:
            return None
        plants = [name for name, kind in classes.items() if kind == "ss"]
        in_arrays = []
        for name in (name for name, kind in classes.items() if kind == "struct"):
            with suppress(InputError):  # A struct that is too large to load is not the plant.
                plants += [name] if "A" in self.names(name) else []
                first_few = list(self._items(self.value(name)))[:_SHOWN_PLANTS]
                in_arrays += [name + index for index in first_few if "A" in self.names(name + index)]
        plants = plants or in_arrays  # Beside a single plant, an array of structs is only a record.
        if len(plants) > 1:
            raise InputError(
                f"{self.path} holds several plants: {', '.join(plants)}. "
                f'Name one, as in "{self.path.name}:{plants[0]}"'
            )
        return plants[0] if plants else None

    def only_series(self) -> str:
        """The name of the one variable with more than one number, for a user who names none."""
        names = self.names()
        if len(names) > 1:
            arrays = [name for name in names if self._file.classes[name] == "array"]
            names = [name for name in arrays if np.size(self.value(name)) > 1]
        if len(names) != 1:
            raise self._missing("single series", None)
        return names[0]

    def _as_stored(self, name: str) -> Any:
        """A variable or a field as the file's reader gives it, before any object is converted."""
        if name in self._file.classes:
            if name not in self._loaded:
                self._loaded[name] = self._file.load(name)
            return self._loaded[name]
        if indexed := re.fullmatch(r"(?P<parent>.+)(?P<index>[({[][^.]*)", name):
            item = self._items(self.value(indexed["parent"])).get(indexed["index"].replace(" ", ""))
            if item is None:
                raise self.needs_index(indexed["parent"])
            return plain_value(item)
        parent, dot, field = name.rpartition(".")
        if not dot:
            raise self._missing(f"variable {name!r}", None)
        holder = self.value(parent)
        if isinstance(holder, StateSpace):  # MATLAB accepts sys.a for sys.A.
            field = field.capitalize()
        if self._items(holder):
            raise self.needs_index(parent)
        if field not in _members(holder):
            raise self._missing(f"variable {name!r}", parent)
        return _members(holder)[field]

    def _missing(self, wanted: str, parent: str | None) -> InputError:
        if parent is None:
            classes = self._file.classes.items()
            held = [name if kind == "array" else f"{name} ({kind})" for name, kind in classes]
        else:
            held = [f"{parent}.{field}" for field in self.names(parent)]
        return InputError(
            f"{self.path} has no {wanted}. It has: {', '.join(held) or 'none'}. "
            f'Name the one to use as "{self.path.name}:VARIABLE"'
        )


def _members(value: Any) -> dict[str, Any]:
    """The fields of a struct or of a state-space object. Any other value has none."""
    if isinstance(value, StateSpace):
        return {"A": value.A, "B": value.B, "C": value.C, "Ts": np.array(float(value.dt or 0))}
    return value if isinstance(value, dict) else {}


def _state_space(what: str, system: Any) -> StateSpace:
    """The system E ẋ = a x + b u, y = c x, from the properties that MATLAB stores for an `ss` object."""
    try:
        data = system.properties["Data_"].properties
        a, b, c, E, Ts = (real_array(what, data[name]) for name in ("a", "b", "c", "e", "Ts"))
        delays = list(data["Delay"].values())
        period = Ts.item()
    except (AttributeError, KeyError, TypeError):
        raise InputError(
            f"{what} is not a single state-space model that can be read. "
            "In MATLAB, save plain matrices from [A, B] = ssdata(sys)"
        ) from None
    if any(np.any(delay) for delay in delays):
        raise InputError(f"{what} has delays. Turn them into states with pade() or absorbDelay()")
    if E.size:
        if np.linalg.matrix_rank(E) < len(E):
            raise InputError(f"{what} is a descriptor model with a singular E. Use ss(sys, 'explicit')")
        a = np.linalg.solve(E, a)
        b = np.linalg.solve(E, b)
    # MATLAB marks discrete time with no stated sampling time by Ts = −1.
    return StateSpace(a, b, c, dt=True if period < 0 else period, name=what)
