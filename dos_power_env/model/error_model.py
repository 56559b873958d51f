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
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env._lib.linalg import covariance_root, spectral_radius, spread
from dos_power_env.model.attacks import Attack
from dos_power_env.model.attacks.base import Chain
from dos_power_env.model.base import Model, later_digits
from dos_power_env.model.belief import Filter
from dos_power_env.model.channels import Channel
from dos_power_env.model.state import Draws, State


@dataclass(frozen=True, eq=False)
class ErrorModel(Model):
    """What a `Scenario` reduces to. The module's equations name its fields."""

    A: Array
    W: Array
    X0: Array
    loss: Array  # [steps, rows, states], with M_k = loss[k]ᵀ loss[k]; one step if there is no horizon
    offset: float
    gamma: float
    lam: float
    horizon: int | None
    observe_attack: bool  # whether the scheduler sees this step's attack
    channel: Channel
    attack: Attack
    late: bool = False  # whether it sees the last step's. Episodes then begin with one step of the attack
    believed: Filter | None = None  # the filter of a policy that was planned for another attack

    kind = "a single loop"
    shape = ()
    loops = channels = 1
    sees_errors = True
    extras = ("age", "attack_state", "belief", "acks")  # what a policy may ask for by name

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def p_min(self) -> float:
        return self.channel.p_min

    @property
    def p_max(self) -> float:
        return self.channel.radio.p_max

    @property
    def loop_models(self) -> tuple[ErrorModel, ...]:
        return (self,)

    jammer_models = loop_models
    jammer_stakes = (1.0,)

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

    def drop_probability(self, power: Lanes, attack: Lanes) -> Lanes:
        return self.channel.drop_probability(power, attack)

    def least_drop(self, state: State) -> Lanes:
        """The drop probability at full power."""
        return self.drop_probability(self.p_max, state.attack)

    def seen(self, state: State) -> Lanes:
        """The attack for one of our policies. `shown` has replaced one that the scheduler may not see."""
        return state.attack

    def believing(self, believed: Filter) -> ErrorModel:
        """This model, with the belief kept as a policy that was planned for another attack keeps it."""
        return self if believed.agrees_with(self.filter) else replace(self, believed=believed)

    def loss_in(self, state: State, step: int) -> Lanes:
        return self.loss_cost(state.error, step)

    def best_power(self, price: Array, attack: Lanes) -> Array:
        """The power that minimises λp + c q, at the price c of a lost packet."""
        return self.channel.best_power(price / self.lam, attack)

    def allowed(self, power: Array) -> Array:
        """What is really sent when a policy asks for this power."""
        return np.asarray(self.channel.allowed(power))

    def shown(self, state: State, names: Sequence[str]) -> dict[str, Array | None]:
        """A policy's arguments `e`, `a` and `past`, and the extras that it names, with their lanes last."""
        attack = np.asarray(state.attack, dtype=float)
        past = state.past[:2].copy()
        if not self.observe_attack and "attack_state" not in names:
            attack = state.last_attack if self.late else np.full(attack.shape, self.attack.mean)
            if not self.late:
                past[0] = self.attack.mean
        extras = {name: self.belief_in(state) if name == "belief" else getattr(state, name) for name in names}
        return {"e": state.error, "a": attack, "past": past} | extras

    def draw(self, rng: np.random.Generator, lanes: int) -> Draws:
        return Draws(rng.standard_normal((self.states, lanes)), *rng.random((2, lanes)))

    def noise(self, normals: Array) -> Array:
        return self.noise_root.dot(normals)

    def start(self, normals: Array, u: Array, history: int = 0, next_u: Lanes | None = None) -> State:
        lanes = len(u)
        attack, attack_state = self.attack.start(u)
        last_attack = np.full(lanes, -1.0)
        if self.late:
            next_u = later_digits(u) if next_u is None else next_u
            last_attack = np.asarray(attack, float)
            attack, attack_state = self.attack.step(attack_state, np.zeros(lanes), next_u)
        return State(
            error=self.start_root.dot(normals),
            attack=attack,
            attack_state=attack_state,
            past=np.zeros((3, history, lanes)),
            age=np.zeros(lanes, np.int32),
            first=np.ones(lanes, bool),
            last_attack=last_attack,
            belief=self.filter.first(lanes) if self.filter else np.zeros((0, lanes)),
        )

    def counted_start(self, normals: Array, u: Array, history: int = 0) -> State:
        """`start`, for episodes that measure J. An average forgets its first error, so w stands for it."""
        state = self.start(normals, u, history)
        return state if self.criterion.start_weight else state._replace(error=self.noise(normals))

    def draw_start(
        self, rng: np.random.Generator, lanes: int, history: int = 0, counted: bool = False
    ) -> State:
        start = self.counted_start if counted else self.start
        return start(rng.standard_normal((self.states, lanes)), rng.random(lanes), history)

    def stage(self, state: State, power: Lanes, step: int | Array) -> tuple[Lanes, Lanes]:
        q = self.channel.drop_probability(power, state.attack)
        return q, self.lam * power + q * self.loss_cost(state.error, step)

    def advance(self, state: State, power: Lanes, lost: Lanes, noise: Array, u: Lanes) -> State:
        error = self.A.dot(state.error)
        if lost is not True:  # This product would take a tenth of a single environment's step.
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
        age = (state.age + 1) * lost
        return State(error, attack, attack_state, past, age, state.first & lost, state.attack, belief)


@lru_cache(maxsize=4)
def _powers_of_a(model: ErrorModel, exponents: tuple[int, ...], growth: float) -> Array:
    return np.stack([np.linalg.matrix_power(model.A / growth, j) for j in exponents])


def gaussian(rng: np.random.Generator, root: Array, lanes: int) -> Array:
    """Draws of N(0, root rootᵀ), one per lane."""
    return root.dot(rng.standard_normal((root.shape[1], lanes)))
