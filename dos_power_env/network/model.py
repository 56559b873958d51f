"""The equations of a network: one error model for each loop, and a limit on how many loops send in a step.

Equal loops form a group, which takes the error model's step with its loops as further lanes. Arrays are
[loops, lanes]. An error is [states, loops, lanes], padded with zeros to the size of the largest loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array
from dos_power_env.model import ErrorModel, State
from dos_power_env.network.ages import AgeTable


class NetworkState(NamedTuple):
    error: Array
    attack: Array
    attack_state: Array
    age: Array  # packets missed since the loop's last delivery, or since the start
    step: Array  # [lanes]

    @property
    def first(self) -> Array:
        """Whether the loop has had no delivery yet."""
        return self.age == self.step

    def take(self, lanes: Array) -> NetworkState:
        return NetworkState(*(field.take(lanes, axis=-1) for field in self))


class Draws(NamedTuple):
    """The random numbers of one step."""

    normals: Array  # [the states of all loops, lanes], group by group
    channel: Array  # a packet is lost if this is below its drop probability
    attack: Array  # one row if the loops share a jammer


class NetworkSteps(NamedTuple):
    """One recorded step of several episodes."""

    lane: Array
    step: int
    state: NetworkState
    power: Array
    draws: Draws
    diverged: Array  # [loops, lanes]


class Group:
    """Loops with the same error model."""

    def __init__(self, model: ErrorModel, loops: Sequence[int], first_normal: int) -> None:
        self.model = model
        self.loops = np.array(loops)
        self.ages = AgeTable(model)
        strides = set(np.diff(loops).tolist()) or {1}
        # A slice is faster than a list of indices.
        self.rows = slice(loops[0], loops[-1] + 1, strides.pop()) if len(strides) == 1 else self.loops
        self.normals = slice(first_normal, first_normal + model.states * len(loops))
        self._state_type = np.asarray(model.attack.start(np.zeros(1))[1]).dtype
        radio = model.channel.radio
        # The powers above zero that a loop has reason to send. None if they are continuous.
        self.powers: list[float] | None = None if radio.levels is None else radio.levels[1:].tolist()
        if not model.lam:  # where power is free, the most is best
            self.powers = [radio.p_max]
        self.has_power_choice = self.powers is None or len(self.powers) > 1

    def part(self, values: Array) -> Array:
        """From [loops, lanes] to the lanes of this group."""
        return values[self.rows].ravel()

    def error(self, state: NetworkState) -> Array:
        return state.error[: self.model.states, self.rows].reshape(self.model.states, -1)

    def state(self, state: NetworkState) -> State:
        error = self.error(state)
        memory = self.part(state.attack_state).astype(self._state_type, copy=False)
        return State.of(error, self.part(state.attack))._replace(
            attack_state=memory, age=self.part(state.age)
        )


class NetworkModel:
    """What a `Network` reduces to. `models` has an entry for each loop, and equal loops share one."""

    horizon = None

    def __init__(
        self, models: Sequence[ErrorModel], channels: int, sees_errors: bool, shares_jammer: bool
    ) -> None:
        self.channels = channels
        self.sees_errors = sees_errors
        self.shares_jammer = shares_jammer
        self.loops = len(models)
        self.states = max(model.states for model in models)
        self.gamma = models[0].gamma
        self.criterion = models[0].criterion
        self.average = models[0].average
        self.offset = sum(model.offset for model in models)
        members: dict[ErrorModel, list[int]] = {}
        for loop, model in enumerate(models):
            members.setdefault(model, []).append(loop)
        self.groups: list[Group] = []
        for model, loops in members.items():
            self.groups.append(Group(model, loops, self.groups[-1].normals.stop if self.groups else 0))
        self.lam = self.per_loop(lambda group: group.model.lam)
        self.p_max = self.per_loop(lambda group: group.model.channel.radio.p_max)

    def per_loop(self, of_group: Callable[[Group], float]) -> Array:
        """A constant of each loop, [loops, 1]."""
        return self.gather(lambda group: np.full(len(group.loops), of_group(group)))

    def gather(self, of_group: Callable[[Group], Array]) -> Array:
        """From values in the lanes of each group to [loops, lanes]."""
        parts = [np.reshape(of_group(group), (len(group.loops), -1)) for group in self.groups]
        result = np.empty((self.loops, parts[0].shape[1]), np.result_type(*{part.dtype for part in parts}))
        for group, part in zip(self.groups, parts, strict=True):
            result[group.rows] = part
        return result

    def draw(self, rng: np.random.Generator, lanes: int) -> Draws:
        normals = rng.standard_normal((self.groups[-1].normals.stop, lanes))
        attack = rng.random((1 if self.shares_jammer else self.loops, lanes))
        return Draws(normals, rng.random((self.loops, lanes)), attack)

    def start(self, draws: Draws, counted: bool = False) -> NetworkState:
        """The first state. With `counted`, that of `ErrorModel.counted_start`."""

        def first(group: Group, normals: Array, u: Array) -> State:
            return (group.model.counted_start if counted else group.model.start)(normals, u)

        # An average forgets its first streak. A step above the age marks that streak as over.
        return self._joined(first, draws, np.full(draws.normals.shape[1], int(counted and self.average)))

    def loss_cost(self, state: NetworkState) -> Array:
        """The cost of missing this step's packet: eᵀMe, or its mean if the scheduler sees only the ages."""
        if self.sees_errors:
            return self.gather(lambda group: group.model.loss_cost(group.error(state), 0))
        first = state.first
        return self.gather(lambda group: group.ages.loss(state.age[group.rows], first[group.rows]))

    def drop_probability(self, power: Array, attack: Array) -> Array:
        return self.gather(
            lambda group: group.model.channel.drop_probability(power[group.rows], attack[group.rows])
        )

    def stage(self, state: NetworkState, power: Array) -> tuple[Array, Array]:
        """Each loop's drop probability and stage cost. A loop that sends nothing has q = 1."""
        q = self.drop_probability(power, state.attack)
        return q, self.lam * power + q * self.loss_cost(state)

    def advance(self, state: NetworkState, power: Array, lost: Array, draws: Draws) -> NetworkState:
        def following(group: Group, normals: Array, u: Array) -> State:
            noise = group.model.noise_root.dot(normals)
            return group.model.advance(group.state(state), group.part(power), group.part(lost), noise, u)

        return self._joined(following, draws, state.step + 1)

    def _joined(
        self, of_group: Callable[[Group, Array, Array], State], draws: Draws, step: Array
    ) -> NetworkState:
        shape = self.loops, len(step)
        error = np.zeros((self.states, *shape))
        attack = np.empty(shape)
        memory = np.empty(shape)
        age = np.empty(shape, np.int32)
        # Loops that share a jammer have the same attack and the same number, so their attacks stay equal.
        u = np.broadcast_to(draws.attack, shape)
        for group in self.groups:
            states = group.model.states
            own_shape = (len(group.loops), len(step))
            own = of_group(group, draws.normals[group.normals].reshape(states, -1), group.part(u))
            error[:states, group.rows] = own.error.reshape(states, *own_shape)
            for whole, part in ((attack, own.attack), (memory, own.attack_state), (age, own.age)):
                whole[group.rows] = part.reshape(own_shape)
        return NetworkState(error, attack, memory, age, step)

    def served(self, priority: Array) -> Array:
        """The loops with the largest priorities above zero, one for each channel. A tie goes to the first."""
        rest = self.loops - self.channels
        if not rest:
            return priority > 0
        by_lane = np.ascontiguousarray(priority.T)
        lowest = np.partition(by_lane, rest, axis=1)[:, rest, None]
        served = (by_lane >= lowest) & (by_lane > 0)
        if (crowded := np.flatnonzero(np.count_nonzero(served, axis=1) > self.channels)).size:
            tied = by_lane[crowded] == lowest[crowded]
            left = self.channels - np.count_nonzero(served[crowded] & ~tied, axis=1)
            served[crowded] &= ~tied | (np.cumsum(tied, axis=1) <= left[:, None])
        return served.T
