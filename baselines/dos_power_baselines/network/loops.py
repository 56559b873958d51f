"""The optimum of one charged loop: its cost, and its price of a lost packet in any state of the network."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import QUICK, Accuracy, Resolution
from dos_power_baselines.core.cost import ConvergenceError, Estimate, has_finding
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.stability import growth_per_loss
from dos_power_baselines.dp.bellman import CHARGED, COST, Points
from dos_power_baselines.dp.bound import estimate_ends
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.fit import solve_by_fit
from dos_power_baselines.dp.refine import on_grid, solve_checked
from dos_power_baselines.dp.scales import fits_grid
from dos_power_baselines.dp.streaks import Age, Streaks, follow, sweep
from dos_power_baselines.network.charge import Charged, Charges, Tabulated, charged_model, jammers_of
from dos_power_baselines.solvers.optimum import FIT_ITERATIONS
from dos_power_env.model import ErrorModel, State, gaussian
from dos_power_env.network import Group, NetworkModel, by_link
from dos_power_env.network.link_law import LinkLaw

_DEEPEST = 8_192  # At most this many ages are followed.
_MOST_DIRECTIONS = 4  # Noise in more directions is averaged over a random few.
_FINER_NODES = 32  # The check of a grid integrates a continuous attack with this many nodes.
_SEARCH = QUICK  # The charge need not be exact: any gives a bound, and the best one is at a flat maximum.


class ChargedLoop(ABC):
    """Arrays hold the lanes of a group. `cost` is J_i(ν) of the loop's own policy, and `lower` bounds it."""

    exact = True  # whether the excess is the regret alone, so that it sums to a cost above `cost`
    cost: Estimate
    lower: Estimate
    solved: ValueFunction

    def __init__(self, group: Group, charges: Charges, law: LinkLaw) -> None:
        self.group = group
        self.model = charged_model(group, charges)
        self.rule = Charged(self.model, group, law, charges)

    def locate(self, attack: Array, lasted: Array | int = 0) -> Array:
        """The state of the loop's side process, from the network's attack."""
        return self.rule.law.locate(by_link(attack)[:, self.group.rows], lasted).ravel()

    @abstractmethod
    def price(self, state: State, index: Array) -> Array:
        """`index` is from `locate`."""

    def sampled_price(self, state: State, index: Array, normals: Array) -> Array:
        """An unbiased estimate of one Bellman step from the price. An `exact` price is its own."""
        return self.price(state, index)

    def smooth_price(self, state: State, index: Array, rng: np.random.Generator) -> Array:
        """The same with far less noise, for more work."""
        return self.price(state, index)

    def value_after_delivery(self, index: Array) -> Array:
        """All the cost of later steps, charges included, if this step's packet arrives."""
        offsets = self.solved.offsets(0)
        return (self.rule.prices(0.0, offsets, offsets).base[0, :, 0] + self.solved.removed[0])[index]


class ByError(ChargedLoop):
    """On the grid where that fits and passes its check, and otherwise by a fitted price with a bracket."""

    def __init__(
        self, model: NetworkModel, group: Group, charges: Charges, accuracy: Accuracy, seed: int
    ) -> None:
        super().__init__(group, charges, _law(model, group, charges, _FINER_NODES))
        rules: dict[int, Tabulated] = {}

        def rule_at(resolution: Resolution, _: ValueFunction | None = None) -> Tabulated:
            law = _law(model, group, charges, resolution.attacks)
            if law.attacks.size not in rules:
                rule = Charged(self.model, group, law, charges)
                rules[law.attacks.size] = Tabulated(rule, self.rule, accuracy)
            return rules[law.attacks.size]

        grid_error = math.inf
        with suppress(ConvergenceError):
            if fits_grid(group.model):
                cost, self.solved = solve_checked(rule_at, accuracy)
                self.cost = self.lower = Estimate(max(cost.value, 0.0), cost.error)
                grid_error = cost.error if has_finding(cost, Kind.UNCONFIRMED) else 0.0
        if grid_error:
            rule = rule_at(accuracy.resolutions[-1])
            fitted = solve_by_fit(rule, accuracy, seed, FIT_ITERATIONS)
            lower, upper = estimate_ends(rule, fitted.prices, accuracy, accuracy.bracket, seed)
            if sum(upper) - lower.value + lower.error < 2 * grid_error:
                self.solved = fitted
                self.cost = upper
                self.lower = lower
                self.exact = False

    def price(self, state: State, index: Array) -> Array:
        return self.solved.prices_in(index, self.group.error(state), 0).price[0]

    def sampled_price(self, state: State, index: Array, normals: Array) -> Array:
        if self.exact:
            return self.price(state, index)
        error = self.group.error(state)
        own = normals[:, : self.model.states, self.group.rows]
        growth = self.solved.sampled_growth(error, 0, self.model.noise_root @ own.reshape(*own.shape[:2], -1))
        return self.solved.prices_in(index, error, 0, growth).price[0]

    def smooth_price(self, state: State, index: Array, rng: np.random.Generator) -> Array:
        """The mean over the noise takes a spherical-radial rule, as the check of a grid does."""
        if self.exact:
            return self.price(state, index)
        error = self.group.error(state)
        root = self._thin_root
        rank = root.shape[1]
        squared_radius = rng.chisquare(rank + 2)
        directions = np.linalg.qr(rng.standard_normal((rank, rank))).Q[:, :_MOST_DIRECTIONS]
        draws = math.sqrt(squared_radius) * (root @ directions).T[..., None]
        centres = np.pad(self.model.A @ error, ((0, 0), (0, 1)))  # The last lane gives H(0).
        errors = np.hstack([centres, *(centres + draws), *(centres - draws)])
        values = self.solved.bellman.value(Points(self.model, errors), 0, self.solved.prices(errors, 0))
        middle, *around = np.split(values, 1 + 2 * len(draws), axis=1)
        means = middle + rank / squared_radius * (np.mean(around, axis=0) - middle)
        return self.solved.prices_in(index, error, 0, means[:, :-1] - means[:, -1:]).price[0]

    @cached_property
    def _thin_root(self) -> Array:
        """A root of W with a column for each direction that has noise, and at least one."""
        root = self.model.noise_root
        scale = np.linalg.norm(root, axis=1, keepdims=True) + 1e-300
        _, sizes, directions = np.linalg.svd(root / scale)
        return root @ directions[: max(np.count_nonzero(sizes > 1e-6), 1)].T


class ByAge(ChargedLoop):
    """`coarser` is the law with fewer nodes for a continuous attack. It shows the error of `law`."""

    def __init__(
        self, group: Group, charges: Charges, law: LinkLaw, accuracy: Accuracy, coarser: LinkLaw | None = None
    ) -> None:
        super().__init__(group, charges, law)
        self.solved, error = _solve_by_age(group, self.rule, accuracy)
        cost = self.solved.totals[COST]
        if coarser and coarser.attacks.size < law.attacks.size:
            other, _ = _solve_by_age(group, Charged(self.model, group, coarser, charges), accuracy)
            error += abs(other.totals[COST] - cost)
        self.cost = self.lower = Estimate(
            float(cost), float(error + accuracy.iteration_tolerance * abs(cost))
        )
        self._depth = self.solved.space.size // 2
        self.prices = self._tabulate(self._depth)

    def price(self, state: State, index: Array) -> Array:
        age = self.group.part(state.age)
        prices = self.prices
        if (oldest := int(age.max())) >= prices.shape[1]:  # Another policy may wait for far longer.
            self.prices = prices = self._tabulate(2 * oldest)
        return prices[index, age, self.group.part(state.first).astype(int)]

    def _tabulate(self, ages: int) -> Array:
        """Prices [states, ages, (later streak, first streak)], by a sweep from far beyond those ages."""
        rule = self.rule
        fresh = self.solved.futures[0].fresh[:1]
        losses = _losses(self.group, ages + self._depth)[0, ..., 0]
        values = sweep(rule, [Age(loss) for loss in losses], {0: fresh}, fresh)
        after_loss = np.concatenate(values[1 : ages + 1], axis=-1)[COST] - rule.removed(fresh[COST])
        (price,), _ = rule.prices(losses[:ages].ravel(), after_loss, self.solved.offsets(0))
        return price.reshape(-1, ages, 2)


def _law(model: NetworkModel, group: Group, charges: Charges, nodes: int | None, panels: int = 64) -> LinkLaw:
    return LinkLaw(jammers_of(model, group, charges.durations > 0, nodes, panels), max(charges.durations, 1))


def solve_loop(
    model: NetworkModel, group: Group, charges: Charges, accuracy: Accuracy, seed: int
) -> ChargedLoop:
    if model.sees_errors:
        return ByError(model, group, charges, accuracy, seed)
    law, coarser = (_law(model, group, charges, None, panels) for panels in (64, 16))
    return ByAge(group, charges, law, accuracy, coarser)


def _solve_by_age(
    group: Group, rule: Charged, accuracy: Accuracy, scale: float = 0.0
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


def rough_optimum(model: NetworkModel, group: Group, charges: Charges) -> tuple[float | None, float]:
    """J_i(ν), or None where it is fitted, and the part of it that goes to charges. Neither is checked."""
    finest = _SEARCH.resolutions[-1]
    rule = Charged(charged_model(group, charges), group, _law(model, group, charges, finest.attacks), charges)
    if not model.sees_errors:
        # A stable loop that costs far less than a packet does not move the charge.
        scale = charges.table.mean() * model.duration * _is_stable(group.model)
        totals = _solve_by_age(group, rule, _SEARCH._replace(iteration_tolerance=1e-3), scale=scale)[0].totals
        return totals[COST], totals[CHARGED]
    if fits_grid(group.model):
        with suppress(ConvergenceError):
            solved = on_grid(rule, finest.errors, _SEARCH)
            # The count depends on just where the rule jumps, which lies between the nodes.
            counted = on_grid(solved.as_given(jumps=True), finest.errors, _SEARCH, CHARGED + 1, solved)
            return solved.totals[COST], counted.totals[CHARGED]
    return None, _charges_by_fit(rule)


def _charges_by_fit(rule: Charged) -> float:
    """From streaks that begin at a delivery, and others that begin with the first error."""
    model = rule.model
    rng = np.random.default_rng(0)
    sums = []
    solved = solve_by_fit(Tabulated(rule, rule, _SEARCH), _SEARCH, 0, 200)
    for root in (model.noise_root, model.start_root):
        paid = steps = 0.0
        for age, now in enumerate(
            follow(rule, solved.prices, gaussian(rng, root, _SEARCH.fit_errors), 0, rng)
        ):
            paid += np.sum(now.alive * now.choice.charged) / _SEARCH.fit_errors
            steps += now.alive.sum() / _SEARCH.fit_errors
            if now.surviving.sum() < 1e-3 * _SEARCH.fit_errors or age >= 1_000:
                break
        sums.append((paid, steps))
    (paid, steps), (first_paid, first_steps) = sums
    weight = model.criterion.start_weight
    return weight * first_paid + paid / steps * (model.duration - weight * first_steps)
