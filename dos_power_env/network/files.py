"""Network files: a few settings, then a [[loop]] table for each kind of loop, in TOML or JSON."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_env._lib import checks, disk
from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.network.channels import checked_channels
from dos_power_env.scenario.files import scenario_file
from dos_power_env.scenario.files.field_values import locate
from dos_power_env.scenario.origin import warn_of_other_timebase
from dos_power_env.scenario.presets import NETWORKS, PRESETS
from dos_power_env.scenario.scenario import FIELDS

SETTINGS = ("channels", "observe", "attack", "observe_attack")
# Version 2 adds names and channels that differ. A file has the lowest version that can hold it.
VERSION = 2


def arguments_in(source: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Network` in a preset, a dict or a file. Data for `given` fields is not read."""
    if source is None or (isinstance(source, str) and source in NETWORKS):
        return _arguments(NETWORKS[source or "small-network"], "the preset", Path(), given)
    if isinstance(source, Mapping):
        return _arguments(source, "the network", Path(), given)
    if (path := scenario_file.document_path(source)) is None:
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
    version = document.get("version", 1)
    disk.check_version(version, VERSION, what)
    fields = scenario_file.document_fields(
        {name: document[name] for name in document if name != "version"}, what
    )
    for name in fields:
        checks.choice(f"field in {what}:", name, ("loop", *SETTINGS, *FIELDS, "sampling_time"))
    tables = fields.pop("loop", None)
    if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"{what} needs a [[loop]] table, in double brackets, for each kind of loop")
    settings = {name: fields.pop(name) for name in SETTINGS if name in fields}
    loops = []
    for number, table in enumerate(tables, start=1):
        place = f"{what}, [[loop]] table {number}"
        if strays := {"channels", "observe", "version"} & set(table):
            raise InputError(
                f"{place}: {min(strays)} belongs to the network. Move it above the first [[loop]]"
            )
        if "attack" in table and "attack" in settings:
            raise InputError(f"{place} has its own attack, and the network has one for all loops. Remove one")
        scenario_file.refuse_strays(table, place)
        try:
            stated = _with_defaults(table, fields)
            own = scenario_file.resolve(stated, folder, unread=given)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        warn_of_other_timebase(place, stated | own, given)
        if isinstance(own.get("scenario"), str) and own["scenario"] not in PRESETS:
            own["scenario"] = str(locate(own["scenario"], folder))
            defaults = {name: x for name, x in fields.items() if name not in table and name not in given}
            _warn_of_replaced(place, {**own, **given}, defaults)
        loops.append(own)
    if isinstance(settings.get("channels"), list):
        settings["channels"] = checked_channels(settings["channels"], folder)
    return {"loops": loops} | scenario_file.resolve(settings, folder)


def _warn_of_replaced(place: str, loop: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Warn if a field above the tables replaces another value in the file that the loop starts from."""
    stated: dict[str, Any] = {}
    # The file's own errors and warnings are given when the loop is made.
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        stated = scenario_file.read(loop["scenario"], loop) if defaults else {}
    replaced = [
        name for name, x in defaults.items() if name in stated and not np.array_equal(stated[name], x)
    ]
    for name in replaced:
        warnings.warn(
            f"{place}: the {name} above the tables replaces the one in {loop['scenario']}. To choose, set "
            f"{name} in this table",
            ModelWarning,
            stacklevel=5,
        )


def _with_defaults(table: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A loop's own fields, filled in from the fields that stand above the first [[loop]] table."""
    fields = {**defaults, **table}
    if "channel" in defaults and "channel" in table:
        fields["channel"] = scenario_file.merge(defaults, table)["channel"]
    return fields
