"""A bracket on the optimum J* in any number of states, by information relaxation.

Show the scheduler all the noise of one streak of losses, but not the drops or the attack, and it can solve
that streak exactly, backward. Charge it for the foresight: after a loss, it meets

    u(e⁺) − V̂(e⁺) + Ê V̂(Ae + w)

in place of its own value u(e⁺). Here V̂ comes from any guess of the price, and Ê averages fresh noise. The
two V̂ terms have mean zero for a scheduler with no foresight, so the result is a lower bound whatever the
guess is, and tight when it is good (Brown, Smith and Sun, Operations Research 58(4), 2010). A streak is cut
where it has become improbable, and all cost after that counts as zero, which keeps the bound valid. An
average cost has no such end: there the guess prices the rest of the streak, and its share is added to the
error.

The same recursion with the guess's own choices gives the cost of that policy: the upper end. Both ends are
computed on independent replicates, whose scatter is their error.
"""

from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy, Precision, effort
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.intervals import t_half_width
from dos_power_baselines.dp.bellman import Bellman, Choice, Optimal, Points, Prices
from dos_power_baselines.dp.streaks import Age, Followed, Guess, follow, newton_step, settle, sweep
from dos_power_env.model import gaussian

_STREAKS = 128  # per replicate
_REPLICATES = 8  # at least
_PAIRS = 64  # antithetic pairs behind each inner mean at the start of a streak; their noise loosens the bound
_NEGLIGIBLE = 1e-5  # the share of the cost that may lie beyond the cut
_DEEPEST = 200_000  # steps of all the streaks of one replicate, end to end
_CALL_OVERHEAD = 300  # the work of asking for prices at all, in errors


class _GuessedAge(Age):
    choice: Choice


class _AsGuessed(Bellman):
    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        assert isinstance(points, _GuessedAge)
        return points.choice


class _Sample(NamedTuple):
    """Streaks that begin at one step."""

    ages: list[_GuessedAge]
    control: Array  # the mean V̂ over many starts, minus that over these streaks' own: [states, 1]
    beyond: Array  # Ê V̂ after a loss at the last age
    cut_share: float  # of the cost of the guess's policy


class _Sampler:
    def __init__(self, bellman: Optimal, guess: Guess, rng: np.random.Generator) -> None:
        self.bellman, self.guess, self.rng, self.model = bellman, guess, rng, bellman.model
        self.work = 0

    def sample(self, start: int, root: Array, count: int) -> _Sample:
        """Streaks whose first error has this covariance root, followed until what is left is negligible."""
        bellman, model, criterion = self.bellman, self.model, self.model.criterion
        control = self._value(gaussian(self.rng, root, 2 * _PAIRS * count), start).mean(axis=1, keepdims=True)
        ages: list[_GuessedAge] = []
        cost, length, cost_of_silence = 1e-300, 0.0, np.zeros(count)
        beyond = np.zeros(1)
        for now in follow(bellman, self.guess, gaussian(self.rng, root, count), start, self.rng):
            value, loss = bellman.worth(now.choice, now.prices), now.points.loss(now.stage)
            if ages:
                ages[-1].correction = beyond - value
            else:
                control = control - value.mean(axis=1, keepdims=True)
            ages.append(_GuessedAge(loss, now.stage))
            ages[-1].choice, following = now.choice, start + len(ages)
            if criterion.steps_within(following + 1) == following:
                return _Sample(ages, control, np.zeros(1), 0.0)
            beyond = self._mean_value(now, following)
            length += now.alive.sum()
            cost += np.sum(now.alive * (model.lam * now.choice.power + now.choice.lost.sum(axis=0) * loss))
            share = (
                np.sum(now.surviving * np.abs(beyond)) / cost + now.surviving.sum() * model.duration / length
            )
            # Cost beyond the cut counts as zero, so the relaxed scheduler could gain by staying silent until
            # then. That would loosen the bound, and the streaks go on until it gains next to nothing.
            discount = model.gamma ** (len(ages) - 1) * criterion.start_weight
            cost_of_silence += discount * (now.prices.price[0] + now.prices.base[0] - value).min(axis=0)
            gain = discount * np.mean(cost_of_silence < 3 * discount * model.duration * cost / length)
            too_far = len(ages) > _DEEPEST / max(criterion.stages, 20) or beyond.max() > 1e100 * bellman.unit
            if too_far or (share < _NEGLIGIBLE and gain < 100 * _NEGLIGIBLE):
                break
        return _Sample(ages, control, beyond, float(share))

    def _value(self, errors: Array, step: int) -> Array:
        self.work += errors.shape[1] + 2 * _CALL_OVERHEAD
        stage = self.model.criterion.stage(step)
        return self.bellman.value(Points(self.model, errors), stage, self.guess(errors, stage))

    def _mean_value(self, now: Followed, step: int) -> Array:
        """Ê V̂(Ae + w). Ages that are seldom reached get fewer draws."""
        pairs, count = max(2, round(_PAIRS * np.sqrt(now.alive.sum(axis=0).mean()))), now.alive.shape[1]
        noise = gaussian(self.rng, self.model.noise_root, pairs * count)
        centres = np.tile(self.model.A @ now.points.errors, pairs)
        values = self._value(np.hstack([centres + noise, centres - noise]), step)
        return values.reshape(len(values), -1, count).mean(axis=1)


class _End:
    """One end of the bracket, on one replicate. The lower end is `relaxed`: its scheduler sees the noise."""

    def __init__(self, optimal: Optimal, relaxed: bool) -> None:
        self.rule = optimal if relaxed else _AsGuessed(optimal.model, optimal.side)
        self.relaxed, self.ends_all_cost = relaxed, relaxed and not optimal.model.average
        nothing = np.zeros((1, optimal.side.size, 1))
        # For each stage: H(0), and all that was removed from the V of the step after it.
        self.fresh, self.removed = ([nothing] * optimal.model.criterion.stages for _ in range(2))

    def mean_value(self, sample: _Sample) -> Array:
        """E u at the start of these streaks."""
        last = sample.ages[-1].stage
        cost_row = np.eye(len(self.fresh[last]), 1)[..., None]  # the other rows are derivatives
        beyond = -self.removed[last] if self.ends_all_cost else cost_row * sample.beyond
        first, *_ = sweep(self.rule, sample.ages, self.fresh, beyond)
        return first.mean(axis=-1, keepdims=True) + cost_row * sample.control

    def back_up(self, sample: _Sample, start: int) -> None:
        """With a horizon: take in the streaks that start at one step. Later steps must be done."""
        mix = self.rule.model.gamma * self.rule.side.transition
        self.fresh[start - 1] = self.mean_value(sample)
        self.removed[start - 1] = mix @ (self.rule.removed(self.fresh[start]) + self.removed[start])

    def settle(self, sample: _Sample, accuracy: Accuracy) -> None:
        """With no horizon: find the H(0) that these streaks give back."""

        def means(fresh: Array) -> Array:
            self._take(fresh)
            return self.mean_value(sample)

        zero = self.fresh[0]
        self._take(settle(means, zero, accuracy) if self.relaxed else newton_step(means, zero))

    def _take(self, fresh: Array) -> None:
        self.fresh, self.removed = [fresh], [self.rule.sum_removed([fresh])[0][0].T[..., None]]


def _replicate(sampler: _Sampler, ends: list[_End], accuracy: Accuracy) -> tuple[list[float], float]:
    """Each end's cost, and the share of the cost that was cut off."""
    model = sampler.model
    first = sampler.sample(0, model.start_root, _STREAKS // 2 if model.criterion.start_weight else 2)
    cut = model.criterion.start_weight * first.cut_share
    if model.horizon is None:
        later = sampler.sample(0, model.noise_root, _STREAKS)
        cut = max(cut, later.cut_share)
        for end in ends:
            end.settle(later, accuracy)
    for step in reversed(range(1, model.criterion.stages)):
        weight = model.gamma**step / model.duration
        later = sampler.sample(step, model.noise_root, max(2, round(4 * _STREAKS * min(weight, 0.25))))
        cut += weight * later.cut_share
        for end in ends:
            end.back_up(later, step)
    return [float(end.rule.totals(end.mean_value(first)[..., 0], end.fresh)[0]) for end in ends], cut


def estimate_ends(
    bellman: Optimal, guess: Guess, accuracy: Accuracy, precision: Precision, seed: int, upper: bool = True
) -> list[Estimate]:
    """A lower bound on J* and, with `upper`, the cost of the guess's policy. Both have 95% half-widths."""
    costs: list[list[float]] = []
    cuts, work = [], 0.0
    while True:
        sampler = _Sampler(bellman, guess, np.random.default_rng([seed, 2, len(costs)]))
        ends = [_End(bellman, relaxed) for relaxed in (True, False)[: 1 + upper]]
        replicate, cut = _replicate(sampler, ends, accuracy)
        costs.append(replicate)
        cuts.append(cut)
        work += sampler.work * effort(bellman.model.states) * (3 + bellman.side.size) / 4
        if len(costs) % _REPLICATES == 0:
            values, errors = np.mean(costs, axis=0), t_half_width(np.array(costs))
            if errors.max() <= precision.tolerance * abs(values[-1]) or work > precision.budget:
                break
    # A cut that ends all cost cannot make its end wrong, but any other can.
    errors += [
        0.0 if end.ends_all_cost else np.mean(cuts) * abs(x) for end, x in zip(ends, values, strict=True)
    ]
    return [Estimate(max(float(x), 0.0), float(error)) for x, error in zip(values, errors, strict=True)]
