"""The optimum of one charged loop: its cost, and its price of a lost packet in any state of the network."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import QUICK, Accuracy
from dos_power_baselines.core.cost import ConvergenceError, Estimate
from dos_power_baselines.core.side import attack_law
from dos_power_baselines.core.stability import growth_per_loss
from dos_power_baselines.dp.bellman import CHARGED, COST
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.fit import solve_by_fit
from dos_power_baselines.dp.refine import on_grid
from dos_power_baselines.dp.scales import fits_grid
from dos_power_baselines.dp.streaks import Age, Streaks, follow, sweep
from dos_power_baselines.network.charge import Counting, charged
from dos_power_baselines.solvers.optimum import GridOptimum, optimal_rule, solve_optimum
from dos_power_env.model import ErrorModel, State, gaussian
from dos_power_env.network import Group, best_send

_DEEPEST = 8_192  # At most this many ages are followed.
_SEARCH = QUICK  # The charge need not be exact: any gives a bound, and the best one is at a flat maximum.


class ChargedLoop(ABC):
    """Arrays hold the lanes of a group. `cost` is J_i(ν) of the loop's own policy, and `lower` bounds it."""

    exact = True  # whether the excess is the regret alone, so that it sums to a cost above `cost`
    cost: Estimate

    def __init__(self, group: Group, charge: float) -> None:
        self.group = group
        self.charge = charge
        self.model = charged(group.model, charge)
        self.side = attack_law(self.model)

    @property
    def lower(self) -> Estimate:
        return self.cost

    @abstractmethod
    def price(self, state: State) -> Array: ...

    @abstractmethod
    def value(self, state: State) -> Array:
        """The least cost from here on, charges included."""

    def spent(self, power: Array) -> Array:
        return self.charge * (power > 0) + self.group.model.lam * power

    def regret(self, price: Array, saving: Array, power: Array, attack: Array) -> Array:
        """The regret of any power, given what the best power saves."""
        q = self.group.model.channel.drop_probability(power, attack)
        return np.maximum(self.spent(power) - price * (1 - q) + np.maximum(saving - self.charge, 0), 0)

    def sampled_excess(self, state: State, power: Array, normals: Array) -> Array:
        """Where the price is not `exact`: the regret, with an unbiased estimate of the Bellman residual."""
        raise NotImplementedError


class ByError(ChargedLoop):
    def __init__(self, group: Group, charge: float, accuracy: Accuracy, seed: int) -> None:
        super().__init__(group, charge)
        self._optimum = optimum = solve_optimum(self.model, self.side, accuracy, seed=seed)
        cost = optimum.checked if isinstance(optimum, GridOptimum) else optimum.cost
        self.exact = optimum.exact
        self.cost = Estimate(cost.value, cost.error)

    @property
    def lower(self) -> Estimate:
        return self.cost if self.exact else self._optimum.ends[0]

    def price(self, state: State) -> Array:
        return self.price_at(self.group.state(state))

    def price_at(self, own: State) -> Array:
        return self._optimum.solved.prices_in(self.side.locate(own), own.error, 0).price[0]

    def value(self, state: State) -> Array:
        return self._optimum.value(self.group.state(state), 0)

    def sampled_excess(self, state: State, power: Array, normals: Array) -> Array:
        own = normals[:, : self.model.states, self.group.rows]
        noise = self.model.noise_root @ own.reshape(*own.shape[:2], -1)
        return self._optimum.excess(self.group.state(state), self.spent(power), 0, noise)


class ByAge(ChargedLoop):
    def __init__(self, group: Group, charge: float, accuracy: Accuracy) -> None:
        super().__init__(group, charge)
        self._solved, change = _solve_by_age(group, Counting(self.model, self.side), accuracy)
        cost = self._solved.totals[COST]
        error = change
        if self.side.attacks.shape[1] > 1:  # a coarser rule for the attack shows the error of this one
            coarser, _ = _solve_by_age(
                group, Counting(self.model, attack_law(self.model, panels=16)), accuracy
            )
            error += abs(coarser.totals[COST] - cost)
        self.cost = Estimate(float(cost), float(error + accuracy.iteration_tolerance * abs(cost)))
        self._depth = self._solved.space.size // 2
        self._prices = self._tabulate(self._depth)

    def price(self, state: State) -> Array:
        own = self.group.state(state)
        prices = self._prices
        if (oldest := int(own.age.max())) >= prices.shape[1]:  # another policy may wait for far longer
            self._prices = prices = self._tabulate(2 * oldest)
        return prices[self.side.locate(own), own.age, own.first.astype(int)]

    def _tabulate(self, ages: int) -> Array:
        """Prices [states, ages, (later streak, first streak)], by a sweep from far beyond those ages."""
        rule = self._solved.bellman
        fresh = self._solved.futures[0].fresh[:1]
        losses = _losses(self.group, ages + self._depth)[0, ..., 0]
        values = sweep(rule, [Age(loss) for loss in losses], {0: fresh}, fresh)
        after_loss = np.concatenate(values[1 : ages + 1], axis=-1)[COST] - rule.removed(fresh[COST])
        (price,), _ = rule.prices(losses[:ages].ravel(), after_loss, self._solved.offsets(0))
        return price.reshape(-1, ages, 2)

    def value(self, state: State) -> Array:
        own = self.group.state(state)
        price = self.price(state)
        offsets = self._solved.offsets(0)
        later = self._solved.bellman.prices(0.0, offsets, offsets).base[0, :, 0] + self._solved.removed[0]
        _, saving = best_send(self.group.model, price, own.attack)
        return price - np.maximum(saving - self.charge, 0) + later[self.side.locate(own)]


def _solve_by_age(
    group: Group, rule: Counting, accuracy: Accuracy, scale: float = 0.0
) -> tuple[ValueFunction, float]:
    """Follow ever more ages until the cost has settled, beside this `scale`. Also give its last change."""
    before = math.inf
    ages = 16
    while ages <= _DEEPEST:
        solved = Streaks(rule.model, _losses(group, ages)).solve(rule, accuracy, CHARGED + 1)
        change = abs(solved.totals[COST] - before)
        before = solved.totals[COST]
        if change <= accuracy.iteration_tolerance * (abs(before) + scale):
            return solved, change
        ages *= 2
    if not change <= 1e-3 * abs(before):
        raise InputError(
            f"loop {group.loops[0]} waits for longer than the {ages // 2:,} steps that are followed"
        )
    return solved, change


def _is_stable(model: ErrorModel) -> bool:
    return growth_per_loss(model) < 1 - 1e-9


def _losses(group: Group, ages: int) -> Array:
    """The loss at each age, shaped as `Streaks` takes it.

    `Streaks` ends the last age for free. A stable loop could exploit that, so its last loss is raised.
    """
    model = group.model
    losses = group.ages.loss(
        np.arange(2 * ages)[:, None], np.array([False, model.criterion.start_weight > 0])
    )
    if _is_stable(model):  # what silence costs at this age, above a fresh start
        losses[ages - 1] += model.gamma ** np.arange(1, ages + 1) @ (losses[ages:] - losses[:ages, :1])
    return losses[None, :ages, :, None]


def rough_optimum(group: Group, charge: float, sees_errors: bool) -> tuple[float | None, float]:
    """J_i(ν), or None where it is fitted, and the like sum of the packets. Neither is checked."""
    finest = _SEARCH.resolutions[-1]
    model = charged(group.model, charge)
    rule = Counting(model, attack_law(model, finest.attacks))
    if not sees_errors:
        # A stable loop that costs far less than a packet does not move the charge.
        scale = charge * model.duration * _is_stable(group.model)
        totals = _solve_by_age(group, rule, _SEARCH._replace(iteration_tolerance=1e-3), scale=scale)[0].totals
        return totals[COST], totals[CHARGED]
    if fits_grid(group.model):
        with suppress(ConvergenceError):
            solved = on_grid(rule, finest.errors, _SEARCH)
            # The count depends on just where the rule jumps, which lies between the nodes.
            counted = on_grid(solved.as_given(jumps=True), finest.errors, _SEARCH, CHARGED + 1, solved)
            return solved.totals[COST], counted.totals[CHARGED]
    return None, _packets_by_fit(rule)


def _packets_by_fit(rule: Counting) -> float:
    """From streaks that begin at a delivery, and others that begin with the first error."""
    model = rule.model
    rng = np.random.default_rng(0)
    sums = []
    nodes = _SEARCH.resolutions[-1].attacks
    solved = solve_by_fit(optimal_rule(model, rule.side, nodes, _SEARCH), _SEARCH, 0, 200)
    for root in (model.noise_root, model.start_root):
        packets = steps = 0.0
        for age, now in enumerate(
            follow(rule, solved.prices, gaussian(rng, root, _SEARCH.fit_errors), 0, rng)
        ):
            packets += np.sum(now.alive * now.choice.charged) / _SEARCH.fit_errors
            steps += now.alive.sum() / _SEARCH.fit_errors
            if now.surviving.sum() < 1e-3 * _SEARCH.fit_errors or age >= 1_000:
                break
        sums.append((packets, steps))
    (packets, steps), (first_packets, first_steps) = sums
    weight = model.criterion.start_weight
    return weight * first_packets + packets / steps * (model.duration - weight * first_steps)
