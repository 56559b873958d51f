"""Stable-Baselines3's PPO behind VecNormalize, scored there. Usage: sb3_vecnormalize.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from dos_power_baselines import rollout_cost

env = VecNormalize(make_vec_env("DoSPower-v0", n_envs=16, seed=0), gamma=0.9)
model = PPO("MlpPolicy", env, gamma=0.9, n_steps=128, batch_size=256, seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
print(rollout_cost(env, model))  # the statistics are frozen while it runs
