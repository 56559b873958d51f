"""A PPO policy that proposes several powers, and chooses one of them.

Against a jammer that listens, a good power stays just below the jammer's threshold while the error grows, and
then jumps well above it. One Gaussian cannot find that: from above the threshold, small changes never show
that silence pays. A mixture of Gaussians tries both sides in the same state, and its choice gives the jump.

Some proposals may be constants, which are learned too. A constant needs little noise, since all states
teach it the same, and so it can stay far closer to the threshold.

The network's outputs are the proposed amplitudes, followed by a score (a logit) for each.
"""

import math
from typing import Any

import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch.nn.utils import parametrize

from dos_power_env.envs.spaces import power_of_amplitude


class _Mixture:
    """Gaussians and the logits of their weights, each [batch, proposals]."""

    def __init__(self, means: torch.Tensor, deviations: torch.Tensor, scores: torch.Tensor) -> None:
        self.means = means
        self.deviations = deviations
        self.log_weights = scores.log_softmax(dim=1)

    def sample(self) -> torch.Tensor:
        chosen = torch.multinomial(self.log_weights.exp(), 1)
        return torch.normal(self.means.gather(1, chosen), self.deviations.gather(1, chosen))

    def mode(self) -> torch.Tensor:
        return self.means.gather(1, self.log_weights.argmax(dim=1, keepdim=True))

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        return self.mode() if deterministic else self.sample()

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        standardised = (actions - self.means) / self.deviations
        log_densities = -0.5 * standardised**2 - (math.sqrt(2 * math.pi) * self.deviations).log()
        return (self.log_weights + log_densities).logsumexp(dim=1)

    def entropy(self) -> torch.Tensor:
        """The entropy of the choice among the proposals. The deviations are not learned."""
        return -(self.log_weights.exp() * self.log_weights).sum(dim=1)


class _PartlyConstant(torch.nn.Module):
    """Holds the first rows of a layer's weights at zero, so that those outputs are its biases."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._rows = rows

    def forward(self, weight: torch.Tensor) -> torch.Tensor:
        return torch.cat([torch.zeros_like(weight[: self._rows]), weight[self._rows :]])


class ProposalsPolicy(ActorCriticPolicy):
    """Takes the arguments of `ActorCriticPolicy`, and the numbers of both kinds of proposal."""

    # `power_noise` is the extra standard deviation at full power, and `constant_noise` is the deviation of
    # the constant proposals. The learner sets both before each rollout.
    power_noise = constant_noise = 0.0

    def __init__(self, *arguments: Any, proposals: int, constant_proposals: int, **options: Any) -> None:
        self.proposals = constant_proposals + proposals
        self._constants = constant_proposals
        super().__init__(*arguments, **options)
        biases: Any = self.action_net.bias
        with torch.no_grad():  # Each kind of proposal starts evenly spread over the amplitudes, −1 to 1.
            spread = [(2 * torch.arange(count) + 1) / count - 1 for count in (constant_proposals, proposals)]
            biases[: self.proposals] = torch.cat(spread)
        if constant_proposals:
            parametrize.register_parametrization(
                self.action_net, "weight", _PartlyConstant(constant_proposals)
            )

    def _build(self, lr_schedule: Any) -> None:
        self.action_dist = DiagGaussianDistribution(2 * self.proposals)  # It only sizes the output layer.
        super()._build(lr_schedule)

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        means, scores = self.action_net(latent_pi).chunk(2, dim=1)
        share_of_p_max = power_of_amplitude(means.detach().clamp(-1, 1), p_max=1.0)
        deviations = self.log_std[0].exp() + self.power_noise * share_of_p_max
        if self.constant_noise:
            deviations[:, : self._constants] = self.constant_noise
        return _Mixture(means, deviations, scores)
