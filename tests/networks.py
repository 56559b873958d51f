"""Networks that several test files share."""

import numpy as np

from dos_power_env import Network
from helpers import FIXTURES

MIXED = FIXTURES / "network-v1.toml"  # loops of unlike sizes, objectives and radios, under one jammer
_FOUR = ((1.0, 0.1, 1.0), (1.1, 0.3, 1.0), (1.2, 0.2, 1.0), (1.3, 0.1, 0.5))


def on_off(loss):
    """The fields of a radio that is on or off, costs nothing, and loses this share of its packets."""
    return {
        "lam": 0,
        "power_levels": [0, 1],
        "channel": {"kind": "table", "sinr": [0, 1], "drop": [1, loss]},
        "attack": {"kind": "constant", "value": 0},
    }


def scalar_loop(A, loss, Q=1.0, **fields):
    return {"objective": "estimation", "A": A, "W": 1, "X0": 1, "Q": Q} | on_off(loss) | fields


def reference_network(loops, channels, **fields):
    """A number of loops, which repeat four kinds, or a list of those kinds."""
    kinds = [scalar_loop(*kind) for kind in _FOUR]
    return Network(
        [kinds[i % 4] for i in (range(loops) if isinstance(loops, int) else loops)], channels, **fields
    )


def published_network():
    """The example of B. Demirel and A. Aytekin, arXiv:2006.08015, drawn as their repository describes."""
    rng, loops = np.random.RandomState(20), []

    def definite(size):
        draw = rng.rand(size, size)
        return (draw + draw.T) / 2 + size * np.eye(size)

    while len(loops) < 3:
        if np.abs(np.linalg.eigvals(A := rng.rand(2, 2))).max() >= 1:
            plant = {"A": A, "B": rng.rand(2, 1), "C": rng.rand(1, 2)}
            weights = {name: definite(size) for name, size in (("Q", 2), ("R", 1), ("W", 2), ("V", 1))}
            loops.append(plant | weights | on_off(0) | {"X0": 1})
    return Network(loops, 1, observe="age", gamma=1, delay=0)


def bursty_network():
    """Eight loops on two channels, seen by ages, whose losses one jammer switches between 0.1 and 0.7."""
    return linked_network(8, 2, attack=chain([[0.9, 0.1], [0.3, 0.7]], 0.1, 0.7))


def losses(*chances):
    """The attacks at which `linked_network`'s radio loses these shares of its packets."""
    return [chance / (1 - chance) for chance in chances]


def chain(rows, *chances):
    return {"kind": "markov", "levels": losses(*chances), "transition": rows}


def fading(*chances):
    return {
        "kind": "discrete",
        "levels": losses(*chances),
        "probabilities": [1 / len(chances)] * len(chances),
    }


CHAINS = {
    "X": chain([[0.9, 0.1], [0.3, 0.7]], 0.1, 0.8),
    "Y": chain([[0.8, 0.2], [0.2, 0.8]], 0.05, 0.6),
    "Z": chain([[0.95, 0.05], [0.1, 0.9]], 0.3, 0.9),
}
HOPPING = {
    "kind": "markov",
    "levels": [losses(0.8, 0.1), losses(0.1, 0.8)],
    "transition": [[0.8, 0.2], [0.2, 0.8]],
}


def linked_network(loops, channels, attacks=None, **fields):
    """A number of loops, which repeat four kinds, or a list of those kinds. `attacks` has one for each."""
    radio = {"channel": {"kind": "table", "sinr": [0, 1], "drop": [1, 0]}}
    kinds = [scalar_loop(A, 0, Q) | radio for A, Q in ((1.0, 1), (1.1, 1), (1.2, 1), (1.15, 0.5))]
    chosen = [kinds[i % 4] for i in (range(loops) if isinstance(loops, int) else loops)]
    if attacks:
        chosen = [loop | {"attack": attack} for loop, attack in zip(chosen, attacks, strict=True)]
    if isinstance(channels, str):
        channels = [{"attack": CHAINS[name]} for name in channels]
    return Network(chosen, channels, **{"observe": "age", "gamma": 1} | fields)
