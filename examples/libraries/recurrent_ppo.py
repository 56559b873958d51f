"""sb3-contrib's RecurrentPPO on the ladder's task hidden-jammer. Usage: recurrent_ppo.py [STEPS [SEED ...]]

Its trials join those in runs/ladder. The agent sees only its last power and acknowledgement, so it must
remember the earlier ones to detect the jammer.
"""

import sys

import gymnasium as gym
from sb3_contrib import RecurrentPPO

from dos_power_agents import to_sb3
from dos_power_benchmark import ladder

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 131_072
SEEDS = [int(seed) for seed in sys.argv[2:]] or range(5)


def train(scenario, seed):
    def lanes(count):
        return to_sb3(gym.make_vec("DoSPowerScaled-v0", count, scenario=scenario, history=1, show=["acks"]))

    options = {"n_steps": 64, "batch_size": 512, "policy_kwargs": {"lstm_hidden_size": 32}}
    model = RecurrentPPO("MlpLstmPolicy", lanes(32), gamma=scenario.gamma, seed=seed, **options)
    for steps in (STEPS // 16, STEPS // 4, STEPS):
        if steps > model.num_timesteps:
            model.learn(steps - model.num_timesteps, reset_num_timesteps=False)
            # In scoring, the network's state is carried, and reset with each episode.
            yield model.num_timesteps, lanes(1_000), model


report = ladder(
    train,
    SEEDS,
    ["hidden-jammer"],
    name="recurrent-ppo",
    observations_only=True,
    episodes=4_000,
    out="runs/ladder",
    resume=True,
)
print(report)
