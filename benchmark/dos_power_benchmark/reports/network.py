"""What a report on a network says in words."""

import math
from typing import Any

from dos_power_baselines.api import IndexReference
from dos_power_benchmark.reports.layout import with_error
from dos_power_benchmark.reports.record import Record, is_average
from dos_power_env.network import lam_in


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_network(network: dict[str, Any]) -> str:
    tables = network["loop"]
    kinds = {repr({name: x for name, x in table.items() if name != "count"}) for table in tables}
    parts = [
        f"{_counted(sum(table['count'] for table in tables), 'loop')} of {_counted(len(kinds), 'kind')}",
        _counted(network["channels"], "channel"),
        f"{network['observe']}s seen",
        "average cost per step" if is_average(network) else f"γ = {tables[0]['gamma']:g}",
        f"one {network['attack']['kind']} attack on all"
        if "attack" in network
        else "an independent attack on each",
    ]
    if (lam := lam_in(network)) is not None:
        parts.insert(-1, f"λ = {lam:g}")
    return ", ".join(parts)


def is_from_index_policy(report: Record) -> bool:
    """Whether its gaps are measured from a network's index policy."""
    return (report.lower_bound or {}).get("method") in ("relaxation", "foresight")


def bracket_text(low: float, high: float, bound: dict[str, Any]) -> str:
    if math.isinf(high):
        figure = f"{with_error(bound['value'], bound['error'])} ({bound['method']})"
        return (
            f"The optimum J* is at least {low:.5g}, by the lower bound {figure}. The cost of index is "
            "unsure, so it gives no upper end. Gaps are to index, and are as unsure."
        )
    text = (
        f"With 95% confidence the optimum J* lies in [{low:.5g}, {high:.5g}]: above the lower bound "
        f"{with_error(bound['value'], bound['error'])} ({bound['method']}) and below the cost of index. Gaps "
        "are to index"
    )
    if low <= 0:
        return f"{text}. J* may be zero, so the gaps to J* may be of any size."
    width = high / low - 1
    wide = (
        " The bracket is wide, so the gaps to J* may be that much larger."
        if width > IndexReference.wide
        else ""
    )
    return f"{text}, which is within {width:.2%} of J*.{wide}"
