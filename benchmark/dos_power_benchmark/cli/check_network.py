"""What `dos-power check` says about a network."""

import math

from dos_power_baselines import RoundRobin
from dos_power_baselines.api import can_starve, enough_power, methods_for, named_loops
from dos_power_benchmark.cli.check import power_needed, unstable_modes
from dos_power_benchmark.reports.layout import with_error
from dos_power_benchmark.reports.tables import describe
from dos_power_env import Network
from dos_power_env.network import sources_of

_SHOWN_KINDS = 12


def short_of_power(network: Network) -> list[int]:
    """The loops whose cost is infinite even with a channel to themselves."""
    return [loop for x in network.model.groups if not enough_power(x.model) for loop in x.loops.tolist()]


def findings(network: Network) -> dict[str, str]:
    model = network.model
    found = {"network": describe(network.to_dict()), "read": "\n".join(sources_of(network, every_plant=True))}
    if network.attack:
        found["attack"] = f"{network.attack!r}, one jammer that all loops meet"
    for group in sorted(model.groups, key=lambda group: enough_power(group.model))[:_SHOWN_KINDS]:
        first, *others = group.loops.tolist()
        loop = network.loops[first]
        alike = f"The same holds for {named_loops(model, others)}." if others else ""
        if len(model.shape) == 1:
            power = f"p_max = {power_needed(loop)}"
        else:
            power = (
                f"With the pick of the channels, p_max is {'' if enough_power(group.model) else 'not '}enough"
            )
        found[f"loop {first}"] = (
            f"{network.names[first] + ': ' if network.names[first] else ''}{describe(loop.to_dict())}. "
            f"Modes of modulus 1 or more: {unstable_modes(group.model)}. {power}. {alike}"
        ).strip()
    if len(model.groups) > _SHOWN_KINDS:
        found["other loops"] = f"{len(model.groups) - _SHOWN_KINDS} more kinds are not shown"
    found["channels"] = _channels(network)
    if not short_of_power(network):
        found |= {"round robin": _round_robin(network), "optimum": methods_for(network).describe_optimum()}
    return found


def _channels(network: Network) -> str:
    if weak := short_of_power(network):
        loops = named_loops(network.model, weak)
        return f"no number of channels keeps the cost finite, since p_max is not enough in {loops}"
    if not (needy := int(can_starve(network.model).sum())):
        return f"with {network.channels}, every cost can be kept finite, and so can silence"
    return (
        f"with {network.channels}, every cost can be kept finite, since each loop has enough power. For "
        f"that, a scheduler must starve none of the {needy:,} loops whose errors grow, and let a large error "
        "go first"
    )


def _round_robin(network: Network) -> str:
    cost = RoundRobin(network).closed_form_cost_on(network.model)
    if cost is None:
        return "on channels that differ its cost must be sampled, which the benchmark does"
    if math.isinf(cost.value):
        return f"its cost is infinite even at p_max: {cost.note}"
    return f"at p_max it costs {with_error(cost.value, cost.error)} ({cost.method})"
