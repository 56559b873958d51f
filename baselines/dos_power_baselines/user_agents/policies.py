"""From whatever a user passes as a policy to a `Scheduler`, or to a refusal that says what is wrong."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import error_reach, ordinary_root
from dos_power_baselines.user_agents.fit_check import USE_ROLLOUTS, check_lane_by_lane
from dos_power_baselines.user_agents.libraries import is_torch_module, model_behind
from dos_power_baselines.user_agents.predictors import from_predictor
from dos_power_env import Scenario
from dos_power_env.model import gaussian

_ROWS = 8
_MEMORY_ROWS = 64


def named(policies: Any) -> Mapping[str, Any]:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise checks.refusal("policies", 'a dict such as {"mine": policy}', policies)
    return policies


def admit(scenario: Scenario, policy: Any, may_keep_state: bool = False) -> Rule:
    """Accept a policy as it is, or an object with `predict` that acts in the default environment.

    A policy may keep a state only where it is called once a step, with each episode in a row of its own.
    """
    model = scenario.error_model
    if hasattr(model_behind(policy), "observation_space"):  # another `predict` may take (e, a, step)
        policy = model_behind(policy)
    if hasattr(policy, "predict") and (not callable(policy) or hasattr(policy, "observation_space")):
        policy = from_predictor(scenario, policy)
    elif is_torch_module(policy) and not _takes_three_arguments(policy.forward):
        raise InputError(
            f"a torch module maps observations to actions, and is no policy (e, a, step). {USE_ROLLOUTS}"
        )
    elif isinstance(policy, tuple):
        raise InputError(
            "only benchmark takes a pair (env, agent). Here, pass from_predictor(scenario, agent), "
            "with scaled=True if the environment is DoSPowerScaled-v0"
        )
    elif not callable(policy) or isinstance(policy, type):
        raise checks.refusal(
            "a policy", "a callable (e, a, step) -> power, or an object with predict", policy
        )
    elif hasattr(policy, "adapted_to"):  # a saved agent, which knows the scenario that it was trained on
        return Rule(model, policy.adapted_to(scenario))
    rule = Rule(model, policy)
    if not may_keep_state:
        _require_no_memory(rule)
    require_lane_by_lane(rule)
    return rule


def _takes_three_arguments(function: Any) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) >= 3


def _require_no_memory(rule: Rule) -> None:
    """Ask one question after a calm past and after a stormy one. Only a memory can tell the two apart."""
    model = rule.model
    rng = np.random.default_rng(0)
    ordinary = gaussian(rng, ordinary_root(model), _MEMORY_ROWS)
    attack, _ = model.attack.start(rng.random(_MEMORY_ROWS))
    question = ordinary * np.geomspace(1e-2, 30 * error_reach(model), _MEMORY_ROWS)
    last_step = model.criterion.steps_within(4) - 1

    def answer_after(size: float, earlier_attack: float) -> Array:
        for step in range(last_step):
            rule.send_at(size * ordinary, np.full(_MEMORY_ROWS, earlier_attack), step)
        return rule.send_at(question, attack, last_step)

    pairs = [
        (answer_after(1e-3, attack.min()), answer_after(1e3 * error_reach(model), attack.max()))
        for _ in range(8)
    ]
    calm, stormy = np.array(pairs).swapaxes(0, 1)
    shift = stormy - calm  # [repeats, rows]
    # A random policy gives shifts of either sign. A memory gives the same one again and again.
    steady = np.abs(shift.mean(axis=0)) > 2 * shift.std(axis=0) + 1e-6 * np.abs(calm).max(axis=0)
    if steady.mean() > 0.1 or (steady.any() and not np.ptp(shift[1:], axis=0).any()):
        raise InputError(
            "this policy keeps a state from call to call, but the evaluator asks about errors in any order. "
            f"Give it a `history` in place of the state. Or: {USE_ROLLOUTS}"
        )
    same_rows = np.tile(question[:, _MEMORY_ROWS // 2, None], _MEMORY_ROWS), np.full(_MEMORY_ROWS, attack[0])
    if np.ptp(calm, axis=0).any() or np.ptp(stormy, axis=0).any() or shift.any():
        answers = np.array([rule.send_at(*same_rows, last_step) for _ in range(16)])
        if np.ptp(answers) > 1e-6 * answers.max() and not np.ptp(answers, axis=1).any():
            warnings.warn(
                "the policy's power changes from call to call, in all rows alike. If it counts its calls, "
                f"this cost is not its own. {USE_ROLLOUTS}",
                ModelWarning,
                stacklevel=4,
            )


def require_lane_by_lane(rule: Rule) -> None:
    model = rule.model
    rng = np.random.default_rng(0)
    batches = [
        (size * gaussian(rng, ordinary_root(model), _ROWS).T, model.attack.start(rng.random(_ROWS))[0])
        for size in np.geomspace(1e-3, 1e3, 8)
    ]
    check_lane_by_lane(lambda x: rule.send_at(x[0].T, x[1], model.criterion.stages // 2), batches)
