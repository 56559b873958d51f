"""The cost of an agent, from episodes in the user's own environment."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dos_power_baselines._lib import ModelWarning, checks, progress_lines
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.cost import Cost, noted
from dos_power_baselines.core.findings import Kind
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.solution import Solution
from dos_power_baselines.network.solution import NetworkSolution, network_solution
from dos_power_baselines.policies.known import known_solution
from dos_power_baselines.sampling import far_field
from dos_power_baselines.sampling.episodes import run_episodes
from dos_power_baselines.sampling.recorded import RecordedTally
from dos_power_baselines.sampling.tally import first_settled
from dos_power_baselines.scoring.network_rollout import cost_of_rollouts
from dos_power_baselines.user_agents.actions import Actor, is_policy
from dos_power_baselines.user_agents.policies import admit
from dos_power_baselines.user_agents.predictors import PolicyActor
from dos_power_env import Network
from dos_power_env.envs.borrowing import borrowed
from dos_power_env.envs.lanes import problem_of
from dos_power_env.envs.spaces import error_box
from dos_power_env.envs.stepping import Stepper, stepper_for
from dos_power_env.model import ErrorModel
from dos_power_env.model.steps import Steps, joined, recorded_of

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
    scenario, _ = problem_of(env)
    solve = network_solution if isinstance(scenario, Network) else known_solution
    cost = score_in(env, agent, episodes, seed, solve(scenario, accuracy_named(accuracy)))
    if cost.note:
        warnings.warn(cost.note, ModelWarning, stacklevel=2)
    return cost


def score_in(env: Any, agent: Any, episodes: int, seed: int, solution: Any) -> Cost:
    """`rollout_cost` with a given solution, or with none."""
    episodes = checks.integer("episodes", episodes, 30, 10**7)
    seed = checks.integer("seed", seed, 0, 2**63)
    stepper = stepper_for(env)
    model = stepper.interface.model
    hint = _USE_LANES if stepper.lanes < 100 else ""
    with borrowed(stepper.stack, agent), progress_lines(lambda: f"scoring: {stepper.progress:.0%}", hint):
        if isinstance(solution, NetworkSolution):
            return cost_of_rollouts(stepper, agent, episodes, seed, solution)
        solution = solution if solution is not None and solution.gives_gaps else None
        tally, losses, notes = _play(stepper, agent, solution, episodes, seed)
    returns = tally.totals.cost
    doubts = far_field.doubts_about_bursts(model, mean_with_error(returns), len(returns))
    doubts = doubts or (far_field.doubts_about(model, joined(losses)) if losses else [])
    return noted(tally.checked_cost(doubts, stepper.own_starts), *(Kind.AGENT(doubt=note) for note in notes))


def _play(
    env: Stepper, agent: Any, solution: Solution | None, episodes: int, seed: int
) -> tuple[RecordedTally, list[Steps], list[str]]:
    """The episodes, the steps of a few more that lose every packet, and notes on the agent."""
    model = env.scenario.error_model
    rounds = math.ceil(episodes / env.lanes)
    probe_steps = far_field.steps_to_the_edge(model)
    rule = admit(env.scenario, agent, may_keep_state=True) if is_policy(agent) else None
    solution = solution if solution and (not rule or solution.can_score(rule)) else None
    if rule and not (env.stack.active_wrappers() or any(env.start_options)):  # it needs no environment
        tally = tally_of_policy(rule, solution, episodes, seed)
        return tally, list(_policy_steps(rule, far_field.EPISODES, probe_steps, seed, lose_all=True)), []
    actor = PolicyActor(rule, env) if rule else Actor(agent, env)
    run = partial(env.record, actor, rounds, seed=seed, lose_all=False)
    tally = _tally(model, solution, rounds * env.lanes, seed, run)
    rounds = math.ceil(far_field.EPISODES / env.lanes) if probe_steps else 0
    losses = list(env.record(actor, rounds, probe_steps, seed, lose_all=True))
    return tally, losses, actor.doubts()


def tally_of_policy(
    rule: Rule, solution: Solution | None, episodes: int, seed: int, tries: int | None = None
) -> RecordedTally:
    """Plain episodes of a policy `(e, a, step)`, which needs no environment."""
    run = partial(_policy_steps, rule, episodes, seed=seed, lose_all=False)
    return _tally(rule.model, solution, episodes, seed, run, tries)


def _tally(
    model: ErrorModel,
    solution: Solution | None,
    episodes: int,
    seed: int,
    run: Callable[[int], Iterator[Steps]],
    tries: int | None = None,
) -> RecordedTally:
    """`run` gives episodes of any length. They are run again, for longer, until the cost has settled."""
    windows = model.criterion.plain_windows()
    tally = first_settled(
        windows[:tries], lambda w: RecordedTally(model, solution, w, run(w.steps), episodes, seed), False
    )
    assert tally is not None
    return tally


def _policy_steps(rule: Rule, lanes: int, length: int, seed: int, lose_all: bool) -> Iterator[Steps]:
    """As the environment would record them: an episode ends when its error leaves the observation box."""
    model = rule.model
    running = np.ones(lanes, bool)
    box = error_box(model)[:, None]
    for number, step in enumerate(run_episodes(rule, lanes, length, np.random.default_rng(seed), lose_all)):
        state = step.state
        diverged = np.asarray((np.abs(step.next_error) > box).any(axis=0))
        recorded = *recorded_of(state), step.power, step.channel_draw, step.noise
        every = Steps._make([np.arange(lanes), np.full(lanes, number), *recorded, diverged])
        yield every.take(np.flatnonzero(running))
        running &= ~diverged
        if not running.any():
            break
