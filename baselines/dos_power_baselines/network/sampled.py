"""The cost of a network's scheduler from sampled episodes: by its regrets, if its returns bear them out."""

import math
from dataclasses import replace
from itertools import chain, count, islice

import numpy as np

from dos_power_baselines.core.accuracy import Accuracy, effort
from dos_power_baselines.core.cost import Cost, Estimate, infinite_cost, noted, with_value
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.intervals import has_heavy_tail, mean_with_error
from dos_power_baselines.network.episodes import NetworkTally, Rule, play
from dos_power_baselines.network.relaxation import AnswerKey
from dos_power_baselines.sampling.tally import first_settled, returns_agree
from dos_power_env.model import Window

_FEWEST = 48  # episodes
_CALL_OVERHEAD = 300  # the work of a group's step at all, in errors
_MOST_ENTRIES = 1_000_000  # of the errors in one batch


def sample(
    key: AnswerKey,
    rule: Rule,
    accuracy: Accuracy,
    seed: int,
    *,
    tolerance: float,
    episodes: int | None = None,
    pair: bool = False,
    has_clock: bool = False,
) -> NetworkTally:
    """Run these `episodes`, or else sample until the cost is known to `tolerance`, within a budget."""
    model = key.model
    criterion = key.model.criterion
    batches = math.ceil((episodes or 1) / max(_FEWEST, _MOST_ENTRIES // (model.loops * model.states)))

    def batch(window: Window, number: int = 0) -> NetworkTally:
        usual = max(_FEWEST, 50 * accuracy.batch_steps // (model.loops * max(window.steps, 100)))
        lanes = math.ceil(episodes / batches) if episodes else usual
        steps = islice(play(model, rule, lanes, np.random.default_rng([seed, 3, number])), window.steps)
        with np.errstate(over="ignore", invalid="ignore"):
            return NetworkTally(key, window, steps, lanes, seed + number, pair)

    steady = () if has_clock and criterion.start_weight else criterion.steady_windows()
    tally = first_settled(chain(steady, criterion.cut_windows()), batch, has_clock)
    assert tally is not None and tally.window is not None
    lanes = len(tally.totals.cost)
    work = sum(lanes * len(x.loops) * effort(x.model.states) + _CALL_OVERHEAD for x in model.groups)
    work *= tally.window.steps * (1 + pair) * (1 if key.exact else 4)
    for number in count(1):
        if number >= batches and (episodes or number * work > accuracy.sampling.budget):
            break
        if number >= batches and _is_precise(tally, tolerance, pair, accuracy):
            break
        tally.merge(batch(tally.window, number))
    return tally


def _is_precise(tally: NetworkTally, tolerance: float, pair: bool, accuracy: Accuracy) -> bool:
    totals = tally.totals
    if not np.isfinite([totals.cost, totals.excess]).all():
        return True
    if not pair:
        error = mean_with_error(totals.excess if tally.key.exact else totals.cost).error
        return error <= tolerance * totals.cost.mean()
    difference, error = mean_with_error(tally.paired[1])
    return error <= max(tolerance / 3 * totals.cost.mean(), accuracy.gap_tolerance / 2 * abs(difference))


def cost_from(tally: NetworkTally, reference: Cost | None = None, by_returns: bool = False) -> Cost:
    """`reference` is the cost of the key's own policy, with which the episodes are then paired."""
    totals = tally.totals
    if not (np.isfinite(totals.excess).all() and totals.cost.max() < 1e150):
        return infinite_cost(tally.model, "monte-carlo", Kind.OVERFLOWED(), math.inf)
    cost, samples = tally.cost("returns")
    findings = tally.unsettled()
    by_regret = None if by_returns else _by_regret(tally, cost, reference)
    if by_regret is not None and _returns_agree(tally, by_regret):
        cost = by_regret
        samples = totals.excess
    else:
        findings += [] if by_regret is None else [Kind.RETURNS_DISAGREE(value=by_regret.value)]
        if reference is not None and (own := tally.twin_totals[0]).any():
            gap = tally.paired[0].mean() / own.mean()
            error = mean_with_error(tally.paired[0] - gap * own).error / own.mean()
            cost = replace(cost, gap=Estimate(float(gap), float(error)))
    if not findings and mean_with_error(samples).error > 1e-6 * cost.value and has_heavy_tail(samples):
        findings = [Kind.HEAVY_TAIL()]
    return noted(cost, *findings)


def _by_regret(tally: NetworkTally, plain: Cost, reference: Cost | None) -> Cost | None:
    key = tally.key
    if reference is None and not key.exact:
        return None
    start = key.base if reference is None else Estimate(reference.value, reference.error)
    excess, _ = tally.mean(tally.paired[1])
    error = excess.error + key.error_from_prices(excess.value)
    cost = replace(
        with_value(plain, max(start.value + excess.value, 0), start.error + error), method="regret"
    )
    if reference is None or start.value <= start.error:
        return cost
    gap = excess.value / start.value
    return replace(cost, gap=Estimate(gap, (error + abs(gap) * start.error) / (start.value - start.error)))


def _returns_agree(tally: NetworkTally, by_regret: Cost) -> bool:
    """Each episode's return, less its excess, has the key's `base` as its mean."""
    base = tally.key.base
    (value, error) = tally.mean(tally.totals.cost - tally.totals.excess)[0]
    bias = 0.0 if tally.key.exact else 0.02 * by_regret.value
    return returns_agree(Estimate(max(abs(value - base.value) - base.error - bias, 0), error), by_regret)
