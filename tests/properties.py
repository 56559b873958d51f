"""Seeded scenarios that nobody tuned for, and what must hold on each of them with no reference figure.

`make survey` prints the counts that docs/results.md gives.
"""

import math
import warnings
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
from joblib import Parallel, delayed

from dos_power_baselines import (
    BestAge,
    ConstantDropRate,
    Greedy,
    Minimax,
    ValueIteration,
    approximate,
    expected_cost,
)
from dos_power_env import InputError, ModelWarning, Scenario

SEEDS = range(300)
UNSEEN_SEEDS = [seed for seed in range(300, 320) if seed % 10 != 9]  # the last family would take minutes
GAME_SEEDS = range(320, 380)
LEVELS = {"levels": [0.2, 2.0]}
TWO_LEVELS = {"kind": "discrete", **LEVELS, "probabilities": [0.7, 0.3]}
EQUAL_ROWS = {"kind": "markov", **LEVELS, "transition": [[0.7, 0.3], [0.7, 0.3]]}
BURSTS = {"kind": "markov", **LEVELS, "transition": [[0.9, 0.1], [0.3, 0.7]]}


def random_matrix(rng, states):
    A = rng.normal(size=(states, states))
    return A * rng.uniform(0.8, 1.3) / np.abs(np.linalg.eigvals(A)).max()


def rotation(angle):
    return np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


def repeated(rng, h):
    return rng.uniform(0.9, 1.2) * np.eye(2) + rng.choice([0, h]) * np.eye(2, k=1)


def integrators(states, h):
    step = scipy.linalg.expm(h * np.eye(states + 1, k=1))
    return step[:-1, :-1], step[:-1, -1]


# Each gives A, and the direction in which a force enters. `h` is the sampling time.
PLANTS = {
    "scalar": lambda rng, h: ([[rng.choice([0.6, 1.0, 1.1, -1.3])]], [1.0]),
    "constant velocity": lambda rng, h: integrators(2, h),
    "double integrator": lambda rng, h: integrators(2, h),
    "oscillator": lambda rng, h: (rng.choice([0.95, 1.0, 1.1]) * rotation(rng.uniform(0.1, 3)), [0, h]),
    "delay chain": lambda rng, h: ([[rng.uniform(0.9, 1.3), 1], [0, 0]], [0, 1]),
    "pendulum": lambda rng, h: (scipy.linalg.expm(min(h, 0.1) * np.array([[0, 1], [9.8, -0.1]])), [0, h]),
    "stable modes": lambda rng, h: (np.diag(rng.uniform(-0.98, 0.98, 2)), [1, 1]),
    "repeated modes": lambda rng, h: (repeated(rng, h), [1, 1]),
    "random": lambda rng, h: (random_matrix(rng, rng.choice([2, 2, 3])), None),
    "constant acceleration": lambda rng, h: integrators(3, h),
}


def draw_fields(rng, family):
    A, force = PLANTS[family](rng, rng.choice([0.05, 0.1, 0.5]))
    states = len(A)
    force = rng.normal(size=states) if force is None else np.array(force, float)
    mix = rng.normal(size=(states, states)) * np.linalg.norm(force)
    W = np.outer(force, force) + rng.choice([0, 0, 1e-4, 1]) * mix @ mix.T
    fields = {"A": np.array(A, float), "W": W, "Q": np.eye(states), "objective": "estimation"}
    if family.startswith("constant"):
        fields["Q"] = np.diag(np.eye(states)[0])
    elif family in ("double integrator", "pendulum") or (family != "repeated modes" and rng.random() < 0.5):
        fields |= {"B": force[:, None], "R": 0.1, "objective": "control"}
    return fields | {
        "X0": np.trace(W) * rng.choice([0, 0, 1, 1e3, 1e8]) * np.eye(states),
        "lam": np.trace(W) * 10 ** rng.uniform(-5, 5),
        "gamma": rng.choice([0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 1.0, 1.0]),
        "attack": [None, TWO_LEVELS, TWO_LEVELS, BURSTS][rng.integers(4)],
        "power_levels": [None, None, [0, 3], [0, 0.5, 3]][rng.integers(4)],
    }


def draw(seed):
    """A family's name, and the fields of a scenario that the model admits."""
    rng, family = np.random.default_rng([18, seed]), list(PLANTS)[seed % len(PLANTS)]
    while True:
        fields = draw_fields(rng, family)
        try:
            ConstantDropRate(Scenario(**fields))
        except InputError:  # no controller holds this plant, or no power does
            continue
        return family, fields


class Figure(NamedTuple):
    value: float
    error: float
    note: str = ""


class Check(NamedTuple):
    relation: str
    miss: float  # by how many times their summed errors the two figures break the relation
    flagged: bool  # whether either came with a warning


def at_most(relation, first, second):
    slack = first.error + second.error + 1e-9 * abs(second.value) + 1e-300
    miss = 0.0 if first.value <= second.value else (first.value - second.value) / slack
    return Check(relation, miss, bool(first.note or second.note))


def same(relation, first, second):
    return max(at_most(relation, first, second), at_most(relation, second, first))


def middle(optimum):
    low, high = optimum.bracket
    return Figure((low + high) / 2, (high - low) / 2, optimum.cost.note)


def scaled(cost, factor):
    return Figure(factor * cost.value, factor * cost.error, cost.note)


def in_other_coordinates(fields, rng):
    """Errors that are turned, and in units up to a thousand times larger or smaller."""
    states = len(fields["A"])
    T = np.diag(10 ** rng.uniform(-3, 3, states)) @ np.linalg.qr(rng.normal(size=(states, states)))[0]
    back = np.linalg.inv(T)
    changed = {name: T @ fields[name] @ T.T for name in ("W", "X0")} | {"A": T @ fields["A"] @ back}
    return changed | {"Q": back.T @ fields["Q"] @ back} | ({"B": T @ fields["B"]} if "B" in fields else {})


def with_a_costless_state(fields):
    corners = {"A": 0.5, "W": np.trace(fields["W"]), "X0": 0, "Q": 0}
    changed = {name: scipy.linalg.block_diag(fields[name], corner) for name, corner in corners.items()}
    return changed | ({"B": np.vstack([fields["B"], [0]])} if "B" in fields else {})


def relations(fields, best, optimum_with, rng):
    """Those that apply to this scenario, each as a function that checks it."""
    gamma, levels = fields["gamma"], fields["power_levels"]

    def unchanged(name, **changes):
        return lambda: same(name, best, optimum_with(**changes))

    def no_lower(name, **changes):
        return lambda: at_most(name, best, optimum_with(**changes))

    yield unchanged("other coordinates and units", **in_other_coordinates(fields, rng))
    if rng.random() < 0.4:  # it takes the longest, since it often calls for the fit
        yield unchanged("a state that costs nothing", **with_a_costless_state(fields))
    harder = [
        {"W": 1.02 * fields["W"]},
        {"lam": 1.02 * fields["lam"]},
        {"power_levels": [0, 3]},
    ]
    harder += [] if fields["attack"] is BURSTS else [{"observe_attack": False}]
    yield no_lower("a harder problem", **harder[rng.integers(len(harder))])
    if fields["attack"] is TWO_LEVELS:
        yield unchanged("a Markov attack with equal rows", attack=EQUAL_ROWS)
    if gamma == 1:
        yield unchanged("another X0 at γ = 1", X0=0 if fields["X0"].any() else 1e8 * fields["W"])
        near = {"gamma": 1 - 1e-8, "X0": fields["W"]}
        yield lambda: same("a limit", best, scaled(optimum_with(**near), 1e-8))
    if gamma == 0.5:
        yield unchanged("a limit", horizon=120)
    if levels is None:
        yield no_lower("a harder problem", power_levels=[0, *np.geomspace(3e-3, 3, 63)])


class Outcome(NamedTuple):
    seed: int
    states: int
    relative_error: float  # half the bracket on J*
    checks: list[Check]


def examine(seed, accuracy):
    """The optimum against the route with no grid, two other policies, and one relation between two runs."""
    warnings.simplefilter("ignore", ModelWarning)  # each figure keeps its own as a note
    (_, fields), rng = draw(seed), np.random.default_rng(seed)
    s = Scenario(**fields)

    def optimum_with(**changes):
        return middle(ValueIteration(Scenario(**fields | changes), seed=seed, accuracy=accuracy))

    def cost(policy, method="auto"):
        return expected_cost(s, policy, method=method, seed=seed, episodes=200, accuracy=accuracy)

    optimum = ValueIteration(s, seed=seed, accuracy=accuracy)
    best, (bound, played) = middle(optimum), optimum.solution.ends
    checks = [at_most("the bound that uses no grid", Figure(*bound), best)]
    if optimum.method == "grid":
        checks.append(same("the optimum, played along streaks", best, Figure(*played)))
    else:
        checks.append(same("the optimum, played in episodes", optimum.cost, cost(optimum, "monte-carlo")))
    policy = [Greedy, ConstantDropRate][seed // len(PLANTS) % 2](s)
    figure = cost(policy)
    checks.append(at_most("a policy against the optimum", best, figure))
    if figure.method in ("grid", "closed-form"):
        checks.append(same("a policy by two methods", figure, cost(policy, "monte-carlo")))
    applicable = list(relations(fields, best, optimum_with, rng))
    checks.append(applicable[rng.integers(len(applicable))]())
    return Outcome(seed, s.states, best.error / best.value, checks)


def examine_views(seed, accuracy):
    """The less a sensor sees of a Markov attack, the more it pays. With equal rows the past is no help."""
    warnings.simplefilter("ignore", ModelWarning)
    (_, fields), equal_rows = draw(seed), seed % 3 == 0
    fields |= {"attack": EQUAL_ROWS if equal_rows else BURSTS}
    scenarios = [Scenario(**fields, observe_attack=view) for view in (True, "late", False)]
    seen, late, hidden = (ValueIteration(s, seed=seed, accuracy=accuracy) for s in scenarios)
    unaware = ValueIteration(approximate(scenarios[2]), seed=seed, accuracy=accuracy)
    if equal_rows:
        checks = [same("equal rows, late or hidden", middle(x), middle(unaware)) for x in (late, hidden)]
    else:
        played = expected_cost(scenarios[2], unaware, seed=seed, episodes=200, accuracy=accuracy)
        pairs = pairwise([*map(middle, (seen, late, hidden)), played])
        checks = [at_most("seen ≤ late ≤ hidden ≤ unaware", *pair) for pair in pairs]
    return Outcome(seed, scenarios[2].states, middle(hidden).error / middle(hidden).value, checks)


def examine_game(seed, accuracy):
    """The game with a few choices, against the solvers for one player and against the continuous game."""
    warnings.simplefilter("ignore", ModelWarning)
    (_, fields), rng = draw(seed), np.random.default_rng(seed)
    fields |= {"attack": {"kind": "constant", "value": 0}, "power_levels": [0, 3], "observe_attack": False}
    s = Scenario(**fields)
    by_age = s.states > 2 or seed // len(PLANTS) % 2 == 0
    terms = {"price": s.lam * 10 ** rng.uniform(-2, 0), "accuracy": accuracy}

    def value(power_levels=(0, 3), jammer_levels=(0, 1), channels=1):
        scenario, observe = s.replace(power_levels=power_levels), "age" if by_age else "error"
        return Minimax(
            scenario, jammer_levels=jammer_levels, channels=channels, observe=observe, **terms
        ).cost

    try:
        alone = BestAge(s, accuracy=accuracy).cost if by_age else middle(ValueIteration(s, accuracy=accuracy))
        unjammed, plain = value(jammer_levels=[0]), value()
    except InputError as error:
        assert "streaks of losses" in str(error)  # They may be too long to follow by ages.
        return Outcome(seed, s.states, 0.0, [])
    checks = [
        same("a jammer with no power", unjammed, alone),
        at_most("one more choice", plain, value(jammer_levels=[0, 0.4, 1])),
        at_most("one more choice", value(power_levels=[0, 0.7, 3]), plain),
        at_most("one more choice", value(channels=[{}, {"noise_power": 2}]), plain),
    ]
    if not by_age:
        continuous = Minimax(Scenario(**fields | {"power_levels": None}), peak=1, **terms).cost
        # The levels reach down to a power that costs next to nothing. The cost is smooth in log p, so the
        # share that they lose is of the second order in their spacing.
        powers = np.geomspace(1e-4 * min(1, continuous.value / s.model.duration / s.lam), 3, 63)
        dense = value([0, *powers], np.linspace(0, 1, 33))
        spacing = math.log(powers[1] / powers[0])
        listed = Figure(dense.value, dense.error + spacing**2 / 16 * dense.value, dense.note)
        checks.append(same("many levels", listed, continuous))
    return Outcome(seed, s.states, plain.error / plain.value, checks)


def survey(seeds, accuracy, examine=examine):
    return Parallel(n_jobs=-1)(delayed(examine)(seed, accuracy) for seed in seeds)


def print_counts(outcomes):
    checks = [check for outcome in outcomes for check in outcome.checks]
    for relation, count in Counter(check.relation for check in checks).items():
        own = [check for check in checks if check.relation == relation]
        quiet = [check.miss for check in own if not check.flagged]
        print(f"{relation}: {count}, {count - len(quiet)} with a warning, {sum(x > 1 for x in quiet)} misses")
    print(f"the worst miss is {max(check.miss for check in checks if not check.flagged):.2f} errors")
    for name, few in (("one or two states", True), ("three states", False)):
        errors = np.array([x.relative_error for x in outcomes if (x.states <= 2) == few])
        print(f"{name}: {len(errors)}, {np.sum(errors <= 0.005)} to 0.5%, all to {errors.max(initial=0):.3%}")
