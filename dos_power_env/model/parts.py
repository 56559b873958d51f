"""What attacks and channels share: a `kind`, and the way to and from a table of plain values."""

import importlib
import inspect
import pkgutil
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np

from dos_power_env._lib.checks import InputError, choice


class Part:
    """An immutable part of a scenario, which a file names by its `kind` and its constructor's arguments."""

    kind: ClassVar[str]
    # If this is true, only the stored arguments tell two parts of one kind apart, so none may be missing.
    _needs_its_arguments = True

    def to_dict(self) -> dict[str, Any]:
        """Describe this object as a scenario file does.

        Returns
        -------
        dict
            The `kind`, and each constructor argument, read from the attribute of the same name.
        """
        fields: dict[str, Any] = {"kind": self.kind}
        for name in inspect.signature(type(self)).parameters:
            if self._needs_its_arguments and not hasattr(self, name):
                raise InputError(f"{type(self).__name__} must store its argument {name} as self.{name}")
            value = getattr(self, name, None)
            if value is not None:
                fields[name] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return fields

    def identifying_fields(self) -> dict[str, Any]:
        """The fields that decide whether two attacks, or two channels, are equal.

        Returns
        -------
        dict
            Plain values, which enter the scenario's fingerprint.
        """
        return self.to_dict()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Part) and self.identifying_fields() == other.identifying_fields()

    def __hash__(self) -> int:
        return hash(self.kind)

    def __repr__(self) -> str:
        arguments = [f"{name}={reprlib.repr(v)}" for name, v in self.to_dict().items() if name != "kind"]
        return f"{self.kind}({', '.join(arguments)})"


SomePart = TypeVar("SomePart", bound=Part)


def build_part(what: str, table: Mapping[str, Any], kinds: Mapping[str, type[SomePart]]) -> SomePart:
    """Call the constructor that a table's `kind` names. `what` is "attack" or "channel", for messages."""
    fields = dict(table)
    kind = choice(f"{what} kind", fields.pop("kind"), kinds)
    parameters = inspect.signature(kinds[kind]).parameters
    for name in fields:
        choice(f"{kind} {what} field", name, parameters)
    missing = [name for name, p in parameters.items() if p.default is p.empty and name not in fields]
    if missing:
        raise InputError(f"a {kind} {what} needs {' and '.join(missing)}")
    return kinds[kind](**fields)


def import_all(package: str, folders: Iterable[str]) -> None:
    """Import every module of a package, so that the kinds defined in them register themselves."""
    for module in pkgutil.iter_modules(folders):
        importlib.import_module(f"{package}.{module.name}")
