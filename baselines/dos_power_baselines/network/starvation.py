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
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.findings import Finding, Kind, named_loops
from dos_power_baselines.core.rule import LONGEST_FRAME, Rule
from dos_power_baselines.core.stability import lasting_growth, ordinary_root, per_loop, turn_length
from dos_power_baselines.sampling.episodes import advance, play
from dos_power_env.model import State, Steps
from dos_power_env.network import NetworkModel

_HUGE = 1e4  # No sensible threshold lies beyond this many times the ordinary price of a loss.
_LONGEST_TRIAL = 2_048  # A first trial has at most this many steps.
_LONGEST_CONFIRMATION = 65_536
_LONG_SILENCE = 1_000  # In an environment, a loop with a huge price is given up after this many silent steps.
_RARE_ENTRY = 0.01  # A trial may never meet a level that a jammer enters less often than this in a step.
_LANES_IN_A_BURST = 16  # Fewer lanes could all leave a rare level by chance, and never come back to it.
_MARGIN = 1e-9  # A mode this close to the unit circle counts as on it.


class _Trial(NamedTuple):
    unlucky: tuple[int, ...]  # These loops lose every packet.
    starts_large: bool  # whether the first of them starts with a huge error


def can_starve(model: NetworkModel) -> Array:
    """Which loops have an infinite cost if they are never served."""
    return per_loop(model, lasting_growth) >= 1 - _MARGIN


def _huge_price(model: NetworkModel) -> float:
    """To be compared with a loop's loss times its age, which is about the price of losing its packet."""
    turn = turn_length(model)
    both_streaks = np.array([False, True])
    losses = model.per_loop(lambda group: float(group.ages.loss(np.array(min(turn, 10)), both_streaks).max()))
    return _HUGE * float(np.max(turn * losses + model.lam * model.p_max))


def starvation(rule: Rule[NetworkModel], accuracy: Accuracy) -> Finding | None:
    """Why the rule's cost is infinite, if it is."""
    model = rule.model
    growth = per_loop(model, lasting_growth)
    if not can_starve(model).any():
        return None
    huge = _huge_price(model)
    needed = max(accuracy.far_steps // 2, 16 * turn_length(model))
    while needed < _LONGEST_CONFIRMATION and _least_price_halfway(model, needed) <= huge:
        needed *= 2
    steps = min(needed, _LONGEST_TRIAL)
    trials = _trials(rule, steps, accuracy)
    bar = min(huge, _least_price_halfway(model, steps))
    fewest_lanes = _LANES_IN_A_BURST if _has_rare_levels(model) else 2
    lanes = max(fewest_lanes, min(32, 256 // len(trials)))
    loops, q = _run(rule, trials, steps, lanes, bar)
    rates = np.where(loops >= 0, growth[loops] * q, 0.0)
    if _may_count(rule):  # It may give up only at a late step or a great age, so the trials also start there.
        late_loops, late_q = _run(rule, trials, steps, lanes, bar, head_start=LONGEST_FRAME + rule.frame)
        late_rates = np.where(late_loops >= 0, growth[late_loops] * late_q, 0.0)
        loops, q = np.where(late_rates > rates, late_loops, loops), np.where(late_rates > rates, late_q, q)
        rates = np.maximum(rates, late_rates)
    # A long cycle, or chance, can mislead a short trial. So the worst are run again, for much longer.
    worst = [i for i in np.argsort(-rates)[:3] if rates[i] > 0.9]
    if worst:
        rule.scan_in_full()
        steps = max(4 * steps, 2 * LONGEST_FRAME if _may_count(rule) else 1_024, needed, 4 * rule.frame)
        lanes = max(4, fewest_lanes, min(128, 10_000 // model.loops, 10_000_000 // (model.loops * steps)))
        if (q[worst] == 1).any():  # A loop that gets no packets at all needs no estimate of q.
            worst = [i for i in worst if q[i] == 1][:1]
            lanes = max(4, fewest_lanes)
        again, q[worst] = _run(rule, [trials[i] for i in worst], steps, lanes, huge)
        rates[worst] = np.where(again == loops[worst], growth[again] * q[worst], 0.0)
    confirmed = [i for i in worst if rates[i] >= 1 - _MARGIN]
    if not confirmed:
        return None
    # A trial in which the starved loop is not itself unlucky shows which loop keeps it waiting.
    trial = min(confirmed, key=lambda i: loops[i] in trials[i].unlucky)
    loop = int(loops[trial])
    if loop in trials[trial].unlucky or q[trial] == 1:
        alike = {int(loops[i]) for i in np.flatnonzero((q == 1) & (rates >= 1 - _MARGIN))}
        return Kind.STARVED(loops=named_loops(model, list({loop} | alike)))
    return Kind.KEPT_WAITING(
        loop=named_loops(model, [loop]), others=named_loops(model, list(trials[trial].unlucky))
    )


def _has_rare_levels(model: NetworkModel) -> bool:
    chains = [loop.chain for loop in set(model.jammer_models) if loop.chain]
    entries = [(x.stationary * (1 - np.diag(x.transition)))[x.stationary > 0] for x in chains]
    return any(rates.min() < _RARE_ENTRY for rates in entries)


def _may_count(rule: Rule[NetworkModel]) -> bool:
    """Where the errors are not seen, a loop's `loss` tells its age too."""
    return rule.may_count or (
        not rule.has_no_clock and "loss" in rule.asks_for and not rule.model.sees_errors
    )


def _least_price_halfway(model: NetworkModel, steps: int) -> float:
    """The least price that a starved loop reaches in half a trial. An error that is seen can start large."""
    if model.sees_errors:
        return math.inf
    age = np.array(max(steps // 2 - turn_length(model), 1))
    starvable = can_starve(model)
    losses = [float(group.ages.loss(age, False)) for group in model.groups if starvable[group.loops[0]]]
    return steps // 2 * min(filter(None, losses), default=math.inf)


def _trials(rule: Rule[NetworkModel], steps: int, accuracy: Accuracy) -> list[_Trial]:
    """A trial for each loop, and one in which the lossiest loops hold all the channels.

    Where the loops are too many, those that can starve and are served least get a trial.
    """
    model = rule.model
    sends, drops = np.zeros((2, model.loops))
    for now in play(rule, lanes=4, steps=steps, rng=np.random.default_rng(0)):
        if now.step[0] >= steps // 2:
            sent = model.loop_power(now.power) > 0
            sends += sent.sum(axis=1)
            drops += np.sum(sent * model.drop_probability(now.power, now.state.attack), axis=1)
    starvable = can_starve(model)
    most_trials = max(8, int(accuracy.sampling.budget / (2 * steps * model.loops)))
    # The loops that can starve come first, and among those the ones that are served least.
    by_suspicion = np.lexsort((sends, ~starvable))
    suspects = sorted(by_suspicion[:most_trials].tolist())
    lossiest = np.argsort(-drops / np.maximum(sends, 1), kind="stable")[: model.channels]
    alone = [_Trial((loop,), starts_large=model.sees_errors and starvable[loop]) for loop in suspects]
    return [*alone, _Trial(tuple(lossiest.tolist()), starts_large=False)]


def _run(
    rule: Rule[NetworkModel], trials: list[_Trial], steps: int, lanes: int, huge: float, head_start: int = 0
) -> tuple[Array, Array]:
    """For each trial, the loop that had no delivery in its later half and a huge price, or −1; and q.

    The lanes of a trial are resampled by their chance of the bad luck, which follows the attack's bursts.
    A `head_start` is the first step, and the least age of the unlucky loops. Their ages differ from lane to
    lane, so that some lane is in the worst part of any cycle.
    """
    model = rule.model
    rng = np.random.default_rng(1)
    count = len(trials) * lanes
    state, unlucky = _start(model, trials, lanes, huge, rng)
    state.age[:] += unlucky * (head_start + head_start * (np.arange(count) % lanes) // lanes)
    starvable = can_starve(model)[:, None]

    def neediest() -> Array:
        """In each lane, the loop that can starve and has the largest price, if that is huge. Otherwise −1."""
        price = model.loss_in(state) * (state.age + 1) * starvable
        return np.where(price.max(axis=0) > huge, price.argmax(axis=0), -1)

    log_q = np.zeros(len(trials))
    possible = np.ones(len(trials), bool)
    leader = np.zeros(count, int)
    for step in range(steps):
        if model.sees_errors:  # The errors must stay within float32, in which a policy may compute.
            state.error[:] /= np.sqrt(np.maximum(model.loss_in(state) / (_HUGE**2 * huge), 1))
        if step == steps // 2:
            log_q[:] = 0
            leader = neediest()
        power = rule.send(state, head_start + step)
        normals, channel_draws, attack_draws = model.draw(rng, count)
        q = model.drop_probability(power, state.attack)
        logs = np.where(unlucky, np.log(q + 1e-300), 0).sum(axis=0).reshape(len(trials), lanes)
        possible &= logs.max(axis=1) > -600
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        log_q += logs.max(axis=1) + np.log(chances.mean(axis=1))
        edges = np.cumsum(chances, axis=1) / chances.sum(axis=1, keepdims=True)
        edges += np.arange(len(trials))[:, None]
        kept = edges.ravel().searchsorted((np.arange(count) + rng.uniform(0.01, 0.99)) / lanes)
        lost = (unlucky | (channel_draws < q))[:, kept]
        # The packets that a lane loses were drawn before resampling, and the noise after it.
        state = advance(model, state.take(kept), power[..., kept], lost, model.noise(normals), attack_draws)
        leader = leader[kept]
    waited = state.age[leader, np.arange(count)] >= steps - steps // 2
    found = np.where(waited & (leader == neediest()), leader, -1).reshape(len(trials), lanes)
    return np.where(possible, found.max(axis=1), -1), np.exp(log_q / (steps - steps // 2))


def _start(
    model: NetworkModel, trials: list[_Trial], lanes: int, huge: float, rng: np.random.Generator
) -> tuple[State, Array]:
    """The first state of all the trials' lanes, and which loops are unlucky in each lane."""
    state = model.draw_start(rng, len(trials) * lanes, counted=True)
    if _has_rare_levels(model):
        state = _at_every_level(model, state, rng)
    unlucky = np.zeros(state.age.shape, bool)
    for number, (loops, starts_large) in enumerate(trials):
        own = slice(number * lanes, (number + 1) * lanes)
        unlucky[list(loops), own] = True
        if starts_large:
            plant = model.loop_models[loops[0]]
            error = ordinary_root(plant) @ rng.standard_normal((plant.states, lanes))
            size = math.sqrt(_HUGE * huge / (np.mean(plant.loss_cost(error, 0)) + 1e-300))
            state.error[: plant.states, loops[0], own] = min(size, 1e50) * error
    return state, unlucky


def _at_every_level(model: NetworkModel, state: State, rng: np.random.Generator) -> State:
    """The lanes take turns at the levels of the Markov jammers, from the mildest to the harshest.

    A growth rate does not depend on how likely the start is.
    """
    u = rng.random(state.attack_state.shape)
    for row, loop in enumerate(model.jammer_models):
        if chain := loop.chain:
            middles = np.cumsum(chain.stationary) - chain.stationary / 2
            order = np.argsort(chain.levels[:, 0])
            u[row] = np.resize(middles[order][chain.stationary[order] > 0], state.lanes)
    attack, attack_state = model.jammers.move(None, u)
    return state._replace(attack=attack, attack_state=attack_state, last_attack=attack)


class Watch:
    """Follows the episodes of an environment, to see whether the agent has given up on a loop."""

    def __init__(self, model: NetworkModel, episodes: int) -> None:
        self._model = model
        self._huge = _huge_price(model)
        self._starvable = can_starve(model)
        self._silence = np.zeros((model.loops, episodes), int)
        self._given_up, self._served_when_huge = np.zeros((2, model.loops), bool)

    def __call__(self, steps: Steps) -> Finding | None:
        """Take one more step, and say why the cost seems infinite, if it does."""
        model = self._model
        sent = model.loop_power(steps.power) > 0
        silence = np.where(sent, 0, self._silence[:, steps.episode] + 1)
        self._silence[:, steps.episode] = silence
        price_is_huge = model.loss_in(steps.state) * (steps.state.age + 1) > self._huge
        self._served_when_huge |= (price_is_huge & sent).any(axis=1)
        runs_away = steps.diverged & (silence >= 2 * turn_length(model))
        # The price must be huge too, since a loop of little weight may diverge before it is worth a channel.
        self._given_up |= (price_is_huge & (runs_away | (silence >= _LONG_SILENCE))).any(axis=1)
        starved = np.flatnonzero(self._given_up & ~self._served_when_huge & self._starvable)
        return Kind.STARVED(loops=named_loops(model, starved.tolist())) if starved.size else None
