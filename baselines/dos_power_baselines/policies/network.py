"""A network's classic rules: callables `(e[N, loops, states], a[N, loops], step, age) -> power[N, loops]`."""

import copy
import math
import warnings
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.arguments import state_from
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.findings import Kind, named_loops
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.network.common_power import best_common_power
from dos_power_baselines.network.periodic import Schedule, periodic_cost
from dos_power_baselines.network.relaxation import require_solvable
from dos_power_baselines.network.whittle import whittle_for, why_no_whittle
from dos_power_baselines.policies.base import StatePolicy
from dos_power_baselines.policies.solved import solving
from dos_power_env import Network
from dos_power_env.model import State
from dos_power_env.network import NetworkModel

_MOST_SCHEDULE_ENTRIES = 25_000_000  # steps × loops


class _AtFixedPower(StatePolicy):
    """A rule that gives each loop a priority. Where the channels differ, a matching assigns them."""

    def __init__(self, network: Any, power: Any = None) -> None:
        super().__init__(Network.load(network))
        model = self.network.model
        self._power = model.p_max
        if isinstance(power, str):
            checks.choice("power", power, ["best"])
            self._power = best_common_power(model, self._rule_at)
        elif power is not None:
            given = checks.powers("power", power)
            asked = (
                np.full(model.loops, given) if given.size == 1 else checks.vector("power", given, model.loops)
            )
            self._power = model.rounded(asked[:, None])
            if not np.allclose(self._power[:, 0], asked, atol=0):
                raise checks.refusal(
                    "power", "at most p_max, and one of the power_levels, in every loop", power
                )

    @property
    def power(self) -> Array:
        """What each loop sends when it is served."""
        return self._power[:, 0].copy()

    def _rule_at(self, power: Array) -> Rule:
        other = copy.copy(self)
        vars(other)["_power"] = power
        return Rule(self.network.model, other)

    def _sent(self, priority: Array, state: State) -> Array:
        model = self.network.model
        return model.assigned(priority, self._power, model.seen(state))


class PeriodicSchedule(_AtFixedPower):
    """A schedule that repeats, whatever happens. On equal channels, its cost is found exactly.

    Parameters
    ----------
    network : Network
    schedule : list
        For each step of the period, the loop that sends or a list of them. Loops are numbered from 0.
    power : float, array_like or "best", optional
        What they send: one number, or one for each loop. By default `p_max`. "best" searches for the best
        power that is common to all loops, as far as their radios allow.

    Examples
    --------
    >>> from dos_power_baselines import expected_cost
    >>> network = Network(["paper"] * 3, channels=1, lam=0)
    >>> expected_cost(network, PeriodicSchedule(network, [1, 0, 2, 0])).method
    'closed-form'
    """

    can_starve = True

    def __init__(self, network: Any, schedule: Any, power: Any = None) -> None:
        model = Network.load(network).model
        if not isinstance(schedule, list | tuple | range | np.ndarray) or not len(schedule):
            raise checks.refusal("schedule", "a list with the loop, or the loops, of each step", schedule)
        checks.integer("the schedule's steps × loops", len(schedule) * model.loops, 1, _MOST_SCHEDULE_ENTRIES)
        sends = np.zeros((len(schedule), model.loops), bool)
        for step, entry in enumerate(schedule):
            listed: Any = (
                entry if isinstance(entry, list | tuple | set | range) or np.ndim(entry) else [entry]
            )
            loops = [
                checks.integer(f"a loop in step {step} of the schedule", x, 0, model.loops - 1)
                for x in listed
            ]
            if len(set(loops)) < len(loops) or len(loops) > model.channels:
                raise checks.refusal(
                    f"step {step} of the schedule", f"at most {model.channels} different loops", entry
                )
            sends[step, loops] = True
        # Loops that send at the same steps share one pattern.
        patterns, pattern_of = np.unique(sends, axis=1, return_inverse=True)
        self._schedule = Schedule(patterns, pattern_of.ravel(), phase=np.zeros(model.loops, int))
        super().__init__(network, power)  # This comes last, since power="best" scores the schedule.

    @property
    def powers(self) -> Array:
        """What each loop sends at each step of the period, shaped [steps, loops]."""
        return self.power * np.array(
            [self._schedule.at(step) for step in range(len(self._schedule.patterns))]
        )

    def send(self, state: State, step: int) -> Array:
        return self._sent(np.repeat(self._schedule.at(step)[:, None], state.lanes, axis=1), state)

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:
        model = self.network.model
        if len(model.shape) == 1:
            return np.tile(self.power * self._schedule.at(step), (len(a), 1))
        return self.send(state_from(model, e, a, step, np.zeros(model.loops), reads_age=True), step).T

    def closed_form_cost_on(self, model: NetworkModel) -> Cost | None:
        """Tell the evaluator this schedule's cost.

        Parameters
        ----------
        model : NetworkModel

        Returns
        -------
        Cost or None
            None on a network that cannot send these very powers, or whose channels differ.
        """
        own = self.network.model
        fits = model.shape == (own.loops,) and model.channels >= own.channels
        if not (fits and np.array_equal(model.rounded(self._power), self._power)):
            return None
        return periodic_cost(model, self._schedule, self.power)


class RoundRobin(PeriodicSchedule):
    """Serves the loops in turn, as many at a time as there are channels.

    Parameters
    ----------
    network : Network
    power : float, array_like or "best", optional
        As for `PeriodicSchedule`.
    """

    def __init__(self, network: Any, power: Any = None) -> None:
        network = Network.load(network)
        loops = len(network.loops)
        # Blocks of this many loops always send together. Each block follows the first one's pattern.
        block = math.gcd(loops, network.channels)
        period = loops // block
        served = network.channels // block
        pattern = -served * np.arange(period) % period < served
        phase = -(np.arange(loops) // block) * pow(served, -1, period) % period
        self._schedule = Schedule(pattern[:, None], np.zeros(loops, int), phase)
        _AtFixedPower.__init__(self, network, power)


class OldestFirst(_AtFixedPower):
    """Serves the loops whose last delivery lies furthest back.

    Parameters
    ----------
    network : Network
    power : float, array_like or "best", optional
        As for `PeriodicSchedule`.
    """

    can_starve = _reads_age = _has_no_clock = True

    def send(self, state: State, step: int) -> Array:
        return self._sent(state.age + 1, state)


class LargestErrorFirst(_AtFixedPower):
    """Serves the loops whose loss eᵀMe is largest. With ages alone, it goes by the mean of that loss.

    Parameters
    ----------
    network : Network
    power : float, array_like or "best", optional
        As for `PeriodicSchedule`.
    """

    _has_no_clock = True

    def __init__(self, network: Any, power: Any = None) -> None:
        self.can_starve = power is not None
        super().__init__(network, power)

    def send(self, state: State, step: int) -> Array:
        return self._sent(self.network.model.loss_in(state), state)


class RandomAssignment(StatePolicy):
    """Gives each channel to a loop that is drawn at random, which sends `p_max`.

    Parameters
    ----------
    network : Network
    seed : int
    """

    can_starve = _has_no_clock = True

    def __init__(self, network: Any, *, seed: int = 0) -> None:
        super().__init__(Network.load(network))
        self._rng = np.random.default_rng(checks.integer("seed", seed, 0, 2**63))

    def send(self, state: State, step: int) -> Array:
        model = self.network.model
        # A loop's place in a random order is its channel. Counted channels are all in column 0.
        place = self._rng.random(state.age.shape).argsort(axis=0)
        is_served = place // model.capacity == np.arange(model.columns)[:, None, None]
        return (is_served * model.p_max).reshape(state.attack.shape)


class WhittlePolicy(StatePolicy):
    """Serves the loops with the largest Whittle index: the charge at which sending and waiting would tie.

    A warning names any loop that is not indexable, so that its index is only a heuristic.

    Parameters
    ----------
    network : Network
        It must have `observe="age"` and a count of channels.

    Examples
    --------
    >>> network = Network(["scalar"] * 3, channels=1, observe="age", lam=0)
    >>> WhittlePolicy(network)(None, [[0.5, 0.5, 0.5]], 9, age=[[1, 4, 2]])
    array([[0., 3., 0.]])
    """

    _has_no_clock = True

    def __init__(self, network: Any) -> None:
        super().__init__(Network.load(network))
        model = self.network.model
        if reason := why_no_whittle(model):
            raise InputError(f"this network has no Whittle index: {reason}")
        require_solvable(model)
        with solving():
            self._whittle = whittle_for(model)
        if loops := self._whittle.not_indexable:
            warnings.warn(
                str(Kind.NOT_INDEXABLE(loops=named_loops(model, loops))), ModelWarning, stacklevel=2
            )

    def send(self, state: State, step: int) -> Array:
        return self._whittle.best_power(state, step)
