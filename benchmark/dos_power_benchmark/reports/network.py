"""What a report on a network says in words."""

import math
from typing import Any

import numpy as np

from dos_power_baselines.api import IndexReference
from dos_power_benchmark.reports.layout import with_error
from dos_power_benchmark.reports.record import Record, Row, is_average
from dos_power_env.network import lam_in


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_network(network: dict[str, Any]) -> str:
    tables = network["loop"]
    kinds = {
        repr({name: x for name, x in table.items() if name not in ("count", "name")}) for table in tables
    }
    channels = network["channels"]
    attack = (
        f"one {network['attack']['kind']} attack on all"
        if "attack" in network
        else "an independent attack on each"
    )
    if isinstance(channels, list) and "attack" not in network:
        jammed = sum("attack" in channel for channel in channels)
        attack = (
            f"a jammer on {_counted(jammed, 'channel')}" if jammed else "an independent attack on each link"
        )
    elif np.ndim(network.get("attack", {}).get("levels")) == 2:
        attack = "one jammer that hops"
    parts = [
        f"{_counted(sum(table['count'] for table in tables), 'loop')} of {_counted(len(kinds), 'kind')}",
        _counted(len(channels), "listed channel")
        if isinstance(channels, list)
        else _counted(channels, "channel"),
        f"{network['observe']}s seen",
        "average cost per step" if is_average(network) else f"γ = {tables[0]['gamma']:g}",
        f"{attack} (seen late)" if "observe_attack" in network else attack,
    ]
    if (lam := lam_in(network)) is not None:
        parts.insert(-1, f"λ = {lam:g}")
    return ", ".join(parts)


def is_from_index_policy(report: Record) -> bool:
    """Whether its gaps are measured from a network's index policy."""
    return (report.lower_bound or {}).get("method") in ("relaxation", "foresight")


def _index_row(report: Record) -> Row | None:
    rows = {row.policy: row for row in report.rows}
    return rows.get("index (built-in)") or rows.get("index")


def width_of(report: Record) -> float:
    """The most by which the policy that gaps are measured from may be above J*, as a share."""
    low, high = report.bracket or (0.0, 0.0)
    if is_from_index_policy(report) and (index := _index_row(report)):
        high = max(high, index.cost + index.error)
    return high / low - 1 if low else math.inf


def bracket_text(report: Record, low: float, high: float, bound: dict[str, Any]) -> str:
    if math.isinf(high):
        figure = f"{with_error(bound['value'], bound['error'])} ({bound['method']})"
        return (
            f"The optimum J* is at least {low:.5g}, by the lower bound {figure}. The cost of index is "
            "unsure, so it gives no upper end. Gaps are to index, and are as unsure."
        )
    best = min(report.rows, key=lambda row: abs(row.cost + row.error - high))
    text = (
        f"With 95% confidence the optimum J* lies in [{low:.5g}, {high:.5g}]: above the lower bound "
        f"{with_error(bound['value'], bound['error'])} ({bound['method']}) and below the cost of "
        f"{best.policy}. Gaps are to index"
    )
    if low <= 0:
        return f"{text}. J* may be zero, so the gaps to J* may be of any size."
    width = width_of(report)
    wide = (
        " The bracket is wide, so the gaps to J* may be that much larger."
        if width > IndexReference.wide
        else ""
    )
    return f"{text}, which is within {width:.2%} of J*.{wide}"
