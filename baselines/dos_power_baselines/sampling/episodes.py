"""Plain episodes of the error model, with the drops sampled as the environments sample them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.rule import Rule
from dos_power_env.model import State, gaussian

LARGEST = 1e100  # an error that a policy does not hold stops here, short of overflow


class Step(NamedTuple):
    """One step of every lane."""

    state: State  # before it
    power: Array
    q: Array
    cost: Array
    channel_draw: Array
    lost: Array
    noise: Array
    next_error: Array


def run_episodes(
    rule: Rule,
    lanes: int,
    steps: int,
    rng: np.random.Generator,
    lose_all: bool = False,
    noises: Array | None = None,
) -> Iterator[Step]:
    """The random numbers drawn do not depend on the policy. With `lose_all`, no packet arrives.

    `noises` gives the error's noise at every step, where the caller has made it.
    """
    model = rule.model
    state = model.draw_start(rng, lanes, rule.history)
    for step in range(steps):
        power = rule.send(state, step)
        q, cost = model.stage(state, power, step)
        noise = gaussian(rng, model.noise_root, lanes) if noises is None else noises[step]
        channel_draws, attack_draws = rng.random((2, lanes))
        lost = np.ones(lanes, bool) if lose_all else channel_draws < q
        following = model.advance(state, power, lost, noise, attack_draws)
        following.error.clip(-LARGEST, LARGEST, out=following.error)
        yield Step(state, power, q, cost, channel_draws, lost, noise, following.error)
        state = following
