"""What a scenario was read from, so that the user can see how each file was taken."""

import os
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from dos_power_env._lib.checks import ModelWarning, shape_of
from dos_power_env.scenario.files.reference import Reference
from dos_power_env.scenario.state_space import Sourced, Timebase, looks_continuous


class Origin(NamedTuple):
    """`files` says, for each matrix or number that came from a data file, what was taken."""

    files: Mapping[str, str]
    timebase: Timebase = Timebase()

    @classmethod
    def of(cls, fields: Mapping[str, Any], timebase: Timebase) -> "Origin":
        files = {
            name: f"{name} from {Reference.parse(value.source).name}: {_outline(value.values)}"
            for name, value in fields.items()
            if isinstance(value, Sourced) and value.source
        }
        return cls(files, timebase)

    def changed(self, names: Collection[str], new: "Origin") -> "Origin":
        """The origin of a copy, in which the fields with these `names` have the origin `new`."""
        kept = {name: text for name, text in self.files.items() if name not in names}
        return Origin({**kept, **new.files}, new.timebase if "A" in names else self.timebase)


def _outline(values: Any) -> str:
    values = np.asarray(values, dtype=float)
    if values.size == 1:
        return f"{values.item():g}"
    return f"{shape_of(values)}, first {values.flat[0]:g}, last {values.flat[-1]:g}"


def warn_of_other_timebase(source: Any, stated: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    """Warn if a change of `sampling_time` contradicts the preset or the file that states the plant."""
    if "sampling_time" not in changes or "A" in changes or "A" not in stated:
        return
    what = source if isinstance(source, str | os.PathLike) else "the scenario"
    was_continuous = str(stated.get("sampling_time")).lower() != "none"
    is_continuous = str(changes["sampling_time"]).lower() != "none"
    # A plain matrix in a data file says nothing of its timebase.
    was_discrete = not was_continuous and not isinstance(stated["A"], Sourced)
    if is_continuous and was_discrete and not looks_continuous(stated["A"]):
        message = (
            f"{what} has no sampling_time of its own, so its plant is in discrete time, but is now sampled "
            'again. Leave sampling_time out, or set it to "none" for this plant. If the plant is continuous, '
            "state sampling_time beside A"
        )
        warnings.warn(message, ModelWarning, stacklevel=3)
    if was_continuous and not is_continuous:
        message = (
            f"{what} states a plant in continuous time, which with no sampling_time is taken as discrete"
        )
        warnings.warn(message, ModelWarning, stacklevel=3)
