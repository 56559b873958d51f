import json
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from dos_power_agents import train, train_many
from dos_power_agents.runs.settings import Request
from dos_power_agents.sweeps.sweep import train_plan
from dos_power_env import InputError, Scenario
from helpers import QUICK_RUN, TINY_PPO

pytest.importorskip("stable_baselines3")
ONE_STAGE = TINY_PPO | {"steps": 512, "checkpoints": 1}


def test_one_failure_loses_nothing_and_finished_runs_are_kept(tmp_path):
    def sweep():
        return train_many("scalar", ["ppo"], [0, 1, 2], out=tmp_path, recipe=ONE_STAGE, jobs=1, **QUICK_RUN)

    blocked = tmp_path / "ppo-lam0.3-seed1"
    blocked.write_text("a file in the folder's way", encoding="utf-8")
    first = sweep()
    assert "cannot write" in first.failures[blocked]
    stamps = [(run.folder / "weights.npz").stat().st_mtime_ns for run in first.runs]
    assert len(stamps) == 2

    blocked.unlink()
    second = sweep()
    assert not second.failures
    assert [(run.folder / "weights.npz").stat().st_mtime_ns for run in second.runs[::2]] == stamps
    gaps, (summary,) = [run.gap.value for run in second.runs], second.summary()
    assert (summary["median"], summary["worst"]) == (np.median(gaps), max(gaps))
    assert summary["worst_seed"] == np.argmax(gaps)
    assert summary["mean"] + summary["interval"] == pytest.approx(
        stats.ttest_1samp(gaps, 0).confidence_interval().high
    )
    with pytest.raises(InputError, match="another recipe"):
        train_many("scalar", seeds=[0], out=tmp_path, recipe={"steps": 4096})


def test_a_plan_may_mix_scenarios_and_its_summary_keeps_them_apart(tmp_path):
    scenarios = {tmp_path / f"p_max-{p_max}": Scenario.load("scalar", p_max=p_max) for p_max in (2, 3)}
    plan = {folder: Request.checked(s, "ppo", 0, ONE_STAGE) for folder, s in scenarios.items()}
    sweep = train_plan(plan, jobs=1, **QUICK_RUN)
    assert all(run.agent.trained_on(scenarios[run.folder]) for run in sweep.runs)
    assert [row["median"] for row in sweep.summary()] == [run.gap.value for run in sweep.runs]
    assert len(sweep.runs) == 2


@pytest.mark.slow
def test_a_killed_worker_goes_on_from_its_checkpoint_while_overwriting(tmp_path, capsys):
    psutil = pytest.importorskip("psutil")
    recipe = TINY_PPO | {"checkpoints": 4}
    victim, blocked = tmp_path / "ppo-lam0.3-seed0", tmp_path / "ppo-lam0.3-seed1"
    unbroken = train("scalar", out=victim, recipe=recipe, **QUICK_RUN)
    blocked.write_text("a file in the folder's way", encoding="utf-8")
    others = psutil.Process().children()

    with ThreadPoolExecutor(1) as thread:
        options = {"out": tmp_path, "recipe": recipe, "jobs": 2, "overwrite": True}
        # Drawing its curve keeps the worker busy for long enough to be killed.
        running = thread.submit(train_many, "scalar", seeds=[0, 1], accuracy="quick", **options)
        while not (victim / "checkpoint.npz").exists() and not running.done():
            time.sleep(0.01)
        started_at = (victim / "run.json").stat().st_mtime_ns
        (worker,) = (child for child in psutil.Process().children() if holds_lock(child, victim))
        assert worker not in others
        worker.kill()
        sweep = running.result()

    assert "seed0: its process was killed" in capsys.readouterr().err
    assert (victim / "run.json").stat().st_mtime_ns == started_at  # starting again would rewrite it
    assert [run.cost for run in sweep.runs] == [unbroken.cost]
    assert "cannot write" in sweep.failures[blocked]


def holds_lock(process, folder):
    import psutil

    try:
        return str(folder / ".lock") in [file.path for file in process.open_files()]
    except psutil.Error:  # it has just ended
        return False


@pytest.fixture
def pool_that_dies(monkeypatch):
    """Jobs run in this process. For a seed, `deaths` says how many attempts die before they do anything."""
    deaths, attempts = {}, []

    class Pool:
        def __init__(self, max_workers, timeout):
            pass

        def submit(self, function, job):
            future, seed = Future(), job.settings.seed
            attempts.append(seed)
            if attempts.count(seed) <= deaths.get(seed, 0):
                future.set_exception(BrokenExecutor())
            else:
                future.set_result(function(job))
            return future

        def shutdown(self, kill_workers):
            pass

    monkeypatch.setattr("joblib.externals.loky.ProcessPoolExecutor", Pool)
    return deaths, attempts


def test_an_early_death_still_overwrites_and_repeated_deaths_cost_one_run(tmp_path, pool_that_dies):
    deaths, attempts = pool_that_dies
    deaths |= {0: 1, 1: 99}
    old = train("scalar", out=tmp_path / "ppo-lam0.3-seed0", recipe=ONE_STAGE, **QUICK_RUN)
    recipe = ONE_STAGE | {"layers": [3]}
    sweep = train_many(
        "scalar", seeds=[0, 1, 2], out=tmp_path, recipe=recipe, jobs=2, overwrite=True, **QUICK_RUN
    )
    assert json.loads((old.folder / "run.json").read_text(encoding="utf-8"))["recipe"]["layers"] == [3]
    assert [run.agent.about["seed"] for run in sweep.runs] == [0, 2]
    assert "killed again and again" in sweep.failures[tmp_path / "ppo-lam0.3-seed1"]
    assert sorted(attempts) == [0, 0, 1, 1, 2]


def test_a_folder_is_locked_for_as_long_as_its_process_lives(tmp_path):
    folder = tmp_path / "ppo-lam0.3-seed0"
    folder.mkdir()
    code = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(); input()"
    command = [sys.executable, "-u", "-c", code, folder / ".lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another process is training"):
            train("scalar", out=folder, recipe=ONE_STAGE, overwrite=True)
        sweep = train_many("scalar", seeds=[0], out=tmp_path, recipe=ONE_STAGE, jobs=1, **QUICK_RUN)
        assert "another process is training" in sweep.failures[folder]
        assert [path.name for path in folder.iterdir()] == [".lock"]
        holder.kill()
    assert train("scalar", out=folder, recipe=ONE_STAGE, **QUICK_RUN).gap.value > 0
