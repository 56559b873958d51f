"""TorchRL's PPO on the batched environment. Usage: torchrl_ppo.py [STEPS]"""

import sys

import gymnasium as gym
import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.envs import ExplorationType, GymWrapper, set_exploration_type
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from dos_power_baselines import rollout_cost

LANES, ROLLOUT = 64, 100
torch.manual_seed(0)
env = GymWrapper(gym.make_vec("DoSPowerScaled-v0", LANES, autoreset_mode="Disabled"))
env.set_seed(0)
size = env.observation_spec["observation"].shape[-1]

noise = AddStateIndependentNormalScale(1, init_value=-1.5)
network = TensorDictModule(torch.nn.Sequential(MLP(size, 1, 2, 32), noise), ["observation"], ["loc", "scale"])
actor = ProbabilisticActor(
    network, ["loc", "scale"], distribution_class=IndependentNormal, return_log_prob=True
)
critic = ValueOperator(MLP(size, 1, 2, 32), in_keys=["observation"])
advantage = GAE(gamma=0.9, lmbda=0.3, value_network=critic)
losses = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=True)
optimiser = torch.optim.Adam(losses.parameters(), lr=2e-3)

for _ in range((int(sys.argv[1]) if len(sys.argv) > 1 else 300_000) // (LANES * ROLLOUT)):
    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        batch = advantage(env.rollout(ROLLOUT, actor, break_when_any_done=False)).reshape(-1)
    for rows in torch.randperm(len(batch)).repeat(2).split(800):
        loss = losses(batch[rows])
        optimiser.zero_grad()
        (loss["loss_objective"] + loss["loss_critic"]).backward()
        optimiser.step()

print(rollout_cost(gym.make_vec("DoSPowerScaled-v0", 500), actor))
