"""Network files: a few settings, then a [[loop]] table for each kind of loop, in TOML or JSON."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dos_power_env._lib import checks, disk
from dos_power_env._lib.checks import InputError
from dos_power_env.scenario.files import scenario_file
from dos_power_env.scenario.files.field_values import MATRICES, NUMBERS, locate
from dos_power_env.scenario.presets import NETWORKS, PRESETS
from dos_power_env.scenario.scenario import FIELDS

SETTINGS = ("channels", "observe", "attack")


def document_path(source: Any) -> Path | None:
    """The TOML or JSON file that a name or a run's folder stands for."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    if os.path.isfile(path / "run.json"):  # noqa: PTH113  (Path.is_file can raise, as on a very long name.)
        path /= "run.json"
    return path if path.suffix.lower() in (".toml", ".json") else None


def arguments_in(source: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Network` in a preset, a dict or a file. Data for `given` fields is not read."""
    if source is None or (isinstance(source, str) and source in NETWORKS):
        return _arguments(NETWORKS[source or "small-network"], "the preset", Path(), given)
    if isinstance(source, Mapping):
        return _arguments(source, "the network", Path(), given)
    if (path := document_path(source)) is None:
        hint = "Network([scenario, ...], channels) makes a network of single scenarios"
        if isinstance(source, str) and source not in PRESETS:
            hint = checks.suggestion(source, NETWORKS)
        raise InputError(
            f"{checks.refusal('a network', 'a preset, or a .toml or .json file', source)}. {hint}"
        )
    return _arguments(disk.read_document(path), path, path.parent, given)


def _arguments(
    document: Mapping[str, Any], what: object, folder: Path, given: Mapping[str, Any]
) -> dict[str, Any]:
    fields = scenario_file.without_version(document, what)
    if isinstance(fields.get("scenario"), dict):  # A run and a benchmark's results store it under this key.
        fields = dict(fields["scenario"])
    for name in fields:
        checks.choice(f"field in {what}:", name, ("loop", *SETTINGS, *FIELDS, "sampling_time"))
    tables = fields.pop("loop", None)
    if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"{what} needs a [[loop]] table, in double brackets, for each kind of loop")
    settings = {name: fields.pop(name) for name in SETTINGS if name in fields}
    unread = {*MATRICES, *NUMBERS} & set(given)
    loops = []
    for number, table in enumerate(tables, start=1):
        place = f"{what}, [[loop]] table {number}"
        if strays := {"channels", "observe", "version"} & set(table):
            raise InputError(
                f"{place}: {min(strays)} belongs to the network. Move it above the first [[loop]]"
            )
        if "attack" in table and "attack" in settings:
            raise InputError(f"{place} has its own attack, and the network has one for all loops. Remove one")
        own = {name: value for name, value in _with_defaults(table, fields).items() if name not in unread}
        if isinstance(own.get("scenario"), str) and own["scenario"] not in PRESETS:
            own["scenario"] = str(locate(own["scenario"], folder))
        try:
            loops.append(scenario_file.resolve(own, folder))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return {"loops": loops} | scenario_file.resolve(settings, folder)


def _with_defaults(table: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A loop's own fields, filled in from the fields that stand above the first [[loop]] table."""
    fields = {**defaults, **table}
    if "channel" in defaults and "channel" in table:
        fields["channel"] = scenario_file.merge(defaults, table)["channel"]
    return fields
