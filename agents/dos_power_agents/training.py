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

from dos_power_agents import run as runs
from dos_power_agents._lib import disk, progress_bar, require_extra
from dos_power_agents.curve import Curve
from dos_power_agents.run import Run, Settings
from dos_power_baselines.core.stability import require_enough_power
from dos_power_env import InputError, ModelWarning
from dos_power_env.scenario.files import arrays

# Stable-Baselines3 draws from the global generators, so two runs in one process would not be reproducible.
_ONE_AT_A_TIME = threading.Lock()


def require_rl(purpose: str = "training") -> None:
    require_extra("rl", purpose, "stable_baselines3", "torch", "filelock")


def to_sb3(envs: Any) -> Any:
    """Wrap the result of `gym.make_vec` as a Stable-Baselines3 `VecEnv`, switching it to same-step resets.

    Behind vector wrappers, make it with `autoreset_mode="SameStep"`.
    """
    require_rl("Stable-Baselines3's vector environment")
    from dos_power_agents.vec_env import BatchedVecEnv

    return BatchedVecEnv(envs)


def train(
    scenario: Any = None,
    algo: str = "ppo",
    *,
    out: str | os.PathLike[str],
    seed: int = 0,
    recipe: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Run:
    """Train `"ppo"`, `"sac"` or `"td3"` on one core, and save the run in the folder `out`.

    `recipe` overrides entries of the algorithm's recipe. The same seed gives the same agent, on one machine
    and one set of library versions. A folder that holds a run is refused, unless `resume` goes on from its
    last checkpoint or `overwrite` starts again.
    """
    settings, folder = Settings.checked(scenario, algo, seed, recipe), Path(out)
    if resume and overwrite:
        raise InputError("choose either resume or overwrite")
    require_rl()
    require_enough_power(settings.scenario.error_model)
    from dos_power_agents.learner import Learner

    with _one_core():
        learner = Learner(settings.scenario, algo, settings.recipe, settings.seed)
        _warn_of_odd_lengths(learner)
        with _locked(folder):
            if resume and (folder / "run.json").exists():
                settings.require_match(folder)
            elif overwrite or not runs.started(folder):
                runs.clear(folder)
                disk.write_json(folder / "run.json", {"version": runs.VERSION} | settings.describe())
            else:
                raise InputError(
                    f"{folder} already holds a run. Resume it, overwrite it, or choose another folder"
                )
            if not runs.finished(folder):
                _learn(learner, settings, folder, progress)
            return runs.read_run(folder)


def _warn_of_odd_lengths(learner: Any) -> None:
    wanted, total = learner.recipe["steps"], learner.stages * learner.stage_steps
    if total > 1.05 * wanted:
        text = f"{wanted:,} steps are rounded up to {total:,}, a whole number of rollouts"
        warnings.warn(text, ModelWarning, stacklevel=3)
    if total <= learner.recipe.get("learning_starts", 0):
        warnings.warn("steps is not above learning_starts, so nothing is learned", ModelWarning, stacklevel=3)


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


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"another process is training in {folder}") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    with lock:
        yield


def _learn(learner: Any, settings: Settings, folder: Path, progress: bool) -> None:
    checkpoint, about = folder / "checkpoint.npz", settings.describe()
    rows = _restore(learner, checkpoint) if checkpoint.exists() else []
    began = time.perf_counter() - (rows[-1]["seconds"] if rows else 0)
    name, total = settings.algo, learner.stages * learner.stage_steps
    with progress_bar(name, total, progress) as update:
        curve = Curve(settings.scenario, folder, name, rows)
        for stage in range(len(rows), learner.stages):
            try:
                learner.learn(stage, lambda steps: update(completed=steps))
            except (TypeError, ValueError) as error:
                raise InputError(f"{name} failed with this recipe: {str(error).splitlines()[0]}") from error
            agent, final = learner.agent(about), stage + 1 == learner.stages
            cost, gap = curve.score(
                agent, (stage + 1) * learner.stage_steps, time.perf_counter() - began, final
            )
            update(description=f"{name}: gap {gap.value:.2%} ± {gap.error:.2%}" if gap else f"{name}: {cost}")
            if not final:
                state = learner.state() | {"version": runs.VERSION, "curve": json.dumps(curve.rows)}
                disk.write_atomically(checkpoint, arrays.npz_bytes(state))
            curve.write()
    agent.save(folder, overwrite=True)
    runs.write_result(folder, cost, gap, time.perf_counter() - began)
    checkpoint.unlink(missing_ok=True)


def _restore(learner: Any, checkpoint: Path) -> list[dict[str, Any]]:
    """Load a checkpoint into the learner, and return the curve so far: a row for each stage done."""
    try:
        with np.load(checkpoint, allow_pickle=False) as file:
            state = dict(file)
        disk.check_version(state["version"].item(), runs.VERSION, checkpoint)
        learner.restore(state)
        return list(json.loads(state["curve"].item()))
    except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot resume from {checkpoint}: {error}. Overwrite the run to start again"
        ) from None
