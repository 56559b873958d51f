"""The Bellman step. Every solver here is this step, with its own rule for the power.

Let H(y, s) = E V(y + w, s). In state s of the side process, a power p in range r costs

    Q = λ p + q(p, a) c + b
    b = γ Σ after_delivery[r, s, s′] H(0, s′)                  the base: all later cost, given a delivery
    c = eᵀMe + γ Σ after_loss[r, s, s′] H(Ae, s′) − b          the price of a lost packet

and V(e, s) is the mean of Q over the attack. Given the choices the step is linear, so the same step sums the
power, the drops and a jammer's power. Functions of the error are arrays [quantities, states, points].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple, Protocol

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import SideProcess
from dos_power_baselines.dp.prices import PriceTable
from dos_power_env.model import ErrorModel, State

COST, POWER, DROPS, ATTACK = range(4)  # the quantities. A recursion carries the first few of them


class Points:
    """Errors [states, points] at which the step is taken."""

    def __init__(self, model: ErrorModel, errors: Array) -> None:
        self.model = model
        self.errors = errors

    def loss(self, stage: int) -> Array:
        return self.model.loss_cost(self.errors, stage)

    def places(self, jumps: bool) -> list["Points"]:
        """Where to ask a rule. If it `jumps`, shifted copies cover all that each point stands for."""
        return [self]


class Prices(NamedTuple):
    """c and b, as [ranges, states, points], or as [ranges, lanes] where each lane has its own state."""

    price: Array
    base: Array


class Choice(NamedTuple):
    """What a rule does at each point, as means over the attack."""

    power: Array  # [states, points]
    lost: Array  # [ranges, states, points]: the probability that it uses this range and loses the packet
    used: Array = np.ones((1, 1, 1))  # and that it uses this range at all
    attack: Array = np.zeros((1, 1))  # the jammer's power, if the jammer picks it


class PriceSource(Protocol):
    """A solved value function, as a rule sees it when it plays."""

    def prices(self, errors: Array, step: int) -> Prices: ...

    def prices_in(self, index: Array, errors: Array, step: int) -> Prices: ...


Response = Callable[[Points, int], Choice]


class Bellman(ABC):
    """The step of one model and one side process. A subclass says how the power is chosen."""

    jammer_price = 0.0  # μ: a jammer that picks its power pays this for it
    shortfall = 0.0  # the share of the cost that its choices may lose to the best ones

    def __init__(self, model: ErrorModel, side: SideProcess) -> None:
        self.model = model
        self.side = side

    @cached_property
    def unit(self) -> float:
        """The price at which sending starts to pay."""
        return self.model.lam * self.model.channel.typical_power(self.side.attacks.min())

    @abstractmethod
    def choose(self, points: Points, stage: int, prices: Prices) -> Choice: ...

    def play(self, state: State, step: int, solved: PriceSource, index: Array) -> tuple[Array, Array]:
        """The power and the attack in each lane of an episode. `index` is the state of the side process.

        This serves a game, which has one state and no random attack, so that its choice is its play.
        """
        prices = solved.prices(state.error, step)
        choice = self.choose(Points(self.model, state.error), self.model.criterion.stage(step), prices)
        return choice.power[0], choice.attack[0]

    def prices(self, loss: Array | float, after_loss: Array, fresh: Array) -> Prices:
        """From H(Ae) and H(0), each [..., states, points or 1]."""
        gamma = self.model.gamma
        side = self.side
        base = (gamma * side.after_delivery) @ fresh[..., None, :, :]
        following = after_loss[..., None, :, :]
        price = gamma * side.after_loss * following if side.size == 1 else gamma * side.after_loss @ following
        return Prices(price - base + loss, base)

    def carried(self, alive: Array, choice: Choice) -> Array:
        """From the chance of each state, [states, points], to the chance of each next one after a loss."""
        return np.sum(self.side.after_loss.swapaxes(1, 2) @ (alive * choice.lost), axis=0)

    def worth(self, choice: Choice, prices: Prices) -> Array:
        """V under a choice that is already made."""
        spent = self.model.lam * choice.power
        return (spent - self.jammer_price * choice.attack if self.jammer_price else spent) + later(
            choice, prices
        )

    def value(self, points: Points, stage: int, prices: Prices) -> Array:
        return self.worth(self.choose(points, stage, prices), prices)

    def back_up(self, points: Points, stage: int, after_loss: Array, fresh: Array, quantities: int) -> Array:
        """V for each quantity, from its H(Ae) and H(0). Further rows are carried with no stage term."""
        prices = self.prices(points.loss(stage), after_loss[COST], fresh[COST])
        if len(after_loss) == 1:
            return self.value(points, stage, prices)[None]
        choice = self.choose(points, stage, prices)
        others = later(choice, self.prices(0.0, after_loss[1:], fresh[1:]))
        for row, now in enumerate((choice.power, choice.lost.sum(axis=0), choice.attack)[: quantities - 1]):
            others[row] += now
        return np.concatenate([self.worth(choice, prices)[None], others])

    def removed(self, fresh: Array) -> Array:
        """The part of H(0), [..., states, 1], that no choice depends on.

        It is taken out of V at every step and summed apart. What is left converges as fast as streaks of
        losses end, and not as slowly as the discount fades.
        """
        return fresh if self.side.autonomous else np.broadcast_to(self.side.start[None] @ fresh, fresh.shape)

    def sum_removed(self, fresh: list[Array]) -> tuple[Array, Array]:
        """`Criterion.later_costs` of those parts at every stage, with the quantities last."""
        removed = np.array([self.removed(one)[..., 0].T for one in fresh])
        return self.model.criterion.later_costs(self.side.transition, removed)

    def totals(self, first: Array, fresh: list[Array]) -> Array:
        """J and its like, from the mean V at the start, [quantities, states], and H(0) at every stage."""
        sums, long_run = self.sum_removed(fresh)
        return self.side.start @ (self.model.criterion.start_weight * (first.T + sums[0]) + long_run)


def later(choice: Choice, prices: Prices) -> Array:
    """The mean of q c + b."""
    terms = choice.lost * prices.price + choice.used * prices.base
    return terms[..., 0, :, :] if terms.shape[-3] == 1 else terms.sum(axis=-3)


class Given(Bellman):
    """A rule that ignores the prices. `respond` gives its choice at any points and stage.

    A rule with `jumps` is averaged over each point's cell, since the point alone would misplace a jump.
    """

    def __init__(self, model: ErrorModel, side: SideProcess, respond: Response, jumps: bool = False) -> None:
        super().__init__(model, side)

        @lru_cache(maxsize=1)
        def choice_at(points: Points, stage: int) -> Choice:
            return mean_choice([respond(some, stage) for some in points.places(jumps)])

        self._choice_at = choice_at

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        return self._choice_at(points, stage)


class GivenPolicy(Given):
    """A policy under an i.i.d. or Markov attack. With no horizon, it must not depend on the step."""

    def __init__(self, rule: Rule, law: SideProcess) -> None:
        def respond(points: Points, step: int) -> Choice:
            power, q = rule.mean_response(law, points.errors, step)
            return Choice(power, q[None])

        super().__init__(rule.model, law, respond)
        self._rule = rule

    def play(self, state: State, step: int, solved: PriceSource, index: Array) -> tuple[Array, Array]:
        return self._rule.send(state, step), state.attack


def mean_choice(choices: list[Choice]) -> Choice:
    return Choice(*(sum(values[1:], values[0]) / len(choices) for values in zip(*choices, strict=True)))


class Optimal(Bellman):
    """The rule that sends the best power of the best range."""

    def __init__(self, model: ErrorModel, side: SideProcess, accuracy: Accuracy) -> None:
        super().__init__(model, side)
        # A scheduler that sees the attack may pick another range at each node. Each node is then a case.
        by_node = model.observe_attack and len(side.ranges) > 1
        attacks = side.attacks.T[..., None] if by_node else side.attacks[None]  # [cases, states, nodes]
        weights = np.ones_like(attacks) if by_node else side.weights[None]
        self._chances = side.weights.T[..., None] if by_node else np.ones((1, 1, 1))
        every = np.concatenate([attacks, weights], axis=-1).reshape(-1, 2 * attacks.shape[-1])
        laws, law_of = np.unique(every, axis=0, return_inverse=True)
        self._law_of = law_of.reshape(attacks.shape[:2])
        (attacks, weights) = np.hsplit(laws, 2)
        spacing = accuracy.price_spacing
        self._tables = [PriceTable(model, attacks, weights, x, self.unit, spacing) for x in side.ranges]

    @cached_property
    def _barred(self) -> Array:
        """What a range costs beyond its Q, [ranges, states]."""
        return np.where(self.side.after_loss.any(axis=2), 0.0, np.inf)

    def _costs(self, prices: Prices, laws: Array) -> Iterator[Array]:
        for table, price, base, barred in zip(self._tables, *prices, self._barred, strict=True):
            yield table.value(price, laws) + (base + barred[:, None])

    def value(self, points: Points, stage: int, prices: Prices) -> Array:
        least = [reduce(np.minimum, self._costs(prices, laws)) for laws in self._law_of]
        return least[0] if len(least) == 1 else np.sum(self._chances * np.array(least), axis=0)

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        choices = [self._choose_in_case(prices, laws) for laws in self._law_of]
        if len(choices) == 1:
            return choices[0]
        weighted = zip(self._chances, choices, strict=True)
        return mean_choice([Choice(*(len(choices) * chance * x for x in one)) for chance, one in weighted])

    def _choose_in_case(self, prices: Prices, laws: Array) -> Choice:
        costs = np.array(list(self._costs(prices, laws)))
        used = np.arange(len(costs))[:, None, None] == (costs.argmin(axis=0) if len(costs) > 1 else 0)
        lost = np.zeros(costs.shape)
        power = np.zeros(costs.shape[1:])
        for number, (table, price) in enumerate(zip(self._tables, prices.price, strict=True)):
            q = table.drop_rate(price, laws)
            lost[number] = used[number] * q
            power += used[number] * table.mean_power(price, q, laws)
        return Choice(power, lost, used.astype(float))

    def q_value(self, power: Array, attack: Array, prices: Prices, index: Array) -> Array:
        """Q in each lane of an episode."""
        own = self.side.range_of(power), np.arange(len(index))
        q = self._tables[0].expected_drop(power, attack, self._law_of[0, index])
        return self.model.lam * power + q * prices.price[own] + prices.base[own] + self._barred[own[0], index]

    def best_power(self, attack: Array, prices: Prices, index: Array) -> Array:
        """In each lane of an episode."""
        law = self._law_of[0, index]
        ranges = zip(self._tables, prices.price, strict=True)
        powers = np.array([table.best_power(price, attack, law) for table, price in ranges])
        if len(powers) == 1:
            return powers[0]
        costs = [self.q_value(power, attack, prices, index) for power in powers]
        return powers[np.argmin(costs, axis=0), np.arange(len(index))]

    def play(self, state: State, step: int, solved: PriceSource, index: Array) -> tuple[Array, Array]:
        return self.best_power(state.attack, solved.prices_in(index, state.error, step), index), state.attack
