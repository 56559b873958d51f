"""What the equations of a single loop and of a network have in common."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dos_power_env._lib.checks import Array, Lanes
from dos_power_env.model.criterion import Criterion, criterion_for
from dos_power_env.model.state import Draws, State


def later_digits(u: Array) -> Array:
    """The later digits of a uniform number serve as a second one."""
    return u * 1_234_567.891 % 1


class Model(ABC):
    """An episode is a `start`, and then a `stage` and an `advance` for each step, on numbers from `draw`."""

    gamma: float
    horizon: int | None
    late: bool  # whether the scheduler sees the attack one step late
    offset: float  # Ψ − J, the part of the total cost that no scheduler can change
    kind: str  # what messages call this kind of problem
    shape: tuple[int, ...]  # the shape of a power in one lane: (), (loops,) or (loops, channels)
    names: tuple[str | None, ...] = (None,)  # each loop's name, if it has one

    @cached_property
    def criterion(self) -> Criterion:
        return criterion_for(self.gamma, self.horizon)

    @property
    def average(self) -> bool:
        """Whether J is the long-run mean of the stage cost."""
        return self.gamma == 1 and self.horizon is None

    @property
    def duration(self) -> float:
        """J of a stage cost that is always 1."""
        return self.criterion.duration

    def attack_from(self, powers: Array) -> Array:
        """The state's attack, from the power of each jammer, [jammers, lanes]."""
        return powers[0]

    def loop_power(self, power: Array) -> Array:
        """What each loop sends, on whichever channel."""
        return power

    @abstractmethod
    def draw(self, rng: np.random.Generator, lanes: int) -> Draws:
        """The random numbers of one step. They do not depend on the state or the power."""

    @abstractmethod
    def noise(self, normals: Array) -> Array:
        """The noise w that `advance` takes, from the normal numbers of `draw`."""

    @abstractmethod
    def start(self, normals: Array, u: Array, history: int = 0, next_u: Lanes | None = None) -> State:
        """The first state, from normal numbers for the error and uniform ones for the attack.

        An attack that is seen late first takes one step, on `next_u` or else on the `later_digits` of u.
        """

    @abstractmethod
    def stage(self, state: State, power: Lanes, step: int | Array) -> tuple[Lanes, Lanes]:
        """Each loop's drop probability q and stage cost g, if it sends this power."""

    @abstractmethod
    def advance(self, state: State, power: Lanes, lost: Lanes, noise: Array, u: Lanes) -> State:
        """The next state. `u` holds the attack's uniform numbers."""
