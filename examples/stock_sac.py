"""Train Stable-Baselines3's SAC as it comes, and measure its gap. Usage: stock_sac.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import SAC

from dos_power_benchmark import benchmark
from dos_power_env import Scenario

scenario = Scenario()
# The discount is part of the problem. Stable-Baselines3's default of 0.99 would train for another one.
model = SAC("MlpPolicy", gym.make("DoSPower-v0", scenario=scenario), gamma=scenario.gamma, seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
print(benchmark(scenario, {"stock SAC": model}, shipped=False))
