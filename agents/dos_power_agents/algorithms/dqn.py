"""DQN that learns mean costs, and explores in each lane on its own.

Stable-Baselines3 fits the Q-values with the Huber loss, which gives large errors less weight. Here the large
errors come from lost packets, which make up the cost, so an agent fitted in that way sends too little power.
This class uses the squared error.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN

from dos_power_agents._lib import Array


class SquaredErrorDQN(DQN):
    """Takes the arguments of `DQN`."""

    def catch_up(self) -> None:
        """Set all that follows from `num_timesteps`, so that a checkpoint need not hold it."""
        self._n_calls = self.num_timesteps // self.n_envs  # This count times the target network's updates.
        self.exploration_rate = self.exploration_schedule(self._current_progress_remaining)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """Fit the Q-values to one-step targets from the replay buffer.

        Parameters
        ----------
        gradient_steps, batch_size : int
        """
        buffer: Any = self.replay_buffer
        optimiser = self.policy.optimizer
        self._update_learning_rate(optimiser)
        for _ in range(gradient_steps):
            batch = buffer.sample(batch_size)
            discounts = self.gamma if batch.discounts is None else batch.discounts
            with torch.no_grad():
                best_next = self.q_net_target(batch.next_observations).amax(dim=1, keepdim=True)
                targets = batch.rewards + (1 - batch.dones) * discounts * best_next
            values = self.q_net(batch.observations).gather(1, batch.actions.long())
            optimiser.zero_grad()
            torch.nn.functional.mse_loss(values, targets).backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimiser.step()
        self._n_updates += gradient_steps

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        """The best level in each lane or, with the probability `exploration_rate`, a random one.

        Parameters
        ----------
        observation : ndarray
        state, episode_start
            Passed on.
        deterministic : bool
            Never explore.

        Returns
        -------
        actions : ndarray
        state : None
        """
        best, state = self.policy.predict(observation, state, episode_start, deterministic=True)
        if deterministic:
            return best, state
        levels: Any = self.action_space
        explores = torch.rand(best.shape).numpy() < self.exploration_rate
        return np.where(explores, torch.randint(levels.n, best.shape).numpy(), best), state
