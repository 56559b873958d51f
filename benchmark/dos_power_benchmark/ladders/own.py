"""A user's own algorithm on the ladder."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from dos_power_agents.algorithms.recipe import RECIPES
from dos_power_agents.runs.curve import STEP_BUDGET
from dos_power_agents.runs.scorer import Scorer, reported_gap
from dos_power_baselines import rollout_cost
from dos_power_baselines.api import STANDARD, Rule, cost_as_policy, is_policy
from dos_power_benchmark._lib import InputError, ModelWarning, checks, progress_bar
from dos_power_benchmark.ladders import files
from dos_power_benchmark.ladders.greedy import with_greedy
from dos_power_benchmark.ladders.report import LadderReport
from dos_power_benchmark.ladders.tasks import chosen_seeds, chosen_tasks
from dos_power_benchmark.ladders.trial import Score, Trial, score_of
from dos_power_env.envs.lanes import problem_of
from dos_power_env.network import load_problem

_FROM_EPISODES = "it was scored from episodes, since it has a memory, noise or wrappers of its own"


def ladder(
    train: Callable[[Any, int], Any],
    seeds: Iterable[int] = (0, 1, 2, 3, 4),
    tasks: Iterable[str] | None = None,
    *,
    name: str = "mine",
    observations_only: bool | None = None,
    episodes: int = 1_000,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> LadderReport:
    """Train your own algorithm on the ladder's tasks, and score it against their optima.

    Parameters
    ----------
    train : callable
        `train(scenario, seed)` returns `(steps, env, agent)`: the environment steps that it took, an
        environment of that scenario behind the agent's wrappers, and the agent, as `rollout_cost` takes
        them. For a learning curve it yields such a triple again and again. The last one within 131,072
        steps counts, and so does the final one.
        Scoring leaves `env` as it was, so it may be the one in training. To leave a task out, return None.
    seeds : iterable of int
    tasks : iterable of str, optional
        Tasks, or the tiers `"basic"`, `"hard"` and `"channels"`. The default is the basic tier,
        `LADDER_TASKS`. Outside it, `train` is given a `Network` on every task but `hidden-jammer`.
    name : str
        The algorithm's name in the report.
    observations_only : bool, optional
        Your declaration: True if the algorithm reads nothing but observations and rewards, and False if it
        also reads `info`, the scenario's model or a solver. Without it, the report marks it as undeclared.
    episodes : int
        For `rollout_cost`, which scores an agent with a memory, noise or wrappers that do more than scale.
        Any other agent is scored as a policy, as the built-in recipes are, and the episodes check that.
    out : str or path, optional
        A folder for `ladder.json`, `ladder.csv` and `ladder.png`, which are written after each trial. What
        the folder holds of other algorithms, tasks and seeds stays, and is part of the report.
    resume : bool
        Keep the trials that `out` already holds under this name, and train only the others.
    overwrite : bool
        Train those again. With neither flag, they are refused.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    LadderReport

    Examples
    --------
    >>> import gymnasium as gym
    >>> def train(scenario, seed):
    ...     envs = gym.make_vec("DoSPower-v0", 500, scenario=scenario, action_mode="power")
    ...     return 0, envs, lambda observations: 0.1 + 3 * abs(observations[:, 0])
    >>> (row,) = ladder(train, seeds=[0], tasks=["paper"]).summary()
    >>> round(row["median"], 1), row["method"]
    (0.4, 'grid')
    """
    _check_arguments(train, name, resume, overwrite)
    declared = None if observations_only is None else checks.flag("observations_only", observations_only)
    release = metadata.version("dos-power-env")
    episodes = checks.integer("episodes", episodes, 30, 10**7)
    all_seeds = chosen_seeds(seeds)
    wanted = [(task, name, seed) for task in chosen_tasks(tasks) for seed in all_seeds]
    folder = None if out is None else Path(out).expanduser()
    done = _open_folder(folder, wanted, resume, overwrite) if folder else set()

    report = LadderReport([])
    missing = [identity for identity in wanted if identity not in done]
    if folder and done:
        kept = [trial for trial in files.stored(folder).trials if trial.identity in done]
        report.trials.extend(
            replace(x, observations_only=declared) for x in kept if x.observations_only is None
        )
        report.notes.append(f"Kept from an earlier call: {len(done)} of the {len(wanted)} trials of {name}.")
    with progress_bar(name, len(missing), progress) as update:
        for task, _, seed in missing:
            update(description=f"{name} on {task}, seed {seed}")
            began = time.perf_counter()
            if curve := _curve(train, task, seed, episodes):
                seconds = round(time.perf_counter() - began, 1)
                report.trials.append(Trial(task, name, seed, curve, seconds, None, declared, release))
                if folder:
                    files.update(folder, report)
            else:
                report.notes.append(files.DECLINED.format(task, name, seed))
            update(advance=1)
    return files.update(folder, report) if folder else with_greedy(report, STANDARD)


def _check_arguments(train: Any, name: Any, resume: bool, overwrite: bool) -> None:
    if not callable(train):
        raise checks.refusal("train", "a function train(scenario, seed)", train)
    if not isinstance(name, str) or not name.strip():
        raise checks.refusal("name", "some text", name)
    if name in RECIPES:
        raise InputError(f"the name {name!r} belongs to a built-in recipe: give your algorithm another")
    if resume and overwrite:
        raise InputError("choose either resume or overwrite")


def _open_folder(
    folder: Path, wanted: list[tuple[str, str, int]], resume: bool, overwrite: bool
) -> set[tuple[str, str, int]]:
    """Make the folder ready, and return the wanted trials that need no training."""
    stored = {trial.identity for trial in files.stored(folder).trials}.intersection(wanted)
    if stored and not (resume or overwrite):
        task, name, seed = min(stored)
        raise InputError(
            f"{folder} already holds {name} on {task} with seed {seed}. "
            "Pass resume=True or overwrite=True, or choose another name or folder"
        )
    # Old trials go at once, or resuming after an interruption would pool them with the new.
    files.update(folder, LadderReport([]), dropped=stored if overwrite else ())
    return stored if resume else set()


def _curve(train: Callable[[Any, int], Any], task: str, seed: int, episodes: int) -> tuple[Score, ...]:
    result = train(load_problem(task), seed)
    if result is None:
        return ()
    scores: list[Score] = []
    for stage in result if isinstance(result, Iterator) else [result]:
        if not isinstance(stage, tuple) or len(stage) != 3:
            raise checks.refusal("what train returns or yields", "a tuple (steps, env, agent)", stage)
        steps, env, agent = stage
        steps = checks.integer("the steps that train gives", steps, 0, 2**63)
        if scores and steps <= scores[-1].steps:
            raise InputError(f"train must yield its steps so far, but gave {steps} after {scores[-1].steps}")
        if not scores and steps > STEP_BUDGET:
            advice = (
                f"to be compared at equal steps, train must also yield an agent within {STEP_BUDGET:,} steps"
            )
            warnings.warn(advice, ModelWarning, stacklevel=3)
        scores.append(_score(task, steps, env, agent, episodes))
    return tuple(scores)


def _score(task: str, steps: int, env: Any, agent: Any, episodes: int) -> Score:
    scenario = load_problem(task)
    own, interface = problem_of(env)
    if own != scenario:
        raise InputError(
            f"train gave an environment of another scenario than the task {task}. "
            "Pass scenario=scenario to gym.make or gym.make_vec"
        )
    if task == "hidden-jammer":
        asked = Rule(own.model, agent).asks_for if is_policy(agent) else []
        if told := {"belief", "attack_state"} & {*interface.show, *asked}:
            raise InputError(
                f"on {task} the agent must detect the jammer itself, and this one is given the {min(told)}. "
                'Give it the acknowledgements: history=8, show=["acks"]'
            )
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the score keeps the note
        in_episodes = rollout_cost(env, agent, episodes)
        cost = cost_as_policy(env, agent, Scorer(own, STANDARD).cost, in_episodes)
    if cost is None:
        cost = replace(in_episodes, note="; ".join(filter(None, (_FROM_EPISODES, in_episodes.note))))
    if (gap := reported_gap(cost)) is None:
        raise InputError(
            f"the environment that train gave for {task} chooses its own starts, and no gap is known from "
            "those. Give one without the wrapper or the options that choose them"
        )
    return score_of(steps, cost, gap)
