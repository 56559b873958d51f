"""The parts of a network's cost: one for each loop, and then one for each name that some loops share."""

from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_env.network import AnyModel


class Parts(NamedTuple):
    """The arrays have an entry for each part. `figures` and `errors` have three rows: J, power and drops."""

    names: tuple[str, ...]
    figures: Array
    errors: Array
    offsets: Array  # Ψ − J
    is_unsure: Array  # whether the sample may have missed the episodes that carry a part's cost
    error_of_sum: float = 0.0  # the error of the loops' summed costs


def with_names(model: AnyModel, by_loop: Array) -> Array:
    """From [(J, power, drops), loops, ...] to the same for all parts. Costs add, and rates are averaged."""
    parts = [by_loop]
    for loops in _loops_by_name(model).values():
        named = by_loop[:, loops].mean(axis=1, keepdims=True)
        named[0] *= len(loops)
        parts.append(named)
    return np.concatenate(parts, axis=1)


def make_parts(model: AnyModel, figures: Array, errors: Array) -> Parts:
    (offsets,) = with_names(model, np.array([[loop.offset for loop in model.loop_models]]))
    return Parts(tuple(_loops_by_name(model)), figures, errors, offsets, np.zeros(len(offsets), bool))


def _loops_by_name(model: AnyModel) -> dict[str, list[int]]:
    loops: dict[str, list[int]] = {}
    for loop, name in enumerate(model.names):
        if name:
            loops.setdefault(name, []).append(loop)
    return loops
