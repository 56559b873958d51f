"""The quantity and the unit of a column, as far as the text above the column states them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_DECIBELS = re.compile(r"(?i:db((?P<level>[mw](/[km]?hz)?|fs|[uµμ]v)|[cr])?|de[cz]ibels?)(?![a-z]|[A-Z]{2})")
# Phrases such as "at 10 dB", "from dB" and "not linear" mention a unit that is not the column's.
_NO_UNIT = re.compile(r"(?<![a-z\d])(\d+ ?|from |not )(db[a-z]*|%|per ?cent|linear)", re.IGNORECASE)
# This text is added to the label of a column whose cells are shown in percent, and so give fractions.
PERCENT_SIGNS = "(fraction)"
SMALL_PARTS = "parts per thousand or million"
# A cell with more words than this is a sentence, in which only a unit in brackets counts.
_MOST_WORDS = 5
# The patterns below match whole words in lower case. The first match wins, so "delivery failure" is a loss.
_UNITS = {
    "linear": "linear|lin",
    "watts": "[mnpuµμ]w|(milli)?watts?",
    "percent": "%|per ?cent(age)?|pct|perc|prozent",
    "fraction": "fraction",
    SMALL_PARTS: "‰|per ?mille?|ppm",
}
_QUANTITIES = {
    "bit errors": "ber|ser|p ?b|(bit|sym(bol)?) err(or)?s?|errors per (bit|symbol)",
    "loss": r"bler|fer|plr|wer|err(or)?s?|los[st]\w*|drop\w*|fail\w*|outage|not|1 p[drs]r",
    "delivery": r"p[drs]r|f[drs]r|succ\w*|deliver\w*|recepti\w*|reliab\w*|(packets|frames) received",
    "ratio": r"\w*si?nr\w*|(snir|sir|ci?nr|e[bs] ?n[0o]?)(db)?",
    "level": r"(rssi?|rsrp)(dbm)?",
}


class Label(NamedTuple):
    """The text that describes one column.

    `cells` are the cells above the column, from the top down. `titles` are the lines above the table that
    belong to no single column. `cell_format` is the text that a sheet shows beside each number.
    `may_be_title` says that the cells could also be the words of a title.
    """

    cells: Sequence[str] = ()
    titles: Sequence[str] = ()
    cell_format: str = ""
    may_be_title: bool = False

    @property
    def unit(self) -> str | None:
        """The unit nearest to the data: "dB", "dBm", "dBW" and so on, or a key of `_UNITS`."""
        return next(filter(None, map(_unit, [*reversed(self.cells), self.cell_format])), None)

    @property
    def quantity(self) -> str | None:
        """The quantity that is named nearest to the data, as a key of `_QUANTITIES`."""
        for cell in reversed(self.cells):
            # A leading "PER" is the packet error rate, even in "PER after reception". Any other "per" may
            # be the English word, so it counts only if the cell names no other quantity.
            cell = re.sub(r"^PER\b", "loss", cell)
            if found := _first_match(_QUANTITIES, cell) or _first_match({"loss": "per"}, cell):
                return found
        return None

    @property
    def hints_at_decibels(self) -> bool:
        """Whether decibels are mentioned at all."""
        return any(map(_DECIBELS.search, [*self.cells, *self.titles]))

    def __str__(self) -> str:
        return repr(" ".join([cell for cell in self.cells if cell != PERCENT_SIGNS][-2:]))


def _unit(cell: str) -> str | None:
    """The unit that one cell states, or None if the cell states none or is ambiguous."""
    if len(cell.split()) > _MOST_WORDS:
        cell = " ".join(re.findall(r"[(\[][^)\]]*", cell))
    cell = re.sub(r"^db (?=[a-z])", "", cell)  # In "db export", the letters mean a database.
    cell = _NO_UNIT.sub("", cell)
    other = _first_match(_UNITS, cell)
    decibels = _DECIBELS.search(cell)
    if decibels is None:
        return other
    if other == "linear":  # A name such as "dB to linear" leaves the unit open.
        return None
    level = decibels["level"] or ""
    if "/" in level or not level.isascii():  # Units such as dBm/Hz and dBµV keep their spelling.
        return "dB" + level
    return "dB" + level.upper().replace("M", "m")


def _first_match(patterns: dict[str, str], cell: str) -> str | None:
    """The key of the first pattern that matches whole words of the cell."""
    # Names such as "successRate" and "SNRlin" are searched both whole and split where the case changes.
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=[a-z])", " ", cell)
    words = " ".join(re.findall(r"[^\W\d_]+|\d+|[%‰]", f"{cell} {parted}".lower()))
    return next((key for key, text in patterns.items() if re.search(rf"(?<!\S)({text})(?!\S)", words)), None)
