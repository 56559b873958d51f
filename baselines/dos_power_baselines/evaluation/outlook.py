"""What lies ahead of a branch, so that Monte Carlo spends its effort where the cost is.

An unbiased estimate can still hide nearly all its mass in events that no sample meets: a run of losses that
survives a lull and goes on through the next burst, a rare level of a Markov attack, a weakly excited mode
that grows until the horizon. One stand-in foresees them all: a scalar error that grows by ρ(A) a step, under
the drop rates q that the policy has at large errors. From an attack's state it gives

    run   = q (1 + γρ² E run′)        the cost of a run of losses, per unit of squared error
    later = γ E [run′ + later′]       the cost of all the runs that begin afterwards, per unit of noise

These steer the roulette and the importance sampling. They change the variance, and never the mean.
"""

import math
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.laws import law_for_policies
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import growth_per_loss, persistence
from dos_power_baselines.evaluation.infinite import far_errors
from dos_power_baselines.evaluation.replay import looped_series
from dos_power_env.model import Chain, State

_DIRECTIONS = 8
_MOST_LEVELS = 2_000
_LARGEST = 1e140  # so that a product with a squared error stays finite
_HEAVY = 0.8  # the growth per step of the cost's second moment, above which the attack is reweighted
_UNEVEN = 3.0  # the ratio between two modes' outlooks above which it is, too


class Ahead(NamedTuple):
    run: Array
    later: Array


class RecordOutlook:
    """For a replayed record, whose future is known from the position."""

    def __init__(self, scheduler: Scheduler, record: Array) -> None:
        self.model = model = scheduler.model
        levels = np.unique(record)
        levels = levels[np.unique(np.linspace(0, len(levels) - 1, _MOST_LEVELS).astype(int))]
        power = _far_powers(scheduler, levels)[np.minimum(levels.searchsorted(record), len(levels) - 1)]
        self.q = np.mean([model.channel.drop_probability(one, record) for one in power.T], axis=0)
        if model.horizon is None:
            log_q, log_gamma = np.log(self.q + 1e-300), np.full(len(record), math.log(model.fading))
            log_run = looped_series(log_q + math.log(growth_per_loss(model) + 1e-300), log_q)
            log_later = looped_series(log_gamma, log_gamma + np.roll(log_run, -1))
            self._ahead = Ahead(*np.exp(np.minimum([log_run, log_later], math.log(_LARGEST))))

    def begin(self, first: State) -> None:
        """With a horizon, the outlook depends on the time left, so it is worked out for each episode."""
        if self.model.horizon is not None:
            slots = (first.attack_state + np.arange(self.model.horizon)[:, None]) % len(self.q)
            self._ahead = _backward(self.q[slots], None, self.model.gamma, growth_per_loss(self.model))

    def ahead(self, state: State, episode: Array, step: int) -> Ahead:
        place = (step, episode) if self.model.horizon else state.attack_state
        return Ahead(self._ahead.run[place], self._ahead.later[place])


class ChainOutlook:
    """For an i.i.d. or Markov attack."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.model = model = scheduler.model
        self.chain: Chain = law_for_policies(model, 12)
        chain, growth = self.chain, growth_per_loss(model)
        power = _far_powers(scheduler, chain.levels.ravel()).reshape(*chain.levels.shape, -1)
        by_level = model.channel.drop_probability(power, chain.levels[..., None]).mean(axis=2)
        q, squares = (np.sum(chain.weights * by_level**exponent, axis=1) for exponent in (1, 2))
        self.grows = growth * persistence(chain, q) >= 1
        self.second_moment_growth = growth**2 * persistence(chain, squares)
        if model.horizon is None:
            growth = min(growth, 0.9999 / (persistence(chain, q) + 1e-300))
            unit, mix = np.eye(chain.modes), model.fading * chain.transition
            run = np.abs(np.linalg.solve(unit - growth * q[:, None] * chain.transition, q))
            self._ahead = Ahead(run[None], np.linalg.solve(unit - mix, mix @ run)[None])
        else:
            self._ahead = _backward(np.tile(q, (model.horizon, 1)), chain.transition, model.gamma, growth)
        worth = self._ahead.run[0] + self._ahead.later[0] + model.memory
        uneven = worth.max() > _UNEVEN * worth.min() or self.second_moment_growth > _HEAVY
        self.reweights_modes = chain.modes > 1 and chain.levels.shape[1] == 1 and bool(uneven)

    def begin(self, first: State) -> None:
        pass

    def by_mode(self, step: int) -> Ahead:
        row = step if self.model.horizon else 0
        return Ahead(self._ahead.run[row], self._ahead.later[row])

    def mode_of(self, state: State) -> Array:
        if self.chain.modes == 1:
            return np.zeros(len(state.attack), int)
        return np.abs(state.attack - self.chain.levels).argmin(axis=0)

    def ahead(self, state: State, episode: Array, step: int) -> Ahead:
        modes, (run, later) = self.mode_of(state), self.by_mode(step)
        return Ahead(run[modes], later[modes])


Outlook = RecordOutlook | ChainOutlook


def _far_powers(scheduler: Scheduler, levels: Array) -> Array:
    """The power at each level, for a few very large errors: [levels, directions]."""
    model = scheduler.model
    step, errors = next(far_errors(model, _DIRECTIONS, np.random.default_rng(0)))
    step = model.horizon // 2 if model.horizon else step
    power = scheduler.send_at(np.tile(errors, len(levels)), np.repeat(levels, _DIRECTIONS), step)
    power = power.reshape(len(levels), _DIRECTIONS)
    return power if np.ptp(power, axis=1).any() else power[:, :1]


def _backward(q: Array, transition: Array | None, gamma: float, growth: float) -> Ahead:
    """The outlook at each step up to a horizon. The columns of q are modes, or else separate episodes."""
    run, later = np.zeros((2, len(q) + 1, q.shape[1]))
    for step in reversed(range(len(q))):
        following = np.array([run[step + 1], later[step + 1]])
        next_run, next_later = following if transition is None else following @ transition.T
        run[step] = np.minimum(q[step] * (1 + growth * next_run), _LARGEST)
        later[step] = np.minimum(gamma * (next_run + next_later), _LARGEST)
    return Ahead(run, later)
