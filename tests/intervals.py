"""A seeded survey of sampled costs whose exact values are known. Run this file to print its counts.

Its cases reach first-moment growth rates of 0.98. Each is scored by `expected_cost` and by `rollout_cost`.
"""

import math
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from dos_power_baselines import ConstantPower, PeriodicSchedule, expected_cost, rollout_cost
from dos_power_env import ModelWarning, Network, Scenario

CASES = 120
ON_OFF = {"power_levels": [0, 1], "channel": {"kind": "table", "sinr": [0, 1], "drop": [1, 0]}}
PLANT = {"objective": "estimation", "W": 1, "X0": 1}


class Case(NamedTuple):
    problem: Scenario | Network
    policy: Callable
    exact: float
    second_moment_growth: float  # Below 1, the variance of an episode's cost is finite.


def attack_for(loss):
    return loss / (1 - loss)


def markov(losses, enter, leave):
    rows = [[1 - enter, enter], [leave, 1 - leave]]
    return {"kind": "markov", "levels": [attack_for(loss) for loss in losses], "transition": rows}


def growth_rate(rng):
    """Half of the cases are mild, and half are near the limit."""
    return rng.uniform(0.1, 0.6) if rng.random() < 0.5 else rng.uniform(0.6, 0.98)


def scheduled(network, schedule, second_moment_growth):
    built_in = PeriodicSchedule(network, schedule)
    exact = expected_cost(network, built_in).value
    return Case(network, lambda e, a, step: built_in(e, a, step), exact, second_moment_growth)


def periodic(rng):
    """Loops take turns on a lossy channel. The rates are for one turn."""
    loops = int(rng.integers(2, 5))
    gamma = rng.choice([0.9, 0.97, 1])
    rate = growth_rate(rng)
    loss = rate / rng.uniform(1.1, 4)
    radius = math.sqrt((rate / loss) ** (1 / loops) / gamma)
    loop = PLANT | ON_OFF | {"A": radius, "attack": {"kind": "constant", "value": attack_for(loss)}}
    network = Network([loop] * loops, 1, gamma=gamma, lam=0, observe=rng.choice(["error", "age"]))
    return scheduled(network, list(range(loops)), rate**2 / loss)


def queue_cost(loops, radius, gamma, attack):
    """The exact cost of serving equal loops oldest first, from their second moments by level and place."""
    levels = np.array(attack["levels"])
    loss = levels / (1 + levels)
    moves = np.array(attack["transition"])
    law = np.array([moves[1, 0], moves[0, 1]]) / (moves[1, 0] + moves[0, 1])
    # The loop in place 0 sends. If its packet arrives it goes to the back, and the others move up.
    stays = np.kron(moves.T * loss, np.eye(loops))
    moves_up = np.kron(moves.T * (1 - loss), np.eye(loops, k=1))
    noise = np.repeat(law, loops)
    moments = np.linalg.solve(np.eye(2 * loops) - gamma * radius**2 * (stays + moves_up), noise)
    charged = np.ones((2, loops))
    charged[:, 0] = loss
    return charged.ravel() @ moments / (1 - gamma if gamma < 1 else 1)


def queue(rng):
    """Equal loops queue up behind the bursts of one jammer, and the oldest goes first."""
    loops = int(rng.integers(2, 6))
    gamma = rng.choice([0.9, 0.98, 1])
    rate = growth_rate(rng)
    while True:
        attack = markov(
            [rng.uniform(0, 0.1), rng.uniform(0.5, 0.999)], rng.uniform(0.01, 0.1), rng.uniform(0.1, 0.9)
        )
        loss = np.array(attack["levels"]) / (1 + np.array(attack["levels"]))
        moves = np.array(attack["transition"]).T
        waits = np.kron(moves * loss, np.eye(loops)) + np.kron(moves * (1 - loss), np.eye(loops, k=1))
        q = np.abs(np.linalg.eigvals(waits)).max()
        if 1.02 < rate / q < 1.8 or rate < 0.25:
            break
    radius = math.sqrt(min(rate / q, 1.8) / gamma)
    network = Network(
        [PLANT | ON_OFF | {"A": radius}] * loops, 1, attack=attack, gamma=gamma, lam=0, observe="age"
    )

    def oldest_first(e, a, step, age):
        return np.eye(loops)[age.argmax(axis=1)]

    return Case(network, oldest_first, queue_cost(loops, radius, gamma, attack), q * (gamma * radius**2) ** 2)


def rare_level(rng):
    """A level that most episodes never meet is answered with a great power, or loses many packets."""
    rarity = 10 ** rng.uniform(-6, -3)
    gamma = rng.choice([0.9, 0.98, 1])
    if rng.random() < 0.5:
        loops = int(rng.choice([2, 10, 30]))
        attack = markov([0.1, 0.95], rarity, rng.uniform(0.01, 0.1))
        loop = PLANT | ON_OFF | {"A": rng.uniform(0.95, 0.995), "attack": attack}
        shared = {"attack": attack} if rng.random() < 0.5 else {}
        network = Network([loop] * loops, loops // 2, gamma=gamma, lam=0, observe="age", **shared)
        return scheduled(network, [range(0, loops, 2), range(1, loops, 2)], 0.0)
    level = 0.1 / rarity
    attack = {"kind": "markov", "levels": [0, level], "transition": [[1 - rarity, rarity], [0.1, 0.9]]}
    if rng.random() < 0.5:
        attack = {"kind": "discrete", "levels": [10 * level, 0], "probabilities": [rarity, 1 - rarity]}
    s = Scenario(**PLANT, A=0.9, lam=1, p_max=1e7, gamma=gamma, attack=attack)
    # This rule keeps the SINR at 1, so its errors are those of a constant power with no jammer.
    calm = s.replace(attack={"kind": "constant", "value": 0})
    exact = expected_cost(calm, ConstantPower(calm, 1)).value + s.attack.mean * s.model.duration
    return Case(s, lambda e, a, step: 1 + a, exact, 0.0)


def long_frame(rng):
    """A schedule falls silent for a part of a long frame."""
    frame = int(rng.integers(100, 1_200))
    silence = int(rng.integers(10, frame // 3))
    loop = PLANT | ON_OFF | {"A": rng.uniform(0.8, 0.99), "attack": {"kind": "constant", "value": 0.2}}
    network = Network([loop] * 2, 1, gamma=1, lam=0, observe=rng.choice(["error", "age"]))
    return scheduled(network, [0, 1] * ((frame - silence) // 2) + [[]] * silence, 0.0)


FAMILIES = periodic, queue, rare_level, periodic, queue, rare_level, queue, long_frame


class Outcome(NamedTuple):
    errors_off: float  # the miss, in units of the cost's own error
    has_note: bool
    is_light: bool  # whether the variance is clearly finite


def outcomes(seed):
    """By each way of scoring."""
    case = FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
    env_id = "DoSPower-v0" if isinstance(case.problem, Scenario) else "DoSPowerNetwork-v0"
    options = {"seed": seed, "accuracy": "quick"}
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        costs = {
            "expected_cost": expected_cost(case.problem, case.policy, method="monte-carlo", **options),
            "rollout_cost": rollout_cost(
                gym.make_vec(env_id, 10, scenario=case.problem), case.policy, 300, **options
            ),
        }
    is_light = case.second_moment_growth < 0.8
    found = {}
    for way, cost in costs.items():
        found[way] = Outcome(
            abs(cost.value - case.exact) / (cost.error + 1e-9 * case.exact), bool(cost.note), is_light
        )
        print(
            seed,
            way,
            f"{case.exact:.5g}",
            f"{case.second_moment_growth:.2f}",
            f"{found[way].errors_off:.2f}",
            cost,
            file=sys.stderr,
        )
    return found


class Counts(NamedTuple):
    cases: int
    without_a_note: int
    held: int  # of those
    worst_miss: float  # likewise, in errors
    light: int
    light_with_a_note: int


def counts(seeds):
    results = Parallel(n_jobs=-1)(delayed(outcomes)(seed) for seed in seeds)
    table = {}
    for way in results[0]:
        every = [result[way] for result in results]
        misses = [x.errors_off for x in every if not x.has_note]
        light = [x.has_note for x in every if x.is_light]
        table[way] = Counts(
            len(every), len(misses), sum(x <= 1 for x in misses), max(misses), len(light), sum(light)
        )
    return table


if __name__ == "__main__":
    for way, row in counts(range(CASES)).items():
        print(way, row)
