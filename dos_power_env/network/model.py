"""The equations of a network: one error model for each loop, and a limit on how many loops send in a step.

Equal loops form a group, which takes the error model's step with its loops as further lanes. Arrays are
[loops, lanes]. An error is [states, loops, lanes], padded with zeros to the size of the largest loop. Where
the channels differ, an attack and a power have an entry for each link: [channels, loops, lanes].
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model import Draws, ErrorModel, Model, State
from dos_power_env.model.base import later_digits
from dos_power_env.network.ages import AgeTable
from dos_power_env.network.jammers import Jammers


class Link(NamedTuple):
    column: int
    loop: int


class Radio(NamedTuple):
    """Some of a loop's links, and an error model with their drop law."""

    columns: Array | slice
    model: ErrorModel

    def covers(self, columns: Array) -> Array:
        """Which of these columns are its own."""
        return (
            np.full(columns.shape, True)
            if isinstance(self.columns, slice)
            else np.isin(columns, self.columns)
        )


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
        self.radios = [Radio(slice(None), model)]
        radio = model.channel.radio
        # The powers above zero that a loop has reason to send. None if they are continuous.
        self.powers: list[float] | None = None if radio.levels is None else radio.levels[1:].tolist()
        if not model.lam:  # where power is free, the most is best
            self.powers = [radio.p_max]
        self.has_power_choice = self.powers is None or len(self.powers) > 1

    def part(self, values: Array) -> Array:
        """From [loops, lanes] to the lanes of this group."""
        return values[self.rows].ravel()

    def own_normals(self, normals: Array) -> Array:
        """From the normal numbers or the noise of the network, to [states, the lanes of this group]."""
        return normals[self.normals].reshape(self.model.states, -1)

    def error(self, state: State) -> Array:
        return state.error[: self.model.states, self.rows].reshape(self.model.states, -1)


def best_send(model: ErrorModel, price: Array, attack: Lanes) -> tuple[Array, Array]:
    """A loop's best power at this price of a lost packet, and what that power saves against silence."""
    channel = model.channel
    power = model.best_power(price, attack) if model.lam else np.where(price > 0, channel.radio.p_max, 0.0)
    return power, price * (1 - channel.drop_probability(power, attack)) - model.lam * power


def by_link(values: Array) -> Array:
    """[columns, loops, lanes], where counted channels are one column."""
    return values if values.ndim == 3 else values[None]


class NetworkModel(Model):
    """What a `Network` reduces to. `models` has an entry for each loop, and equal loops share one."""

    kind = "a network"
    horizon = believed = None
    observe_attack: bool | str = True
    late = False
    p_min = 0.0
    extras = ("age", "loss")  # what a policy may ask for by name
    columns = 1
    has_equal_columns = True

    def __init__(
        self,
        models: Sequence[ErrorModel],
        channels: int,
        sees_errors: bool,
        jammers: Jammers,
        names: Sequence[str | None],
    ) -> None:
        self.channels = channels
        self.sees_errors = sees_errors
        self.jammers = jammers
        self.names = tuple(names)
        self.loops = len(models)
        self.states = max(model.states for model in models)
        self.loop_models = tuple(models)
        self.shape = jammers.source.T.shape
        self.gamma = models[0].gamma
        self.offset = sum(model.offset for model in models)
        members: dict[ErrorModel, list[int]] = {}
        for loop, model in enumerate(models):
            members.setdefault(model, []).append(loop)
        self.groups: list[Group] = []
        for model, loops in members.items():
            self.groups.append(Group(model, loops, self.groups[-1].normals.stop if self.groups else 0))
        self.lam = self.per_loop(lambda group: group.model.lam)
        self.p_max = self.per_loop(lambda group: group.model.channel.radio.p_max)

    @property
    def capacity(self) -> int:
        """How many packets each column carries in a step."""
        return self.channels // self.columns

    @cached_property
    def jammer_models(self) -> tuple[ErrorModel, ...]:
        """For each jammer, the model of a loop that meets it."""
        _, first_links = np.unique(self.jammers.source, return_index=True)
        models: dict[int, ErrorModel] = {}
        for law, link in zip(self.jammers.laws, first_links, strict=True):
            if id(law) not in models:
                models[id(law)] = replace(self.loop_models[link % self.loops], attack=law)
        return tuple(models[id(law)] for law in self.jammers.laws)

    @cached_property
    def jammer_stakes(self) -> Array:
        """How much each jammer can harm: the summed losses of the loops that it hits, after a short burst."""
        both_streaks = np.array([False, True])
        losses = self.per_loop(lambda group: float(group.ages.loss(np.array(4), both_streaks).sum()))
        source = self.jammers.source
        return np.bincount(source.ravel(), np.broadcast_to(losses[:, 0], source.shape).ravel()) + 1e-300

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

    def on_links(self, function: Callable[..., Any], *arrays: Array) -> Array:
        """`function(model, *arrays)` on each set of links with one drop law. It may give several arrays."""
        shape = (self.columns, self.loops, max(values.shape[-1] for values in arrays))
        whole = [np.broadcast_to(values, shape) for values in arrays]
        results = None
        for group in self.groups:
            for columns, model in group.radios:
                place = (columns, group.rows) if isinstance(columns, slice) else np.ix_(columns, group.loops)
                parts = np.asarray(function(model, *(values[place] for values in whole)))
                if results is None:
                    results = np.empty((*parts.shape[:-3], *shape))
                results[..., *place, :] = parts
        assert results is not None
        return results.reshape(*results.shape[:-3], *self.shape[::-1], -1)

    def draw(self, rng: np.random.Generator, lanes: int) -> Draws:
        """The normal numbers run group by group. The attack has a uniform number for each jammer."""
        normals = rng.standard_normal((self.groups[-1].normals.stop, lanes))
        attack = rng.random((len(self.jammers.laws), lanes))
        return Draws(normals, rng.random((self.loops, lanes)), attack)

    def noise(self, normals: Array) -> Array:
        """It is laid out as the normal numbers are."""
        parts = [group.model.noise(group.own_normals(normals)) for group in self.groups]
        return np.concatenate([part.reshape(-1, normals.shape[1]) for part in parts])

    def _errors(self, of_group: Callable[[Group], Array], lanes: int) -> Array:
        """From the errors in the lanes of each group to [states, loops, lanes]."""
        error = np.zeros((self.states, self.loops, lanes))
        for group in self.groups:
            error[: group.model.states, group.rows] = of_group(group).reshape(group.model.states, -1, lanes)
        return error

    def start(self, normals: Array, u: Array, history: int = 0, next_u: Lanes | None = None) -> State:
        error = self._errors(lambda group: group.model.start_root.dot(group.own_normals(normals)), u.shape[1])
        attack, attack_state = self.jammers.move(None, u)
        last_attack = attack
        if self.late:
            next_u = later_digits(u) if next_u is None else np.asarray(next_u)
            attack, attack_state = self.jammers.move(attack_state, next_u)
        age = np.zeros(error.shape[1:], np.int32)
        return State.of(error, attack)._replace(attack_state=attack_state, age=age, last_attack=last_attack)

    def draw_start(
        self, rng: np.random.Generator, lanes: int, history: int = 0, counted: bool = False
    ) -> State:
        """With `counted`, an average cost starts as after a delivery, since it forgets its first error."""
        normals, _, u = self.draw(rng, lanes)
        state = self.start(normals, u)
        if not (counted and self.average):
            return state
        error = self._errors(lambda group: group.model.noise(group.own_normals(normals)), lanes)
        return state._replace(error=error, first=~state.first)

    def believing(self, believed: object) -> NetworkModel:
        """A network's scheduler sees the attack, and needs no belief about it."""
        return self

    def loss_in(self, state: State, step: int = 0) -> Array:
        """The cost of missing this step's packet: eᵀMe, or its mean if the scheduler sees only the ages."""
        if self.sees_errors:
            return self.gather(lambda group: group.model.loss_cost(group.error(state), 0))
        return self.gather(lambda group: group.ages.loss(state.age[group.rows], state.first[group.rows]))

    def attack_from(self, powers: Array) -> Array:
        return self.jammers.on_links(powers)

    def seen(self, state: State) -> Array:
        """The attack that the scheduler sees."""
        return state.last_attack if self.late else state.attack

    def best_sends(self, price: Array, attack: Array) -> tuple[Array, Array]:
        """Each link's best power at its loop's price of a lost packet, and what that power saves."""
        power, saving = self.on_links(best_send, price, attack)
        return power, saving

    def best_power(self, price: Array, seen: Array) -> Array:
        """The powers that minimise the sum of λp + c q over the loops, within the limit on the channels."""
        power, saving = self.best_sends(price, seen)
        return self.served(saving) * power

    def assigned(self, priority: Array, power: Array, seen: Array) -> Array:
        """The powers if the loops with the largest priorities above zero send, each with its own `power`."""
        return _largest(priority, self.channels) * power

    def rounded(self, power: Array) -> Array:
        """The nearest power that each loop's radio has."""
        rounded = np.empty(power.shape)
        for group in self.groups:
            rounded[..., group.rows, :] = group.model.allowed(power[..., group.rows, :])
        return rounded

    def allowed(self, power: Array) -> Array:
        """What is really sent when a policy asks for these powers. It may not ask for too many channels."""
        sent = self.rounded(power)
        if (senders := np.count_nonzero(sent, axis=0).max()) > self.channels:
            raise InputError(
                f"the policy sends for {senders} loops in one step, with channels={self.channels}. A policy "
                "returns powers, and 0 for each loop that waits. For priorities, use rollout_cost(env, agent)"
            )
        return sent

    def shown(self, state: State, names: Sequence[str]) -> dict[str, Array | None]:
        """A policy's arguments `e` and `a`, and the extras that it names, with their lanes last."""
        extras = {name: self.loss_in(state) if name == "loss" else state.age for name in names}
        return {"e": state.error if self.sees_errors else None, "a": self.seen(state)} | extras

    def link_drops(self, power: Array, attack: Array) -> Array:
        return self.on_links(ErrorModel.drop_probability, power, attack)

    def expected_drops(self, power: Array, seen: Array) -> Array:
        """Each link's drop probability, as far as the scheduler can know it."""
        return self.link_drops(power, seen)

    def drop_probability(self, power: Array, attack: Array) -> Array:
        """Each loop's. A loop that sends nothing has q = 1."""
        return self.link_drops(power, attack)

    def least_drop(self, state: State) -> Array:
        return self.drop_probability(self.p_max, state.attack)

    def stage(self, state: State, power: Array, step: int | Array = 0) -> tuple[Array, Array]:
        q = self.drop_probability(power, state.attack)
        return q, self.lam * self.loop_power(power) + q * self.loss_in(state)

    def advance(self, state: State, power: Array, lost: Array, noise: Array, u: Array) -> State:
        def following(group: Group) -> Array:
            return group.model.A.dot(group.error(state)) * group.part(lost) + group.own_normals(noise)

        attack, attack_state = self.jammers.move(state.attack_state, u)
        return state._replace(
            error=self._errors(following, state.lanes),
            attack=attack,
            attack_state=attack_state,
            age=(state.age + 1) * lost,
            first=state.first & lost,
            last_attack=state.attack,
        )

    def served(self, priority: Array) -> Array:
        """The links that send: those whose priorities above zero have the largest sum."""
        return _largest(priority, self.channels)

    def assignments(self, size: int) -> Iterator[tuple[Link, ...]]:
        """Every way in which this many loops can send."""
        for loops in itertools.combinations(range(self.loops), size):
            yield tuple(Link(0, loop) for loop in loops)


def _largest(priority: Array, count: int) -> Array:
    """In each lane, the `count` loops with the largest priorities above zero. A tie goes to the first."""
    rest = len(priority) - count
    if not rest:
        return priority > 0
    by_lane = np.ascontiguousarray(priority.T)
    lowest = np.partition(by_lane, rest, axis=1)[:, rest, None]
    served = (by_lane >= lowest) & (by_lane > 0)
    if (crowded := np.flatnonzero(np.count_nonzero(served, axis=1) > count)).size:
        tied = by_lane[crowded] == lowest[crowded]
        left = count - np.count_nonzero(served[crowded] & ~tied, axis=1)
        served[crowded] &= ~tied | (np.cumsum(tied, axis=1) <= left[:, None])
    return served.T


AnyModel = ErrorModel | NetworkModel
