"""Scenario files: the fields of `Scenario` in TOML or JSON, where a matrix may name a data file."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from dos_power_env._lib import disk
from dos_power_env._lib.checks import InputError, refusal, suggestion
from dos_power_env.scenario.files.field_values import MATRICES, NUMBERS, field_value, locate
from dos_power_env.scenario.files.plant_file import read_plant
from dos_power_env.scenario.files.reference import VARIABLE_FILES, Reference
from dos_power_env.scenario.presets import NETWORKS, PRESETS

VERSION = 1
DEFAULT_PARTS = {"attack": {"kind": "uniform"}, "channel": {"kind": "qam"}}
_NOT_OF_ATTACKS = {*MATRICES, *NUMBERS, "objective", "power_levels"}
_DOCUMENTS = (".toml", ".json")


def read(source: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields in a file. Data for the fields that the caller has `given` is not read."""
    if hasattr(source, "loops") or (isinstance(source, str) and source in NETWORKS):
        raise network_refusal(source)
    if not isinstance(source, str | os.PathLike):
        raise refusal("scenario", "a Scenario, a preset's name or a path", source)
    file = Reference.parse(source)
    path = file.path
    if (path / "run.json").is_file():
        path /= "run.json"
    elif file.suffix in VARIABLE_FILES:
        return read_plant(file, given)
    if path.suffix.lower() not in _DOCUMENTS:
        raise InputError(
            f"scenario {str(source)!r} is neither a preset nor a .toml, .json, .mat or .npz file. "
            + suggestion(source, [*PRESETS, *NETWORKS])
        )
    replaced = {*MATRICES, *NUMBERS} & set(given)
    fields = {name: value for name, value in _document_fields(path).items() if name not in replaced}
    return resolve(fields, path.parent)


def describes_a_network(names: Collection[str]) -> bool:
    """Whether a document with these fields is meant as a network, even if its key is misspelt."""
    return any(str(name).lower() in ("loop", "loops") for name in names)


def network_refusal(source: Any) -> InputError:
    """The error for a network that is given where a single loop is needed."""
    what = source if isinstance(source, str | os.PathLike) else "this"
    return InputError(
        f"{what} is a network, and a single loop is needed here. For a network there are Network.load, "
        "DoSPowerNetwork-v0, expected_cost, compare, rollout_cost, benchmark, check and train"
    )


def _document_fields(path: Path) -> dict[str, Any]:
    fields = without_version(disk.read_document(path), path)
    if isinstance(fields.get("scenario"), dict):  # A run and a benchmark's results store it under this key.
        fields = fields["scenario"]
    attack = fields.get("attack")
    if isinstance(attack, dict) and (strays := _NOT_OF_ATTACKS & set(attack)):
        raise InputError(f"{path}: {min(strays)} is not a field of the attack. Move it above [attack]")
    return fields


def without_version(document: Mapping[str, Any], what: object) -> dict[str, Any]:
    """The document's fields, once its format version is checked."""
    fields = dict(document)
    disk.check_version(fields.pop("version", VERSION), VERSION, what)
    return fields


def resolve(fields: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Read the data files that fields name. Paths, also an attack's or a channel's, start at `folder`."""
    result = {name: field_value(name, value, folder) for name, value in fields.items()}
    for name in DEFAULT_PARTS:
        part = result.get(name)
        if isinstance(part, Mapping) and isinstance(part.get("file"), str):
            result[name] = {**part, "file": str(locate(part["file"], folder))}
    return result


def merge(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply changes. An attack or a channel given with no `kind` changes fields of the present one."""
    result = {**fields, **changes}
    if changes.get("power_levels") is not None and "p_max" not in changes:
        result.pop("p_max", None)  # The new levels decide p_max.
    for name, default in DEFAULT_PARTS.items():
        old = fields.get(name) or default
        new = changes.get(name)
        if isinstance(new, Mapping) and "kind" not in new:
            result[name] = {**_as_table(old), **new}
    return result


def _as_table(part: Any) -> Mapping[str, Any]:
    if isinstance(part, str):
        return {"kind": part}
    return part if isinstance(part, Mapping) else part.to_dict()


def write(path: Path, fields: dict[str, Any], overwrite: bool) -> None:
    """Write the fields as TOML or JSON, by the path's ending."""
    if path.suffix.lower() not in _DOCUMENTS:
        raise refusal("the scenario file", "named *.toml or *.json", str(path))
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Pass overwrite=True to replace it")
    stated = {name: value for name, value in fields.items() if value is not None}
    document: dict[str, Any] = {"version": VERSION, **stated}
    folder = path.parent.resolve()
    for name in DEFAULT_PARTS:
        data_file = Path(document.get(name, {}).get("file", ""))
        if data_file.is_relative_to(folder):  # A relative path lets the user move the whole folder.
            document[name]["file"] = data_file.relative_to(folder).as_posix()
    if path.suffix.lower() == ".toml":
        disk.write_atomically(path, disk.rows_on_one_line(tomli_w.dumps(document)))
    else:
        disk.write_json(path, document)
