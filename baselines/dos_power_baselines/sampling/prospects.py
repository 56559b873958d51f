"""What lies ahead of a branch, so that Monte Carlo spends its effort where the cost is.

An unbiased estimate can still hide nearly all its mass in events that no sample meets: a streak of losses
that survives a lull and goes on through the next burst, a rare level of a Markov attack, a weakly excited
mode that grows until the horizon. One stand-in foresees them all: a scalar error that grows by ρ(A) a step,
under the drop rates q that the policy has at large errors. From an attack's state it gives

    streak = q (1 + γρ² E streak′)        the cost of a streak of losses, per unit of squared error
    later  = γ E [streak′ + later′]       the cost of all the streaks that begin afterwards, per unit of noise

These steer the roulette and the importance sampling. They change the variance, and never the mean.

The pair (streak, later) is called the *prospects*. From here on, a *mode* is a state of a Markov attack.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import law_for_policies
from dos_power_baselines.core.stability import growth_per_loss, lasting_growth, persistence
from dos_power_baselines.evaluation.infinite import far_errors
from dos_power_baselines.evaluation.replay import looped_series
from dos_power_env.model import State

_DIRECTIONS = 8
_PERIODS = 32  # With a horizon, the policy is asked at no more than this many steps.
_MOST_LEVELS = 2_000  # The policy is asked at no more than this many of a record's levels.
_LARGEST = 1e140  # Prospects are capped here, so that a product with a squared error stays finite.
# Modes are drawn by their prospects if the cost's second moment grows by a factor above _HEAVY a step, or if
# the ratio between two modes' prospects is above _UNEVEN.
_HEAVY = 0.8
_UNEVEN = 3.0


class Ahead(NamedTuple):
    streak: Array
    later: Array


class RecordProspects:
    """For a replayed record, whose future is known from the position."""

    def __init__(self, rule: Rule, record: Array) -> None:
        self.model = rule.model
        levels = np.unique(record)
        levels = levels[np.unique(np.linspace(0, len(levels) - 1, _MOST_LEVELS).astype(int))]
        power = _far_powers(rule, levels)[np.minimum(levels.searchsorted(record), len(levels) - 1)]
        self.q = np.mean([self.model.channel.drop_probability(one, record) for one in power.T], axis=0)

    @cached_property
    def _by_position(self) -> Ahead:
        log_q = np.log(self.q + 1e-300)
        log_gamma = np.full(len(self.q), math.log(self.model.criterion.fading))
        log_streak = looped_series(log_q + math.log(growth_per_loss(self.model) + 1e-300), log_q)
        log_later = looped_series(log_gamma, log_gamma + np.roll(log_streak, -1))
        return Ahead(*np.exp(np.minimum([log_streak, log_later], math.log(_LARGEST))))

    def begin(self, first: State) -> None:
        """With a horizon, the prospects depend on the time left, so they are worked out for each episode."""
        self._by_episode = None
        if self.model.horizon is not None:
            slots = (first.attack_state + np.arange(self.model.horizon)[:, None]) % len(self.q)
            self._by_episode = _backward(self.q[slots], None, self.model.gamma, growth_per_loss(self.model))

    def ahead(self, state: State, episode: Array, step: int) -> Ahead:
        if self._by_episode is None:
            return Ahead(*(values[state.attack_state] for values in self._by_position))
        return Ahead(*(values[step, episode] for values in self._by_episode))


class ChainProspects:
    """For an i.i.d. or Markov attack."""

    def __init__(self, rule: Rule) -> None:
        self.model = model = rule.model
        self.law = law = law_for_policies(model, 12)
        growth = growth_per_loss(model)

        def by_level(step: int | None) -> Array:
            power = _far_powers(rule, law.attacks.ravel(), step).reshape(*law.attacks.shape, -1)
            return np.mean(model.channel.drop_probability(power, law.attacks[..., None]), axis=2)

        # These are the means of q and of q² in each mode, at very large errors.
        q, squares = (law.mean(x) for x in by_level(None) ** np.array([1, 2])[:, None, None])
        self.grows = growth * persistence(law, q) >= 1
        # Streaks of unlucky attacks can give the cost an infinite variance, which a sample need not show.
        self.infinite_variance = lasting_growth(model) ** 2 * persistence(law, squares) >= 1 > q.min()
        if model.horizon is None:
            # The growth is capped so that the series of a streak converges, even where the true cost does
            # not.
            capped_growth = min(growth, 0.9999 / (persistence(law, q) + 1e-300))
            unit = np.eye(law.size)
            mix = model.criterion.fading * law.transition
            streak = np.abs(np.linalg.solve(unit - capped_growth * q[:, None] * law.transition, q))
            self._ahead = Ahead(streak[None], np.linalg.solve(unit - mix, mix @ streak)[None])
        else:
            stride = math.ceil(model.horizon / _PERIODS)  # A rule may give up for a part of the time.
            rates = [law.mean(by_level(step)) for step in range(0, model.horizon, stride)]
            self.grows |= stride > 1 and any(growth * persistence(law, x) >= 1 for x in rates)
            by_step = np.repeat(rates, stride, axis=0)[: model.horizon]
            self._ahead = _backward(by_step, law.transition, model.gamma, growth)
        worth = self._ahead.streak[0] + self._ahead.later[0] + model.criterion.memory
        uneven = worth.max() > _UNEVEN * worth.min() or growth**2 * persistence(law, squares) > _HEAVY
        self.reweights_modes = law.size > 1 and law.attacks.shape[1] == 1 and bool(uneven)

    def by_mode(self, step: int) -> Ahead:
        return Ahead(*(values[self.model.criterion.stage(step)] for values in self._ahead))

    def ahead(self, state: State, episode: Array, step: int) -> Ahead:
        return Ahead(*(values[self.law.locate(state)] for values in self.by_mode(step)))


def _far_powers(rule: Rule, levels: Array, step: int | None = None) -> Array:
    """The power at each level, for a few very large errors: [levels, directions]."""
    criterion = rule.model.criterion
    if step is None:
        step = criterion.steps_within(int(40 * criterion.memory) + 2 * criterion.stages) // 2
    power, _ = rule.response(levels, far_errors(rule.model)[0][:, :_DIRECTIONS], step)
    return power if np.ptp(power, axis=1).any() else power[:, :1]


def _backward(q: Array, transition: Array | None, gamma: float, growth: float) -> Ahead:
    """The prospects at each step up to a horizon. The columns of q are modes, or else separate episodes."""
    streak, later = np.zeros((2, len(q) + 1, q.shape[1]))
    for step in reversed(range(len(q))):
        following = np.array([streak[step + 1], later[step + 1]])
        next_streak, next_later = following if transition is None else following @ transition.T
        streak[step] = np.minimum(q[step] * (1 + growth * next_streak), _LARGEST)
        later[step] = np.minimum(gamma * (next_streak + next_later), _LARGEST)
    return Ahead(streak, later)
