"""The command line's shared options, and the parsing of their values."""

import ast
import json
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dos_power_baselines import price_for_budget
from dos_power_benchmark._lib import checks, progress_lines
from dos_power_env import InputError
from dos_power_env.network import load_problem
from dos_power_env.scenario import PRESETS
from dos_power_env.scenario.files.literal import parse_matrix
from dos_power_env.scenario.presets import NETWORKS

_MAX_SEEDS = 10_000

Source = Annotated[
    str | None,
    Argument(
        metavar="[SCENARIO]",
        help=f"A preset ({', '.join([*PRESETS, *NETWORKS])}), a .toml, .json, .mat or .npz file, or a "
        "run. Default: paper.",
        show_default=False,
    ),
]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="FIELD=VALUE",
        help='Change a field, as in lam=0.1, attack.high=2, "Q=[2 0; 0 1]" or B=plant.mat:B2. Repeatable.',
    ),
]
Lams = Annotated[list[str] | None, Option("--lam", metavar="LIST", help="Values of λ, as in 0.01,0.1,1.")]
Vary = Annotated[
    list[str] | None,
    Option(
        metavar="FIELD=LIST",
        help="Make a table for each value of a field, as in channels=1,2,3, attack.levels.1=2,5,10 or "
        "loop.0.count=2,4. Numbers count from 0.",
    ),
]
MeanPowers = Annotated[
    list[str] | None,
    Option("--mean-power", metavar="LIST", help="Choose λ so that the optimum spends this mean power."),
]
Algos = Annotated[
    list[str] | None,
    Option(metavar="LIST", help="ppo (the default), sac, td3, dqn or stock-ppo, or several."),
]
Jobs = Annotated[int | None, Option(help="Runs at a time. Default: one per core.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")]
Accuracy = Annotated[str, Option(help="standard, or quick: less time and wider errors.")]
Seed = Annotated[int, Option(help="The seed of all random draws.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder to write to.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already in the folder.")]
Pdf = Annotated[bool, Option("--pdf", help="Write each figure as PDF too.")]
AllowPickle = Annotated[
    bool, Option("--allow-pickle", help="Open Stable-Baselines3 zips, which can run any code in them.")
]


def _toml_value(text: str) -> Any:
    return tomllib.loads(f"value = {text}")["value"]


def _python_list(text: str) -> list[Any]:
    """A list or a tuple in brackets, as Python writes it. Nothing is evaluated."""
    value = ast.literal_eval(text) if text.startswith(("[", "(")) else None
    if not isinstance(value, list | tuple):
        raise ValueError(text)
    return list(value)


def _value(text: str) -> Any:
    """JSON, a TOML value, a number, a matrix or a Python list, and otherwise the text itself."""
    words = {"true": True, "false": False, "none": None, "null": None}
    if text.lower() in words:
        return words[text.lower()]
    for parse in (json.loads, _toml_value, float, parse_matrix, _python_list):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            value = parse(text)
            if value is not None:
                return value
    return text


def assignments(option: str, given: list[str] | None) -> dict[str, Any]:
    """Parse the uses of an option of the form NAME=VALUE. `a.b=1` sets the entry b of the table a."""
    fields: dict[str, Any] = {}
    for item in given or ():
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise checks.refusal(option, "of the form NAME=VALUE", item)
        name, _, entry = key.partition(".")
        value = _value(text)
        if name in ("attack", "channel") and isinstance(value, str) and not entry:
            entry = "kind"
        if entry:
            table = fields[name] if isinstance(fields.get(name), dict) else {}
            value = table | {entry: value}
        fields[name] = value
    return fields


def listed(given: list[str] | None) -> list[str]:
    """The words of a repeatable option, each use of which may list several."""
    return [word for item in given or () for word in re.split(r"[,\s]+", item.strip("[] ")) if word]


def varied(given: list[str]) -> tuple[str, list[Any]]:
    """The field and the values of --vary. Values that are lists stand in one more pair of brackets."""
    field, equals, text = (part.strip() for part in given[0].partition("="))
    if len(given) > 1 or not equals:
        raise checks.refusal("--vary", "given once, in the form FIELD=LIST", " ".join(given))
    values = _value(text) if text.startswith("[") and "," in text else None
    return field, values if isinstance(values, list) else [_value(word) for word in listed([text])]


def scenarios(
    source: str | None,
    changes: list[str] | None,
    lams: list[str] | None = None,
    budgets: list[str] | None = None,
    accuracy: str = "standard",
) -> list[Any]:
    """The scenario at each λ asked for, directly or by the mean power that the optimum should spend."""
    fields = assignments("--set", changes)
    if budgets:
        if lams or "lam" in fields:
            raise InputError("--mean-power chooses λ, so it cannot go with --lam or --set lam")
        base = load_problem(source, **fields)
        with progress_lines(lambda: "searching for the λ of that mean power"):
            return [
                base.replace(lam=price_for_budget(base, _value(x), accuracy=accuracy))
                for x in listed(budgets)
            ]
    if lams and "lam" in fields:
        raise InputError("give λ either with --lam or with --set, not both")
    values = [_value(word) for word in listed(lams)]
    if isinstance(fields.get("lam"), list) and fields["lam"]:
        values = fields.pop("lam")
    if values:
        fields["lam"] = values[0]  # Loading the source must know that λ is given.
    base = load_problem(source, **fields)
    distinct = dict.fromkeys(base.replace(lam=lam) for lam in values)
    return list(distinct) or [base]


def seed_list(text: str) -> list[int]:
    """`5` is five seeds from 0. `3,7` and `10-14` name the seeds themselves."""
    is_count = re.fullmatch(r"\d{1,9}", text)
    spans = [range(int(text))] if is_count else [_seed_span(word) for word in listed([text])]
    too_long_for_a_count = text.isdigit() and not is_count
    if too_long_for_a_count or not spans or not all(0 < len(span) <= _MAX_SEEDS for span in spans):
        raise checks.refusal("--seeds", f"a count up to {_MAX_SEEDS:,}, or seeds such as 3,7 or 10-14", text)
    return [seed for span in spans for seed in span]


def _seed_span(word: str) -> range:
    """The seeds that `3` or `10-14` names. Any other word names none."""
    found = re.fullmatch(r"(?P<first>\d{1,10})(-(?P<last>\d{1,10}))?", word)
    if not found:
        return range(0)
    return range(int(found["first"]), int(found["last"] or found["first"]) + 1)


def named_policies(values: Iterable[str]) -> list[tuple[str, str]]:
    """The name and the source of each `--agent`. A path that exists is never split at its equals sign."""
    sources: dict[str, str] = {}
    for value in values:
        name, _, source = value.partition("=")
        is_path = any(Path(path).exists() for path in (value, f"{value}.zip", value.rsplit(":", 1)[0]))
        if is_path or not (name and source):
            name = source = value
        if sources.setdefault(name, source) != source:
            raise InputError(f"two different --agent options have the name {name!r}")
    return list(sources.items())
