"""When a network's scheduler has an infinite cost, and which loop is the cause.

Make some loops lose every packet that they send. That run of bad luck goes on with some probability q a step.
If it keeps a loop with growth γρ² from any delivery, and γρ² q ≥ 1, the cost is infinite. The loop may be an
unlucky one, which the scheduler serves too seldom or too weakly, or another that has to wait for those.

Some scheduler passes, even with one channel, if each loop alone has enough power. Serve a loop only once it
is K steps old, and give way to the loops with a larger ρ(A). A loop then waits either during their streaks of
losses, which fade faster than its own error grows, or for their deliveries, which take a share of the time
that vanishes as K grows.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.stability import lasting_growth, ordinary_root, persistence_at
from dos_power_baselines.network.episodes import Rule, advance, play
from dos_power_baselines.network.periodic import named_loops
from dos_power_baselines.network.relaxation import turn_length
from dos_power_env.network import NetworkModel, NetworkState

_HUGE = 1e4  # times the ordinary price of a loss. No sensible threshold lies beyond
_HEAVY = 0.8  # the growth per step of the cost's second moment, above which intervals cover too seldom
_LONGEST = 2_048  # steps of a first trial
_MARGIN = 1e-9  # a mode this close to the unit circle counts as on it


class _Trial(NamedTuple):
    unlucky: tuple[int, ...]
    starts_large: bool  # whether the first of them starts with a huge error


def can_starve(model: NetworkModel) -> Array:
    """Which loops have an infinite cost if they are never served."""
    return _growths(model) >= 1 - _MARGIN


def _growths(model: NetworkModel) -> Array:
    return model.per_loop(lambda group: lasting_growth(group.model))[:, 0]


def _least_drops(model: NetworkModel) -> Array:
    return model.per_loop(lambda x: persistence_at(x.model, x.model.channel.radio.p_max) or 0.0)[:, 0]


def huge_price(model: NetworkModel) -> float:
    """To be compared with a loop's loss times its age, which is about the price of losing its packet."""
    turn = turn_length(model)
    losses = model.per_loop(
        lambda x: float(x.ages.loss(np.array(min(turn, 10)), np.array([False, True])).max())
    )
    return _HUGE * float(np.max(turn * losses + model.lam * model.p_max))


def heavy_tails_at_full_power(model: NetworkModel) -> list[Finding]:
    growth = _growths(model)
    return (
        [Kind.HEAVY_TAIL()]
        if ((growth > 1 + _MARGIN) & (growth**2 * _least_drops(model) >= _HEAVY)).any()
        else []
    )


def examine(model: NetworkModel, rule: Rule, accuracy: Accuracy) -> tuple[Finding | None, list[Finding]]:
    """Why the rule's cost is infinite, if it is, and else any doubt about its tail."""
    growth = _growths(model)
    if not can_starve(model).any():
        return None, []
    steps = _steps_needed(model, accuracy)
    trials = _trials(model, rule, steps, accuracy)
    loops, q = _run(model, rule, trials, steps, max(2, min(32, 256 // len(trials))))
    rates = np.where(loops >= 0, growth[loops] * q, 0.0)
    # A long cycle, or chance, can mislead a short trial. So the worst are run again, for much longer.
    worst = [i for i in np.argsort(-rates)[:3] if rates[i] > 0.9]
    if worst:
        lanes = max(4, min(128, 10_000 // model.loops))
        again, q[worst] = _run(model, rule, [trials[i] for i in worst], max(4 * steps, 1_024), lanes)
        rates[worst] = np.where(again == loops[worst], growth[again] * q[worst], 0.0)
    if confirmed := [i for i in worst if rates[i] >= 1 - _MARGIN]:
        loop = int(loops[confirmed[0]])
        unlucky = trials[confirmed[0]].unlucky
        if loop in unlucky or q[confirmed[0]] == 1:
            alike = {int(loops[i]) for i in np.flatnonzero((q == 1) & (rates >= 1 - _MARGIN))}
            return Kind.STARVED(loops=named_loops(list({loop} | alike))), []
        return Kind.KEPT_WAITING(loop=loop, others=named_loops(list(unlucky))), []
    is_heavy = (growth[loops] > 1 + _MARGIN) & (growth[loops] * rates >= _HEAVY)
    return None, [Kind.HEAVY_TAIL()] if is_heavy.any() else []


def _steps_needed(model: NetworkModel, accuracy: Accuracy) -> int:
    """The later half of a trial spans several turns. With ages alone, the losses are huge by then."""
    steps = max(accuracy.far_steps // 2, 16 * turn_length(model))
    huge = huge_price(model)
    for group in [] if model.sees_errors else model.groups:
        while can_starve(model)[group.loops[0]] and steps < _LONGEST:
            if steps // 2 * group.ages.loss(np.array(steps // 2 - turn_length(model)), False) > huge:
                break
            steps *= 2
    return min(steps, _LONGEST)


def _trials(model: NetworkModel, rule: Rule, steps: int, accuracy: Accuracy) -> list[_Trial]:
    """One for each loop that can starve or, where those are too many, for the ones served least."""
    suspects = np.flatnonzero(can_starve(model))
    most = max(8, int(accuracy.sampling.budget / (2 * steps * model.loops)))
    if len(suspects) > most:
        episodes = islice(play(model, rule, 4, np.random.default_rng(0)), steps // 2, steps)
        sends = sum(np.count_nonzero(step.power, axis=1) for step in episodes)
        suspects = suspects[np.argsort(np.asarray(sends)[suspects], kind="stable")[:most]]
    lossiest = np.argsort(-_least_drops(model), kind="stable")[: model.channels]
    blocking = _Trial(tuple(lossiest.tolist()), False)
    return [*(_Trial((loop,), model.sees_errors) for loop in suspects.tolist()), blocking]


def _run(
    model: NetworkModel, rule: Rule, trials: list[_Trial], steps: int, lanes: int
) -> tuple[Array, Array]:
    """For each trial, the loop that had no delivery in its later half and a huge loss, or −1; and q.

    The lanes of a trial are resampled by their chance of the bad luck, which follows the attack's bursts.
    """
    rng = np.random.default_rng(1)
    huge = huge_price(model)
    count = len(trials) * lanes
    state = model.start(model.draw(rng, count), counted=True)
    unlucky = np.zeros((model.loops, count), bool)
    for number, (loops, starts_large) in enumerate(trials):
        own = slice(number * lanes, (number + 1) * lanes)
        unlucky[list(loops), own] = True
        if starts_large:
            (plant,) = (group.model for group in model.groups if loops[0] in group.loops)
            error = ordinary_root(plant) @ rng.standard_normal((plant.states, lanes))
            size = math.sqrt(_HUGE * huge / (np.mean(plant.loss_cost(error, 0)) + 1e-300))
            state.error[: plant.states, loops[0], own] = min(size, 1e50) * error
    log_q = np.zeros(len(trials))
    possible = np.ones(len(trials), bool)
    leader = np.zeros(0, int)
    for step in range(steps):
        _hold(model, state, _HUGE**2 * huge)
        if step == steps // 2:
            log_q[:] = 0
            leader = _neediest(model, state, huge)
        power = rule(state, step)
        draws = model.draw(rng, count)
        q = model.drop_probability(power, state.attack)
        logs = np.where(unlucky, np.log(q + 1e-300), 0).sum(axis=0).reshape(len(trials), lanes)
        possible &= logs.max(axis=1) > -600
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        log_q += logs.max(axis=1) + np.log(chances.mean(axis=1))
        edges = (
            np.cumsum(chances, axis=1) / chances.sum(axis=1, keepdims=True) + np.arange(len(trials))[:, None]
        )
        kept = edges.ravel().searchsorted((np.arange(count) + rng.uniform(0.01, 0.99)) / lanes)
        lost = (unlucky | (draws.channel < q))[:, kept]
        # The packets that a lane loses were drawn before resampling, and the noise after it.
        state = advance(model, state.take(kept), power[:, kept], lost, draws)
        leader = leader[kept] if len(leader) else leader
    waited = state.age[leader, np.arange(count)] >= steps - steps // 2
    found = np.where(waited & (leader == _neediest(model, state, huge)), leader, -1).reshape(
        len(trials), lanes
    )
    return np.where(possible, found.max(axis=1), -1), np.exp(log_q / (steps - steps // 2))


def _neediest(model: NetworkModel, state: NetworkState, huge: float) -> Array:
    """In each lane, the loop that can starve and has the largest price, if that is huge. Otherwise −1."""
    price = model.loss_cost(state) * (state.age + 1) * can_starve(model)[:, None]
    return np.where(price.max(axis=0) > huge, price.argmax(axis=0), -1)


def _hold(model: NetworkModel, state: NetworkState, largest_loss: float) -> None:
    """Keep the errors within the range of float32, in which a policy may compute."""
    if model.sees_errors:
        state.error[:] /= np.sqrt(np.maximum(model.loss_cost(state) / largest_loss, 1))
