"""PPO in one file, in CleanRL's manner, logging its true regret. Usage: torch_loop.py [STEPS]"""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from dos_power_baselines import rollout_cost
from dos_power_baselines.wrappers import VectorRecordRegret

LANES, ROLLOUT, GAMMA, NOISE = 256, 32, 0.9, 0.15
torch.manual_seed(0)
envs = VectorRecordRegret(gym.make_vec("DoSPowerScaled-v0", LANES, autoreset_mode="SameStep"))


def network():
    (size,) = envs.single_observation_space.shape
    return nn.Sequential(nn.Linear(size, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))


actor, critic = network(), network()
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=2e-3)
observations, _ = envs.reset(seed=0)

for update in range((int(sys.argv[1]) if len(sys.argv) > 1 else 500_000) // (LANES * ROLLOUT)):
    steps, regrets = [], []
    with torch.no_grad():
        for _ in range(ROLLOUT):
            seen = torch.as_tensor(observations)
            law = torch.distributions.Normal(actor(seen), NOISE)
            actions = law.sample()
            observations, rewards, _, truncated, info = envs.step(actions.numpy())
            following = observations.copy()
            if truncated.any():  # the time limit is no part of the problem, so bootstrap through it
                following[truncated] = np.stack(info["final_obs"][truncated])
            targets = torch.as_tensor(rewards).float()[:, None] + GAMMA * critic(torch.as_tensor(following))
            steps.append((seen, actions, law.log_prob(actions), targets, targets - critic(seen)))
            regrets.append(info["regret"].mean())  # for the log only
    seen, actions, log_probs, targets, advantages = map(torch.cat, zip(*steps, strict=True))
    advantages = (advantages - advantages.mean()) / advantages.std()

    for rows in torch.randperm(len(seen)).repeat(2).split(1024):
        law = torch.distributions.Normal(actor(seen[rows]), NOISE)
        ratio = (law.log_prob(actions[rows]) - log_probs[rows]).exp()
        gain = torch.minimum(ratio * advantages[rows], ratio.clamp(0.8, 1.2) * advantages[rows])
        loss = 0.5 * (critic(seen[rows]) - targets[rows]).square().mean() - gain.mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    if update % 10 == 0:
        print(f"update {update}: regret per step {np.mean(regrets):.4f}")

print(rollout_cost(envs, actor))
