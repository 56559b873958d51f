"""What the text above a column says of it: the quantity and its unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_DECIBELS = re.compile(r"(?i:db((?P<level>[mw](/[km]?hz)?|fs|[uµμ]v)|[cr])?|de[cz]ibels?)(?![a-z]|[A-Z]{2})")
_NO_UNIT = re.compile(r"(?<![a-z\d])(\d+ ?|from |not )(db[a-z]*|%|linear)", re.IGNORECASE)  # "at 10 dB"
PERCENT_SIGNS = "(fraction)"  # ends the label of a column whose cells were divided by 100 for their "%"
SMALL_PARTS = "parts per thousand or million"
_MOST_WORDS = 5  # any more make a sentence, in which only a unit in brackets counts
# Patterns for whole words in lower case. The first that matches holds, so "delivery failure" is a loss.
_UNITS = {
    "linear": "linear|lin",
    "watts": "[mnpuµμ]w|(milli)?watts?",
    "percent": "%|per ?cent(age)?|pct|perc|prozent",
    "fraction": "fraction",
    SMALL_PARTS: "‰|per ?mille?|ppm",
}
_QUANTITIES = {
    "bit errors": "ber|ser|pb|(bit|symbol) errors?|errors per (bit|symbol)",
    "loss": r"bler|fer|plr|wer|err(or)?s?|los[st]\w*|drop\w*|fail\w*|outage|not|1 p[drs]r",
    "delivery": r"p[drs]r|f[drs]r|succ\w*|deliver\w*|recepti\w*|reliab\w*|(packets|frames) received",
    "ratio": r"\w*si?nr\w*|(snir|sir|ci?nr|e[bs] ?n[0o]?)(db)?",
    "level": r"(rssi?|rsrp)(dbm)?",
}


class Label(NamedTuple):
    """The text that describes one column."""

    cells: Sequence[str] = ()  # those above the column, from the top down
    titles: Sequence[str] = ()  # lines above the table that belong to no one column

    @property
    def unit(self) -> str | None:
        """The unit nearest to the data: "dB", "dBm", "dBW" and so on, or a key of `_UNITS`."""
        return next(filter(None, map(_unit, reversed(self.cells))), None)

    @property
    def quantity(self) -> str | None:
        """The name nearest to the data, as a key of `_QUANTITIES`."""
        for cell in reversed(self.cells):
            cell = re.sub(r"^PER\b", "loss", cell)  # "PER after reception" is no delivery rate
            if found := _first_match(_QUANTITIES | {"PER": "per"}, cell):  # "per" is also an English word
                return "loss" if found == "PER" else found
        return None

    @property
    def hints_at_decibels(self) -> bool:
        """Whether decibels are mentioned at all."""
        return any(map(_DECIBELS.search, [*self.cells, *self.titles]))

    def __str__(self) -> str:
        return repr(" ".join(self.cells[-2:]))


def _unit(cell: str) -> str | None:
    if len(cell.split()) > _MOST_WORDS:
        cell = " ".join(re.findall(r"[(\[][^)\]]*", cell))
    cell = _NO_UNIT.sub("", re.sub(r"^db (?=[a-z])", "", cell))  # as in "db export"
    other = _first_match(_UNITS, cell)
    decibels = _DECIBELS.search(cell)
    if decibels is None:
        return other
    if other == "linear":  # as in "dB to linear"
        return None
    level = decibels["level"] or ""
    return "dB" + (level if "/" in level or not level.isascii() else level.upper().replace("M", "m"))


def _first_match(patterns: dict[str, str], cell: str) -> str | None:
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=[a-z])", " ", cell)  # successRate, SNRlin
    words = " ".join(re.findall(r"[^\W\d_]+|\d+|[%‰]", f"{cell} {parted}".lower()))
    return next((key for key, text in patterns.items() if re.search(rf"(?<!\S)({text})(?!\S)", words)), None)
