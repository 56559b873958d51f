"""How hard every method works. Less work gives wider errors, and those errors still hold."""

from typing import Any, NamedTuple

from dos_power_baselines._lib import checks


class Resolution(NamedTuple):
    errors: int  # nodes along each axis of the grid, unless the problem's scales need more
    attacks: int  # nodes of the attack's law


class Precision(NamedTuple):
    """Sampling stops at a tolerance or a budget. Budgets count work and not seconds, so results repeat."""

    tolerance: float  # the relative half-width to aim for
    budget: float  # the most error vectors to handle, each weighted by the plant's `effort`


class Accuracy(NamedTuple):
    resolutions: tuple[Resolution, ...]  # the grids that are always solved, coarsest first
    refinements: tuple[Resolution, ...]  # the grids that follow while the error is above `grid_tolerance`
    grid_tolerance: float
    iteration_tolerance: float  # the relative change at which a fixed point is accepted
    price_spacing: float  # in log c, between the entries of a table of prices
    power_regret: float  # the share of a step's cost that a list of powers may lose to the best power
    beliefs: int  # nodes of the belief about an attack with two levels
    witness_errors: int  # the number of errors at which a value function is checked against its equation
    fit_errors: int  # the number of errors to which a price is fitted
    threshold_errors: int  # the number of errors sampled in the search for the best threshold
    streaks: int  # the number of streaks of losses in each group, when J* is bracketed
    longest_streak: int  # the age at which those streaks are cut
    bracket: Precision  # for the bracket around a fitted optimum
    cross_check: Precision  # for the lower bound that checks a grid's optimum
    sampling: Precision  # for each policy's cost by Monte Carlo
    gap_tolerance: float  # the relative error to aim for in a sampled gap
    rates: Precision  # for a mean power that is sampled on its own
    batch_steps: int  # episodes in a batch, times the steps that count
    far_steps: int  # the steps for which the test for an infinite cost follows a streak of losses
    foresight_nodes: float  # paths × loops × steps × ages, behind a network's bound with foresight
    foresight_rounds: int  # the rounds of the ascent on each path's multipliers
    foresight_tail: float  # the share of the discounted time that those paths leave out
    followed_states: int  # modes × durations of the common jammers, which a network's charges follow by ages
    joint_work: float  # nodes × options, in one step over a network's joint state


STANDARD = Accuracy(
    resolutions=(Resolution(49, 8), Resolution(61, 11), Resolution(87, 16)),
    refinements=(Resolution(125, 20), Resolution(181, 24)),
    grid_tolerance=3e-3,
    iteration_tolerance=1e-7,
    price_spacing=0.002,
    power_regret=1e-3,
    beliefs=17,
    witness_errors=4_000,
    fit_errors=4_000,
    threshold_errors=100_000,
    streaks=128,
    longest_streak=1_500,
    bracket=Precision(1.5e-3, 2e7),
    cross_check=Precision(5e-3, 1e6),
    sampling=Precision(3e-3, 1e7),
    gap_tolerance=0.02,
    rates=Precision(0.03, 3e6),
    batch_steps=20_000,
    far_steps=256,
    foresight_nodes=8e6,
    foresight_rounds=40,
    foresight_tail=0.01,
    followed_states=16,
    joint_work=2e6,
)
QUICK = Accuracy(
    resolutions=(Resolution(25, 4), Resolution(31, 6), Resolution(45, 8)),
    refinements=(Resolution(65, 11), Resolution(95, 16)),
    grid_tolerance=8e-3,
    iteration_tolerance=1e-6,
    price_spacing=0.005,
    power_regret=4e-3,
    beliefs=9,
    witness_errors=1_500,
    fit_errors=1_000,
    threshold_errors=10_000,
    streaks=48,
    longest_streak=400,
    bracket=Precision(6e-3, 2e6),
    cross_check=Precision(2e-2, 2e5),
    sampling=Precision(2e-2, 5e5),
    gap_tolerance=0.1,
    rates=Precision(0.1, 2e5),
    batch_steps=4_000,
    far_steps=64,
    foresight_nodes=6e5,
    foresight_rounds=20,
    foresight_tail=0.05,
    followed_states=8,
    joint_work=2e5,
)
ACCURACIES = {"quick": QUICK, "standard": STANDARD}


def accuracy_named(name: Any) -> Accuracy:
    return name if isinstance(name, Accuracy) else ACCURACIES[checks.choice("accuracy", name, ACCURACIES)]


def effort(states: int) -> float:
    """The work of handling one error, relative to a small plant."""
    return 1 + states / 30 + (states / 100) ** 2
