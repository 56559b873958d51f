"""Train a Stable-Baselines3 jammer against the greedy sensor, and compare it with the exact best response.

Needs the extras `rl` and `game`. Usage: python train_jammer.py [steps]
"""

import sys

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from dos_power_baselines import MeanAttackGreedy, WorstJammer, as_predictor
from dos_power_env.game import parallel_env

game = parallel_env(peak=4, price=0.1)
greedy = MeanAttackGreedy(game.scenario)  # the players move at once, so it plans for the mean attack


def features(errors):
    """Errors are about 0.1, and now and then far larger."""
    return np.arcsinh(np.asarray(errors, np.float32) / 0.1)


class JammerEnv(gym.Env):
    """The game from the jammer's seat, with the sensor's policy fixed."""

    observation_space = gym.spaces.Box(-20, 20, (2,))
    action_space = game.action_space("jammer_0")
    sensor = as_predictor(game.scenario, greedy)

    def reset(self, *, seed=None, options=None):
        game.reset(seed=seed)
        return features(game.state()), {}

    def step(self, action):
        actions = {"sensor_0": self.sensor.predict(game.state())[0], "jammer_0": action}
        observation, *outcome = (values["jammer_0"] for values in game.step(actions))
        return features(observation), *outcome


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 60_000
model = PPO("MlpPolicy", JammerEnv(), gamma=game.scenario.gamma, n_steps=min(steps, 2_048), seed=0).learn(
    steps
)


def learned(errors, step):
    actions, _ = model.predict(features(errors), deterministic=True)
    return game.attack_of(actions)


best = WorstJammer(game.scenario, greedy, peak=game.peak, price=game.price)
print("The jammer's expected discounted reward against greedy:")
print("silent         ", best.payoff(lambda errors, step: 0.0))
print("learned        ", best.payoff(learned))
print("best response  ", best.cost)
print("Against the best sensor, the game's value is", game.game_value)
