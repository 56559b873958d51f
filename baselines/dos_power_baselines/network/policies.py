"""A network's schedulers: callables `(e[N, loops, states], a[N, loops], step, age) -> power[N, loops]`."""

import math
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.cost import Cost, Estimate
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.network.relaxation import best_sends, require_solvable
from dos_power_baselines.network.solution import (
    WIDE,
    IndexSolution,
    NetworkSolution,
    exact_or_reason,
    index_solution,
)
from dos_power_env import Network
from dos_power_env.network import NetworkState

_MOST_SCHEDULE_ENTRIES = 25_000_000  # steps × loops


class NetworkPolicy(ABC):
    """One of our own. The evaluators give it the model's state, and users call it as any policy."""

    can_starve = False  # if not, it sends p_max whenever a loop's loss is the largest and huge
    _needs_the_age = False

    def __init__(self, network: Any) -> None:
        self.network = Network.load(network)

    @abstractmethod
    def send(self, state: NetworkState, step: int) -> Array:
        """The powers [loops, lanes]."""

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:
        return self.send(self._state(e, a, step, age), step).T

    def _state(self, e: Any, a: Any, step: int, age: Any) -> NetworkState:
        model = self.network.model
        attack = np.asarray(a, dtype=float)
        if attack.ndim != 2 or attack.shape[1] != model.loops:
            raise InputError(f"this policy takes attacks of shape (N, {model.loops}), got {attack.shape}")
        shape = *attack.shape, model.states
        reads_errors = model.sees_errors and not self._needs_the_age
        if reads_errors and np.shape(e) != shape:
            got = 'None, as observe="age" gives' if e is None else np.shape(e)
            raise InputError(f"this policy takes errors of shape {shape}, got {got}")
        if (age is not None or not reads_errors) and np.shape(age) != attack.shape:
            raise InputError(f"this policy takes the age, of shape {attack.shape}, got {np.shape(age)}")
        error = np.asarray(e, dtype=float) if reads_errors else np.zeros(shape)
        ages = np.zeros(attack.shape, int) if age is None else checks.array("age", age).astype(int)
        return NetworkState(error.T, attack.T, np.zeros(attack.T.shape), ages.T, np.full(len(attack), step))


class _AtFixedPower(NetworkPolicy):
    def __init__(self, network: Any, power: Any = None) -> None:
        super().__init__(network)
        model = self.network.model
        self._power = model.p_max
        if power is not None:
            given = checks.powers("power", power)
            asked = (
                np.full(model.loops, given) if given.size == 1 else checks.vector("power", given, model.loops)
            )
            self._power = model.gather(lambda group: group.model.channel.allowed(asked[group.loops]))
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
        self.powers = np.zeros((len(schedule), model.loops))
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
            self.powers[step, loops] = self._power[loops, 0]

    def send(self, state: NetworkState, step: int) -> Array:
        return np.repeat(self.powers[step % len(self.powers), :, None], len(state.step), axis=1)

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:
        return np.tile(self.powers[step % len(self.powers)], (len(a), 1))


class RoundRobin(PeriodicSchedule):
    """Serves the loops in turn, as many at a time as there are channels.

    Parameters
    ----------
    network : Network
    power : float or array_like, optional
        As for `PeriodicSchedule`.
    """

    def __init__(self, network: Any, power: Any = None) -> None:
        network = Network.load(network)
        loops = len(network.loops)
        channels = network.channels
        turns = np.arange(math.lcm(loops, channels)) % loops
        super().__init__(network, turns.reshape(-1, channels), power)


class OldestFirst(_AtFixedPower):
    """Serves the loops whose last delivery lies furthest back.

    Parameters
    ----------
    network : Network
    power : float or array_like, optional
        As for `PeriodicSchedule`.
    """

    can_starve = _needs_the_age = True

    def send(self, state: NetworkState, step: int) -> Array:
        return self.network.model.served(state.age + 1) * self._power


class LargestErrorFirst(_AtFixedPower):
    """Serves the loops whose loss eᵀMe is largest. With ages alone, it goes by the mean of that loss.

    Parameters
    ----------
    network : Network
    power : float or array_like, optional
        As for `PeriodicSchedule`.
    """

    def __init__(self, network: Any, power: Any = None) -> None:
        super().__init__(network, power)
        self.can_starve = power is not None

    def send(self, state: NetworkState, step: int) -> Array:
        model = self.network.model
        return model.served(model.loss_cost(state)) * self._power


class NetworkGreedy(NetworkPolicy):
    """What `Greedy(network)` gives: the loops and the powers that minimise this step's cost."""

    def send(self, state: NetworkState, step: int) -> Array:
        model = self.network.model
        power, saving = best_sends(model, model.loss_cost(state), state.attack)
        return model.served(saving) * power


class SolvedPolicy(NetworkPolicy):
    solution: NetworkSolution

    def send(self, state: NetworkState, step: int) -> Array:
        return self.solution.key.best_power(state)

    @property
    def cost(self) -> Cost:
        """This policy's cost. A warning says if it is unsure."""
        if (cost := self.solution.cost).note:
            warnings.warn(cost.note, ModelWarning, stacklevel=2)
        return cost

    @property
    def lower_bound(self) -> Estimate:
        """A bound on J* from below, with its error."""
        return self.solution.lower_bound

    @property
    def bracket(self) -> tuple[float, float]:
        """(low, high): J* lies between, with 95% confidence. A warning says if they are far apart."""
        _ = self.cost  # which warns of an unsure figure
        if WIDE < self.solution.width < math.inf:
            warnings.warn(
                str(Kind.WIDE_NETWORK_BRACKET(share=self.solution.width)), ModelWarning, stacklevel=2
            )
        return self.solution.bracket

    def regret(self, e: Any, a: Any, power: Any, step: int = 0, age: Any = None) -> Array:
        """The answer key. Its discounted sum has the mean J − J* or, for `IndexPolicy`, J − L(ν).

        Parameters
        ----------
        e, a, step, age
            As a policy gets them.
        power : array_like
            Shaped [N, loops].

        Returns
        -------
        ndarray
            Shaped [N].
        """
        state = self._state(e, a, step, age)
        return self.solution.key.regret(state, checked_powers(self.network, power, len(state.step)))


class IndexPolicy(SolvedPolicy):
    """Serves the loops that save the most by sending, with the prices of a network that charges for packets.

    It is close to optimal, and `bracket` says how close. The prices are solved on construction.

    Parameters
    ----------
    network : Network
    seed : int
        For its cost and the bound, which sample.
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    charge : float
        ν, at which the loops would send as many packets as the channels carry.
    relaxed_bound : Estimate
        L(ν), the bound on J* that this charge gives. `lower_bound` may be tighter.

    Examples
    --------
    >>> policy = IndexPolicy(Network(["scalar"] * 20, channels=5, observe="age", gamma=1), accuracy="quick")
    >>> low, high = policy.bracket
    >>> low < policy.cost.value < high < 1.03 * low
    True
    """

    solution: IndexSolution

    def __init__(self, network: Any, *, seed: int = 0, accuracy: str = "standard") -> None:
        super().__init__(network)
        require_solvable(self.network.model)
        seed = checks.integer("seed", seed, 0, 2**63)
        self.solution = index_solution(self.network.model, accuracy_named(accuracy), seed)
        self.charge = self.solution.relaxation.charge
        self.relaxed_bound = self.solution.relaxation.bound


class NetworkValueIteration(SolvedPolicy):
    """What `ValueIteration(network)` gives: the exact optimum, where the joint state is small."""

    def __init__(self, network: Any, *, seed: int = 0, accuracy: str = "standard", **others: Any) -> None:
        super().__init__(network)
        for name in others:
            raise InputError(f"for a network, ValueIteration takes seed and accuracy, and no {name}")
        require_solvable(self.network.model)
        found = exact_or_reason(
            self.network.model, accuracy_named(accuracy), checks.integer("seed", seed, 0, 2**63)
        )
        if isinstance(found, str):
            raise InputError(
                f"no exact optimum is known for this network: {found}. IndexPolicy(network) brackets it"
            )
        self.solution = found


def checked_powers(network: Network, answer: Any, lanes: int) -> Array:
    """A user's powers [lanes, loops], as the loops send them: [loops, lanes]."""
    model = network.model
    shape = (lanes, len(network.loops))
    try:
        is_mask = np.asarray(answer).dtype == bool
        asked = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        raise checks.refusal("a policy's result", "an array of powers", answer) from None
    if is_mask or asked.shape not in (shape, shape[1:]):
        got = "booleans" if is_mask else f"shape {asked.shape}"
        raise InputError(
            f"a policy must return each loop's power, or 0 where it waits, in shape {shape}, got {got}"
        )
    if np.isnan(asked).any():
        raise InputError("the policy returned NaN")
    power = model.gather(
        lambda group: group.model.channel.allowed(np.broadcast_to(asked, shape).T[group.rows])
    )
    if (senders := np.count_nonzero(power, axis=0).max()) > model.channels:
        raise InputError(
            f"the policy sends for {senders} loops in one step, with channels={model.channels}. A policy "
            "returns powers, and 0 for each loop that waits. For priorities, use rollout_cost(env, agent)"
        )
    return power.astype(float)
