"""One loop of a network, from any of the forms that users give it in."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from dos_power_env._lib import checks
from dos_power_env._lib.checks import InputError, ModelWarning
from dos_power_env.network.attacks import ByChannel, admitted
from dos_power_env.scenario.files import scenario_file
from dos_power_env.scenario.scenario import FIELDS, Scenario, origin_of

MAX_LOOPS = 5_000


class Loop(Scenario):
    """A scenario that may have λ = 0, since in a network the scarce channels limit the sending already."""

    _takes_free_power = True


def count_of(given: Any) -> int:
    """How many loops one entry stands for."""
    return checks.integer("count", given.get("count", 1), 1, MAX_LOOPS) if isinstance(given, Mapping) else 1


def name_of(given: Any) -> str | None:
    name = given.get("name") if isinstance(given, Mapping) else None
    if name is not None and not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise checks.refusal("a loop's name", "a line of text", name)
    return name


def warn_of_unlike_steps(loops: Sequence[Scenario]) -> None:
    """Warn if the loops were sampled at different rates."""
    times = [step for loop in loops if (step := origin_of(loop).timebase.step)]
    if times and not math.isclose(min(times), max(times), rel_tol=1e-5):
        warnings.warn(
            f"the loops' sampling_time runs from {min(times):g} to {max(times):g}, but all of them take one "
            "step at each step of the network",
            ModelWarning,
            stacklevel=3,
        )


def make_loop(given: Any, changes: Mapping[str, Any]) -> Scenario:
    """One loop, with the `changes` that the network makes to all its loops.

    `given` is a Scenario, a preset, a file, or a table of fields, which may start from a `scenario`.
    """
    own: dict[str, Any] = {}
    if isinstance(given, Mapping):
        own = scenario_file.without_version(given, "the loop")
        own.pop("count", None)
        own.pop("name", None)
        given = own.pop("scenario", None)
        for name in own:
            checks.choice("field", name, (*FIELDS, "sampling_time", "count", "name", "scenario"))
    elif not isinstance(given, Scenario | str | os.PathLike):
        raise checks.refusal("it", "a Scenario, a preset's name, a file or a dict of fields", given)
    for name, value in changes.items():
        amends_a_part = isinstance(value, Mapping) and name in own and name in scenario_file.DEFAULT_PARTS
        if amends_a_part and isinstance(own[name], Mapping) and "kind" not in value:
            # The loop's own table may have no kind yet. `merge` would fill in the default kind, and so
            # override the kind of the scenario that the loop starts from.
            own[name] = {**own[name], **value}
        elif amends_a_part or name == "power_levels":
            own = scenario_file.merge(own, {name: value})
        else:
            own[name] = value
    if isinstance(own.get("attack"), list | tuple):
        own["attack"] = ByChannel(own["attack"])
    elif isinstance(own.get("attack"), Mapping) and own["attack"].get("kind") == ByChannel.kind:
        own["attack"] = ByChannel(own["attack"].get("laws", ()))
    return _admitted(Loop.load(given, **own))


def _admitted(loop: Scenario) -> Scenario:
    """Refuse what the network's solvers do not cover."""
    if loop.horizon is not None:
        raise InputError(f"a network has a discounted or an average cost, and no horizon, got {loop.horizon}")
    if loop.observe_attack is not True:
        raise InputError(
            f"a network's scheduler sees the attack, got observe_attack={loop.observe_attack!r}. With a list "
            'of channels, the network itself may have observe_attack="late"'
        )
    admitted(loop.attack)
    if loop.channel.p_min > 0:
        raise checks.refusal("power_levels", "a list that holds 0, for a loop that waits", loop.power_levels)
    return loop
