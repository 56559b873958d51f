"""One way to ask a function, a torch module and an object with `predict` for actions."""

import copy
import inspect
import sys
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.policies.models import is_torch_module, predict_options, was_normalised
from dos_power_baselines.scoring.drivers import Driver

_MEMORIES = np.ndarray | list | dict | deque  # what an object may change in place from step to step


class Actor:
    """A function of the observation. It gets what the environment returns: a batch, or one observation."""

    def __init__(self, agent: Any, driver: Driver) -> None:
        self.agent, self.driver = agent, driver

    def begin(self) -> None:
        """Every lane is about to start an episode."""
        if callable(getattr(self.agent, "reset", None)):
            self.agent.reset()

    def answer(self, observations: Any, starts: Array) -> Any:
        answer = self.agent(observations)
        if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
            return answer[0]  # a function that returns what `predict` returned
        return answer

    def act(self, observations: Any, starts: Array) -> Any:
        answer, space = self.answer(observations, starts), self.driver.action_space
        if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
            return answer
        if isinstance(answer, tuple):
            raise InputError(
                f"the agent returned {len(answer)} values. Pass a function that returns the action alone or, "
                "to carry a state, an object with predict(observations, state, episode_start)"
            )
        actions = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
        lanes = (self.driver.lanes,) if self.driver.batched else ()
        shape, count = (*lanes, *space.shape), self.driver.lanes * int(np.prod(space.shape))
        if isinstance(space, gym.spaces.Discrete) and actions.size == count * space.n > count:
            actions = space.start + actions.reshape(count, -1).argmax(axis=1)  # logits, or Q-values
        if actions.size != count and actions.ndim > 0:
            raise InputError(f"the agent must return actions of shape {shape}, got {actions.shape}")
        return np.broadcast_to(actions.ravel(), count).reshape(shape).copy()[()]


class _Copied(Actor):
    """A callable object with no `reset`. Each episode gets a fresh copy of any state that it keeps."""

    def __init__(self, agent: Any, driver: Driver) -> None:
        super().__init__(agent, driver)
        self._original = agent

    def begin(self) -> None:
        kept = vars(self._original).items()
        self.agent = copy.copy(self._original)
        vars(self.agent).update({name: copy.copy(x) for name, x in kept if isinstance(x, _MEMORIES)})


class _Predicting(Actor):
    def __init__(self, agent: Any, driver: Driver) -> None:
        super().__init__(agent.with_clock() if hasattr(agent, "with_clock") else agent, driver)
        self._options, self._state = predict_options(self.agent), None

    def begin(self) -> None:
        super().begin()
        self._state = None

    def answer(self, observations: Any, starts: Array) -> Any:
        offered = {"state": self._state, "episode_start": starts, "deterministic": True}
        answer = self.agent.predict(observations, **{name: offered[name] for name in self._options})
        if not isinstance(answer, tuple):
            return answer
        actions, self._state = answer
        if self._state is not None and "state" not in self._options:
            raise InputError("predict returns a state, so it must take it back in an argument named state")
        return actions


class _Module(Actor):
    def answer(self, observations: Any, starts: Array) -> Any:
        torch, module = sys.modules["torch"], self.agent
        weights = next(module.parameters(), torch.zeros(()))
        batch = observations if self.driver.batched else np.asarray(observations)[None]
        inputs = torch.as_tensor(batch, dtype=weights.dtype, device=weights.device)
        modes = [(part, part.training) for part in module.modules()]
        module.eval()
        try:
            with torch.no_grad():
                answer = _tensordict_action(module, inputs) if hasattr(module, "out_keys") else module(inputs)
        except NotImplementedError:
            raise InputError(
                "this torch module has no forward. Pass the part that maps observations to actions"
            ) from None
        finally:
            for part, training in modes:
                part.training = training
        if isinstance(answer, torch.distributions.Distribution):
            return answer.mode
        return answer


def _tensordict_action(module: Any, observations: Any) -> Any:
    """TorchRL's modules read and write a TensorDict."""
    from tensordict import TensorDict
    from tensordict.nn import InteractionType, set_interaction_type

    if len(module.in_keys) != 1:
        raise InputError(f"this module reads {module.in_keys}: give it a predict that carries its state")
    with set_interaction_type(InteractionType.DETERMINISTIC):
        return module(TensorDict({module.in_keys[0]: observations}, [len(observations)]))["action"]


def is_policy(agent: Any) -> bool:
    """Whether this is a callable `(e, a, step)` of the true state, and no function of the observation."""
    if hasattr(agent, "predict") or is_torch_module(agent) or not callable(agent):
        return False
    try:
        inspect.signature(agent).bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in with no signature
        return False
    return False


def actor_for(agent: Any, driver: Driver) -> Actor:
    if getattr(agent, "__name__", None) == "predict" and hasattr(agent, "__self__"):
        agent = agent.__self__
    if isinstance(agent, type) or not (callable(agent) or hasattr(agent, "predict")):
        needs = "a function of the observation, a torch module, or an object with predict"
        raise checks.refusal("the agent", needs, agent)
    _require_same_wrappers(agent, driver)
    if hasattr(agent, "predict"):
        return _Predicting(agent, driver)
    if is_torch_module(agent):
        return _Module(agent, driver)
    keeps_its_own_state = hasattr(agent, "__dict__") and not inspect.isroutine(agent)
    return (_Copied if keeps_its_own_state and not hasattr(agent, "reset") else Actor)(agent, driver)


def _require_same_wrappers(agent: Any, driver: Driver) -> None:
    """As far as the agent can tell us what it was trained behind."""
    for name in ("observation_space", "action_space"):
        own, given = getattr(agent, name, None), getattr(driver, name)
        if isinstance(own, gym.Space) and (type(own), own.shape) != (type(given), given.shape):
            raise InputError(
                f"the agent's {name} is {own}, and this environment's is {given}. "
                "Pass the environment with the wrappers that the agent was trained behind"
            )
    if was_normalised(agent) and not any(hasattr(layer, "obs_rms") for layer in driver.layers()):
        raise InputError(
            "the agent was trained behind VecNormalize, and this environment is not. Pass that VecNormalize, "
            "or VecNormalize.load(path, env)"
        )
