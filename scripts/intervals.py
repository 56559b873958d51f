"""How often the 95% intervals of `rollout_cost` hold the exact gap. Usage: intervals.py [SEEDS]"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from dos_power_baselines import (
    ConstantPower,
    Greedy,
    ValueIteration,
    as_predictor,
    expected_cost,
    rollout_cost,
)
from dos_power_env import ModelWarning, Scenario

EPISODES = 1_000
SCENARIOS = {
    "the paper's": Scenario(),
    "horizon 20": Scenario(horizon=20),
    "attack unseen": Scenario(observe_attack=False),
    "Markov attack": Scenario.load("examples/jammers/markov.toml"),
    "batch reactor": Scenario.load("batch-reactor"),
}


def policies(optimum: ValueIteration) -> dict[str, Callable[..., Any]]:
    return {
        "1.1 × optimal power": lambda e, a, step: 1.1 * optimum(e, a, step),
        "greedy": Greedy(optimum.scenario),
        "best constant power": ConstantPower(optimum.scenario),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
    for name, scenario in SCENARIOS.items():
        optimum, envs = ValueIteration(scenario), gym.make_vec("DoSPower-v0", EPISODES, scenario=scenario)
        for label, policy in policies(optimum).items():
            # Four states have no grid, and there Monte Carlo with twenty times the episodes stands in for it.
            exact = expected_cost(scenario, policy, optimum=optimum, episodes=20 * EPISODES).gap
            costs = [rollout_cost(envs, as_predictor(scenario, policy), EPISODES, seed) for seed in seeds]
            held = sum(abs(cost.gap.value - exact.value) <= cost.gap.error for cost in costs)
            noted = sum(bool(cost.note) for cost in costs)
            print(f"{name:<15}{label:<21}held {held:>3} of {len(seeds)}, with a note {noted:>3}", flush=True)
