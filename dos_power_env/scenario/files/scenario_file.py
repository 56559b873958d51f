"""Scenario files: the fields of `Scenario` in TOML or JSON, where a matrix may name a data file."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from dos_power_env._lib import disk
from dos_power_env._lib.checks import InputError, choice, refusal, shape_of, suggestion
from dos_power_env.scenario.files import arrays
from dos_power_env.scenario.presets import PRESETS

VERSION = 1
MATRICES = ("A", "B", "W", "X0", "x0_mean", "Q", "R", "Q_N")
DEFAULT_PARTS = {"attack": {"kind": "uniform"}, "channel": {"kind": "qam"}}
_NOT_OF_ATTACKS = {*MATRICES, "gamma", "lam", "p_max", "horizon", "observe_attack", "sampling_time"}
_DOCUMENTS = (".toml", ".json")


def read(source: Any, skip: Collection[str]) -> dict[str, Any]:
    """The fields in a file, apart from the matrices in `skip`, which the caller replaces."""
    if not isinstance(source, str | os.PathLike):
        raise refusal("scenario", "a Scenario, a preset's name or a path", source)
    path = Path(source).expanduser()
    if (path / "run.json").is_file():
        path /= "run.json"
    if path.suffix.lower() in arrays.NAMED:
        held = {"A", "B", *arrays.variables(path)}
        fields: dict[str, Any] = {name: {"file": path.name} for name in MATRICES if name in held}
    elif path.suffix.lower() in _DOCUMENTS:
        fields = _document_fields(path)
    else:
        raise InputError(
            f"scenario {str(source)!r} is neither a preset nor a .toml, .json, .mat or .npz file. "
            + suggestion(source, PRESETS)
        )
    replaced = set(MATRICES) & set(skip)
    return resolve({name: value for name, value in fields.items() if name not in replaced}, path.parent)


def _document_fields(path: Path) -> dict[str, Any]:
    fields = without_version(disk.read_document(path), path)
    if isinstance(fields.get("scenario"), dict):  # a run, or a benchmark's results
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
    """Read the matrices that name a file, and anchor the attack's file, relative to this folder."""
    result = dict(fields)
    for name in MATRICES:
        if isinstance(result.get(name), str | os.PathLike | Mapping):
            result[name] = _matrix(name, result[name], folder)
    attack = result.get("attack")
    if isinstance(attack, Mapping) and isinstance(attack.get("file"), str):
        result["attack"] = {**attack, "file": _locate(attack["file"], folder)}
    return result


def merge(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply changes. An attack or a channel given with no `kind` changes fields of the present one."""
    result = {**fields, **changes}
    for name, default in DEFAULT_PARTS.items():
        old, new = fields.get(name) or default, changes.get(name)
        if isinstance(new, Mapping) and "kind" not in new:
            result[name] = {**_as_table(old), **new}
    return result


def _as_table(part: Any) -> Mapping[str, Any]:
    if isinstance(part, str):
        return {"kind": part}
    return part if isinstance(part, Mapping) else part.to_dict()


def _locate(name: str, folder: Path) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()


def _matrix(name: str, reference: Any, folder: Path) -> Any:
    if not isinstance(reference, Mapping):
        text = os.fspath(reference)
        file, _, variable = text.rpartition(":")
        reference = (
            {"file": file, "variable": variable} if file.lower().endswith(arrays.NAMED) else {"file": text}
        )
    for key in reference:
        choice(f"key in {name}", key, ("file", "variable", "decimal"))
    file = reference.get("file")
    if not isinstance(file, str) or not Path(file).suffix[1:2].isalpha():
        raise refusal(name, 'numbers, or a data file such as "plant.mat:A" or "A.csv"', file)
    square = name not in ("B", "x0_mean")
    matrix = arrays.read_matrix(
        _locate(file, folder),
        str(reference.get("variable", name)),
        reference.get("decimal"),
        square=square,
    )
    if square and matrix.ndim == 2 and len(matrix) != matrix.shape[1]:
        one_row_too_many = len(matrix) == matrix.shape[1] + 1
        hint = ". If its first row numbers the columns, remove it" if one_row_too_many else ""
        raise InputError(f"{name} must be a square matrix, got {shape_of(matrix)} in {file}{hint}")
    return matrix


def write(path: Path, fields: dict[str, Any], overwrite: bool) -> None:
    """Write the fields as TOML or JSON, by the path's ending."""
    if path.suffix.lower() not in _DOCUMENTS:
        raise refusal("the scenario file", "named *.toml or *.json", str(path))
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Pass overwrite=True to replace it")
    stated = {name: value for name, value in fields.items() if value is not None}
    document: dict[str, Any] = {"version": VERSION, **stated}
    trace, folder = Path(document["attack"].get("file", "")), path.parent.resolve()
    if trace.is_relative_to(folder):  # so that the folder can be moved whole
        document["attack"]["file"] = trace.relative_to(folder).as_posix()
    if path.suffix.lower() == ".toml":
        disk.write_atomically(path, disk.rows_on_one_line(tomli_w.dumps(document)))
    else:
        disk.write_json(path, document)
