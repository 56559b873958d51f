"""Changing the one field of a scenario or a network that a path such as `attack.levels[1]` names.

A path follows the problem's `to_dict`. The changed problem is loaded as any other is, and so is checked.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dos_power_benchmark._lib import InputError, checks
from dos_power_env.network import Network, Problem, load_problem
from dos_power_env.scenario.scenario import FIELDS

# A key follows a dot, or stands in brackets, where it may have quotes.
_KEY = re.compile(r"""\[['"]?([^\[\]]+?)['"]?\]|(?:^|\.)([^.\[\]]+)""")


def with_field(problem: Problem, field: str, value: Any) -> Problem:
    """A copy of the problem in which the field has this value."""
    if not isinstance(field, str) or not field or _KEY.sub("", field):
        raise checks.refusal("the field", "a path such as lam, attack.levels[1] or loop[0].count", field)
    path = [bracketed or dotted for bracketed, dotted in _KEY.findall(field)]
    stated = problem.to_dict()
    channels = stated.get("channels")
    if isinstance(channels, list) and all(path[0] in channel for channel in channels):
        raise InputError(f"every channel has its own {path[0]}, so name one, as in channels[0].{field}")
    if "loop" in stated and (path[0] == "loop" or path[0] not in (*stated, "observe_attack")):
        return _with_loops_changed(problem, stated, path, value)
    return load_problem(problem, **_change(stated, path, value))


def _with_loops_changed(network: Any, stated: Mapping[str, Any], path: Sequence[str], value: Any) -> Network:
    """Change a field in the table of loops that the path names, or else in every table."""
    tables = stated["loop"]
    chosen: Sequence[int] = range(len(tables))
    checks.choice("field", path[0], [*stated, "count", *FIELDS])
    if path[0] == "loop":
        if len(path) < 3:
            raise InputError("name a table of loops and one of its fields, as in loop[0].count")
        chosen = [_table_number(tables, path[1])]
        path = path[2:]
    if path[0] == "attack" and "attack" in stated:
        raise InputError("all loops meet one jammer, so leave the loop out and start the path at attack")
    entries = []
    first_loop = 0
    for number, table in enumerate(tables):
        # The loop itself is passed on, since a table cannot hold a channel or a law that the user wrote.
        entry = {key: table[key] for key in ("name", "count") if key in table}
        entry["scenario"] = network.loops[first_loop]
        entries.append(entry | _change(table, path, value) if number in chosen else entry)
        first_loop += table["count"]
    return network.replace(loops=entries)


def _table_number(tables: Sequence[Mapping[str, Any]], key: str) -> int:
    """The table of loops that has this name, or else this number."""
    numbers = {str(number): number for number in range(len(tables))}
    names = [table.get("name") for table in tables]
    if names.count(key) > 1:
        raise InputError(f"several tables of loops are named {key!r}, so give the number of one")
    numbers |= {name: number for number, name in enumerate(names) if name}
    return numbers[checks.choice("table of loops", key, numbers)]


def _change(fields: Mapping[str, Any], path: Sequence[str], value: Any) -> dict[str, Any]:
    """The path's first key, with what that key holds after the change."""
    return {path[0]: _replaced(fields.get(path[0]), path[1:], value)}


def _replaced(old: Any, path: Sequence[str], value: Any) -> Any:
    """A copy of nested tables and lists, with the value at the end of the path."""
    if not path:
        return value
    if old is None or isinstance(old, dict):
        return (old or {}) | _change(old or {}, path, value)
    if not isinstance(old, list):
        raise InputError(f"{old!r} is a single value, and has no entry {path[0]!r}")
    if not (path[0].isdecimal() and int(path[0]) < len(old)):
        raise checks.refusal("the index", f"from 0 to {len(old) - 1}", path[0])
    index = int(path[0])
    return [*old[:index], _replaced(old[index], path[1:], value), *old[index + 1 :]]
