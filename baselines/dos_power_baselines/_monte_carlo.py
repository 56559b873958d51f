"""Monte Carlo with the drops summed out.

Sampling the drops gives costs so heavy-tailed that most runs fall below the true mean. Here an episode fixes
only the noise and the attack's luck. It carries one branch per last delivery, weighted by γᵏ times its
probability. At each step every branch goes on as lost, and all the delivered mass merges into one new branch.

A branch that no longer matters is not cut but plays Russian roulette: it survives at random, with its weight
raised to match. So the estimate has no bias and no cut-off in time, whatever γ is, and memory stays bounded.
Where branches differ in more than the error (a reactive attack, a policy with history), the merged branch
takes those from one parent, drawn by its share of the mass.

Every policy meets the same luck in the same episode, so differences are paired.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dos_power_baselines._cost import Cost, Estimate, duration, effort, make_cost
from dos_power_baselines._policy import Policy, history_of, send
from dos_power_baselines._stability import excited
from dos_power_env import Scenario
from dos_power_env import _model as model
from dos_power_env._attacks.replay import Replay
from dos_power_env._checks import MAX_ENTRIES, Array

_TOLERANCE = 3e-3  # the relative half-width at which sampling stops
_BUDGET = 1.2e7  # branch-steps per policy, after which it stops anyway
_ROULETTE = 0.03  # the share of an episode's cost, times √duration, below which a branch plays roulette
_ENTRIES = 100  # into each mode of the attack, before the interval is believed
_OVERFLOW = 1e250
_Z = 1.96


@dataclass(frozen=True)
class Sample:
    cost: Cost
    episodes: Array  # each episode's estimate of J


def mean_with_error(values: Array) -> tuple[Estimate, float]:
    """A 95% interval, widened for skew by the Cornish–Fisher term, and the skewness of the mean."""
    count, centred = len(values), values - values.mean()
    largest = float(np.abs(centred).max())
    if values.min() == values.max():
        return Estimate(float(values.mean()), 0.0), 0.0
    deviation = largest * float((centred / largest).std(ddof=1))
    skew = abs(float(np.mean((centred / deviation) ** 3))) / math.sqrt(count)
    width = _Z + (_Z**3 + _Z) / (4 * count) + skew * (2 * _Z**2 + 1) / 6
    return Estimate(float(values.mean()), width * deviation / math.sqrt(count)), skew


def monte_carlo(s: Scenario, policies: Sequence[Policy], seed: int, episodes: int | None) -> list[Sample]:
    """Sample until every cost is known to 0.3% or the budget is spent, or for a given number of episodes."""
    lanes = int(np.clip(20_000 / duration(s) / effort(s.states), 128, 2_048))
    offsets = _offset_law(s)
    batches: list[list[Array]] = [[] for _ in policies]
    done, work = 0, 0.0
    while True:
        size = lanes if episodes is None else min(lanes, episodes - done)
        for policy, results in zip(policies, batches, strict=True):
            sums, steps = _episodes(s, policy, size, offsets, [seed, 3, len(results)])
            results.append(sums)
            work += steps * effort(s.states) / len(policies)
        done += size
        if episodes in (None, done):
            samples = [_summary(s, np.hstack(results)) for results in batches]
            if episodes or work > _BUDGET or all(_settled(sample.cost) for sample in samples):
                return samples


def _settled(cost: Cost) -> bool:
    return math.isinf(cost.error) or (cost.error <= _TOLERANCE * cost.value and not cost.note)


def _summary(s: Scenario, sums: Array) -> Sample:
    costs, power, drops, mass = sums
    if not np.isfinite(costs).all():
        note = "the error overflowed before the sum converged: the cost is infinite or astronomically large"
        return Sample(make_cost(s, math.inf, math.inf, "monte-carlo", note=note), costs)
    # The mass has a known mean, so regressing on it removes the noise that roulette and reweighting add.
    if mass.var() > 1e-20 * duration(s) ** 2:
        costs = costs - np.mean((mass - mass.mean()) * costs) / mass.var() * (mass - duration(s))
    (value, error), skew = mean_with_error(costs)
    note = "heavy tail: a few episodes carry the mean, so the true cost may be higher" * (skew > 0.25)
    if not note and len(costs) * _rarest_entries(s) < _ENTRIES:
        note = "the attack's rarest level was met too seldom, so the true cost may be higher"
    power, drops = (duration(s) * x.sum() / mass.sum() for x in (power, drops))
    note *= error > 1e-6 * value
    return Sample(make_cost(s, value, error + 1e-10 * value, "monte-carlo", power, drops, note), costs)


def _rarest_entries(s: Scenario) -> float:
    """How often, discounted, an episode enters the rarest mode of a Markov attack."""
    if (chain := s.attack.chain()) is None:
        return math.inf
    entries = chain.stationary * (1 + duration(s) * (1 - np.diag(chain.transition)))
    return float(entries[entries > 0].min())


def _offset_law(s: Scenario) -> Array | None:
    """Where to start in a replayed record: half the time anywhere, and half the time just before its bursts.

    One long burst can carry nearly all the cost, and uniform offsets would miss it. The risk of an offset is
    the cost from there of a constant power, on a scalar plant that grows as fast as this one.
    """
    if not isinstance(s.attack, Replay):
        return None
    size = len(s.attack.powers)
    laws = [np.full(size, 3 / size)]
    record = np.resize(s.attack.powers, size + min(size, 10_000))[::-1]
    for power in s.p_max / np.array([1, 4, 16]):
        growth = np.log(s.gamma * model.drop_probability(s, power, record) * excited(s).radius ** 2 + 1e-100)
        risk = _log_series(growth, growth)  # of a run of losses from each slot
        risk = _log_series(np.full(len(record), math.log(1 - 1 / (duration(s) + 1e-9))), risk)[
            : -size - 1 : -1
        ]
        weights = np.exp(risk - risk.max())
        laws.append(weights / weights.sum())
    return np.sum(laws, axis=0) / 6


def _log_series(factors: Array, terms: Array) -> Array:
    """log x_t for x_t = term_t + factor_t x_{t−1}, from the logarithms of both."""
    products = np.cumsum(factors)
    return products + np.logaddexp.accumulate(terms - products)


def _episodes(
    s: Scenario, policy: Policy, lanes: int, offsets: Array | None, key: list[int]
) -> tuple[Array, int]:
    """Each episode's discounted cost, power, drops and mass as [4, lanes], and the branch-steps taken."""
    luck, dice = np.random.default_rng(key), np.random.default_rng([*key, 1])
    e, u, reweight = model.gaussian(luck, s._start_root, lanes), luck.random(lanes), np.ones(lanes)
    if offsets is not None:
        slot = np.cumsum(offsets)[:-1].searchsorted(u)
        u, reweight = (slot + 0.5) / len(offsets), 1 / (offsets[slot] * len(offsets))
    attack, state = s.attack.start(u)
    past = np.zeros((2, history_of(policy), lanes))
    parents_differ = past.size or not (offsets is not None or s.attack.chain())
    lane, weight = np.arange(lanes), np.ones(lanes)
    sums, exposure, view = np.zeros((4, lanes)), np.zeros(lanes), _future_cost_view(s)
    threshold, step, steps = _ROULETTE / math.sqrt(duration(s)), 0, 0

    while lane.size:
        power = send(s, policy, e, attack, step, past)
        q = model.drop_probability(s, power, attack)
        cost = model.stage_cost(s, power, q, model.loss_cost(s, e, step))
        sums += [np.bincount(lane, x, lanes) for x in (weight * cost, weight * power, weight * q, weight)]
        step, steps = step + 1, steps + lane.size + lanes // 8
        if step == s.horizon:
            break

        w = model.gaussian(luck, s._noise_root, lanes)
        past = model.remember(past, attack, power)
        attack, state = s.attack.step(state, power, luck.random(lanes)[lane])
        delivered = weight * (1 - q)
        merged = np.bincount(lane, delivered, lanes)
        parent = _draw_parents(lane, delivered, lanes, dice if parents_differ else None)[merged > 0]
        source = np.concatenate([np.arange(lane.size), parent])
        weight = s.gamma * np.concatenate([weight * q, merged[merged > 0]])
        e = np.hstack([model.next_error(s, e, 1.0, w.take(lane, axis=1)), w[:, merged > 0]])
        lane = lane[source]

        # A branch matters by its share of the episode's mass, or of the episode's error so far.
        seen = view @ e
        size = np.einsum("il,il->l", seen, seen)
        exposure += np.bincount(lane, weight * size, lanes)
        survival = weight * (1 + size * (sums[3] / (exposure + 1e-300))[lane]) / threshold
        kept = np.flatnonzero(dice.random(lane.size) < survival)
        if size[kept].max(initial=0) > _OVERFLOW or kept.size * s.states > MAX_ENTRIES:
            return np.full((4, lanes), np.inf), steps
        weight, source = weight[kept] / np.minimum(survival[kept], 1), source[kept]
        e, lane, attack, state = e.take(kept, axis=1), lane[kept], attack[source], state[source]
        past = past.take(source, axis=2)
    return sums * reweight, steps


def _draw_parents(lane: Array, mass: Array, lanes: int, dice: np.random.Generator | None) -> Array:
    """One branch of each lane: by an exponential race with these rates or, with no dice, any."""
    parent, winners = np.zeros(lanes, int), np.arange(lane.size)
    if dice is not None:
        times, first = dice.standard_exponential(lane.size) / (mass + 1e-300), np.full(lanes, np.inf)
        np.minimum.at(first, lane, times)
        winners = winners[times == first[lane]]
    parent[lane[winners]] = winners
    return parent


def _future_cost_view(s: Scenario) -> Array:
    """A matrix V such that |V e|² is large if e is costly now or after some more losses."""
    A, loss = s.A / max(1.0, excited(s).radius), s._gains.loss[0]
    views = np.vstack([loss @ np.linalg.matrix_power(A, lag) for lag in (0, 1, 2, 5, 16)])
    return np.asarray(np.linalg.qr(views, "r"))
