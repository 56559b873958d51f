"""The error model: all that an environment, a solver or an evaluator needs to know of a scenario.

    q  = q(p, a)                    the channel's probability of losing a packet sent with power p
    g  = λ p + q eᵀM_k e            the stage cost; M_k is the loss matrix
    e⁺ = (1 − δ) A e + w            the estimation error; δ = 1 if the packet is delivered, w ~ N(0, W)
    J  = E Σ γᵏ g_k                 the scheduling cost, from e₀ ~ N(0, X0)

With γ = 1 and no horizon, J is the average of g_k per step in the long run.

Lanes are independent copies of the problem, and run along the last axis: an error is [states, lanes] and a
power is [lanes]. Without that axis the same methods serve one lane, at the speed of plain floats.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env._lib.linalg import covariance_root, spectral_radius, spread
from dos_power_env.model.attacks import Attack
from dos_power_env.model.attacks.base import Chain
from dos_power_env.model.belief import Filter
from dos_power_env.model.channels import Channel
from dos_power_env.model.criterion import Criterion, criterion_for


class State(NamedTuple):
    """Where each lane stands when its scheduler must choose a power."""

    error: Array  # [states, lanes]
    attack: Lanes  # the attack's power in this step
    attack_state: Lanes  # what the attack remembers
    past: Array  # [(attack, power, delivered), steps back, lanes], newest first
    age: Lanes  # packets lost since the last delivery, or since the start
    last_attack: Lanes  # that of the step before; −1 if there is none
    belief: Array  # [levels, lanes], from the model's `filter`. With no filter it has no rows

    @classmethod
    def of(cls, error: Array, attack: Array, history: int = 0, age: int = 0) -> State:
        """These errors and attacks, with nothing remembered. The attack has not just changed."""
        zeros = np.zeros(len(attack), int)
        past = np.zeros((3, history, len(attack)))
        return cls(error, attack, zeros, past, zeros + age, attack, np.zeros((0, len(attack))))

    @property
    def acks(self) -> Array:
        """[steps back, lanes]: 1 for each packet that arrived."""
        return self.past[2]

    def take(self, lanes: Array) -> State:
        """The state of these lanes, given by index."""
        return State(*(field.take(lanes, axis=-1) for field in self))


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """What a `Scenario` reduces to. The module's equations name its fields."""

    A: Array
    W: Array
    X0: Array
    loss: Array  # [steps, rows, states], with M_k = loss[k]ᵀ loss[k]; one step if there is no horizon
    offset: float  # Ψ − J, the part of the total cost that no scheduler can change
    gamma: float
    lam: float
    horizon: int | None
    observe_attack: bool  # whether the scheduler sees this step's attack
    channel: Channel
    attack: Attack
    late: bool = False  # whether it sees the last step's. Episodes then begin with one step of the attack
    believed: Filter | None = None  # that of a policy which was planned for another attack

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def average(self) -> bool:
        """Whether J is the long-run mean of the stage cost."""
        return self.gamma == 1 and self.horizon is None

    @cached_property
    def criterion(self) -> Criterion:
        return criterion_for(self.gamma, self.horizon)

    @property
    def duration(self) -> float:
        """J of a stage cost that is always 1."""
        return self.criterion.duration

    @property
    def shows_attack(self) -> bool:
        return self.observe_attack or self.late

    @cached_property
    def chain(self) -> Chain | None:
        """The attack, if it is a Markov chain over several levels. Its `start` is the law at step 0."""
        chain = self.attack.chain()
        if chain is None or chain.modes == 1 or chain.levels.shape[1] > 1:
            return None
        return chain._replace(start=chain.first_law @ chain.transition if self.late else chain.first_law)

    @cached_property
    def filter(self) -> Filter | None:
        """What keeps `State.belief`."""
        if self.believed or self.shows_attack or self.chain is None:
            return self.believed
        return Filter(self.chain.levels[:, 0], self.chain.transition, self.chain.first_law, self.channel)

    def belief_in(self, state: State) -> Array:
        """The probability of each level of this step's attack, as far as the sensor can know it."""
        if self.filter:
            return state.belief if len(state.belief) else self.filter.first(np.size(state.attack))
        if self.chain is None:
            raise InputError(f"a belief needs a Markov attack with several levels, got {self.attack!r}")
        shown = state.attack if self.observe_attack else state.last_attack
        level = np.abs(np.subtract.outer(self.chain.levels[:, 0], shown)).argmin(axis=0)
        return (np.eye(self.chain.modes) if self.observe_attack else self.chain.transition)[level].T

    @cached_property
    def noise_root(self) -> Array:
        return covariance_root(self.W)

    @cached_property
    def start_root(self) -> Array:
        return covariance_root(self.X0)

    @cached_property
    def spread(self) -> Array:
        """A covariance that stands for the size of ordinary estimation errors."""
        return spread(self.A, self.W + self.X0)

    @cached_property
    def radius(self) -> float:
        """ρ(A)."""
        return spectral_radius(self.A)

    def loss_cost(self, error: Array, step: int | Array) -> Lanes:
        """eᵀM_k e, the cost of losing this step's packet. Each lane may be at a step of its own."""
        if len(self.loss) == 1:
            weighted = self.loss[0].dot(error)
        elif isinstance(step, np.ndarray):
            weighted = np.einsum("lij,jl->il", self.loss[step], error)
        else:
            weighted = self.loss[step].dot(error)
        if weighted.ndim == 1:
            return float(weighted.dot(weighted))
        return weighted[0] ** 2 if len(weighted) == 1 else np.einsum("il,il->l", weighted, weighted)

    def loss_after(self, drops: Sequence[int], steps: int | Array = 0, growth: float | None = None) -> Array:
        """Matrices V_j, such that |V_j e|² is the loss cost of e after j further drops with no noise.

        The result is [drops, rows, states]. `steps` says at which step each loss is charged. A growth above
        1 a step, by default ρ(A), is divided out so that long runs stay of order one.
        """
        growth = max(1.0, self.radius if growth is None else growth)
        charged_at = np.minimum(np.broadcast_to(steps, len(drops)), len(self.loss) - 1)
        return self.loss[charged_at] @ _powers_of_a(self, tuple(drops), growth)

    def start(self, normals: Array, u: Array, history: int = 0) -> State:
        """The first state, from standard normal numbers [states, lanes] and uniform ones [lanes]."""
        (attack, attack_state) = self.attack.start(u)
        last_attack = np.full(len(u), -1.0)
        if self.late:  # the later digits of u are a second uniform number
            last_attack = np.asarray(attack, float)
            attack, attack_state = self.attack.step(attack_state, np.zeros(len(u)), u * 1_234_567.891 % 1)
        past = np.zeros((3, history, len(u)))
        age = np.zeros(len(u), np.int32)
        belief = self.filter.first(len(u)) if self.filter else np.zeros((0, len(u)))
        return State(self.start_root.dot(normals), attack, attack_state, past, age, last_attack, belief)

    def counted_start(self, normals: Array, u: Array, history: int = 0) -> State:
        """`start`, for episodes that measure J. An average forgets its first error, so w stands for it."""
        state = self.start(normals, u, history)
        return state if self.criterion.start_weight else state._replace(error=self.noise_root.dot(normals))

    def draw_start(self, rng: np.random.Generator, lanes: int, history: int = 0) -> State:
        return self.start(rng.standard_normal((self.states, lanes)), rng.random(lanes), history)

    def stage(self, state: State, power: Lanes, step: int | Array) -> tuple[Lanes, Lanes]:
        """The drop probability q and the stage cost g of sending this power."""
        q = self.channel.drop_probability(power, state.attack)
        return q, self.lam * power + q * self.loss_cost(state.error, step)

    def advance(self, state: State, power: Lanes, lost: Lanes, noise: Array, u: Lanes) -> State:
        """One step of the error, the attack and the history. `u` is the attack's uniform number."""
        error = self.A.dot(state.error)
        if lost is not True:  # this product would be a tenth of a single environment's step
            error *= lost
        error += noise
        attack, attack_state = self.attack.step(state.attack_state, power, u)
        past = state.past
        belief = state.belief
        if past.size:
            past = np.empty_like(past)
            past[:, 1:] = state.past[:, :-1]
            past[0, 0] = state.attack
            past[1, 0] = power
            past[2, 0] = np.logical_not(lost)
        if len(belief) and self.filter:
            belief = self.filter.after(belief, power, lost)
        return State(error, attack, attack_state, past, (state.age + 1) * lost, state.attack, belief)


@lru_cache(maxsize=4)
def _powers_of_a(model: ErrorModel, exponents: tuple[int, ...], growth: float) -> Array:
    return np.stack([np.linalg.matrix_power(model.A / growth, j) for j in exponents])


def gaussian(rng: np.random.Generator, root: Array, lanes: int) -> Array:
    """Draws of N(0, root rootᵀ), one per lane."""
    return root.dot(rng.standard_normal((root.shape[1], lanes)))
