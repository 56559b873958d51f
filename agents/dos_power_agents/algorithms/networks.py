"""The networks that a recipe asks for, in the form that a Stable-Baselines3 constructor takes."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy

from dos_power_agents.algorithms.proposals import ProposalsPolicy
from dos_power_agents.algorithms.soap import Soap
from dos_power_env.envs.spaces import power_of_amplitude


def policy_arguments(algo: str, recipe: dict[str, Any]) -> dict[str, Any]:
    """Turn what a recipe says of the networks and their optimiser into constructor arguments.

    Parameters
    ----------
    algo : str
    recipe : dict

    Returns
    -------
    dict
        The arguments `policy` and `policy_kwargs`.
    """
    if algo == "stock-ppo":
        return {"policy": "MlpPolicy", "policy_kwargs": {"net_arch": recipe.get("layers")}}
    # The units are bounded, because with ReLU a few early episodes that diverge dominate the critic's fit.
    options = {"net_arch": recipe["layers"], "activation_fn": torch.nn.Tanh}
    if recipe.get("fast_kernels"):
        eps = 1e-5 if algo == "ppo" else 1e-8  # as in Stable-Baselines3
        options |= {"activation_fn": _FastTanh, "optimizer_kwargs": {"fused": True, "eps": eps}}
    if recipe.get("soap"):
        options |= {"optimizer_class": Soap, "optimizer_kwargs": {}}
    if "proposals" in recipe:
        counts = {"proposals": recipe["proposals"], "constant_proposals": recipe.get("constant_proposals", 0)}
        return {"policy": ProposalsPolicy, "policy_kwargs": options | counts}
    policy = _PowerNoisePolicy if "power_noise" in recipe else "MlpPolicy"
    return {"policy": policy, "policy_kwargs": options}


class _PowerNoisePolicy(ActorCriticPolicy):
    """A Gaussian policy whose standard deviation grows with the power that it means to send.

    Staying just below a listening jammer's threshold allows very little noise. With so little noise in every
    state, the rare states that call for a high power would give almost no gradient.
    """

    # This is the extra standard deviation at full power. The learner sets it before each rollout.
    power_noise = 0.0

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        mean = self.action_net(latent_pi)
        share_of_p_max = power_of_amplitude(mean.detach().clamp(-1, 1), p_max=1.0)
        deviation = self.log_std.exp() + self.power_noise * share_of_p_max
        return self.action_dist.proba_distribution(mean, deviation.log())


class _NumpyTanh(torch.autograd.Function):
    """On a CPU, NumPy's tanh can be several times faster than torch's."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor) -> torch.Tensor:
        y = torch.from_numpy(np.tanh(x.detach().numpy()))
        ctx.save_for_backward(y)
        return y

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> Any:
        (y,) = ctx.saved_tensors
        return torch.ops.aten.tanh_backward(gradient, y)


class _FastTanh(torch.nn.Module):
    def forward(self, x: torch.Tensor) -> Any:
        return _NumpyTanh.apply(x)
