"""PPO with whole-batch rollouts, and a control variate for the luck of the channel.

Much of the noise in a temporal difference δ comes from whether the packet happened to arrive. The environment
reports both the outcome and its probability q. So

    luck = (1 if lost, else 0) − q

has mean zero whatever the state s and the action, and `luck · D(s)` can be taken off the reward for any
function D without changing an expected return. The best D is the difference between the values after a loss
and after a delivery. It is fitted to each rollout by least squares, on the critic's last hidden layer.

A second such fit removes from the advantages what the state alone predicts, which is the critic's own error.
The updates are Stable-Baselines3's.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO

from dos_power_agents._lib import Array

# Saturated units make a regression singular, so it gets a ridge of this share of the mean eigenvalue.
_RIDGE = 1e-6
# With fewer samples than this for each regressor, a fit would remove the signal along with the noise.
_SAMPLES_PER_REGRESSOR = 10
# One rollout removes this share of the critic's constant error.
_CENTRING = 0.1
# If a shift of the critic moves the temporal differences by less than this share of itself, a rollout says
# nothing about the constant error. That happens at γ = 1 when no episode has terminated.
_LEAST_RESPONSE = 1e-4


class _Steps(NamedTuple):
    """One step of all lanes, or a rollout of such steps with time on the first axis."""

    observations: Array
    actions: Array
    log_probabilities: Array
    rewards: Array
    next_observations: Array  # at the end of an episode its last observation, not the next episode's first
    terminated: Array
    truncated: Array
    luck: Array


class ControlVariatePPO(PPO):
    """Takes the arguments of `PPO`. Its environment must be a `BatchedVecEnv`."""

    centres_critic = False
    first_lengths: Array | None = None  # for each lane, the steps until its first episode is cut short

    def collect_rollouts(self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int) -> bool:
        """Fill the buffer straight from the batched environment, with no work lane by lane.

        Parameters
        ----------
        env : BatchedVecEnv
        callback : BaseCallback
            Called once, at the end of the rollout.
        rollout_buffer : RolloutBuffer
        n_rollout_steps : int
            Steps in each lane.

        Returns
        -------
        bool
            Whether learning should go on.
        """
        with torch.no_grad():
            steps = [self._step(env.envs) for _ in range(n_rollout_steps)]
            rollout = _Steps(*(np.stack(field) for field in zip(*steps, strict=True)))
            self._fill(rollout_buffer, rollout)
        self.num_timesteps += n_rollout_steps * env.num_envs
        return bool(callback.on_step())

    def _step(self, envs: Any) -> _Steps:
        observations: Any = self._last_obs
        distribution = self.policy.get_distribution(torch.from_numpy(observations))
        actions = distribution.sample()
        log_probabilities = distribution.log_prob(actions)
        # The environment clips the actions.
        new_observations, rewards, terminated, truncated, info = envs.step(actions.numpy())
        self._last_obs = new_observations

        next_observations = new_observations
        luck = _luck(info)
        ended = terminated | truncated
        if ended.any():  # These lanes have already begun their next episode.
            next_observations = new_observations.copy()
            next_observations[ended] = np.stack(info["final_obs"][ended])
            luck[ended] = _luck(info["final_info"])[ended]
        if self.first_lengths is not None:
            self.first_lengths -= 1
            cut = (self.first_lengths == 0) & ~ended
            if cut.any():
                self._last_obs, _ = envs.reset(options={"reset_mask": cut})
                truncated = truncated | cut
        return _Steps(
            observations=observations,
            actions=actions.numpy(),
            log_probabilities=log_probabilities.numpy(),
            rewards=rewards,
            next_observations=next_observations,
            terminated=terminated,
            truncated=truncated,
            luck=luck,
        )

    def _fill(self, buffer: Any, rollout: _Steps) -> None:
        hidden = self.policy.mlp_extractor.forward_critic(torch.from_numpy(rollout.observations))
        values = self.policy.value_net(hidden).squeeze(-1).numpy()
        # The temporal differences are δ = r + γ V(s⁺) − V(s).
        differences = rollout.rewards + self.gamma * self._next_values(rollout, values) - values
        if self.centres_critic:
            values, differences = self._centre_critic(values, differences, rollout.terminated)
        basis = np.concatenate([hidden.numpy(), np.ones((*values.shape, 1))], axis=-1)
        differences -= _least_squares_fit(differences, basis * rollout.luck[..., None])
        ended = rollout.terminated | rollout.truncated
        advantages = _discounted_sums(differences, ended, self.gamma * self.gae_lambda)

        buffer.reset()
        buffer.observations[:] = rollout.observations
        buffer.actions[:] = rollout.actions.reshape(buffer.actions.shape)
        buffer.log_probs[:] = rollout.log_probabilities
        buffer.values[:] = values
        buffer.advantages[:] = advantages - _least_squares_fit(advantages, basis)
        buffer.returns[:] = values + advantages
        buffer.full = True

    def _centre_critic(self, values: Array, differences: Array, terminated: Array) -> tuple[Array, Array]:
        """Shift the critic's output so that the mean temporal difference moves toward zero.

        With γ near 1 the values share a large constant. Gradient steps would build it from saturated hidden
        units, and leave few for the small differences that decide the power.
        """
        # A shift of 1 lowers each temporal difference by this much.
        response = np.where(terminated, 1.0, 1 - self.gamma)
        if response.mean() < _LEAST_RESPONSE:
            return values, differences
        shift = _CENTRING * float(differences.mean() / response.mean())
        self.policy.value_net.bias.add_(shift)
        return values + shift, (differences - shift * response).astype(differences.dtype)

    def _next_values(self, rollout: _Steps, values: Array) -> Array:
        """The critic's value after each step. A truncated episode keeps it, and a terminated one has none."""
        next_values = np.roll(values, -1, axis=0)
        # After a truncation and at the rollout's end, the next observation has not been valued yet.
        unseen = rollout.truncated.copy()
        unseen[-1] = True
        observations = torch.from_numpy(rollout.next_observations[unseen])
        next_values[unseen] = self.policy.predict_values(observations).squeeze(-1).numpy()
        next_values[rollout.terminated] = 0
        return next_values


def _luck(info: dict[str, Array]) -> Array:
    """(1 if lost, else 0) − q in each lane. In a network it is summed over the loops."""
    lost = ~info["delivered"]
    return (lost - info["drop_probability"]).reshape(len(lost), -1).sum(axis=1)


def _least_squares_fit(targets: Array, regressors: Array) -> Array:
    """The part of `targets` [steps, lanes] that is linear in `regressors` [steps, lanes, count]."""
    count = regressors.shape[-1]
    if targets.size < _SAMPLES_PER_REGRESSOR * count:
        return np.zeros_like(targets)
    design = regressors.reshape(-1, count)
    gram = design.T @ design
    ridge = _RIDGE * max(np.trace(gram) / count, 1.0)
    coefficients = np.linalg.solve(gram + ridge * np.eye(count), design.T @ targets.ravel())
    return (design @ coefficients).reshape(targets.shape)


def _discounted_sums(differences: Array, ended: Array, decay: float) -> Array:
    """Generalised advantage estimates: each step's difference, plus the later ones of its episode."""
    sums = differences.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decay * np.where(ended[step], 0, sums[step + 1])
    return sums
