"""A tighter lower bound on a network's optimum, for channels that are only counted.

J* − L(ν) is the least mean sum of the relaxation's regrets. Show a scheduler the noise, the attack and the
channel's draws of a whole episode, and its least sum on that path can only be smaller. Then replace the limit
by a multiplier μ ≥ −ν for each step of the path: since M − sent ≥ 0,

    Σ regret + ν (M − sent) ≥ Σ (regret + μ sent) − μ M

Each loop now solves a recursion of its own, over the step and the age of its last delivery. Any multipliers
give a bound, and a subgradient ascent improves them. No regret is negative, so the bound stays valid when
late steps and great ages count as free.

A fitted price adds its Bellman residual to each regret. Each loop's own relaxed policy then has a sum too,
which is taken on the same path and subtracted.

Such a scheduler gains most by knowing when the channels will be crowded, so it is charged for that. The index
policy runs on the same path. A loop's *rival* is the M-th largest saving of the other loops there, and a loop
with the saving s loses min(s, rival) to the crowd. It is charged the mean of that over fresh draws of the
other loops' last step, and refunded what the path gave. Without foresight the two cancel on average.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, Lanes
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.intervals import t_half_width
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import turn_length
from dos_power_baselines.network.loops import ChargedLoop
from dos_power_baselines.network.relaxation import Relaxation, Sends
from dos_power_baselines.sampling.episodes import advance, play
from dos_power_env.model import ErrorModel, State, Steps
from dos_power_env.network import NetworkModel, best_send

_MOST_STEPS = 150
_MOST_AGES = 48
_FITTED_EFFORT = 1.5  # A node takes this many times the work if its price is fitted.
_FEWEST_PATHS = 8
_MOST_PATHS = 4_000
_NODES_AT_A_TIME = 1e6
_FRESH_DRAWS = 12
_PENALTY = 0.5  # Any share of the charge for foresight gives a bound, and the whole would overcharge.
_ASCENT_MOMENTUM = 0.7
_ASCENT_STRIDE = 0.15
_BARRED = 1e30  # An outcome that cannot happen has this cost, which fits float32.


class Lattice(NamedTuple):
    """The weighted cost of each outcome, [steps, ages, loops, paths], in a `unit`. The last age is free."""

    wait: Array
    miss: Array  # the loop sends, and the packet is lost
    hit: Array
    first_multipliers: Array  # [steps, paths]
    charges: Array  # [steps, paths]
    own_excess: Array  # [steps, paths]: that of the loops' own relaxed policies
    unit: float


def bound_with_foresight(relaxation: Relaxation, index: Rule, accuracy: Accuracy, seed: int) -> Estimate:
    """`index` is the index policy."""
    model = relaxation.model
    base = relaxation.relaxed_bound
    steps = min(math.ceil(math.log(accuracy.foresight_tail) / math.log(model.gamma)), _MOST_STEPS)
    weights = model.gamma ** np.arange(steps)
    ages = min(_ages_needed(index), steps, _MOST_AGES)
    nodes = len(weights) * ages * model.loops
    budget = accuracy.foresight_nodes / (1 if relaxation.exact else _FITTED_EFFORT)
    paths = int(np.clip(budget / nodes, _FEWEST_PATHS, _MOST_PATHS))
    batches = min(math.ceil(paths * nodes / _NODES_AT_A_TIME), paths)
    sums = []
    for number in range(batches):
        rng = np.random.default_rng([seed, 6, number])
        lattice = _lattice(relaxation, index, weights, ages, math.ceil(paths / batches), rng)
        best = _ascend(model, lattice, weights, accuracy.foresight_rounds)
        sums.append(lattice.unit * (best - weights @ lattice.own_excess))
        every = np.concatenate(sums)
        error = float(t_half_width(every)) if len(every) >= _FEWEST_PATHS else math.inf
        if len(every) >= 2 * _FEWEST_PATHS and error <= accuracy.sampling.tolerance * base.value:
            break
    gain = float(every.mean())
    return Estimate(base.value + gain, error + base.error + relaxation.error_from_prices(gain))


def _ages_needed(index: Rule) -> int:
    """A loop that reaches the last age is free from then on, so that age must be a rare one."""
    episodes = play(index, max(2, 400 // index.model.loops), 2 * _MOST_AGES, np.random.default_rng(0))
    oldest = np.quantile([now.state.age for now in episodes], 0.995)
    return max(2 * turn_length(index.model) + 6, math.ceil(1.5 * oldest))


class _Crowd(NamedTuple):
    """One step of the index policy."""

    steps: Steps
    lasted: Array  # [paths]: the steps since the attack last changed
    sends: Sends
    rival: Array
    likely_rivals: Array  # [fresh draws, loops, paths]

    def penalty(self, saving: Array) -> Array:
        """`saving` is [..., loops, paths]."""
        likely = sum(np.minimum(saving, rival) for rival in self.likely_rivals) / len(self.likely_rivals)
        return _PENALTY * (likely - np.minimum(saving, self.rival))


def _rivals(model: NetworkModel, saving: Array) -> Array:
    rest = model.loops - model.channels
    first_left_out, last_served = np.partition(saving, (rest - 1, rest), axis=0)[rest - 1 : rest + 1]
    return np.maximum(np.where(saving >= last_served, first_left_out, last_served), 0)


def _crowds(
    relaxation: Relaxation, index: Rule, paths: int, steps: int, rng: np.random.Generator
) -> Iterator[_Crowd]:
    model = relaxation.model
    copies = np.tile(np.arange(paths), _FRESH_DRAWS)
    before = None
    lasted = np.full(paths, -1)
    for now in play(index, paths, steps, rng):
        lasted = np.where(now.state.attack[0] == now.state.last_attack[0], lasted + 1, 0)
        sends = relaxation.sends(now.state, lasted)
        likely = _rivals(model, sends.saving)[None]
        if before is not None:
            state = before.state.take(copies)
            power = before.power[:, copies]
            normals, channel_draws, _ = model.draw(rng, len(copies))
            lost = channel_draws < model.drop_probability(power, state.attack)
            # The attack stays as it was drawn, since a shared one moves every saving.
            redrawn = advance(model, state, power, lost, model.noise(normals), before.attack_draw[:, copies])
            savings = relaxation.sends(redrawn, lasted[copies]).saving
            likely = _rivals(model, savings).reshape(model.loops, _FRESH_DRAWS, paths).swapaxes(0, 1)
        yield _Crowd(now, lasted, sends, _rivals(model, sends.saving), likely)
        before = now


def _lattice(
    relaxation: Relaxation, index: Rule, weights: Array, ages: int, paths: int, rng: np.random.Generator
) -> Lattice:
    """Its nodes at one step are the lanes of one state, which run by age and within that by path."""
    model = relaxation.model
    steps = len(weights)
    costs = np.zeros((3, steps, ages + 1, model.loops, paths))
    rivals, charges, own_excess = np.zeros((3, steps, paths))
    path = np.tile(np.arange(paths), ages)
    # Each node follows from the node of the age before by a loss. Those of age 0 follow from a delivery.
    parents = np.append(np.arange(paths), np.arange((ages - 1) * paths))
    lost = np.tile(np.arange(ages * paths) >= paths, (model.loops, 1))
    own_age = np.zeros((1, model.loops, paths), int)

    def by_age(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], ages, paths).swapaxes(-3, -2)

    for step, crowd in enumerate(_crowds(relaxation, index, paths, steps, rng)):
        now = crowd.steps
        if step == 0:
            nodes = now.state.take(path)
        sends = relaxation.sends(nodes, crowd.lasted[path])
        price = sends.price
        if not relaxation.exact:
            smooth = partial(_smooth_price, nodes, rng)
            price = relaxation.per_loop(smooth, nodes.attack, crowd.lasted[path])
        draw = now.channel_draw[:, path]
        outcomes = model.on_links(_outcomes, price, nodes.attack, draw)
        outcomes[1:] += sends.charge
        # The index policy's own penalty has the mean zero too, and takes most of the noise out of the sum.
        costs[:, step] = -crowd.penalty(crowd.sends.saving)
        costs[:, step, :ages] += by_age(outcomes + price - sends.price + sends.gain)
        costs[:, step, :ages] += crowd.penalty(by_age(sends.saving))
        rivals[step] = crowd.rival.mean(axis=0)
        charges[step] = crowd.sends.charge
        if not relaxation.exact:
            q = model.drop_probability(sends.power * (sends.gain > 0), nodes.attack)
            at_own_age = [
                np.take_along_axis(by_age(x), np.minimum(own_age, ages - 1), axis=0)
                for x in (q * (price - sends.price), draw < q)
            ]
            own_excess[step] = np.sum(at_own_age[0] * (own_age < ages), axis=(0, 1))
            own_age = (own_age + 1) * at_own_age[1]
        nodes = advance(model, nodes.take(parents), lost, lost, now.noise[:, path], now.attack_draw[:, path])
    unit = float(charges.mean() + rivals.mean())
    wait, miss, hit = np.minimum(costs * (weights / unit)[:, None, None, None], _BARRED).astype(np.float32)
    return Lattice(wait, miss, hit, (rivals - charges) / unit / 2, charges / unit, own_excess / unit, unit)


def _smooth_price(state: State, rng: np.random.Generator, loop: ChargedLoop, index: Array) -> Array:
    return loop.smooth_price(state, index, rng)


def _outcomes(model: ErrorModel, price: Array, attack: Array, draw: Array) -> Array:
    """λp − c (1 − q) for waiting, a loss and a delivery, at the best power that gives each at this draw."""
    channel = model.channel

    def cost(power: Lanes) -> Array:
        return model.lam * power - price * (1 - channel.drop_probability(power, attack))

    if (levels := channel.radio.levels) is not None:
        options = [(cost(power), draw < channel.drop_probability(power, attack)) for power in levels[1:]]
        miss = np.min([np.where(lost, value, np.inf) for value, lost in options], axis=0)
        hit = np.min([np.where(lost, np.inf, value) for value, lost in options], axis=0)
    else:
        best, saving = best_send(model, price, attack)
        miss = hit = -saving  # That of the best power bounds all others.
        if channel.smooth:  # The cost is then convex in the power, and the best on one side is at its edge.
            edge = channel.power_for(draw, attack)
            miss = cost(np.minimum(best, edge))
            hit = cost(np.maximum(best, edge))
        hit = np.where(draw < channel.drop_probability(model.p_max, attack), np.inf, hit)
    return np.array([0 * price, miss, hit])


def _ascend(model: NetworkModel, lattice: Lattice, weights: Array, rounds: int) -> Array:
    """The best bound that any round finds for each path."""
    multipliers = lattice.first_multipliers
    best = np.array(-np.inf)
    velocity = np.zeros(multipliers.shape)
    for number in range(rounds):
        least, sent = _schedule(lattice, (weights[:, None] * multipliers).astype(np.float32))
        best = np.maximum(best, least - model.channels * weights @ multipliers)
        velocity = _ASCENT_MOMENTUM * velocity + (sent / model.channels - 1)
        stride = _ASCENT_STRIDE * (1 - number / rounds) ** 2
        multipliers = np.maximum(multipliers + stride * velocity, -lattice.charges)
    return best


def _schedule(lattice: Lattice, multipliers: Array) -> tuple[Array, Array]:
    """The loops' least sum on each path, and how many of them send at each step to reach it."""
    steps, ages, loops, paths = lattice.wait.shape
    later = np.zeros((ages + 1, loops, paths), np.float32)  # by the age at the next step
    misses, hits = np.empty((2, *lattice.wait.shape), bool)
    for step in reversed(range(steps)):
        wait = lattice.wait[step]
        miss = lattice.miss[step] + multipliers[step]
        np.less(miss, wait, out=misses[step])
        without_delivery = np.minimum(wait, miss, out=miss)
        without_delivery += later[1:]
        hit = lattice.hit[step] + (multipliers[step] + later[0])
        np.less(hit, without_delivery, out=hits[step])
        np.minimum(hit, without_delivery, out=later[:-1])
        later[-1] = later[-2]
    age = np.zeros(loops * paths, int)
    own = np.arange(loops * paths)
    sent = np.empty((steps, paths))
    for step in range(steps):
        node = age * len(own) + own
        delivered = hits[step].take(node)
        sent[step] = (delivered | misses[step].take(node)).reshape(loops, paths).sum(axis=0)
        age = np.minimum(age + 1, ages - 1) * ~delivered
    return later[0].sum(axis=0, dtype=float), sent
