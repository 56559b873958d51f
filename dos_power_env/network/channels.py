"""A network's list of channels, and the model that the loops and the channels make together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import InputError
from dos_power_env.model.attacks import Attack, make_attack
from dos_power_env.model.parts import Part
from dos_power_env.network.attacks import ByChannel, Hopping, admitted
from dos_power_env.network.jammers import Jammers
from dos_power_env.network.model import Radio
from dos_power_env.scenario.files import scenario_file
from dos_power_env.scenario.scenario import PAPERS_ALPHA, Scenario

# This limits the loops times the listed channels.
MAX_LINKS = 10_000
_FIELDS = ("attack", "noise_power", "channel")

Table = Mapping[str, Any]  # the checked fields that one channel states


def checked_channels(channels: Sequence[Any], folder: Path = Path()) -> tuple[Table, ...]:
    tables = []
    for number, given in enumerate(channels):
        try:
            if not isinstance(given, Mapping):
                raise checks.refusal("it", f"a table with any of {', '.join(_FIELDS)}", given)
            for name in given:
                checks.choice("field", name, _FIELDS)
            fields = scenario_file.resolve(given, folder)
            attack = {"attack": admitted(make_attack(fields.pop("attack")))} if "attack" in fields else {}
            checked = Scenario(**fields) if fields else None
        except InputError as error:
            raise InputError(f"channel {number}: {error}") from None
        tables.append(attack | {name: getattr(checked, name) for name in _FIELDS if name in fields})
    return tuple(tables)


def plain_channels(tables: Sequence[Table]) -> list[dict[str, Any]]:
    return [
        {name: x.to_dict() if isinstance(x, Part) else x for name, x in table.items()} for table in tables
    ]


def check_attacks(loops: Sequence[Scenario], tables: Sequence[Table] | None, attack: Attack | None) -> None:
    """Refuse attacks that do not fit the channels, or that another attack would replace."""
    count = len(tables or ())
    checks.integer("loops × listed channels", len(loops) * count, 0, MAX_LINKS)
    if isinstance(attack, Hopping) and attack.levels.shape[1] != count:
        raise InputError(
            f"each row of attack.levels needs a level for each of the {count} channels, got "
            f"{attack.levels.shape[1]}"
        )
    jammed = [number for number, table in enumerate(tables or ()) if "attack" in table]
    if attack and jammed:
        raise InputError(
            f"channel {jammed[0]} has its own attack, and the network has one for all. Remove one"
        )
    for number, loop in enumerate(loops):
        if isinstance(loop.attack, Hopping) and not attack:
            raise InputError(f"loop {number}: a jammer that hops must be the attack of the whole network")
        if isinstance(loop.attack, ByChannel) and len(loop.attack.laws) != count:
            raise InputError(
                f"loop {number} has {len(loop.attack.laws)} attacks, and needs a list of as many channels, "
                f"such as channels=[{{}}, {{}}] for two. The network lists {count}"
            )
        if isinstance(loop.attack, ByChannel) and jammed:
            raise InputError(f"loop {number} has an attack for each link, and so has channel {jammed[0]}")


def jammers_for(loops: Sequence[Scenario], tables: Sequence[Table] | None, attack: Attack | None) -> Jammers:
    shape = (len(loops),) if tables is None else (len(tables), len(loops))
    if attack:
        return Jammers([attack], np.zeros(shape, int), [True])
    attacks: list[Attack] = []
    sources = []
    common: list[bool] = []
    for column, table in enumerate(tables or [{}]):
        own = [x.attack.laws[column] if isinstance(x.attack, ByChannel) else x.attack for x in loops]
        is_common = "attack" in table
        new = [table["attack"]] if is_common else own
        sources.append(len(attacks) + np.arange(len(loops)) % len(new))
        attacks += new
        common += [is_common] * len(new)
    return Jammers(attacks, np.reshape(sources, shape), common)


def radios_of(loop: Scenario, tables: Sequence[Table]) -> list[Radio]:
    """The loop's drop law on each channel. Channels with the same noise and law share one."""
    stated = [{name: x for name, x in table.items() if name != "attack"} for table in tables]
    distinct = [fields for column, fields in enumerate(stated) if stated.index(fields) == column]
    radios = []
    for fields in distinct:
        columns = np.flatnonzero([other == fields for other in stated])
        if "channel" in fields and not fields["channel"].uses_alpha:
            fields = fields | {"alpha": PAPERS_ALPHA}  # The loop's alpha is for its other channels.
        model = replace(loop.error_model, channel=loop.replace(**fields).channel)
        radios.append(Radio(columns if len(distinct) > 1 else slice(None), model))
    return radios
