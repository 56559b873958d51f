"""The cost of an agent, from episodes in the user's own environment."""

import math
from dataclasses import replace
from typing import Any

from dos_power_baselines._lib import checks, progress_lines
from dos_power_baselines.core.accuracy import Accuracy, accuracy_named
from dos_power_baselines.core.cost import Cost, Estimate, infinite_cost, noted, warned
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.methods import Methods, methods_for
from dos_power_baselines.policies.solved import solving
from dos_power_baselines.sampling.estimate import estimate
from dos_power_baselines.scoring.recorded import InEnvironment, Recorded, Unwrapped
from dos_power_baselines.user_agents.actor import Actor, RulePlayer, is_policy
from dos_power_baselines.user_agents.admission import admit
from dos_power_env.envs.borrowing import borrowed
from dos_power_env.envs.lanes import problem_of
from dos_power_env.envs.stepping import stepper_for

_ORDINARY_EPISODES = 1_000  # These are shared among the loops.
_USE_LANES = 'Many lanes are far faster: gym.make_vec("DoSPower-v0", 500), with your own id and wrappers'


def rollout_cost(
    env: Any, agent: Any, episodes: int = 1_000, seed: int = 0, *, accuracy: str = "standard"
) -> Cost:
    """Score an agent in your own environment, behind whatever wrappers it has.

    The environment itself records the true error and power at each step, so wrappers may change observations,
    actions and rewards. While the episodes run, time limits are lifted, running statistics are frozen and
    logs are muted. Afterwards the environment goes on from where it was, so it may be one in training.

    Parameters
    ----------
    env : gymnasium.Env, gymnasium.vector.VectorEnv or VecEnv
        Made from one of our ids. A vector environment with a few hundred lanes is by far the fastest.
    agent : callable, torch.nn.Module or object
        A function of the observation, a torch module, or an object with Stable-Baselines3's `predict`, whose
        state is carried and reset. An agent's own `reset()` is called before each episode. A policy
        `(e, a, step) -> power` is accepted too. It reads the true state, and acts through the wrappers.
    episodes : int
        It is rounded up to a multiple of the number of lanes.
    seed : int
    accuracy : {"standard", "quick"}
        That of the optimum which the regrets come from.

    Returns
    -------
    Cost
        With a 95% half-width. Where the optimum is known the method is `"regret"`, and the cost has its
        `gap`. Elsewhere it is `"returns"`. `diverged` counts the episodes that left the observation box.
        A network's gap is from its exact optimum where that is known, and otherwise from the index policy.

    Examples
    --------
    >>> import gymnasium as gym
    >>> envs = gym.make_vec("DoSPower-v0", 500, action_mode="power")
    >>> cost = rollout_cost(envs, lambda observations: 0.1 + 3 * abs(observations[:, 0]))
    >>> cost.method, round(cost.gap.value, 1)
    ('regret', 0.4)
    """
    methods = methods_for(problem_of(env)[0])
    chosen = accuracy_named(accuracy)
    with solving():
        reference = methods.reference(chosen)
    return warned(score_in(env, agent, reference, chosen, seed, episodes))


def score_in(
    env: Any, agent: Any, reference: Reference | None, accuracy: Accuracy, seed: int, episodes: int
) -> Cost:
    """`rollout_cost` with a given reference, or with none."""
    episodes = checks.integer("episodes", episodes, 30, 10**7)
    seed = checks.integer("seed", seed, 0, 2**63)
    stepper = stepper_for(env)
    methods = methods_for(stepper.scenario)
    hint = _USE_LANES if stepper.lanes < 100 else ""
    with borrowed(stepper.stack, agent), progress_lines(lambda: f"scoring: {stepper.progress:.0%}", hint):
        rule = admit(stepper.scenario, agent, may_keep_state=True) if is_policy(agent) else None
        if rule and reference and not reference.can_score(rule):
            reference = None
        player: Rule | Actor | RulePlayer
        if rule and not (stepper.stack.active_wrappers() or any(stepper.start_options)):
            player = rule
            cost = None if rule.keeps_state else methods.infinite_cost(rule, accuracy)
            if cost:
                cost = replace(cost, ordinary=ordinary_cost(methods, rule, seed))
            else:
                cost = _sampled(Unwrapped(methods, reference, seed, rule), accuracy, episodes)
        else:
            player = RulePlayer(rule, stepper) if rule else Actor(agent, stepper)
            cost = _sampled(InEnvironment(methods, reference, seed, stepper, player), accuracy, episodes)
        if reference and math.isinf(cost.value):
            cost = reference.with_gap(cost)
        return noted(cost, *player.doubts())


def _sampled(source: Recorded, accuracy: Accuracy, episodes: int) -> Cost:
    """The cost from these episodes. It is infinite if a loop is starved, and else is held to any bound."""
    (sample,) = estimate([source], accuracy, episodes)
    cost = sample.cost
    if source.why_starved:
        cost = noted(infinite_cost(source.model, "growth-rate", source.why_starved), Kind.NO_PROOF())
    elif source.model.average and 2 * source.diverged > len(sample.episodes):
        # An average leaves out the first steps, so an episode that diverges there has added nothing to it.
        diverged = Kind.DIVERGED(count=source.diverged, episodes=len(sample.episodes))
        cost = infinite_cost(source.model, "returns", diverged, math.inf)
    elif source.reference:
        cost = source.reference.raised_to_bound(cost)
    return replace(cost, episodes=len(sample.episodes), diverged=source.diverged)


def ordinary_cost(methods: Methods, rule: Rule, seed: int) -> Estimate:
    """The mean cost that the environment's episodes show."""
    source = Unwrapped(methods, None, seed, rule)
    episodes = max(48, _ORDINARY_EPISODES // rule.model.loops)
    for window in source.windows()[:3]:
        tally = source.batch(0, episodes, window)
        if not tally.unsettled():
            break
    return mean_with_error(tally.totals.cost)
