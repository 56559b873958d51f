"""A tighter lower bound on a network's optimum, where the errors are seen.

J* − L(ν) is the least mean sum of the relaxation's regrets. Show a scheduler the noise, the attack and the
channel's draws of a whole episode, and its least sum on that path can only be smaller. Then replace the limit
by a multiplier μ ≥ −ν for each step of the path: since M − sent ≥ 0,

    Σ regret + ν (M − sent) ≥ Σ (regret + μ sent) − μ M

Each loop now solves a recursion of its own, over the step and the age of its last delivery. Any multipliers
give a bound, and a subgradient ascent improves them. No regret is negative, so the bound stays valid when
late steps and great ages count as free.

Such a scheduler gains most by knowing when the channels will be crowded, so it is charged for that. The index
policy runs on the same path. A loop's *rival* is the M-th largest saving of the other loops there, and a loop
with the saving s loses min(s, rival) to the crowd. It is charged the mean of that over fresh draws of the
other loops' last step, and refunded what the path gave. Without foresight the two cancel on average.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.intervals import t_half_width
from dos_power_baselines.core.stability import turn_length
from dos_power_baselines.network.loops import ByError
from dos_power_baselines.network.relaxation import Relaxation
from dos_power_baselines.sampling.episodes import advance, play
from dos_power_env.model import State, Steps
from dos_power_env.network import NetworkModel, best_send

_MOST_STEPS = 150
_MOST_AGES = 48
_FEWEST_PATHS = 8
_MOST_PATHS = 4_000
_NODES_AT_A_TIME = 1e6
_FRESH_DRAWS = 12
_PENALTY = 0.5  # Any share of the charge for foresight gives a bound, and the whole would overcharge.
_ASCENT_MOMENTUM = 0.7
_ASCENT_STRIDE = 0.15
_BARRED = 1e30  # An outcome that cannot happen has this cost, which fits float32.


class Lattice(NamedTuple):
    """The cost of each outcome, [steps, ages, loops, paths], in a `unit`. The last age is free."""

    wait: Array
    miss: Array  # the loop sends, and the packet is lost
    hit: Array
    first_multipliers: Array  # [steps, paths]
    unit: float


def applies(relaxation: Relaxation) -> bool:
    """It needs a first step that counts, and regrets from exact prices."""
    model = relaxation.model
    return model.sees_errors and relaxation.exact and not model.average and model.channels < model.loops


def bound_with_foresight(relaxation: Relaxation, accuracy: Accuracy, seed: int) -> Estimate:
    model = relaxation.model
    base = relaxation.solved
    steps = min(math.ceil(math.log(accuracy.foresight_tail) / math.log(model.gamma)), _MOST_STEPS)
    ages = min(2 * turn_length(model) + 6, steps, _MOST_AGES)
    nodes = steps * ages * model.loops
    paths = int(np.clip(accuracy.foresight_nodes / nodes, _FEWEST_PATHS, _MOST_PATHS))
    batches = min(math.ceil(paths * nodes / _NODES_AT_A_TIME), paths)
    sums = []
    for number in range(batches):
        rng = np.random.default_rng([seed, 6, number])
        lattice = _lattice(relaxation, steps, ages, math.ceil(paths / batches), rng)
        sums.append(lattice.unit * _ascend(relaxation, lattice, accuracy.foresight_rounds))
    gain = float(np.mean(sums))
    error = float(t_half_width(np.concatenate(sums)))
    return Estimate(base.value + gain, error + base.error + relaxation.error_from_prices(gain))


class _Crowd(NamedTuple):
    """One step of the index policy."""

    steps: Steps
    saving: Array
    rival: Array
    likely_rivals: Array  # [fresh draws, loops, paths]

    def penalty(self, saving: Array, rows: Array | slice) -> Array:
        likely = sum(np.minimum(saving, rival[rows]) for rival in self.likely_rivals) / len(
            self.likely_rivals
        )
        return _PENALTY * (likely - np.minimum(saving, self.rival[rows]))


def _rivals(model: NetworkModel, saving: Array) -> Array:
    rest = model.loops - model.channels
    first_left_out, last_served = np.partition(saving, (rest - 1, rest), axis=0)[rest - 1 : rest + 1]
    return np.maximum(np.where(saving >= last_served, first_left_out, last_served), 0)


def _crowds(relaxation: Relaxation, paths: int, steps: int, rng: np.random.Generator) -> Iterator[_Crowd]:
    model = relaxation.model
    copies = np.tile(np.arange(paths), _FRESH_DRAWS)
    before = None
    for now in play(relaxation.rule, paths, steps, rng):
        saving = relaxation.sends(now.state).saving
        likely = _rivals(model, saving)[None]
        if before is not None:
            state = before.state.take(copies)
            power = before.power[:, copies]
            normals, channel_draws, _ = model.draw(rng, len(copies))
            lost = channel_draws < model.drop_probability(power, state.attack)
            # The attack stays as it was drawn, since a shared one moves every saving.
            redrawn = advance(model, state, power, lost, model.noise(normals), before.attack_draw[:, copies])
            savings = relaxation.sends(redrawn).saving
            likely = _rivals(model, savings).reshape(model.loops, _FRESH_DRAWS, paths).swapaxes(0, 1)
        yield _Crowd(now, saving, _rivals(model, saving), likely)
        before = now


def _lattice(relaxation: Relaxation, steps: int, ages: int, paths: int, rng: np.random.Generator) -> Lattice:
    model = relaxation.model
    costs = np.zeros((3, steps, ages + 1, model.loops, paths))
    rivals = np.zeros((steps, paths))
    errors = np.zeros((model.states, ages, model.loops, paths))
    nothing = np.zeros((model.loops, paths), bool)
    for step, crowd in enumerate(_crowds(relaxation, paths, steps, rng)):
        now = crowd.steps
        state = now.state
        if step == 0:
            errors += state.error[:, None]
        rivals[step] = crowd.rival.mean(axis=0)
        # The index policy's own penalty has the mean zero too, and takes most of the noise out of the sum.
        costs[:, step] = -crowd.penalty(crowd.saving, slice(None))
        for group, loop in relaxation.loops.items():
            assert isinstance(loop, ByError)
            own = errors[: group.model.states, :, group.rows]
            attack, draw = (np.tile(group.part(x), ages) for x in (state.attack, now.channel_draw))
            regrets, saving = _regrets(loop, State.of(own.reshape(len(own), -1), attack), draw)
            penalty = crowd.penalty(saving.reshape(own.shape[1:]), group.rows)
            costs[:, step, :ages][:, :, group.rows] += regrets.reshape(3, *penalty.shape) + penalty
            errors[: len(own), 1:, group.rows] = np.tensordot(group.model.A, own[:, :-1], 1).clip(
                -1e100, 1e100
            )
        errors[:, 0] = 0
        errors += advance(model, state, nothing, nothing, now.noise, now.attack_draw).error[
            :, None
        ]  # w alone
    unit = relaxation.charge + float(rivals.mean())
    scaled = np.minimum(costs / unit, _BARRED).astype(np.float32)
    return Lattice(scaled[0], scaled[1], scaled[2], (rivals - relaxation.charge) / unit / 2, unit)


def _regrets(loop: ByError, state: State, draw: Array) -> tuple[Array, Array]:
    """The regret of each outcome at this draw of the channel, at the best power for it; and the saving."""
    model = loop.group.model
    channel = loop.group.model.channel
    price = loop.price_at(state)
    best, saving = best_send(model, price, state.attack)
    if (levels := channel.radio.levels) is not None:
        options = [(p, draw < channel.drop_probability(p, state.attack)) for p in levels[1:]]
        regrets = [(loop.regret(price, saving, p, state.attack), lost) for p, lost in options]
        miss = np.min([np.where(lost, regret, np.inf) for regret, lost in regrets], axis=0)
        hit = np.min([np.where(lost, np.inf, regret) for regret, lost in regrets], axis=0)
    else:
        miss = hit = np.maximum(loop.charge - saving, 0)  # that of the best power, which bounds all others
        if channel.smooth:  # the regret is then convex in the power, and the best on one side is at its edge
            edge = channel.power_for(draw, state.attack)
            miss, hit = (
                loop.regret(price, saving, np.maximum(side(best, edge), 1e-300), state.attack)
                for side in (np.minimum, np.maximum)
            )
        hit = np.where(draw < channel.drop_probability(channel.radio.p_max, state.attack), np.inf, hit)
    return np.array([np.maximum(saving - loop.charge, 0), miss, hit]), saving


def _ascend(relaxation: Relaxation, lattice: Lattice, rounds: int) -> Array:
    """The best bound that any round finds for each path."""
    model = relaxation.model
    multipliers = lattice.first_multipliers
    best = np.array(-np.inf)
    velocity = np.zeros(multipliers.shape)
    discounts = model.gamma ** np.arange(len(multipliers))
    for number in range(rounds):
        least, sent = _schedule(lattice, multipliers.astype(np.float32), model.gamma)
        best = np.maximum(best, least - model.channels * discounts @ multipliers)
        velocity = _ASCENT_MOMENTUM * velocity + (sent / model.channels - 1)
        stride = _ASCENT_STRIDE * (1 - number / rounds) ** 2
        multipliers = np.maximum(multipliers + stride * velocity, -relaxation.charge / lattice.unit)
    return best


def _schedule(lattice: Lattice, multipliers: Array, gamma: float) -> tuple[Array, Array]:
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
        later *= gamma
    age = np.zeros(loops * paths, int)
    own = np.arange(loops * paths)
    sent = np.empty((steps, paths))
    for step in range(steps):
        node = age * len(own) + own
        delivered = hits[step].take(node)
        sent[step] = (delivered | misses[step].take(node)).reshape(loops, paths).sum(axis=0)
        age = np.minimum(age + 1, ages - 1) * ~delivered
    return later[0].sum(axis=0, dtype=float) / gamma, sent
