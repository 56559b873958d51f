"""A network's classic rules: callables `(e[N, loops, states], a[N, loops], step, age) -> power[N, loops]`."""

import math
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.network.periodic import Schedule, periodic_cost
from dos_power_baselines.policies.base import StatePolicy
from dos_power_env import Network
from dos_power_env.model import State
from dos_power_env.network import NetworkModel

_MOST_SCHEDULE_ENTRIES = 25_000_000  # steps × loops


class _AtFixedPower(StatePolicy):
    def __init__(self, network: Any, power: Any = None) -> None:
        super().__init__(Network.load(network))
        model = self.network.model
        self._power = model.p_max
        if power is not None:
            given = checks.powers("power", power)
            asked = (
                np.full(model.loops, given) if given.size == 1 else checks.vector("power", given, model.loops)
            )
            self._power = model.rounded(asked[:, None])
            if not np.allclose(self._power[:, 0], asked, atol=0):
                raise checks.refusal(
                    "power", "at most p_max, and one of the power_levels, in every loop", power
                )


class PeriodicSchedule(_AtFixedPower):
    """A schedule that repeats, whatever happens. Its cost is found exactly.

    Parameters
    ----------
    network : Network
    schedule : list
        For each step of the period, the loop that sends or a list of them. Loops are numbered from 0.
    power : float or array_like, optional
        What they send: one number, or one for each loop. By default `p_max`.

    Examples
    --------
    >>> from dos_power_baselines import expected_cost
    >>> network = Network(["paper"] * 3, channels=1, lam=0)
    >>> expected_cost(network, PeriodicSchedule(network, [1, 0, 2, 0])).method
    'closed-form'
    """

    can_starve = True

    def __init__(self, network: Any, schedule: Any, power: Any = None) -> None:
        super().__init__(network, power)
        model = self.network.model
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
            if not len(loops) == len(set(loops)) <= model.channels:
                raise checks.refusal(
                    f"step {step} of the schedule", f"at most {model.channels} different loops", entry
                )
            sends[step, loops] = True
        patterns, pattern_of = np.unique(sends, axis=1, return_inverse=True)
        self._schedule = Schedule(patterns, pattern_of.ravel(), np.zeros(model.loops, int), self._power[:, 0])

    @property
    def powers(self) -> Array:
        """What each loop sends at each step of the period, shaped [steps, loops]."""
        return np.array([self._schedule.at(step) for step in range(len(self._schedule.patterns))])

    def send(self, state: State, step: int) -> Array:
        return np.repeat(self._schedule.at(step)[:, None], state.lanes, axis=1)

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:
        return np.tile(self._schedule.at(step), (len(a), 1))

    def closed_form_cost_on(self, model: NetworkModel) -> Cost | None:
        """Tell the evaluator this schedule's cost.

        Parameters
        ----------
        model : NetworkModel

        Returns
        -------
        Cost or None
            None on a network that cannot send these very powers.
        """
        own = self.network.model
        fits = model.shape == own.shape and model.channels >= own.channels
        if not (fits and np.array_equal(model.rounded(self._power), self._power)):
            return None
        return periodic_cost(model, self._schedule)


class RoundRobin(PeriodicSchedule):
    """Serves the loops in turn, as many at a time as there are channels.

    Parameters
    ----------
    network : Network
    power : float or array_like, optional
        As for `PeriodicSchedule`.
    """

    def __init__(self, network: Any, power: Any = None) -> None:
        _AtFixedPower.__init__(self, network, power)
        loops = len(self.network.loops)
        # Blocks of this many loops always send together. Each block follows the first one's pattern.
        block = math.gcd(loops, self.network.channels)
        period = loops // block
        served = self.network.channels // block
        pattern = -served * np.arange(period) % period < served
        phase = -(np.arange(loops) // block) * pow(served, -1, period) % period
        self._schedule = Schedule(pattern[:, None], np.zeros(loops, int), phase, self._power[:, 0])


class OldestFirst(_AtFixedPower):
    """Serves the loops whose last delivery lies furthest back.

    Parameters
    ----------
    network : Network
    power : float or array_like, optional
        As for `PeriodicSchedule`.
    """

    can_starve = _reads_age = _has_no_clock = True

    def send(self, state: State, step: int) -> Array:
        return self.network.model.served(state.age + 1) * self._power


class LargestErrorFirst(_AtFixedPower):
    """Serves the loops whose loss eᵀMe is largest. With ages alone, it goes by the mean of that loss.

    Parameters
    ----------
    network : Network
    power : float or array_like, optional
        As for `PeriodicSchedule`.
    """

    _has_no_clock = True

    def __init__(self, network: Any, power: Any = None) -> None:
        super().__init__(network, power)
        self.can_starve = power is not None

    def send(self, state: State, step: int) -> Array:
        model = self.network.model
        return model.served(model.loss_in(state)) * self._power
