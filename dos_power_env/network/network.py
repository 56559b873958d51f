"""`Network`: one frozen, validated description of many loops that share few channels."""

from __future__ import annotations

import hashlib
import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Integral
from pathlib import Path
from typing import Any

from dos_power_env._lib import checks, disk
from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.model.attacks import Attack
from dos_power_env.network import files
from dos_power_env.network.attacks import ByChannel, Hopping, network_attack
from dos_power_env.network.channels import (
    Table,
    check_attacks,
    checked_channels,
    jammers_for,
    plain_channels,
    radios_of,
)
from dos_power_env.network.links import LinkedModel
from dos_power_env.network.loops import MAX_LOOPS, count_of, make_loop, name_of, warn_of_unlike_steps
from dos_power_env.network.model import NetworkModel
from dos_power_env.scenario.files import scenario_file
from dos_power_env.scenario.presets import NETWORKS
from dos_power_env.scenario.scenario import FIELDS, Fingerprinted, Scenario, origin_of

# The kinds of loop are limited because each kind is solved, and stepped, on its own.
MAX_KINDS = 200
# This limits the number of loops times the number of states of the largest loop.
MAX_SIZE = 50_000


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Network(Fingerprinted):
    """Many loops, of which at most `channels` send in a step. Its cost is the sum of theirs.

    The loops share γ, have no horizon, and meet i.i.d. or Markov attacks that the scheduler sees. There may
    be 5,000 loops of 200 kinds, as long as their number times the states of the largest is at most 50,000,
    and their number times the listed channels at most 10,000.

    Parameters
    ----------
    loops : list
        Each is a `Scenario`, a preset's name, a file, or a dict of fields, where `lam` may be 0. A dict may
        also have a `name`, a `count` of equal loops, and a `scenario` to start from. With listed channels,
        its `attack` may be a list, with a law for each of its links. Loops are numbered from 0.
    channels : int or list of dict
        A count of equal channels, or a dict for each. Its `noise_power` and its drop law `channel` replace
        those of any loop that sends there. Its `attack` is one process, which every loop meets there. On a
        channel with no `attack`, each link has an independent copy of its loop's.
    observe : {"error", "age"}
        What the scheduler sees of each loop, beside its attack.
    attack : dict, Attack or scipy.stats law, optional
        One jammer for all loops, in place of each loop's own. A Markov jammer hops among the channels if each
        of its `levels` is a row with a power for each channel.
    observe_attack : True or "late", optional
        Where the channels differ, "late" shows the attack of the step before.
    **fields
        Any fields of `Scenario`, which replace those of every loop.

    Attributes
    ----------
    loops : tuple of Scenario
    names : tuple of str or None
        One for each loop.
    channels : int
        Their count.
    observe : str
    attack : Attack or None
    observe_attack : True or "late"

    Examples
    --------
    >>> Network(["paper", {"scenario": "scalar", "lam": 0, "count": 3}], channels=2)
    <Network: 4 loops of 2 kinds, channels=2, gamma=0.9, observe='error'>
    """

    loops: tuple[Scenario, ...]
    channels: int
    observe: str
    attack: Attack | None
    observe_attack: bool | str
    names: tuple[str | None, ...]
    _tables: tuple[Table, ...] | None  # what each channel states, if the channels differ

    def __init__(
        self,
        loops: Sequence[Any],
        channels: int | Sequence[Mapping[str, Any]],
        *,
        observe: str = "error",
        attack: Any = None,
        observe_attack: bool | str | None = None,
        **fields: Any,
    ) -> None:
        for name in fields:
            checks.choice("Network field", name, (*files.SETTINGS, *FIELDS, "sampling_time"))
        if not isinstance(loops, list | tuple):
            raise checks.refusal("loops", "a list. Network.load opens a file or a preset", loops)
        count = checks.integer("the number of loops", sum(map(count_of, loops)), 1, MAX_LOOPS)
        tables = checked_channels(channels) if isinstance(channels, list | tuple) else None
        noun = "loop" if count == 1 else "loops"
        given = channels if tables is None else len(tables)
        # The class is frozen, so its attributes are set through vars().
        vars(self).update(
            channels=checks.integer(f"channels, with {count:,} {noun},", given, 1, count),
            observe=checks.choice("observe", observe, ("error", "age")),
            attack=None if attack is None else network_attack(attack),
            names=tuple(name for entry in loops for name in [name_of(entry)] * count_of(entry)),
        )
        if tables is None and isinstance(self.attack, Hopping):
            tables = ({},) * self.channels
        is_late = bool(tables) and isinstance(observe_attack, str) and observe_attack == "late"
        if observe_attack is not None:
            fields["observe_attack"] = is_late or observe_attack
        if self.attack:
            fields["attack"] = self.attack
        vars(self).update(_tables=tables, observe_attack="late" if is_late else True)
        vars(self)["loops"] = _make_loops(loops, count, fields)
        check_attacks(self.loops, tables, self.attack)
        warn_of_unlike_steps(self.loops)
        if is_late:
            _ = self.model  # It refuses a continuous power.

    @classmethod
    def load(cls, source: Any = None, /, **changes: Any) -> Network:
        """Open a preset or a file.

        Parameters
        ----------
        source : Network, str, path or dict, optional
            A preset's name, a `.toml` or `.json` file, or a run's folder. By default `"small-network"`.
        **changes
            Arguments of `Network` to change.

        Returns
        -------
        Network

        Examples
        --------
        >>> Network.load("large-network", channels=10, observe="age").channels
        10
        """
        if isinstance(source, Network):
            if not changes:
                return source
            base = source._arguments()  # noqa: SLF001  (It is of this class.)
        elif source is None and "loops" in changes:  # New loops take no settings from the default preset.
            base = {}
        else:
            base = files.arguments_in(source, changes)
            removes_the_jammer = base.get("attack") is not None and changes.get("attack", ...) is None
            if (
                removes_the_jammer
            ):  # It is loaded first and removed afterwards, so that each loop keeps its law.
                others = {name: value for name, value in changes.items() if name != "attack"}
                return cls.load(source, **others).replace(attack=None)
        arguments = base | scenario_file.resolve(changes, Path())
        if base.get("attack") is not None:  # A change with no kind amends the jammer.
            arguments["attack"] = scenario_file.merge(base, {"attack": arguments["attack"]})["attack"]
        if _lists_a_field(base.get("channels")) and isinstance(arguments["channels"], Integral):
            text = "a count of channels replaces the listed ones, with their attacks, noise and drop laws"
            warnings.warn(text, ModelWarning, stacklevel=2)
        if "channels" not in arguments:
            raise InputError("a network needs channels, the number of loops that may send in a step")
        return cls(**arguments)

    def _runs(self) -> list[dict[str, Any]]:
        """An entry of `loops` for each run of equal loops with one name."""
        return [
            ({"name": name} if name else {}) | {"count": len(list(run)), "scenario": loop}
            for (loop, name), run in itertools.groupby(zip(self.loops, self.names, strict=True))
        ]

    def _arguments(self) -> dict[str, Any]:
        return {
            "loops": self._runs() if any(self.names) else self.loops,
            "channels": self._tables or self.channels,
            "observe": self.observe,
            "attack": self.attack,
            "observe_attack": "late" if self.observe_attack == "late" else None,
        }

    def replace(self, **changes: Any) -> Network:
        """Make a copy with some arguments changed.

        Parameters
        ----------
        **changes
            Arguments of `Network`. With `attack=None`, each loop gets a jammer of its own with the same law.

        Returns
        -------
        Network
        """
        return Network.load(self, **changes)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file that `Network.load` opens.

        Parameters
        ----------
        path : str or path
            A name that ends in `.toml` or `.json`.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        if Network.load(self.to_dict()) != self:
            raise InputError("to be saved, a channel must store each argument in an attribute of its name")
        version = files.VERSION if self._tables or any(self.names) else 1
        scenario_file.write(Path(path), {"version": version} | self.to_dict(), overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Describe the network in plain JSON values.

        Returns
        -------
        dict
            What the network's file holds, such that `Network.load(network.to_dict()) == network`.
        """
        tables = self._runs()
        for table in tables:
            loop = table.pop("scenario")
            table |= {name: value for name, value in loop.to_dict().items() if value is not None}
            if self.attack:
                del table["attack"]
            elif isinstance(loop.attack, ByChannel):
                table["attack"] = table["attack"]["laws"]
        settings: dict[str, Any] = {"channels": self.channels, "observe": self.observe}
        if self._tables and (any(self._tables) or not isinstance(self.attack, Hopping)):
            settings["channels"] = plain_channels(self._tables)
        if self.observe_attack == "late":
            settings["observe_attack"] = "late"
        if self.attack:
            settings["attack"] = self.attack.to_dict()
        return settings | {"loop": tables}

    @property
    def gamma(self) -> float:
        """The discount that the loops share. With 1, costs are averages per step."""
        return self.loops[0].gamma

    @cached_property
    def model(self) -> NetworkModel:
        """What the network reduces to. It is all that solvers and evaluators see."""
        return _model_of(self, self.names)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the problem, which is the same on every machine."""
        parts: tuple = (
            self.channels,
            self.observe,
            self.attack is not None,
            [x.fingerprint for x in self.loops],
        )
        if self._tables:
            channels = [
                (list(table), Scenario(**table).fingerprint if table else "") for table in self._tables
            ]
            parts += channels, self.observe_attack
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

    def __repr__(self) -> str:
        jammer = f", attack={self.attack!r}" if self.attack else ""
        return (
            f"<Network: {len(self.loops)} loops of {len(set(self.loops))} kinds, channels={self.channels}"
            f"{' that differ' if self._tables else ''}, gamma={self.gamma:g}, "
            f"observe={self.observe!r}{jammer}>"
        )


@lru_cache(maxsize=8)
def _model_of(network: Network, names: tuple[str | None, ...]) -> NetworkModel:
    """Build the model. Equal networks share one model, and so share the solutions that are cached for it."""
    kinds: dict[Scenario, Scenario] = {}
    models = [kinds.setdefault(loop, loop).error_model for loop in network.loops]
    tables = network._tables  # noqa: SLF001  (It is the class of this module.)
    jammers = jammers_for(network.loops, tables, network.attack)
    sees_errors = network.observe == "error"
    if tables is None:
        return NetworkModel(models, network.channels, sees_errors, jammers, names)
    radios = {loop.error_model: radios_of(loop, tables) for loop in kinds}
    return LinkedModel(models, radios, sees_errors, jammers, names, network.observe_attack == "late")


def _lists_a_field(channels: Any) -> bool:
    return isinstance(channels, list | tuple) and any(channels)


def _make_loops(entries: Sequence[Any], count: int, changes: Mapping[str, Any]) -> tuple[Scenario, ...]:
    """All `count` loops. Equal loops of one origin are one object, and a repeated entry is read once."""
    loops: list[Scenario] = []
    read: dict[int, Scenario] = {}
    kinds: dict[Scenario, dict[str, Scenario]] = {}
    for entry in entries:
        if id(entry) not in read:
            try:
                loop = make_loop(entry, changes)
            except InputError as error:
                raise InputError(f"loop {len(loops)}: {error}") from None
            read[id(entry)] = kinds.setdefault(loop, {}).setdefault(repr(_sources(loop, True)), loop)
            checks.integer("the number of different loops", len(kinds), 1, MAX_KINDS)
            checks.integer("loops × the states of the largest", count * loop.states, 1, MAX_SIZE)
            if loops and loop.gamma != loops[0].gamma:
                raise InputError(
                    f"the loops must share gamma, got {loops[0].gamma!r} in loop 0 and {loop.gamma!r} in "
                    f"loop {len(loops)}. A gamma given to the network holds for all"
                )
        loops += [read[id(entry)]] * count_of(entry)
    return tuple(loops)


def names_a_network(source: Any) -> bool:
    """Whether this is a network, or its preset, dict or file. Anything else may be a scenario."""
    if isinstance(source, Network) or (isinstance(source, str) and source in NETWORKS):
        return True
    if (path := scenario_file.document_path(source)) is not None:
        with suppress(InputError):  # An unreadable file is reported later, when it is read as a scenario.
            source = disk.read_document(path)
    if not isinstance(source, Mapping):
        return False
    stored = source.get("scenario")
    return scenario_file.describes_a_network(stored if isinstance(stored, Mapping) else source)


def load_problem(source: Any = None, /, **changes: Any) -> Any:
    """A `Network` or a `Scenario`, whichever the source is."""
    return (Network if names_a_network(source) else Scenario).load(source, **changes)


def sources_of(problem: Scenario | Network, *, every_plant: bool = False) -> list[str]:
    """What was taken from each data file, in words that follow "read".

    Whether a plant was sampled is told if it was, if it comes from a data file, or with `every_plant`.
    """
    if isinstance(problem, Scenario):
        return _sources(problem, every_plant)
    numbers: dict[str, list[int]] = {}
    for number, loop in enumerate(problem.loops):
        for source in _sources(loop, every_plant):
            numbers.setdefault(source, []).append(number)
    return [f"for {_named(loops)}, {source}" for source, loops in numbers.items()]


def _sources(loop: Scenario, every_plant: bool) -> list[str]:
    origin = origin_of(loop)
    sources = list(origin.files.values())
    if every_plant or origin.timebase.sampled or "A" in origin.files:
        sources.append(str(origin.timebase))
    return sources + [x.what_was_read for x in (loop.channel, loop.attack) if hasattr(x, "what_was_read")]


def _named(loops: list[int]) -> str:
    """Loops by their ascending numbers, as in "loops 0–3, 7"."""
    firsts = sorted(set(loops) - {number + 1 for number in loops})
    lasts = sorted(set(loops) - {number - 1 for number in loops})
    runs = [str(a) if a == b else f"{a}–{b}" for a, b in zip(firsts, lasts, strict=True)]
    return f"{'loop' if len(loops) == 1 else 'loops'} {', '.join(runs)}"


def loops_in(fields: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The tables of loops in the `to_dict` of a network. A scenario's `to_dict` counts as one such table."""
    return fields.get("loop", [fields])


def lam_in(fields: Mapping[str, Any]) -> float | None:
    """The λ that all loops in the `to_dict` of a network or a scenario share, or None if they differ."""
    first, *others = {loop["lam"] for loop in loops_in(fields)}
    return None if others else first
