"""How the agents of other libraries are called, and what to write for those that we cannot call."""

import inspect
import sys
from functools import partial, reduce
from typing import Any

from dos_power_baselines._lib import InputError

# Each key is an attribute that marks a kind of agent, and its value is the code that calls such an agent.
# The first key that matches counts.
_FUNCTIONS = {
    # CleanRL
    "actor_mean": "agent.actor_mean(torch.as_tensor(x).float())",
    "get_action_and_value": "agent.actor(torch.as_tensor(x).float())",
    "fc_mean": "agent.get_action(torch.as_tensor(x).float())[2]",
    # Tianshou
    "map_action": "agent.map_action(agent(Batch(obs=x, info={})).act)  # with deterministic_eval=True",
    "get_preprocess_net": "agent(x)[0][0]",
    "run_training": "agent.policy.map_action(agent.policy(Batch(obs=x, info={})).act)",
    # skrl
    "record_transition": "agent.act(torch.as_tensor(x), None, timestep=0, timesteps=0)[1]['mean_actions']",
    "init_state_dict": "agent.compute({'observations': torch.as_tensor(x)}, role='policy')[0]",
    "forward": "agent(torch.as_tensor(x))[0]",
}


def function_to_write(agent: Any) -> str:
    """Advice for an error message: the function that would let us call this agent."""
    lines = (line for mark, line in _FUNCTIONS.items() if hasattr(agent, mark))
    body = next(lines, "[agent(row) for row in x]" if callable(agent) else "agent.act(x)")
    return f"Pass a function from observations to actions, such as lambda x: {body}"


def model_behind(agent: Any) -> Any:
    """`model.predict` stands for the model, also in a `partial` that only asks for deterministic actions."""
    is_partial = isinstance(agent, partial) and not agent.args and agent.keywords == {"deterministic": True}
    method = agent.func if is_partial else agent
    return getattr(method, "__self__", agent) if getattr(method, "__name__", None) == "predict" else agent


def is_torch_module(agent: Any) -> bool:
    return "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)


def predict_options(model: Any) -> list[str]:
    """Which keyword arguments of Stable-Baselines3 and sb3-contrib this `predict` takes."""
    parameters = inspect.signature(model.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    usual = [name for name in ("state", "episode_start", "deterministic") if takes_any or name in parameters]
    return [*usual, "action_masks"] if "action_masks" in parameters else usual


def ask_module(module: Any, observations: Any) -> Any:
    """The deterministic output of a torch module. Each part's `training` flag is put back afterwards."""
    torch = sys.modules["torch"]
    weights = next(module.parameters(), torch.zeros(()))
    inputs = torch.as_tensor(observations, dtype=weights.dtype, device=weights.device)
    was_training = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with torch.no_grad():
            answer = _tensordict_action(module, inputs) if hasattr(module, "out_keys") else module(inputs)
            return _mode(answer) if isinstance(answer, torch.distributions.Distribution) else answer
    finally:
        for part, training in was_training:
            part.training = training


def _mode(law: Any) -> Any:
    """A torch distribution's most likely action. A squashed one gives its squashed mode, as SAC does."""
    try:
        return law.mode
    except NotImplementedError:
        return reduce(lambda x, transform: transform(x), getattr(law, "transforms", ()), _mode(law.base_dist))


def _tensordict_action(module: Any, observations: Any) -> Any:
    """TorchRL's modules read and write a TensorDict."""
    from tensordict import TensorDict
    from tensordict.nn import InteractionType, set_interaction_type

    if len(module.in_keys) != 1:
        raise InputError(f"this module reads {module.in_keys}: give it a predict that carries its state")
    with set_interaction_type(InteractionType.DETERMINISTIC):
        return module(TensorDict({module.in_keys[0]: observations}, [len(observations)]))["action"]
