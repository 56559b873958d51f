"""The equations of a network: one error model for each loop, and a limit on how many loops send in a step.

Equal loops form a group, which takes the error model's step with its loops as further lanes. Arrays are
[loops, lanes]. An error is [states, loops, lanes], padded with zeros to the size of the largest loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model import Draws, ErrorModel, Model, State
from dos_power_env.network.ages import AgeTable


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

    def own_normals(self, normals: Array) -> Array:
        """From the normal numbers or the noise of the network, to [states, the lanes of this group]."""
        return normals[self.normals].reshape(self.model.states, -1)

    def error(self, state: State) -> Array:
        return state.error[: self.model.states, self.rows].reshape(self.model.states, -1)

    def state(self, state: State) -> State:
        """The state of this group's loops, as lanes of their error model."""
        error = self.error(state)
        attack = self.part(state.attack)
        attack_state = self.part(state.attack_state).astype(self._state_type, copy=False)
        nothing = np.empty((3, 0, len(attack)))
        age = self.part(state.age)
        return State(error, attack, attack_state, nothing, age, self.part(state.first), attack, nothing[0])


def best_send(model: ErrorModel, price: Array, attack: Lanes) -> tuple[Array, Array]:
    """A loop's best power at this price of a lost packet, and what that power saves against silence."""
    channel = model.channel
    power = model.best_power(price, attack) if model.lam else np.where(price > 0, channel.radio.p_max, 0.0)
    return power, price * (1 - channel.drop_probability(power, attack)) - model.lam * power


class NetworkModel(Model):
    """What a `Network` reduces to. `models` has an entry for each loop, and equal loops share one."""

    kind = "a network"
    horizon = believed = None
    observe_attack = True
    late = False
    p_min = 0.0
    extras = ("age", "loss")  # what a policy may ask for by name

    def __init__(
        self, models: Sequence[ErrorModel], channels: int, sees_errors: bool, shares_jammer: bool
    ) -> None:
        self.channels = channels
        self.sees_errors = sees_errors
        self.shares_jammer = shares_jammer
        self.loops = len(models)
        self.states = max(model.states for model in models)
        self.loop_models = tuple(models)
        self.shape = (self.loops,)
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
        """The normal numbers run group by group. Loops that share a jammer share its uniform number."""
        normals = rng.standard_normal((self.groups[-1].normals.stop, lanes))
        attack = rng.random((1 if self.shares_jammer else self.loops, lanes))
        return Draws(normals, rng.random((self.loops, lanes)), attack)

    def noise(self, normals: Array) -> Array:
        """It is laid out as the normal numbers are."""
        parts = [group.model.noise(group.own_normals(normals)) for group in self.groups]
        return np.concatenate([part.reshape(-1, normals.shape[1]) for part in parts])

    def start(self, normals: Array, u: Array, history: int = 0) -> State:
        return self._joined(lambda group, *draws: group.model.start(*draws), normals, u)

    def draw_start(
        self, rng: np.random.Generator, lanes: int, history: int = 0, counted: bool = False
    ) -> State:
        """With `counted`, an average cost starts as after a delivery, since it forgets its first error."""
        normals, _, u = self.draw(rng, lanes)
        if not (counted and self.average):
            return self.start(normals, u)
        state = self._joined(lambda group, *draws: group.model.counted_start(*draws), normals, u)
        return state._replace(first=~state.first)

    def believing(self, believed: object) -> NetworkModel:
        """A network's scheduler sees the attack, and needs no belief about it."""
        return self

    def loss_in(self, state: State, step: int = 0) -> Array:
        """The cost of missing this step's packet: eᵀMe, or its mean if the scheduler sees only the ages."""
        if self.sees_errors:
            return self.gather(lambda group: group.model.loss_cost(group.error(state), 0))
        return self.gather(lambda group: group.ages.loss(state.age[group.rows], state.first[group.rows]))

    def best_sends(self, price: Array, attack: Array) -> tuple[Array, Array]:
        """Each loop's best power at its price of a lost packet, and what that power saves."""
        power, saving = np.empty((2, *price.shape))
        for group in self.groups:
            rows = group.rows
            power[rows], saving[rows] = best_send(group.model, price[rows], attack[rows])
        return power, saving

    def best_power(self, price: Array, attack: Array) -> Array:
        """The powers that minimise the sum of λp + c q over the loops, within the limit on the channels."""
        power, saving = self.best_sends(price, attack)
        return self.served(saving) * power

    def rounded(self, power: Array) -> Array:
        """The nearest power that each loop's radio has."""
        return self.gather(lambda group: group.model.allowed(power[group.rows]))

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
        return {"e": state.error if self.sees_errors else None, "a": state.attack} | extras

    def drop_probability(self, power: Array, attack: Array) -> Array:
        return self.gather(
            lambda group: group.model.channel.drop_probability(power[group.rows], attack[group.rows])
        )

    def stage(self, state: State, power: Array, step: int | Array = 0) -> tuple[Array, Array]:
        """A loop that sends nothing has q = 1."""
        q = self.drop_probability(power, state.attack)
        return q, self.lam * power + q * self.loss_in(state)

    def advance(self, state: State, power: Array, lost: Array, noise: Array, u: Array) -> State:
        def following(group: Group, own_noise: Array, own_u: Array) -> State:
            return group.model.advance(
                group.state(state), group.part(power), group.part(lost), own_noise, own_u
            )

        return self._joined(following, noise, u)._replace(first=state.first & lost, last_attack=state.attack)

    def _joined(self, of_group: Callable[[Group, Array, Array], State], normals: Array, u: Array) -> State:
        """One state from those of the groups. Each group is given its own share of the random numbers."""
        shape = self.loops, normals.shape[1]
        error = np.zeros((self.states, *shape))
        attack, attack_state = np.empty((2, *shape))
        age = np.empty(shape, np.int32)
        # Loops that share a jammer have the same attack and the same number, so their attacks stay equal.
        u = np.broadcast_to(u, shape)
        for group in self.groups:
            own = of_group(group, group.own_normals(normals), group.part(u))
            own_shape = len(group.loops), shape[1]
            error[: group.model.states, group.rows] = own.error.reshape(-1, *own_shape)
            for whole, part in ((attack, own.attack), (attack_state, own.attack_state), (age, own.age)):
                whole[group.rows] = part.reshape(own_shape)
        nothing = np.empty((3, 0, *shape))
        return State(error, attack, attack_state, nothing, age, np.ones(shape, bool), attack, nothing[0])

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


AnyModel = ErrorModel | NetworkModel
