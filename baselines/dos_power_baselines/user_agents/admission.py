"""From whatever a user passes as a policy to a `Rule`, or to a refusal that says what is wrong."""

import inspect
from collections.abc import Mapping
from typing import Any

from dos_power_baselines._lib import InputError, checks
from dos_power_baselines.core.rule import Rule, is_ours, vouches
from dos_power_baselines.user_agents.fit_check import USE_ROLLOUTS
from dos_power_baselines.user_agents.libraries import is_torch_module, model_behind
from dos_power_baselines.user_agents.predictors import policy_of_agent
from dos_power_baselines.user_agents.users_rule import UsersRule
from dos_power_env.network import Problem


def named(policies: Any) -> Mapping[str, Any]:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise checks.refusal("policies", 'a dict such as {"mine": policy}', policies)
    return policies


def admit(problem: Problem, policy: Any, may_keep_state: bool = False) -> Rule:
    """Accept a policy as it is, or an object with `predict` that acts in the default environment.

    A policy may keep a state only where it is called once a step, with each episode in a row of its own.
    """
    agent = model_behind(policy)
    has_spaces = hasattr(agent, "observation_space")  # Another `predict` may take (e, a, step).
    if hasattr(agent, "predict") and (has_spaces or not callable(policy)):
        adapter = policy_of_agent(problem, agent)
        rule = (
            Rule(problem.model, adapter)
            if is_ours(type(agent))
            else UsersRule(problem.model, adapter, may_keep_state)
        )
        rule.findings += adapter.doubts
        return rule
    if is_torch_module(policy) and not _takes_three_arguments(policy.forward):
        raise InputError(
            f"a torch module maps observations to actions, and is no policy (e, a, step). {USE_ROLLOUTS}"
        )
    if isinstance(policy, tuple):
        raise InputError(
            "only benchmark takes a pair (env, agent). Here, pass from_predictor(scenario, agent), "
            "with scaled=True if the environment is DoSPowerScaled-v0"
        )
    if not callable(policy) or isinstance(policy, type):
        raise checks.refusal(
            "a policy", "a callable (e, a, step) -> power, or an object with predict", policy
        )
    if hasattr(policy, "adapted_to"):  # A saved agent knows the scenario that it was trained on.
        policy = policy.adapted_to(problem)
    if vouches(policy, "_has_no_clock"):
        return Rule(problem.model, policy)
    return UsersRule(problem.model, policy, may_keep_state)


def _takes_three_arguments(function: Any) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) >= 3
