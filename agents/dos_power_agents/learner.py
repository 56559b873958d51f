"""A Stable-Baselines3 model that learns in stages, from the scaled environment alone.

Each stage starts from seeds of its own and a fresh environment. So the weights, the optimisers and the replay
buffer are all that a checkpoint needs, and a resumed run gives the same agent as an unbroken one.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import VectorizedActionNoise

from dos_power_agents._lib import Array, checks
from dos_power_agents.agent import Agent
from dos_power_agents.recipe import RECIPES
from dos_power_agents.vec_env import BatchedVecEnv
from dos_power_env import DoSPowerVectorEnv, InputError, Scenario
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.wrappers import VectorScaleObservation, VectorScaleReward

_OURS = ("steps", "lanes", "history", "checkpoints", "layers", "learning_rate", "noise")
_RESERVED = {
    "policy",
    "env",
    "gamma",
    "seed",
    "device",
    "policy_kwargs",
    "action_noise",
    "use_sde",
    "verbose",
    "tensorboard_log",
    "optimize_memory_usage",
    "_init_setup_model",
}
_BUFFER = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts", "pos", "full")


class _Exploration(VectorizedActionNoise):
    """Gaussian noise for all lanes in one draw."""

    def __init__(self, lanes: int, deviation: Callable[[], float]) -> None:
        self._lanes, self._deviation = lanes, deviation

    def __call__(self) -> Array:
        return self._deviation() * torch.randn(self._lanes, 1).numpy()

    def reset(self, indices: Any = None) -> None:
        pass


class Learner:
    def __init__(self, scenario: Scenario, algo: str, recipe: dict[str, Any], seed: int) -> None:
        self.recipe, self.seed = recipe, seed
        lanes = recipe["lanes"]
        envs = VectorScaleObservation(
            DoSPowerVectorEnv(
                lanes,
                scenario.replace(attack=scenario.attack.fitting_part()),
                history=recipe["history"],
                max_episode_steps=None if scenario.horizon else EPISODE_STEPS,
                autoreset_mode="SameStep",
            )
        )
        self.features, self.env = envs.features, BatchedVecEnv(VectorScaleReward(envs))
        self.model: Any = None
        self.model = self._build(algo, scenario.gamma)
        self.on_policy = not hasattr(self.model, "replay_buffer")
        if "noise" in recipe and not self.on_policy:
            self.model.action_noise = _Exploration(lanes, lambda: self._annealed("noise"))
        if self.on_policy:
            self.model.policy.log_std.requires_grad_(False)

        # A stage is a whole number of rollouts, and long enough to see an episode's end.
        rollout = self.model.n_steps if self.on_policy else self.model.train_freq.frequency
        per_lane = math.ceil(recipe["steps"] / lanes)
        self.stages = max(1, min(recipe["checkpoints"], per_lane // max(rollout, scenario.horizon or 1)))
        self.stage_steps = lanes * rollout * math.ceil(per_lane / self.stages / rollout)

    def _build(self, algo: str, gamma: float) -> Any:
        algorithm = getattr(sb3, algo.upper())
        known = {*inspect.signature(algorithm).parameters, *RECIPES[algo]} - _RESERVED
        for name in self.recipe:
            if name in _RESERVED:
                raise InputError(f"a recipe cannot set {name}: the scenario and the run decide it")
            checks.choice(f"{algo} hyperparameter", name, sorted(known))
        try:
            model = algorithm(
                "MlpPolicy",
                self.env,
                gamma=gamma,
                learning_rate=lambda _: self._annealed("learning_rate"),
                # Bounded units: with ReLU, a few early episodes that diverge dominate the critic's fit.
                policy_kwargs={"net_arch": self.recipe["layers"], "activation_fn": torch.nn.Tanh},
                seed=self.seed,
                device="cpu",
                **{name: value for name, value in self.recipe.items() if name not in _OURS},
            )
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"Stable-Baselines3 refused this {algo} recipe: {error}") from None
        model.set_logger(Logger(None, []))
        return model

    def _annealed(self, name: str) -> float:
        first, last = self.recipe[name]
        done = self.model.num_timesteps / self.recipe["steps"] if self.model else 0.0
        return float(first * (last / first) ** min(done, 1.0))

    def learn(self, stage: int, progress: Callable[[int], None]) -> None:
        model = self.model
        model.set_random_seed(int(np.random.SeedSequence([self.seed, stage]).generate_state(1)[0]) // 2)
        model.num_timesteps, model._last_obs = stage * self.stage_steps, None  # noqa: SLF001

        def after_step(*_: Any) -> bool:
            progress(model.num_timesteps)
            return True

        if not self.on_policy:
            model.learn(self.stage_steps, after_step, reset_num_timesteps=False, log_interval=None)
            # The stage cuts every episode short, and n-step returns must stop there.
            buffer = model.replay_buffer
            buffer.timeouts[buffer.pos - 1] += 1 - buffer.dones[buffer.pos - 1]
            buffer.dones[buffer.pos - 1] = 1
            return
        while model.num_timesteps < (stage + 1) * self.stage_steps:  # a rollout at a time, each at one noise
            model.policy.log_std.fill_(math.log(self._annealed("noise")))
            model.learn(1, after_step, reset_num_timesteps=False, log_interval=None)

    def agent(self, about: dict[str, Any]) -> Agent:
        """The deterministic actor, as NumPy arrays."""
        policy = self.model.policy
        if self.on_policy:
            modules, squash = [*policy.mlp_extractor.policy_net, policy.action_net], "clip"
        else:
            modules, squash = [*getattr(policy.actor, "latent_pi", ()), *policy.actor.mu.modules()], "tanh"
        linear = [module for module in modules if isinstance(module, torch.nn.Linear)]
        activations = ["tanh"] * (len(linear) - 1) + [squash]
        layers = [
            (module.weight.detach().numpy().copy(), module.bias.detach().numpy().copy(), activation)
            for module, activation in zip(linear, activations, strict=True)
        ]
        return Agent(self.features, layers, about)

    def _tensors(self) -> dict[str, torch.Tensor]:
        tensors = {f"policy/{name}": value for name, value in self.model.policy.state_dict().items()}
        if getattr(self.model, "log_ent_coef", None) is not None:
            tensors["log_ent_coef"] = self.model.log_ent_coef.data
        return tensors

    def _optimisers(self) -> list[torch.optim.Optimizer]:
        model = self.model
        if self.on_policy:
            return [model.policy.optimizer]
        entropy = getattr(model, "ent_coef_optimizer", None)
        return [model.actor.optimizer, model.critic.optimizer, *([entropy] if entropy else [])]

    def state(self) -> dict[str, Any]:
        state = {name: tensor.numpy() for name, tensor in self._tensors().items()}
        for i, optimiser in enumerate(self._optimisers()):
            for index, moments in optimiser.state_dict()["state"].items():
                state |= {f"optimiser/{i}/{index}/{name}": value.numpy() for name, value in moments.items()}
        if not self.on_policy:
            state |= {f"buffer/{name}": getattr(self.model.replay_buffer, name) for name in _BUFFER}
        return state | {"updates": np.array(self.model._n_updates)}  # noqa: SLF001

    def restore(self, state: dict[str, Array]) -> None:
        for name, tensor in self._tensors().items():
            tensor.copy_(torch.from_numpy(state[name]))
        for i, optimiser in enumerate(self._optimisers()):
            saved = optimiser.state_dict()
            for key in [key for key in state if key.startswith(f"optimiser/{i}/")]:
                index, name = key.split("/")[2:]
                saved["state"].setdefault(int(index), {})[name] = torch.from_numpy(state[key])
            optimiser.load_state_dict(saved)
        for name in () if self.on_policy else _BUFFER:
            value = state[f"buffer/{name}"]
            setattr(self.model.replay_buffer, name, value if value.ndim else value.item())
        self.model._n_updates = int(state["updates"])  # noqa: SLF001
