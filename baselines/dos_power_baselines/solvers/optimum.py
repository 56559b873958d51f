"""The optimum over a side process: exact on the grid, or fitted and bracketed."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy, Precision, Resolution
from dos_power_baselines.core.cost import (
    FITTED_POLICY,
    LOWER_BOUND,
    ConvergenceError,
    Cost,
    Estimate,
    has_finding,
    infinite_cost,
    noted,
    rates_from,
    rates_of,
    with_rates,
    with_value,
)
from dos_power_baselines.core.findings import UNSURE_SAMPLE, Kind
from dos_power_baselines.core.reference import Bound, Reference
from dos_power_baselines.core.rule import OwnRule, Rule
from dos_power_baselines.core.side import SideProcess, attack_law
from dos_power_baselines.core.unseen import Beliefs
from dos_power_baselines.dp.bellman import DROPS, Bellman, Optimal
from dos_power_baselines.dp.bound import estimate_ends
from dos_power_baselines.dp.driver import ITERATIONS, ValueFunction
from dos_power_baselines.dp.fit import solve_by_fit
from dos_power_baselines.dp.listed import BestOfList
from dos_power_baselines.dp.refine import on_grid, solve_checked
from dos_power_baselines.dp.scales import fits_grid
from dos_power_baselines.evaluation.infinite import divergence
from dos_power_baselines.sampling.monte_carlo import has_good_rates, sample_rates
from dos_power_baselines.solvers.decisions import Decision, InState, WithBelief
from dos_power_env.model import ErrorModel, State, gaussian

FIT_ITERATIONS = 500
_FEW_STATES = 8  # If the side process has more states, sampling gives the rates sooner than the grid.


def solve_optimum(
    model: ErrorModel,
    side: SideProcess,
    accuracy: Accuracy,
    method: str = "auto",
    seed: int = 0,
    limit: int = ITERATIONS,
) -> "Optimum":
    """Solve on the grid where it fits, converges and is confirmed, and otherwise by the fit.

    If the grid's figure is unconfirmed, the solution with the narrower interval is returned. A `method` other
    than "auto" forces the choice, and so does a lower `limit` on the iterations where the grid fits.
    """
    if method == "fit" or (method == "auto" and not fits_grid(model)):
        return FittedOptimum(model, side, accuracy, seed, limit)
    if not fits_grid(model):
        raise InputError(f'the grid holds one or two states, got {model.states}: use method="fit"')
    if method == "grid" or limit < ITERATIONS:  # The caller wants the grid's answer, good or not.
        return GridOptimum(model, side, accuracy, seed, limit)
    on_the_grid = None
    with suppress(ConvergenceError):
        on_the_grid = GridOptimum(model, side, accuracy, seed, limit)
        if not has_finding(on_the_grid.checked, Kind.UNCONFIRMED):
            return on_the_grid
    fitted = FittedOptimum(model, side, accuracy, seed, limit)
    if on_the_grid is None or np.ptp(fitted.bracket) < 2 * on_the_grid.checked.error:
        return fitted
    return on_the_grid


@lru_cache(maxsize=8)
def optimal_rule(model: ErrorModel, side: SideProcess, nodes: int, accuracy: Accuracy) -> Bellman:
    if isinstance(side, Beliefs):
        return BestOfList(model, side, accuracy)
    return Optimal(model, side.condensed(nodes, model.channel.radio.noise_power), accuracy)


def rule_for_law(model: ErrorModel, accuracy: Accuracy) -> Optimal:
    """The optimal Bellman step for an attack that is i.i.d., or Markov and seen."""
    if not attack_law(model).known_to_sensor:
        raise InputError(
            "this is not solved for a Markov attack that the scheduler cannot see. Use ValueIteration, or "
            "plan on approximate(scenario) and score the policy on the scenario itself"
        )
    bellman = optimal_rule(model, attack_law(model), accuracy.resolutions[-1].attacks, accuracy)
    assert isinstance(bellman, Optimal)
    return bellman


class Optimum(Reference[ErrorModel]):
    def __init__(self, solved: ValueFunction, accuracy: Accuracy, seed: int, precision: Precision) -> None:
        self.solved = solved
        self.bellman = solved.bellman
        self.side = solved.bellman.side
        self.model = self.bellman.model
        self.accuracy = accuracy
        self.seed = seed
        self.iterations = solved.outcome.iterations
        self.converged = solved.outcome.converged
        self._precision = precision
        if not self.side.autonomous:
            self.effort *= 1 + len(self.side.ranges) / 6
        self.any_start = self.exact and not isinstance(self.side, Beliefs)
        self.shortfall = self.bellman.shortfall if self.exact else 0.0
        if not self.side.known_to_sensor:
            self.name = LOWER_BOUND

    @cached_property
    def ends(self) -> list[Estimate]:
        """A lower bound on J* and the cost of this policy, by a route that uses no grid."""
        return estimate_ends(self.bellman, self.solved.prices, self.accuracy, self._precision, self.seed)

    @cached_property
    def _sampled_rates(self) -> Cost:
        """A cost whose mean power and drop rate are good, though its value may be rough."""
        return sample_rates(self.rule, self.accuracy, self.seed)

    @property
    def sampled_bound(self) -> Estimate:
        return self.ends[0]

    @property
    def reference(self) -> "Optimum":
        return self

    @cached_property
    def rule(self) -> Rule:
        knows_more = self.side.states.shape[1] > 1 or not self.side.known_to_sensor
        return OwnRule(self.model, self.best_power, ["attack_state"] if knows_more else [])

    def decision(self, state: State, step: int, growth: Array | None = None) -> Decision:
        if isinstance(self.side, Beliefs):
            return WithBelief(self.solved, state, step, self.side.weights[self.side.locate(state)].T, growth)
        return InState(self.solved, state, step, growth)

    def best_power(self, state: State, step: int) -> Array:
        return self.decision(state, step).best_power

    def value(self, state: State, step: int) -> Array:
        now = self.decision(state, step)
        return now.least + self.solved.removed[self.model.criterion.stage(step), now.index]

    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array:
        now = self.decision(state, step)
        return now.q_value(power) - now.least

    def regret(self, state: State, power: Array, step: int) -> Array:
        return np.maximum(Optimum.excess(self, state, power, step, np.zeros(0)), 0)


class GridOptimum(Optimum):
    method = "grid"

    def __init__(
        self, model: ErrorModel, side: SideProcess, accuracy: Accuracy, seed: int, limit: int
    ) -> None:
        def rule_at(resolution: Resolution, _: ValueFunction | None) -> Bellman:
            return optimal_rule(model, side, resolution.attacks, accuracy)

        cost, solved = solve_checked(rule_at, accuracy, limit=limit)
        self.checked = with_value(cost, max(cost.value, 0.0), cost.error)  # the cost, without its rates
        super().__init__(solved, accuracy, seed, accuracy.cross_check)

    @cached_property
    def cost(self) -> Cost:
        return with_rates(self.checked, *self.rates)

    @cached_property
    def rates(self) -> tuple[Estimate, Estimate]:
        """The mean power and the drop rate: from two grids where they are good enough, or else by sampling.

        On the grids the policy is scored as a given one, since its rates depend on just where it jumps.
        """
        jumps = not self.model.channel.smooth or len(self.side.ranges) > 1
        # The model's episodes cannot play this rule if they do not carry its side process.
        cannot_sample = self.side.read is None
        if isinstance(self.side, Beliefs):
            return rates_of(self._sampled_rates)
        bellman = self.solved.as_given(jumps)
        near = self.solved
        totals = []
        with suppress(ConvergenceError):
            if self.side.size <= _FEW_STATES or cannot_sample:
                for resolution in self.accuracy.resolutions[::2]:
                    near = on_grid(bellman, resolution.errors, self.accuracy, DROPS + 1, near)
                    totals.append(near.totals)
        if len(totals) > 1:
            shared_error = self.accuracy.grid_tolerance if jumps else 1e-5
            errors = np.ptp(totals, axis=0) + shared_error * np.abs(near.totals)
            power, drops = rates_from(self.model, near.totals, errors)
            cost = with_rates(self.checked, power, drops)
            if cannot_sample or has_good_rates(self.model, cost, self.accuracy.rates.tolerance):
                return power, drops
        return rates_of(self._sampled_rates)


class FittedOptimum(Optimum):
    method = "fit"
    name = FITTED_POLICY
    paired = True
    exact = False
    effort = 4.0

    def __init__(
        self, model: ErrorModel, side: SideProcess, accuracy: Accuracy, seed: int, limit: int
    ) -> None:
        bellman = optimal_rule(model, side, accuracy.resolutions[-1].attacks, accuracy)
        super().__init__(
            solve_by_fit(bellman, accuracy, seed, min(limit, FIT_ITERATIONS)),
            accuracy,
            seed,
            accuracy.bracket,
        )

    @property
    def rates(self) -> tuple[Estimate, Estimate]:
        return rates_of(self._sampled_rates)

    @cached_property
    def cost(self) -> Cost:
        if reason := divergence(self.rule, self.accuracy):
            return infinite_cost(self.model, "growth-rate", reason)
        # The bracket has the more exact cost. A short run of the evaluator adds the rates, and checks it.
        rough = self._sampled_rates
        (lower, upper) = self.ends
        if not math.isfinite(rough.value):
            return rough
        difference = abs(rough.value - upper.value)
        contradicts = difference > 2.5 * (rough.error + upper.error) and not has_finding(
            rough, *UNSURE_SAMPLE
        )
        error = difference if contradicts else upper.error
        cost = with_value(replace(rough, episodes=None), upper.value, error)
        width = (upper.value + error) / max(lower.value - lower.error, 1e-300) - 1
        if width > self.wide and upper.value:
            return noted(cost, Kind.WIDE_BRACKET(policy=FITTED_POLICY, share=min(width, 1e4)))
        return cost

    @property
    def bound(self) -> Bound:
        return Bound(*self.sampled_bound, "monte-carlo")

    def inner_noise(self, rng: np.random.Generator, lanes: int, draws: int) -> Array:
        return np.stack([gaussian(rng, self.model.noise_root, lanes) for _ in range(draws)])

    def excess(self, state: State, power: Array, step: int, noise: Array) -> Array:
        """The regret plus q (c̃ − c), where c̃ is an unbiased estimate of one Bellman step from c."""
        growth = self.solved.sampled_growth(state.error, step, noise)
        return self.decision(state, step, growth).q_value(power) - self.decision(state, step).least
