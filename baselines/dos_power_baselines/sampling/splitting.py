"""Episodes whose lanes split as their errors grow, so that long streaks and queues are met on purpose.

The method is RESTART (M. and J. Villén-Altamirano, 1991), with a continuous level. At each step a lane has a
multiplicity μ: the number of lanes that stand for its path, on average. So the lane has the weight 1 / μ.
When μ rises from μ′, the lane gains μ / μ′ − 1 copies on average, which go on with random numbers of their
own. Each copy gets a threshold, uniform between μ′ and μ, and ends when its μ falls below that. The first
lane of an episode has a threshold below 1.

So the sums have no bias, and the episodes stay independent. While the errors are ordinary, an episode is a
plain one, on the random numbers that every rule meets. As the discount fades, μ falls below 1, and most
lanes end early.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import lasting_growth, per_loop, turn_length
from dos_power_baselines.sampling.episodes import advance, play
from dos_power_env.model import Draws, Model, State, Steps, Tilt, TiltedLanes, Window, by_loop
from dos_power_env.network import AnyModel

_FADED = 0.1  # Lanes begin to end once the discount has fallen to this.
_LEAST_MULTIPLICITY = 0.125  # This share of the episodes runs to the end, and shows if the cost has faded.
_LARGE = 6.0  # Lanes split once their importance is this many times the usual peak in a short pilot run.
# Fewer copies are made once there are this many lanes for each episode, or this many errors × links.
_MOST_LANES = 100
_MOST_ENTRIES = 500_000
_GOLDEN = (5**0.5 - 1) / 2


class _Lanes(NamedTuple):
    """The first lanes of the episodes come first. The copies follow, with those of one episode together."""

    episode: Array
    multiplicity: Array
    threshold: Array
    boost: Array  # the factor on a lane's weight that makes up for copies that were not made
    is_copy: Array

    def take(self, lanes: Array) -> "_Lanes":
        return _Lanes(*(field[lanes] for field in self))


def play_splitting(
    rule: Rule, episodes: int, window: Window, seed: list[int], tilt: Tilt | None
) -> Iterator[Steps]:
    """Each step of all lanes. Several lanes may belong to one episode."""
    model = rule.model
    common = np.random.default_rng(seed)  # Every rule meets these numbers.
    private = np.random.default_rng([*seed, 1])
    state = model.draw_start(common, episodes, rule.history, counted=True)
    tilted = None
    if tilt:
        tilted, state = TiltedLanes.start(tilt, model, state, common)
    thresholds = (common.permutation(episodes) + common.random()) / episodes
    lanes = _Lanes(
        np.arange(episodes), np.ones(episodes), thresholds, np.ones(episodes), np.zeros(episodes, bool)
    )
    large, peaks_late = _pilot(rule)
    most = min(_MOST_LANES * episodes, episodes + _MOST_ENTRIES // (math.prod(model.shape) * model.states))
    for step in range(window.steps):
        weight = lanes.boost / lanes.multiplicity * (tilted.weight if tilted else 1)
        power = rule.send(state, step)
        normals, channel_draws, attack_draws = _draws(model, lanes, model.draw(common, episodes), private)
        noise = model.noise(normals)
        if tilted:
            attack_draws = np.asarray(tilted.tilted(attack_draws))
        lost = channel_draws < model.drop_probability(power, state.attack)
        clock = np.full(state.lanes, step)
        yield Steps(
            lanes.episode,
            clock,
            state,
            power,
            noise,
            channel_draws,
            attack_draws,
            np.zeros_like(lost),
            weight,
        )
        state = advance(model, state, power, lost, noise, attack_draws)

        fade = 1.0 if window.settling or peaks_late else min(model.gamma ** (step + 1) / _FADED, 1.0)
        multiplicity = np.full(state.lanes, max(fade, _LEAST_MULTIPLICITY))
        if large < np.inf:
            importance = _importance(model, state) * (tilted.weight if tilted else 1)
            multiplicity = np.maximum(multiplicity, fade * importance / large)
        if (multiplicity != lanes.multiplicity).any():
            lanes, sources = _split(
                lanes, multiplicity, state.attack.reshape(-1, state.lanes)[0], most, private
            )
            state = state.take(sources)
            tilted = tilted and tilted.take(sources)


def _split(
    lanes: _Lanes, multiplicity: Array, attack: Array, most: int, rng: np.random.Generator
) -> tuple[_Lanes, Array]:
    """The lanes at their new multiplicities, and the old lane that each one continues."""
    survivors = np.flatnonzero(multiplicity > lanes.threshold)
    copies_due = np.maximum(multiplicity / lanes.multiplicity - 1, 0)
    chance = min(max(most - len(survivors), 0.01 * most) / (copies_due.sum() + 1e-300), 1)
    counts = np.diff(np.floor(np.cumsum(chance * copies_due) + rng.random()), prepend=0)
    parents = np.repeat(np.arange(len(counts)), counts.astype(int))
    sources = np.concatenate([survivors, parents])
    new = slice(len(survivors), None)
    result = lanes._replace(multiplicity=multiplicity).take(sources)
    result.threshold[new] = rng.uniform(lanes.multiplicity[parents], multiplicity[parents])
    result.boost[new] /= chance
    result.is_copy[new] = True
    order = np.lexsort((result.multiplicity, attack[sources], result.episode, result.is_copy))
    return result.take(order), sources[order]


def _draws(model: Model, lanes: _Lanes, common: Draws, rng: np.random.Generator) -> Draws:
    """Like copies of an episode get evenly spread uniform numbers, so that their luck cancels."""
    first_lanes = Draws(*(numbers.take(lanes.episode[~lanes.is_copy], axis=-1) for numbers in common))
    episode = lanes.episode[lanes.is_copy]
    if not episode.size:
        return first_lanes
    normals, channel, attack = model.draw(rng, len(episode))
    eldest = episode.searchsorted(episode)
    rank = np.arange(len(episode)) - eldest
    copies = normals, (channel[..., eldest] + rank * 2**0.5) % 1, (attack[..., eldest] + rank * _GOLDEN) % 1
    return Draws(*(np.concatenate(parts, axis=-1) for parts in zip(first_lanes, copies, strict=True)))


class _Pilot(NamedTuple):
    large: float  # Lanes split above this importance.
    peaks_late: bool  # whether ordinary errors outgrow the discount, so that no lane may end early


@lru_cache(maxsize=16)
def _pilot(rule: Rule) -> _Pilot:
    """Where no error can grow without bound, no lane splits."""
    model = rule.model
    if per_loop(model, lasting_growth).max() <= 1 + 1e-9:
        return _Pilot(np.inf, peaks_late=False)
    steps = max(60, 4 * turn_length(model), min(2 * rule.frame, 2_000))
    run = play(rule, max(2, 256 // max(model.loops, 8)), steps, np.random.default_rng(0), counted=True)
    usual = np.median([_importance(model, now.state) for now in run], axis=1)
    discounts = model.gamma ** np.arange(steps)
    peaks_late = (discounts * usual)[discounts < _FADED].sum() > discounts @ usual / 2
    # The peak is that of the later steps, since the first error may be of any size.
    return _Pilot(_LARGE * float(usual[steps // 2 :].max()) or np.inf, bool(peaks_late))


def _importance(model: AnyModel, state: State) -> Array:
    """The sum of the loops' losses. Each counts for more at a level where streaks last longer."""
    loss = by_loop(np.asarray(model.loss_in(state, 0)))
    for loops, levels, factors in _streak_factors(model):
        loss[loops] *= factors[np.abs(by_loop(state.attack)[loops, :, None] - levels).argmin(axis=2)]
    return loss.sum(axis=0)


@lru_cache(maxsize=4)
def _streak_factors(model: AnyModel) -> list[tuple[Array, Array, Array]]:
    """For each kind of loop under a Markov attack: its loops, the levels, and a factor for each level.

    The factor is what a lost packet goes on to cost at full power, relative to the mildest level.
    """
    factors = []
    for loop in dict.fromkeys(model.loop_models):
        if (chain := loop.chain) is not None:
            levels = chain.levels[:, 0]
            goes_on = lasting_growth(loop) * chain.transition * loop.drop_probability(loop.p_max, levels)
            price = np.abs(np.linalg.lstsq(np.eye(chain.modes) - goes_on, np.ones(chain.modes))[0])
            loops = np.flatnonzero([other is loop for other in model.loop_models])
            factors.append((loops, levels, price / price.min()))
    return factors
