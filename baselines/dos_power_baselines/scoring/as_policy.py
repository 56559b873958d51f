"""An agent in a user's environment, scored as a policy of the state.

A policy can be asked about any state, so it gets the exact methods and the test for an infinite cost. An
agent is such a policy if it has no memory or noise, and its wrappers only scale the observations. There are
two witnesses. In a short run, the policy must send the powers that the agent does. And its cost must agree
with that of the agent's own episodes.
"""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Cost, findings_of, has_finding, noted
from dos_power_baselines.core.findings import UNSURE_SAMPLE, Kind
from dos_power_baselines.core.rule import Policy, Rule, is_ours
from dos_power_baselines.user_agents.actor import Actor, is_policy, send_by_step
from dos_power_baselines.user_agents.libraries import (
    ask_module,
    is_torch_module,
    model_behind,
    predict_options,
)
from dos_power_baselines.user_agents.predictors import FromPredictor
from dos_power_env.envs.borrowing import borrowed
from dos_power_env.envs.snapshot import Snapshot
from dos_power_env.envs.stepping import Stepper, as_array, stepper_for

_WITNESS_STEPS = 128


def cost_as_policy(env: Any, agent: Any, score: Callable[[Policy], Cost], in_episodes: Cost) -> Cost | None:
    """The cost that `score` gives the policy behind the agent, or None if there is no such policy.

    `in_episodes` is the agent's `rollout_cost`.
    """
    stepper = stepper_for(env)
    if stepper.stack.active_wrappers() - {"VecNormalize"} or any(stepper.start_options):
        return None
    if has_finding(in_episodes, Kind.CARRIES_A_MEMORY, Kind.ONE_DRAW, Kind.RANDOM_KEY):
        return None
    attributes = Snapshot([agent], depth=0)
    cost = None
    # The user's code may raise anything when it is asked in a new way. Its episodes' cost then stands.
    with borrowed(stepper.stack, agent), suppress(Exception):
        policy = agent if is_policy(agent) else _witnessed_policy(stepper, agent)
        attributes.restore()
        cost = None if policy is None else score(policy)
    attributes.restore()
    if cost is None or not _agree(cost, in_episodes):
        return None
    doubts = [x for x in findings_of(in_episodes) if x.kind is Kind.AGENT and x not in findings_of(cost)]
    return noted(cost, *doubts)


def _agree(cost: Cost, in_episodes: Cost) -> bool:
    """Episodes may fall short of an infinite cost, or of one that they are unsure of."""
    if math.isinf(in_episodes.value):
        return math.isinf(cost.value) or has_finding(in_episodes, Kind.NO_PROOF)
    excess = cost.value - in_episodes.value
    if excess > 0 and (math.isinf(excess) or has_finding(in_episodes, Kind.DIVERGED, *UNSURE_SAMPLE)):
        return True
    return abs(excess) <= 3 * (cost.error + in_episodes.error)


def _witnessed_policy(env: Stepper, agent: Any) -> Policy | None:
    """A function that acts in a single environment may take only one observation at a time."""
    candidates = [agent] if callable(agent) and is_ours(type(agent)) else [_policy_behind(env, agent)]
    if not env.batched and inspect.isroutine(model_behind(agent)):
        candidates.append(_policy_behind(env, lambda rows: np.array([np.ravel(agent(row)) for row in rows])))
    for policy in candidates:
        with suppress(Exception):
            if _Witness(Actor(agent, env), Rule(env.scenario.model, policy), env).agrees():
                return policy
    return None


def _policy_behind(env: Stepper, agent: Any) -> Policy:
    """The agent as a policy of the state, with the scalings that its environment's wrappers apply."""
    learner = model_behind(agent)
    normalisers = env.stack.owners("normalize_obs")[::-1]  # The innermost wrapper acts first.

    def act(observations: Array) -> Array:
        for normaliser in normalisers:
            observations = normaliser.normalize_obs(observations)
        if hasattr(learner, "predict"):
            options = {"deterministic": True} if "deterministic" in predict_options(learner) else {}
            return learner.predict(observations, **options)
        is_module = is_torch_module(learner)
        answer = as_array(ask_module(learner, observations) if is_module else learner(observations))
        scores_each_action = isinstance(env.action_space, Discrete) and answer.size > len(observations)
        return answer.argmax(axis=-1) if scores_each_action else answer

    is_scaled = any(name.endswith("ScaleObservation") for name in env.stack.layer_names())
    return FromPredictor(env.scenario, env.interface, act, is_scaled)


class _Witness:
    """Plays an agent, and checks at each step that a rule of the true state would send the same powers."""

    def __init__(self, actor: Actor, rule: Rule, env: Stepper) -> None:
        self._actor = actor
        self._rule = rule
        self._env = env
        self._agrees = True
        self.begin = actor.begin

    def act(self, observations: Any, starts: Array) -> Any:
        state, steps = self._env.stack.states()
        actions = self._actor.act(observations, starts)
        sent = self._env.interface.powers(np.reshape(actions, (state.lanes, -1)), state.attack)
        rounding = 1e-5 * np.max(self._rule.model.p_max)
        self._agrees &= np.allclose(send_by_step(self._rule, state, steps), sent, rtol=1e-3, atol=rounding)
        return actions

    def agrees(self) -> bool:
        length = self._rule.model.criterion.steps_within(_WITNESS_STEPS)
        list(self._env.record(self, 1, length, 0, False, None))
        return self._agrees and self._env.own_starts
