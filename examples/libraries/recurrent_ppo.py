"""sb3-contrib's RecurrentPPO against bursts that it cannot see. Usage: recurrent_ppo.py [STEPS]"""

import sys

import gymnasium as gym
from sb3_contrib import RecurrentPPO

from dos_power_agents import to_sb3
from dos_power_baselines import rollout_cost

bursts = {"kind": "markov", "levels": [0, 6], "transition": [[0.95, 0.05], [0.2, 0.8]]}
env = to_sb3(gym.make_vec("DoSPowerScaled-v0", 32, attack=bursts, observe_attack=False))
options = {"n_steps": 64, "batch_size": 512, "policy_kwargs": {"lstm_hidden_size": 32}}
model = RecurrentPPO("MlpLstmPolicy", env, gamma=0.9, seed=0, **options)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
print(rollout_cost(env, model))  # the network's state is carried, and reset with each episode
