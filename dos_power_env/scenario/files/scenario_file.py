"""Scenario files: the fields of `Scenario` in TOML or JSON, where a matrix may name a data file."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from dos_power_env._lib import disk
from dos_power_env._lib.checks import InputError, refusal, suggestion
from dos_power_env.model.attacks import make_attack
from dos_power_env.model.channels import make_channel
from dos_power_env.scenario.files.field_values import MATRICES, NUMBERS, field_value, locate
from dos_power_env.scenario.files.plant_file import read_plant
from dos_power_env.scenario.files.reference import VARIABLE_FILES, Reference
from dos_power_env.scenario.presets import NETWORKS, PRESETS

VERSION = 1
DEFAULT_PARTS = {"attack": {"kind": "uniform"}, "channel": {"kind": "qam"}}
# In TOML, one of these that is written below [attack] or [channel] becomes a field of that table.
_OUTER_FIELDS = {
    *MATRICES,
    *NUMBERS,
    "objective",
    "power_levels",
    "delay",
    "channels",
    "observe",
    "count",
    "scenario",
}
_DOCUMENTS = (".toml", ".json")


def document_path(source: Any) -> Path | None:
    """The TOML or JSON file that a name or a run's folder stands for."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Reference.parse(source).path
    if os.path.isfile(path / "run.json"):  # noqa: PTH113  (Path.is_file can raise, as on a very long name.)
        path /= "run.json"
    return path if path.suffix.lower() in _DOCUMENTS else None


def read(source: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields in a file. Data for the fields that the caller has `given` is not read."""
    if hasattr(source, "loops") or (isinstance(source, str) and source in NETWORKS):
        raise network_refusal(source)
    if not isinstance(source, str | os.PathLike):
        raise refusal("scenario", "a Scenario, a preset's name or a path", source)
    if path := document_path(source):
        fields = document_fields(disk.read_document(path), path)
        return fields | resolve(fields, path.parent, unread=given)
    file = Reference.parse(source)
    if file.suffix not in VARIABLE_FILES:
        raise InputError(
            f"scenario {str(source)!r} is neither a preset nor a .toml, .json, .mat or .npz file. "
            + suggestion(source, [*PRESETS, *NETWORKS])
        )
    return read_plant(file, given)


def describes_a_network(names: Collection[str]) -> bool:
    """Whether a document with these fields is meant as a network, even if its key is misspelt."""
    return any(str(name).lower() in ("loop", "loops") for name in names)


def network_refusal(source: Any) -> InputError:
    """The error for a network that is given where a single loop is needed."""
    what = source if isinstance(source, str | os.PathLike) else "this"
    return InputError(
        f"{what} is a network, and a single loop is needed here. For a network there are Network.load, "
        "DoSPowerNetwork-v0, IndexPolicy and the classic rules"
    )


def document_fields(document: Mapping[str, Any], what: object) -> dict[str, Any]:
    """The fields of a scenario's or a network's file, with no data file read yet."""
    fields = without_version(document, what)
    if isinstance(fields.get("scenario"), dict):  # A run and a benchmark's results store it under this key.
        fields = dict(fields["scenario"])
    refuse_strays(fields, what)
    return fields


def refuse_strays(fields: Mapping[str, Any], what: object) -> None:
    """Refuse a field that has slipped into the table of the attack or the channel."""
    for name, make in (("attack", make_attack), ("channel", make_channel)):
        part = fields.get(name)
        if isinstance(part, Mapping) and (strays := _OUTER_FIELDS & set(part)):
            try:
                make(part)  # A user's own kind may have a field of that name.
            except InputError:
                raise InputError(
                    f"{what}: {min(strays)} is not a field of the {name}. Move it above [{name}]"
                ) from None


def without_version(document: Mapping[str, Any], what: object) -> dict[str, Any]:
    """The document's fields, once its format version is checked."""
    fields = dict(document)
    disk.check_version(fields.pop("version", VERSION), VERSION, what)
    return fields


def resolve(fields: Mapping[str, Any], folder: Path, unread: Collection[str] = ()) -> dict[str, Any]:
    """Read the data files that fields name, and leave out the matrices and numbers that are to stay `unread`.

    Paths, also an attack's or a channel's, start at `folder`.
    """
    left_out = {*MATRICES, *NUMBERS} & set(unread)
    result = {name: field_value(name, x, folder) for name, x in fields.items() if name not in left_out}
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
            result[name] = _amended(old, new)
    return result


def _amended(part: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(part, str):
        return {"kind": part, **changes}
    if hasattr(part, "amended"):
        return part.amended(changes)
    return {**(part if isinstance(part, Mapping) else part.to_dict()), **changes}


def write(path: Path, fields: dict[str, Any], overwrite: bool) -> None:
    """Write the fields as TOML or JSON, by the path's ending."""
    if path.suffix.lower() not in _DOCUMENTS:
        raise refusal("the scenario file", "named *.toml or *.json", str(path))
    if os.path.exists(path) and not overwrite:  # noqa: PTH110  (Path.exists can raise.)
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
