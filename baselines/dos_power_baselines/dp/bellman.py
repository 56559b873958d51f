"""The Bellman step. Every solver here is this step, with its own rule for the power.

Let H(y, s) = E V(y + w, s). In state s of the side process, a power p in range r costs

    Q = λ p + q(p, a) c + b
    b = γ Σ after_delivery[r, s, s′] H(0, s′)                  the base: all later cost, given a delivery
    c = eᵀMe + γ Σ after_loss[r, s, s′] H(Ae, s′) − b          the price of a lost packet

and V(e, s) is the mean of Q over the attack. Given the choices the step is linear, so the same step also sums
the power, the drops and one charged quantity. Functions of the error are arrays [quantities, states, points],
where "states" are those of the side process.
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

# These are the quantities that a recursion can sum. A recursion over n quantities carries the first n.
# CHARGED is whatever a rule pays a multiplier for: a jammer's power at μ, or a loop's packets at ν.
COST, POWER, DROPS, CHARGED = range(4)


class Points:
    """The errors at which the Bellman step is taken, as an array [plant's states, points]."""

    def __init__(self, model: ErrorModel, errors: Array) -> None:
        self.model = model
        self.errors = errors

    def loss(self, stage: int) -> Array:
        return self.model.loss_cost(self.errors, stage)

    def places(self, jumps: bool) -> list["Points"]:
        """The points at which to ask a rule. For a rule that `jumps`, a grid gives shifted copies too."""
        return [self]


class Prices(NamedTuple):
    """The price c and the base b: [ranges, states, points], or [ranges, lanes] for one state in each lane."""

    price: Array
    base: Array


class Choice(NamedTuple):
    """What a rule does at each point, as means over the attack."""

    power: Array  # [states, points]
    lost: Array  # [ranges, states, points]: the probability of using this range and losing the packet
    used: Array = np.ones((1, 1, 1))  # [ranges, states, points]: the probability of using this range
    charged: Array = np.zeros((1, 1))  # [states, points]: the quantity CHARGED, if the rule counts one


class Played(NamedTuple):
    """One step in each lane of an episode."""

    power: Array
    attack: Array
    q: Array
    cost: Array


class PriceSource(Protocol):
    """A solved value function, as a rule sees it when it plays."""

    def prices(self, errors: Array, step: int) -> Prices: ...

    def prices_in(self, index: Array, errors: Array, step: int) -> Prices: ...


class Bellman(ABC):
    """The step of one model and one side process. A subclass says how the power is chosen."""

    # A jammer that picks its own power pays the multiplier μ for each unit of it.
    jammer_price = 0.0
    # The rule's choices may cost more than the best choices, by at most this share.
    shortfall = 0.0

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

        The default suits a game, which has one state and no random attack, so that no mean is taken.
        """
        prices = solved.prices(state.error, step)
        choice = self.choose(Points(self.model, state.error), self.model.criterion.stage(step), prices)
        return choice.power[0], choice.charged[0]

    def played(self, state: State, step: int, solved: PriceSource, index: Array) -> Played:
        """`play`, with the drop probability and the stage cost that the model gives for it."""
        power, attack = self.play(state, step, solved, index)
        return Played(power, attack, *self.model.stage(state._replace(attack=attack), power, step))

    def prices(self, loss: Array | float, after_loss: Array, fresh: Array) -> Prices:
        """The price c and the base b, from H(Ae) in `after_loss` and H(0) in `fresh`.

        Both are shaped [..., states, points or 1]. `loss` is eᵀMe.
        """
        base = (self.model.gamma * self.side.after_delivery) @ fresh[..., None, :, :]
        moves = self.model.gamma * self.side.after_loss
        following = after_loss[..., None, :, :]
        price = moves * following if self.side.size == 1 else moves @ following
        return Prices(price - base + loss, base)

    def carried(self, alive: Array, choice: Choice) -> Array:
        """From the chance of each state, [states, points], to the chance of each next one after a loss."""
        return np.sum(self.side.after_loss.swapaxes(1, 2) @ (alive * choice.lost), axis=0)

    def worth(self, choice: Choice, prices: Prices) -> Array:
        """V = λ p − μ a + q c + b, under a choice that is already made."""
        return self.model.lam * choice.power - self.jammer_price * choice.charged + later(choice, prices)

    def value(self, points: Points, stage: int, prices: Prices) -> Array:
        return self.worth(self.choose(points, stage, prices), prices)

    def back_up(self, points: Points, stage: int, after_loss: Array, fresh: Array, quantities: int) -> Array:
        """V for each quantity, from that quantity's H(Ae) and H(0).

        The arrays may have rows beyond the `quantities`. Those rows are carried with no stage term.
        """
        prices = self.prices(points.loss(stage), after_loss[COST], fresh[COST])
        if len(after_loss) == 1:
            return self.value(points, stage, prices)[None]
        choice = self.choose(points, stage, prices)
        others = later(choice, self.prices(0.0, after_loss[1:], fresh[1:]))
        stage_terms = {POWER: choice.power, DROPS: choice.lost.sum(axis=0), CHARGED: choice.charged}
        for quantity in range(POWER, quantities):
            others[quantity - POWER] += stage_terms[quantity]
        return np.concatenate([self.worth(choice, prices)[None], others])

    def removed(self, fresh: Array) -> Array:
        """The part of H(0), [..., states, 1], that no choice depends on.

        This part is taken out of V at every step and summed separately. The rest of V then converges as fast
        as streaks of losses end, and not as slowly as the discount fades.
        """
        return fresh if self.side.autonomous else np.broadcast_to(self.side.start[None] @ fresh, fresh.shape)

    def sum_removed(self, fresh: list[Array]) -> tuple[Array, Array]:
        """`Criterion.later_costs` of the `removed` part of each stage's H(0), with the quantities last."""
        removed = np.array([self.removed(one)[..., 0].T for one in fresh])
        return self.model.criterion.later_costs(self.side.transition, removed)

    def totals(self, first: Array, fresh: list[Array]) -> Array:
        """J and the other quantities' sums, from E V(e₀) as [quantities, states] and each stage's H(0)."""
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

    def __init__(
        self,
        model: ErrorModel,
        side: SideProcess,
        respond: Callable[[Points, int], Choice],
        jumps: bool = False,
    ) -> None:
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
        # A scheduler that sees the attack may pick another range at each node of the attack's law. Each node
        # is then a case of its own. Otherwise there is one case, which holds the whole law.
        if model.observe_attack and len(side.ranges) > 1:
            attacks = side.attacks.T[..., None]  # [cases, states, nodes]
            weights = np.ones_like(attacks)
            self._chances = side.weights.T[..., None]
        else:
            attacks = side.attacks[None]
            weights = side.weights[None]
            self._chances = np.ones((1, 1, 1))
        # Cases and states with the same law share one row of each table.
        every = np.concatenate([attacks, weights], axis=-1).reshape(-1, 2 * attacks.shape[-1])
        laws, law_of = np.unique(every, axis=0, return_inverse=True)
        self._law_of = law_of.reshape(attacks.shape[:2])
        attacks, weights = np.hsplit(laws, 2)
        self._tables = [
            PriceTable(model, attacks, weights, powers, self.unit, accuracy.price_spacing)
            for powers in side.ranges
        ]

    @cached_property
    def _barred(self) -> Array:
        """An infinite cost where a range is barred in a state, and zero elsewhere: [ranges, states]."""
        return np.where(self.side.after_loss.any(axis=2), 0.0, np.inf)

    def _costs(self, prices: Prices, laws: Array) -> Iterator[Array]:
        """The least Q within each range, F(c) + b."""
        for table, price, base, barred in zip(self._tables, *prices, self._barred, strict=True):
            yield table.value(price, laws) + (base + barred[:, None])

    def value(self, points: Points, stage: int, prices: Prices) -> Array:
        least = [reduce(np.minimum, self._costs(prices, laws)) for laws in self._law_of]
        return least[0] if len(least) == 1 else np.sum(self._chances * np.array(least), axis=0)

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        choices = [self._choose_in_case(prices, laws) for laws in self._law_of]
        if len(choices) == 1:
            return choices[0]
        # The factor len(choices) turns the plain mean into the sum weighted by the cases' chances.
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
        ranges = self.side.range_of(power)
        own = ranges, np.arange(len(index))
        q = self._tables[0].expected_drop(power, attack, self._law_of[0, index])
        return self.model.lam * power + q * prices.price[own] + prices.base[own] + self._barred[ranges, index]

    def best_power(self, attack: Array, prices: Prices, index: Array) -> Array:
        """The power that minimises Q in each lane of an episode."""
        law = self._law_of[0, index]
        ranges = zip(self._tables, prices.price, strict=True)
        powers = np.array([table.best_power(price, attack, law) for table, price in ranges])
        if len(powers) == 1:
            return powers[0]
        costs = [self.q_value(power, attack, prices, index) for power in powers]
        return powers[np.argmin(costs, axis=0), np.arange(len(index))]

    def play(self, state: State, step: int, solved: PriceSource, index: Array) -> tuple[Array, Array]:
        return self.best_power(state.attack, solved.prices_in(index, state.error, step), index), state.attack
