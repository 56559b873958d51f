"""A bracket on the optimum J* in any number of states, by information relaxation.

Show the scheduler all the noise of one streak of losses, but not the drops or the attack, and it can solve
that streak exactly, backward. Charge it for the foresight: after a loss, it meets

    u(e⁺) − V̂(e⁺) + Ê V̂(Ae + w)

in place of its own value u(e⁺). Here V̂ comes from any guess of the price, and Ê averages fresh noise. The
two V̂ terms have mean zero for a scheduler with no foresight, so the result is a lower bound whatever the
guess is, and tight when it is good (Brown, Smith and Sun, Operations Research 58(4), 2010). A streak is cut
where it has become improbable. It then ends in a free delivery, which lowers the bound as long as a
delivery is never worse than a loss.

The same recursion with the guess's own choices gives the cost of that policy: the upper end. There the guess
values what follows the cut, and that share of the cost is added to the error. Both ends are computed on
independent groups of streaks, and the scatter between the groups gives the error.

Here H(0), held in variables named `fresh`, is the mean value at the start of a streak that follows a
delivery. A *state* is one of the side process. Sending the power p costs λp + q c + b from here on, where the
*price* c is what a lost packet adds, and the *base* b is all later cost after a delivery.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy, Precision, effort
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.intervals import t_half_width
from dos_power_baselines.dp.bellman import Bellman, Choice, Points, Prices
from dos_power_baselines.dp.streaks import Age, Followed, Guess, follow, newton_step, settle, sweep
from dos_power_env.model import gaussian

# Each batch has this many independent groups of streaks.
_GROUPS = 8
# At the start of a streak, Ê averages this many antithetic pairs of noise. Fewer would loosen the bound.
_PAIRS = 64
# The recursion at one age takes this many times the work of asking for that age's prices.
_SWEEPS = 4
# Each request for prices takes as much extra work as this many errors.
_CALL_OVERHEAD = 600
# A streak ends once what the cut leaves out, and what a scheduler could gain by waiting for the cut in
# silence, are below these shares of the bracket's tolerance.
_CUT_SHARE = 0.02
_SILENCE_SHARE = 0.2
# The saving of the free delivery at the cut is only guessed, so it is raised by this factor.
_SAVING_MARGIN = 1.2


class _AsGuessed(Bellman):
    """The rule that repeats the choices which the guess made along the sampled streaks."""

    def __init__(self, optimal: Bellman) -> None:
        super().__init__(optimal.model, optimal.side)
        self._optimal = optimal

    def prices(self, loss: Array | float, after_loss: Array, fresh: Array) -> Prices:
        return self._optimal.prices(loss, after_loss, fresh)

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        assert isinstance(points, Age) and points.choice
        return points.choice


class _Sample(NamedTuple):
    """Streaks that begin at one step."""

    ages: list[Age]
    control_variate: Array  # the mean V̂ over many starts, minus that over these streaks', [states, groups]
    beyond: Array  # Ê V̂ after a loss at the last age
    cut_share: float  # the share of the guessed policy's cost that lies beyond the last age


def _by_group(values: Array) -> Array:
    """The mean within each group, from [..., streaks] to [..., groups]."""
    return values.reshape(*values.shape[:-1], _GROUPS, -1).mean(axis=-1)


def _latin_hypercubes(rng: np.random.Generator, states: int, count: int) -> Array:
    """Standard normal numbers, stratified in each group.

    The two outermost strata would skew the groups' means, so each stands at its root mean square.
    """
    size = count // _GROUPS
    normals = ndtri((np.arange(size) + rng.random((states, _GROUPS, size))) / size)
    edge = -ndtri(1 / size)
    outermost = np.sqrt(1 + size * edge * np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi))
    normals[..., [0, -1]] = [-outermost, outermost]
    return rng.permuted(normals, axis=2).reshape(states, count)


class _Sampler:
    """Draws streaks under the guess's policy, and counts the `work` that they take."""

    def __init__(self, bellman: Bellman, guess: Guess, accuracy: Accuracy, seed: list[int]) -> None:
        self.bellman = bellman
        self.guess = guess
        self.accuracy = accuracy
        self.model = bellman.model
        self.rng = np.random.default_rng(seed)
        self.work = 0

    def sample(self, start: int, root: Array, share: float) -> _Sample:
        """Streaks whose first error has this covariance root. `share` scales their number."""
        model = self.model
        count = _GROUPS * max(2, round(share * self.accuracy.streaks))
        many_starts = root @ _latin_hypercubes(self.rng, root.shape[1], _PAIRS * count)
        control_variate = _by_group(self._value(many_starts, start))
        ages = list[Age]()
        beyond = np.zeros(1)
        # `cost` and `length` sum over all the streaks so far, with each age weighted by its probability.
        cost = 1e-300
        length = 0.0
        cost_of_silence = np.zeros(count)
        # `now.alive` is the discounted probability of reaching this age, and `now.surviving` the next one.
        for now in follow(self.bellman, self.guess, gaussian(self.rng, root, count), start, self.rng):
            value = self.bellman.worth(now.choice, now.prices)
            loss = now.points.loss(now.stage)
            if ages:
                ages[-1].correction = beyond - value  # Ê V̂(Ae + w) − V̂(e⁺)
            else:
                control_variate = control_variate - _by_group(value)
            ages.append(Age(loss, now.stage, now.choice))
            if model.criterion.is_last(start + len(ages) - 1):
                return _Sample(ages, control_variate, np.zeros(1), 0.0)
            beyond = self._mean_value(now, start + len(ages), len(ages))
            length += now.alive.sum()
            self.work += _SWEEPS * (count + _CALL_OVERHEAD)
            cost += np.sum(now.alive * (model.lam * now.choice.power + now.choice.lost.sum(axis=0) * loss))
            # A cut at this age would leave out these shares of the streaks' cost and of their length.
            cut = np.sum(now.surviving * np.abs(beyond)) / cost + now.surviving.sum() / length
            # The relaxed scheduler could stay silent until the free delivery at the cut, and loosen the
            # bound. So a streak also goes on until silence costs more than that delivery saves.
            discount = model.gamma ** (len(ages) - 1)
            price, base = now.prices  # Both are [ranges of power, states, streaks].
            value_if_silent = (price + base).max(axis=(0, 1))
            cost_of_silence += discount * (value_if_silent - value.max(axis=0))
            saved_by_free_delivery = _SAVING_MARGIN * discount * (price - loss).max(axis=(0, 1))
            gain_from_silence = np.maximum(saved_by_free_delivery - cost_of_silence, 0).sum() / cost
            too_far = len(ages) >= self.accuracy.longest_streak or beyond.max() > 1e100 * self.bellman.unit
            tolerance = self.accuracy.bracket.tolerance
            if too_far or (cut < _CUT_SHARE * tolerance and gain_from_silence < _SILENCE_SHARE * tolerance):
                break
        return _Sample(ages, control_variate, beyond, float(cut))

    def _value(self, errors: Array, step: int) -> Array:
        """V̂ at these errors."""
        self.work += errors.shape[1] + _CALL_OVERHEAD
        stage = self.model.criterion.stage(step)
        return self.bellman.value(Points(self.model, errors), stage, self.guess(errors, stage))

    def _mean_value(self, now: Followed, step: int, age: int) -> Array:
        """Ê V̂(Ae + w). An age gets fewer draws if it is seldom reached, or so old that w matters little."""
        pairs = max(1, round(_PAIRS * np.sqrt(now.alive.sum(axis=0).mean()) / (1 + (age / 16) ** 2)))
        noise = gaussian(self.rng, self.model.noise_root, pairs * now.alive.shape[1])
        centres = np.tile(self.model.A @ now.points.errors, pairs)
        values = self._value(np.hstack([centres + noise, centres - noise]), step)
        return values.reshape(len(values), 2 * pairs, -1).mean(axis=1)


class _End:
    """One end of the bracket, in each group. The lower end is `relaxed`: its scheduler sees the noise."""

    def __init__(self, optimal: Bellman, relaxed: bool) -> None:
        self.rule = optimal if relaxed else _AsGuessed(optimal)
        self.relaxed = relaxed
        self.fresh = [np.zeros((1, optimal.side.size, _GROUPS))] * optimal.model.criterion.stages  # H(0)

    def mean_value(self, sample: _Sample, fresh: list[Array]) -> Array:
        """The mean value E u at the start of these streaks in each group, given H(0) at each stage."""
        count = len(sample.ages[0].losses) // _GROUPS
        by_streak = {
            stage: np.repeat(fresh[stage], count, axis=-1) for stage in {age.stage for age in sample.ages}
        }
        cost_row = np.eye(len(fresh[-1]), 1)[..., None]  # The other rows are derivatives.
        beyond = by_streak[sample.ages[-1].stage] if self.relaxed else cost_row * sample.beyond
        values = sweep(self.rule, sample.ages, by_streak, beyond)[0]
        return _by_group(values) + cost_row * sample.control_variate

    def settle(self, sample: _Sample, accuracy: Accuracy) -> None:
        """Find the H(0) that equals the mean value of these streaks. The model must have no horizon."""

        def means(fresh: Array) -> Array:
            return self.mean_value(sample, [fresh])

        # The guess's own choices are fixed, so for the upper end one step of Newton's method is exact.
        (zero,) = self.fresh
        self.fresh = [settle(means, zero, accuracy) if self.relaxed else newton_step(means, zero)]

    def costs(self, first: _Sample) -> Array:
        """J in each group. `Bellman.totals` is given the groups in the place of its quantities."""
        fresh = [values.swapaxes(0, 2) for values in self.fresh]
        return self.rule.totals(self.mean_value(first, self.fresh)[0].T, fresh)


def _batch(sampler: _Sampler, ends: list[_End]) -> tuple[Array, float]:
    """Each end's cost in each group, and the share of the cost that was cut off."""
    model = sampler.model
    weight = model.criterion.start_weight
    first = sampler.sample(0, model.start_root if weight else 0 * model.start_root, weight / 2)
    cut = weight * first.cut_share
    if model.horizon is None:
        later = sampler.sample(0, model.noise_root, 1)
        cut = max(cut, later.cut_share)
        for end in ends:
            end.settle(later, sampler.accuracy)
    # With a horizon, each step has its own H(0), found backward. A step of little weight gets few streaks.
    for step in reversed(range(1, model.criterion.stages)):
        weight = model.gamma**step / model.duration
        later = sampler.sample(step, model.noise_root, min(4 * weight, 1))
        cut += weight * later.cut_share
        for end in ends:
            end.fresh[step - 1] = end.mean_value(later, end.fresh)
    return np.transpose([end.costs(first) for end in ends]), cut


def estimate_ends(
    bellman: Bellman, guess: Guess, accuracy: Accuracy, precision: Precision, seed: int, upper: bool = True
) -> list[Estimate]:
    """A lower bound on J* and, with `upper`, the cost of the guess's policy. Both have 95% half-widths.

    Batches of streaks are added until the `precision` is reached, or its budget is spent.
    """
    costs = list[Array]()
    cuts = list[float]()
    work = 0.0
    for number in itertools.count():
        sampler = _Sampler(bellman, guess, accuracy, [seed, 2, number])
        ends = [_End(bellman, relaxed=True)]
        if upper:
            ends.append(_End(bellman, relaxed=False))
        groups, cut = _batch(sampler, ends)
        costs.extend(groups)
        cuts.append(cut)
        work += sampler.work * effort(bellman.model.states) * (3 + bellman.side.size) / 4
        values = np.mean(costs, axis=0)
        errors = t_half_width(np.array(costs))
        if errors.max() <= precision.tolerance * abs(values[-1]) or work > precision.budget:
            break
    # Both ends have a small bias from the tables of prices and from the outermost strata.
    errors += 1e-5 * np.abs(values)
    # The lower end may miss the best power, and the upper end is only guessed beyond the cut.
    errors[0] += bellman.shortfall * abs(values[0])
    errors[1:] += np.mean(cuts) * np.abs(values[1:])
    return [Estimate(max(float(x), 0.0), float(error)) for x, error in zip(values, errors, strict=True)]
