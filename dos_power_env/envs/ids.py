"""The registered ids, and the scenario that each one promises."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym

from dos_power_env._lib.checks import InputError
from dos_power_env.scenario import Scenario

EPISODE_STEPS = 100
# These are the power levels of DoSPowerDiscrete-v0. With another p_max they are scaled to end at p_max.
LEVELS = (0.0, 0.25, 1.0, 3.0)


class UnknownArgument(InputError, TypeError):
    """An unknown keyword argument.

    Libraries that try out arguments look for a TypeError with Python's own wording, so this is one too.
    """


def register_ids() -> None:
    for name, limit, arguments in (
        ("DoSPower-v0", EPISODE_STEPS, {}),
        ("DoSPowerFinite-v0", None, {"_problem": "finite"}),
        ("DoSPowerBlind-v0", EPISODE_STEPS, {"_problem": "blind"}),
        ("DoSPowerDiscrete-v0", EPISODE_STEPS, {"_problem": "discrete"}),
    ):
        gym.register(
            name,
            entry_point="dos_power_env:DoSPowerEnv",
            vector_entry_point="dos_power_env:DoSPowerVectorEnv",
            max_episode_steps=limit,
            kwargs=arguments,
        )
    gym.register(
        "DoSPowerScaled-v0",
        entry_point="dos_power_env.wrappers:make_scaled",
        vector_entry_point="dos_power_env.wrappers:make_scaled_vector",
        max_episode_steps=EPISODE_STEPS,
    )
    gym.register(
        "DoSPowerNetwork-v0",
        entry_point="dos_power_env:DoSPowerNetworkEnv",
        vector_entry_point="dos_power_env:DoSPowerNetworkVectorEnv",
        max_episode_steps=EPISODE_STEPS,
    )
    gym.register(
        "DoSPowerNetworkScaled-v0",
        entry_point="dos_power_env.wrappers:make_scaled_network",
        vector_entry_point="dos_power_env.wrappers:make_scaled_network_vector",
        max_episode_steps=EPISODE_STEPS,
    )


@contextmanager
def unknown_arguments_as_type_errors(owner: str, fields: dict[str, Any]) -> Iterator[None]:
    """Turn the error for an unknown field of `owner`, such as "Scenario", into an `UnknownArgument`."""
    try:
        yield
    except InputError as error:
        unknown = [name for name in fields if str(error).startswith(f"unknown {owner} field {name!r}")]
        if unknown:
            raise UnknownArgument(f"unexpected keyword argument {unknown[0]!r}: {error}") from None
        raise


def scenario_for(problem: str | None, source: Any, fields: dict[str, Any]) -> Scenario:
    """The scenario of a registered id: `problem` fills in what the id promises."""
    with unknown_arguments_as_type_errors("Scenario", fields):
        scenario = Scenario.load(source, **fields)
    if problem == "finite" and scenario.horizon is None:
        return scenario.replace(horizon=EPISODE_STEPS)
    if problem == "discrete" and scenario.power_levels is None:
        return scenario.replace(power_levels=[level * scenario.p_max / LEVELS[-1] for level in LEVELS])
    if problem == "blind" and scenario.observe_attack:
        if "observe_attack" in fields:
            raise InputError(
                "DoSPowerBlind-v0 hides the attack: use DoSPower-v0 for any other observe_attack"
            )
        return scenario.replace(observe_attack=False)
    return scenario
