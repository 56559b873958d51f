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
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import VectorizedActionNoise

from dos_power_agents._lib import Array, checks
from dos_power_agents.algorithms.auction import LoopsAsLanes
from dos_power_agents.algorithms.dqn import SquaredErrorDQN
from dos_power_agents.algorithms.model_state import model_state, restore_model
from dos_power_agents.algorithms.networks import policy_arguments
from dos_power_agents.algorithms.ppo import ControlVariatePPO
from dos_power_agents.algorithms.recipe import OPTIONAL_KEYS, RECIPES, scheduled
from dos_power_agents.algorithms.tasks import task_for
from dos_power_agents.saved.agent import Agent, Layer
from dos_power_agents.sb3.vec_env import BatchedVecEnv
from dos_power_env import InputError, Scenario
from dos_power_env.wrappers import VectorScaleObservation, VectorScaleReward

# Keys that recipes.toml explains. All others go to the Stable-Baselines3 constructor.
_OURS = {
    "steps",
    "lanes",
    "history",
    "checkpoints",
    "layers",
    "learning_rate",
    "noise",
    "fast_kernels",
    "control_variate",
    "centre_critic",
    "stagger",
    "power_noise",
    "episode_steps",
    "discount",
    "proposals",
    "constant_proposals",
    "constant_noise",
    "entropy",
    "soap",
    "exploration",
    "acks",
    "reward_scale",
    "share_weights",
}
# Arguments of that constructor which a recipe may not set.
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
_ALGORITHMS = {"ppo": sb3.PPO, "sac": sb3.SAC, "td3": sb3.TD3, "dqn": SquaredErrorDQN, "stock-ppo": sb3.PPO}
_SPARE_STEPS = 0.05  # the share of steps that may be added to make the stages equal


class _Exploration(VectorizedActionNoise):
    """Gaussian noise for all lanes in one draw."""

    def __init__(self, lanes: int, deviation: Callable[[], float]) -> None:
        self._lanes = lanes
        self._deviation = deviation

    def __call__(self) -> Array:
        return self._deviation() * torch.randn(self._lanes, 1).numpy()

    def reset(self, indices: Any = None) -> None:
        pass


class Learner:
    """One model in training. A stage is the learning between two checkpoints.

    Parameters
    ----------
    scenario : Scenario
    algo : str
    recipe : dict
        A whole recipe, as from `recipe_for`.
    seed : int

    Attributes
    ----------
    stages : int
        The number of stages in the run.
    """

    def __init__(self, scenario: Scenario, algo: str, recipe: dict[str, Any], seed: int) -> None:
        self.recipe = recipe
        self.seed = seed
        self._task = task_for(scenario)
        envs = VectorScaleObservation(self._task.lanes(recipe))
        self.levels = self._task.levels
        # With no horizon there is no episode's end for a stage to wait for, so one step is long enough.
        self._horizon = scenario.model.horizon or 1
        self.features: Any = envs.features
        self.env = BatchedVecEnv(_with_rewards(envs, recipe))
        # One step of a lane gives the model one sample, or one from each loop if the loops share weights.
        self._samples_per_step = self.env.num_envs // recipe["lanes"]
        # While the model is being built it asks for a learning rate, and `_steps_done` reads this attribute.
        self.model: Any = None
        self.model = self._build(algo, recipe["discount"] if scenario.model.average else scenario.gamma)
        self.on_policy = not hasattr(self.model, "replay_buffer")
        if "exploration" in recipe:
            self.model.exploration_schedule = lambda _: self._annealed("exploration")
        elif "noise" in recipe and self.on_policy:
            self.model.policy.log_std.requires_grad_(False)  # The recipe's `noise` sets log_std.
        elif "noise" in recipe:
            self.model.action_noise = _Exploration(recipe["lanes"], lambda: self._annealed("noise"))

        rollout_length = self.model.n_steps if self.on_policy else self.model.train_freq.frequency
        self._rollout_steps = recipe["lanes"] * rollout_length
        # A stage holds at least one rollout, and is long enough to see an episode's end.
        per_lane = math.ceil(recipe["steps"] / recipe["lanes"])
        shortest_stage = max(rollout_length, self._horizon)
        self._most_stages = max(1, min(recipe["checkpoints"], per_lane // shortest_stage))
        self.stages = self._count_stages()

    @property
    def _steps_done(self) -> int:
        return self.model.num_timesteps // self._samples_per_step if self.model else 0

    @property
    def stage_steps(self) -> int:
        """The environment steps in each stage: a whole number of rollouts."""
        return self._steps_per_stage(self.stages)

    def _steps_per_stage(self, stages: int) -> int:
        return self._rollout_steps * math.ceil(self.recipe["steps"] / (stages * self._rollout_steps))

    def _count_stages(self) -> int:
        """As many equal stages as fit into the run, once its steps are rounded up to whole rollouts."""
        allowed = max(self._steps_per_stage(1), (1 + _SPARE_STEPS) * self.recipe["steps"])
        counts = range(1, self._most_stages + 1)
        return max(stages for stages in counts if stages * self._steps_per_stage(stages) <= allowed)

    def _build(self, algo: str, gamma: float) -> Any:
        algorithm: Any = ControlVariatePPO if self.recipe.get("control_variate") else _ALGORITHMS[algo]
        known = {
            *inspect.signature(algorithm).parameters,
            *RECIPES[algo],
            *OPTIONAL_KEYS.get(algo, ()),
        } - _RESERVED
        for name in self.recipe:
            if name in _RESERVED:
                raise InputError(f"a recipe cannot set {name}: the scenario and the run decide it")
            checks.choice(f"{algo} hyperparameter", name, sorted(known))
        arguments = {name: value for name, value in self.recipe.items() if name not in _OURS}
        if "learning_rate" in self.recipe:
            arguments["learning_rate"] = lambda _: self._annealed("learning_rate")
        try:
            model = algorithm(
                env=self.env,
                gamma=gamma,
                seed=self.seed,
                device="cpu",
                **policy_arguments(algo, self.recipe),
                **arguments,
            )
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"Stable-Baselines3 refused this {algo} recipe: {error}") from None
        if self.recipe.get("centre_critic"):
            model.centres_critic = True
        model.set_logger(Logger(None, []))
        return model

    def _annealed(self, name: str) -> float:
        """The present value of one of the recipe's schedules."""
        return scheduled(self.recipe[name], self._steps_done / self.recipe["steps"])

    def learn(self, stage: int, progress: Callable[[int], None]) -> None:
        """Run one stage.

        Parameters
        ----------
        stage : int
            Counted from 0. The stages before it must have been run, or restored.
        progress : callable
            Is told, after each update, how many environment steps the model has learned from.
        """
        model = self.model
        (stage_seed,) = np.random.SeedSequence([self.seed, stage]).generate_state(1)
        model.set_random_seed(int(stage_seed) // 2)  # halved, as each lane adds its number to the seed
        model.num_timesteps = stage * self.stage_steps * self._samples_per_step
        model._last_obs = None  # noqa: SLF001 (this makes the model reset the environment)
        if self.recipe.get("stagger"):  # otherwise a rollout would see all lanes at the same few steps
            model.first_lengths = np.linspace(1, self._horizon, self.recipe["lanes"]).round().astype(int)

        def after_step(*_: Any) -> bool:
            progress(self._steps_done)
            return True

        if self.on_policy:
            while self._steps_done < (stage + 1) * self.stage_steps:
                self._set_randomness_of_policy()
                model.learn(1, reset_num_timesteps=False, log_interval=None)  # one rollout
                progress(self._steps_done)
        else:
            if isinstance(model, SquaredErrorDQN):
                model.catch_up()
            model.learn(self.stage_steps, after_step, reset_num_timesteps=False, log_interval=None)
            _truncate_open_episodes(model.replay_buffer)

    def _set_randomness_of_policy(self) -> None:
        if "noise" in self.recipe:
            self.model.policy.log_std.fill_(math.log(self._annealed("noise")))
        for name in self.recipe.keys() & {"power_noise", "constant_noise"}:
            setattr(self.model.policy, name, self._annealed(name))
        if "entropy" in self.recipe:
            self.model.ent_coef = self._annealed("entropy")

    def agent(self, about: dict[str, Any]) -> Agent:
        """The deterministic actor as it is now, copied into NumPy arrays.

        Parameters
        ----------
        about : dict
            What the agent records of its origin.

        Returns
        -------
        Agent
        """
        policy = self.model.policy
        if self.on_policy:
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        elif isinstance(self.model, SquaredErrorDQN):
            modules = list(policy.q_net.modules())
        else:
            modules = [*getattr(policy.actor, "latent_pi", ()), *policy.actor.mu.modules()]
        *hidden, output = (module for module in modules if isinstance(module, torch.nn.Linear))
        layers = [_copied(module, "tanh") for module in hidden]
        layers.append(_copied(output, self._last_activation()))
        return self._task.agent_class(self.features, layers, about, self.levels)

    def _last_activation(self) -> str:
        if not self._task.clips_actions:
            return "linear"
        if "proposals" in self.recipe:
            return "best-proposal"
        return "clip" if self.on_policy else "tanh"

    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold.

        Returns
        -------
        dict
            Arrays and numbers by name.
        """
        return model_state(self.model) | {"stages": self.stages}

    def restore(self, state: dict[str, Array]) -> None:
        """Go back to a checkpoint.

        Parameters
        ----------
        state : dict of ndarray
            The result of `state`, from a learner with the same settings.
        """
        restore_model(self.model, state)
        # A checkpoint that does not record its number of stages has the most.
        self.stages = int(state.get("stages", self._most_stages))


def _with_rewards(envs: Any, recipe: dict[str, Any]) -> Any:
    """The lanes that the model steps, with their rewards on the scale that it learns from."""
    if recipe.get("share_weights"):
        return LoopsAsLanes(envs)
    if "reward_scale" in recipe:
        envs = TransformReward(envs, lambda rewards: recipe["reward_scale"] * rewards)
    return VectorScaleReward(envs)


def _truncate_open_episodes(buffer: Any) -> None:
    """Mark the buffer's last step as a truncation, so that n-step returns stop at the end of a stage."""
    last = buffer.pos - 1
    still_running = buffer.dones[last] == 0
    buffer.timeouts[last, still_running] = 1
    buffer.dones[last] = 1


def _copied(module: torch.nn.Linear, activation: str) -> Layer:
    return Layer(module.weight.detach().numpy().copy(), module.bias.detach().numpy().copy(), activation)
