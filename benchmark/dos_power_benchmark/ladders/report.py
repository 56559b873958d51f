"""The result of the ladder, and its table."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from dos_power_baselines.core.cost import percent
from dos_power_benchmark.ladders.summary import groups_of, summary_row
from dos_power_benchmark.ladders.trial import Trial
from dos_power_benchmark.reports.layout import prose, table

_HEADER = ("task", "algorithm", "steps", "seeds", "median gap", "worst gap", "method")
_LEGEND = "A gap is J / J* − 1 for the final agent. ± is the error of scoring it, not the spread over seeds."


@dataclass(frozen=True)
class LadderReport:
    """The gaps of some algorithms on the ladder's tasks. Print it for the table.

    Attributes
    ----------
    trials : list of Trial
        One for each task, algorithm and seed.
    notes : list of str
        What was left out, and why.
    """

    trials: list[Trial]
    notes: list[str] = field(default_factory=list)

    def summary(self) -> list[dict[str, Any]]:
        """Summarise the final gaps over the seeds.

        Returns
        -------
        list of dict
            A row for each task and algorithm, with these keys:

            | Key | Holds |
            | --- | --- |
            | `task`, `algorithm`, `seeds` | the trials that the row covers |
            | `steps` | the most environment steps that one of them took |
            | `median`, `worst`, `worst_seed` | their final gaps, as fractions |
            | `median_error`, `worst_error` | the errors of those figures that come from scoring |
            | `method` | how the costs were computed |
        """
        return [summary_row(task, label, group) for (task, label), group in groups_of(self.trials).items()]

    def __str__(self) -> str:
        if not self.trials:
            return prose(["Nothing was scored.", *self.notes])
        doubts = self._doubts()
        cells = [_cells(row, (row["task"], row["algorithm"]) in doubts) for row in self.summary()]
        rows = table(_HEADER, cells, text=("algorithm", "method"))
        return f"{rows}\n\n{prose([_LEGEND, *self.notes, *chain(*doubts.values())])}"

    def _doubts(self) -> dict[tuple[str, str], list[str]]:
        """By task and label, the notes on the final scores, each with the seeds that have it."""
        doubts = defaultdict(list)
        for (task, label), group in groups_of(self.trials).items():
            for note in dict.fromkeys(trial.final.note for trial in group if trial.final.note):
                seeds = ", ".join(str(trial.seed) for trial in group if trial.final.note == note)
                doubts[task, label].append(f"* {label} on {task}, seed {seeds}: {note}.")
        return doubts


def _cells(row: dict[str, Any], has_note: bool) -> list[str]:
    return [
        row["task"],
        f"{row['algorithm']} *" if has_note else row["algorithm"],
        f"{row['steps']:,}",
        str(len(row["seeds"])),
        percent(row["median"], row["median_error"]),
        percent(row["worst"], row["worst_error"]),
        row["method"],
    ]
