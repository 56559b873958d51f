"""Training one agent, with checkpoints."""

import json
import os
import threading
import time
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dos_power_agents._lib import disk, progress_bar, require_rl
from dos_power_agents.runs import report_files, run_folder
from dos_power_agents.runs.curve import Curve, CurveOptions
from dos_power_agents.runs.run_folder import Run
from dos_power_agents.runs.settings import Request, Settings
from dos_power_baselines import Cost, Estimate
from dos_power_baselines.api import LOWER_BOUND, methods_for
from dos_power_env import InputError, ModelWarning
from dos_power_env.scenario.files import arrays

# Stable-Baselines3 draws from the global generators, so two runs in one process would not be reproducible.
_ONE_AT_A_TIME = threading.Lock()


def train(
    scenario: Any = None,
    algo: str = "ppo",
    *,
    out: str | os.PathLike[str],
    seed: int = 0,
    recipe: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    accuracy: str = "standard",
    plot: bool = True,
    progress: bool = False,
) -> Run:
    """Train one agent on one core, and save the run.

    Parameters
    ----------
    scenario : Scenario, Network, str or path, optional
        Anything that their `load` opens. By default, the paper's example. A network takes `"ppo"` and
        `"stock-ppo"`.
    algo : {"ppo", "sac", "td3", "dqn", "stock-ppo"}
    out : str or path
        The run's folder. One that already holds a run is refused, unless `resume` or `overwrite` is set.
    seed : int
        The same seed gives the same agent, on one machine and one set of library versions.
    recipe : mapping, optional
        Entries that replace those of the algorithm's recipe, as in `{"steps": 100_000}`.
    resume : bool
        Go on from the last checkpoint in `out`, if it holds a run. That run keeps the recipe that it stored.
        It is refused if its scenario, algorithm or seed differs, or an entry given in `recipe`.
    overwrite : bool
        Start again, whatever `out` holds.
    accuracy : {"standard", "quick"}
        Of the scores. It has no effect on the agent, so a run may be resumed with another.
    plot : bool
        Draw `curve.png`. Without it, the baselines that it shows need not be scored.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    Run
        The final agent, with its true cost and its gap to the optimum.
    """
    request = Request.checked(scenario, algo, seed, recipe)
    folder = Path(out)
    options = CurveOptions.checked(accuracy, plot)
    if resume and overwrite:
        raise InputError("choose either resume or overwrite")
    goes_on = resume and (folder / "run.json").exists()
    settings = request.stored_settings(folder) if goes_on else request.new_settings()
    return train_with(settings, folder, options, resume=resume, overwrite=overwrite, progress=progress)


def train_with(
    settings: Settings,
    folder: Path,
    options: CurveOptions,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Run:
    """`train`, for settings that are complete."""
    require_rl()
    methods_for(settings.scenario).require_solvable()
    with _one_core():
        learner = _learner_for(settings)  # first, so that a bad recipe leaves the folder untouched
        _warn_of_odd_lengths(learner)
        with run_folder.locked(folder):
            _prepare(folder, settings, resume, overwrite)
            if not run_folder.finished(folder):
                _learn(learner, settings, folder, options, progress)
            return run_folder.read_run(folder)


def _learner_for(settings: Settings) -> Any:
    from dos_power_agents.algorithms.learner import Learner

    try:
        return Learner(settings.scenario, settings.algo, settings.recipe, settings.seed)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:  # as after an edit of run.json
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"this {settings.algo} recipe cannot be used: {cause}") from error


def _prepare(folder: Path, settings: Settings, resume: bool, overwrite: bool) -> None:
    """Leave the folder holding this run: the stored one if it is resumed, and otherwise a new one."""
    if resume and (folder / "run.json").exists():
        settings.require_match(folder)
    elif overwrite or not run_folder.started(folder):
        run_folder.start(folder, settings.describe())
    else:
        raise InputError(f"{folder} already holds a run. Resume it, overwrite it, or choose another folder")


def _warn_of_odd_lengths(learner: Any) -> None:
    wanted = learner.recipe["steps"]
    total = learner.stages * learner.stage_steps
    if total > 1.05 * wanted:
        text = f"{wanted:,} steps are rounded up to {total:,}, a whole number of rollouts"
        warnings.warn(text, ModelWarning, stacklevel=4)
    if total <= learner.recipe.get("learning_starts", 0):
        warnings.warn("steps is not above learning_starts, so nothing is learned", ModelWarning, stacklevel=4)


@contextmanager
def _one_core() -> Iterator[None]:
    import torch

    with _ONE_AT_A_TIME, threadpool_limits(1):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


def _learn(learner: Any, settings: Settings, folder: Path, options: CurveOptions, progress: bool) -> None:
    """Train the stages that remain. Each ends with a score and a checkpoint, and the last with the agent."""
    checkpoint = folder / "checkpoint.npz"
    about = settings.describe()
    rows = _restore(learner, checkpoint) if checkpoint.exists() else []
    steps_before, seconds_before = (rows[-1]["steps"], rows[-1]["seconds"]) if rows else (0, 0)
    began = time.perf_counter() - seconds_before
    all_steps = learner.stages * learner.stage_steps
    with progress_bar(settings.algo, all_steps, progress) as update:
        curve = Curve(settings.scenario, folder, settings.algo, rows, options)

        def score(steps: int) -> tuple[Cost, Estimate | None]:
            if not curve.rows:
                update(description=f"{settings.algo}: solving the problem, for the gaps")
            seconds = time.perf_counter() - began
            cost, gap = curve.score(learner.agent(about), steps, seconds, final=steps == all_steps)
            measure = "gap at most" if cost.reference == LOWER_BOUND else "gap"
            text = f"{measure} {gap.value:.2%} ± {gap.error:.2%}" if gap else str(cost)
            update(description=f"{settings.algo}: {text}")
            return cost, gap

        def after_update(steps: int) -> None:
            update(completed=steps)
            if curve.is_due(steps) and steps % learner.stage_steps:  # a stage's end is scored below
                score(steps)

        for stage in range(steps_before // learner.stage_steps, learner.stages):
            try:
                learner.learn(stage, after_update)
            except (TypeError, ValueError) as error:
                cause = str(error).splitlines()[0]
                raise InputError(f"{settings.algo} failed with this recipe: {cause}") from error
            cost, gap = score((stage + 1) * learner.stage_steps)
            if stage + 1 == learner.stages:
                learner.agent(about).save(folder, overwrite=True)
            else:
                _save_checkpoint(learner, curve.rows, checkpoint)
            curve.write()
    run_folder.write_result(folder, cost, gap, time.perf_counter() - began)
    report_files.remove_or_warn(checkpoint)


def _save_checkpoint(learner: Any, curve_rows: list[dict[str, Any]], checkpoint: Path) -> None:
    state = learner.state() | {"version": run_folder.VERSION, "curve": json.dumps(curve_rows)}
    disk.write_atomically(checkpoint, arrays.npz_bytes(state))


def _restore(learner: Any, checkpoint: Path) -> list[dict[str, Any]]:
    """Load a checkpoint into the learner, and return the curve up to it."""
    try:
        with np.load(checkpoint, allow_pickle=False) as file:
            state = dict(file)
        disk.check_version(state["version"].item(), run_folder.VERSION, checkpoint)
        learner.restore(state)
        return list(json.loads(state["curve"].item()))
    except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot resume from {checkpoint}: {error}. Overwrite the run to start again"
        ) from None
