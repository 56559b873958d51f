"""A Minari data set from the optimal policy, and a rule cloned from it. Usage: minari_dataset.py [STEPS]

Minari keeps data sets in ~/.minari, or in the folder that MINARI_DATASETS_PATH names.
"""

import sys

import gymnasium as gym
import minari
import numpy as np

from dos_power_baselines import ValueIteration, as_predictor, expected_cost, rollout_cost
from dos_power_env import Scenario

scenario = Scenario(lam=0.1)
optimum = ValueIteration(scenario)
expert = as_predictor(scenario, optimum)
env = minari.DataCollector(gym.make("DoSPower-v0", scenario=scenario), record_infos=True)
for episode in range((int(sys.argv[1]) if len(sys.argv) > 1 else 5_000) // 100):
    (observation, _), truncated = env.reset(seed=episode), False
    while not truncated:
        observation, _, _, truncated, _ = env.step(expert.predict(observation)[0])
rng = np.random.default_rng(0)


def random_policy(e, a, step):
    """The powers of amplitudes that are uniform on the action space."""
    return scenario.p_max * rng.random(len(e)) ** 2


# The reference scores are discounted returns, so a policy's score is minus its cost.
dataset = env.create_dataset(
    "dos-power/optimal-v0",
    algorithm_name="value iteration",
    ref_min_score=-expected_cost(scenario, random_policy).value,
    ref_max_score=-optimum.cost.value,
)


def features(observations):
    return np.column_stack([np.ones(len(observations)), np.sqrt(np.abs(observations))])


observations = np.concatenate([episode.observations[:-1] for episode in dataset])
actions = np.concatenate([episode.actions for episode in dataset])
weights = np.linalg.lstsq(features(observations), actions)[0]
cost = rollout_cost(gym.make_vec(dataset.recover_environment().spec, 500), lambda x: features(x) @ weights)
print(f"normalised score {minari.get_normalized_score(dataset, np.array(-cost.value)):.3f}")
print(cost)
