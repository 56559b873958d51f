import numpy as np
import pytest
from scipy import stats

from dos_power_agents import train_many
from dos_power_env import InputError
from helpers import TINY_PPO

pytest.importorskip("stable_baselines3")


def test_one_failure_loses_nothing_and_finished_runs_are_kept(tmp_path):
    def sweep(jobs):
        return train_many("scalar", ["ppo"], [0, 1, 2], out=tmp_path, recipe=TINY_PPO, jobs=jobs)

    blocked = tmp_path / "ppo-lam0.3-seed1"
    blocked.write_text("a file in the folder's way")
    first = sweep(jobs=2)
    assert "cannot write" in first.failures[blocked]
    stamps = [(run.folder / "weights.npz").stat().st_mtime_ns for run in first.runs]
    assert len(stamps) == 2

    blocked.unlink()
    second = sweep(jobs=1)
    assert not second.failures
    assert [(run.folder / "weights.npz").stat().st_mtime_ns for run in second.runs[::2]] == stamps
    gaps, (summary,) = [run.gap.value for run in second.runs], second.summary()
    assert (summary["median"], summary["worst"]) == (np.median(gaps), max(gaps))
    assert summary["worst_seed"] == np.argmax(gaps)
    assert summary["mean"] + summary["interval"] == pytest.approx(
        stats.ttest_1samp(gaps, 0).confidence_interval().high
    )
    with pytest.raises(InputError, match="another recipe"):
        train_many("scalar", seeds=[0], out=tmp_path)


def test_a_dask_cluster_sends_the_runs_back(tmp_path, monkeypatch, cli):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "workers").mkdir()
    monkeypatch.chdir(tmp_path / "workers")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster:
        monkeypatch.chdir(tmp_path)  # so a worker that wrote to "runs" itself would miss the caller's folder
        hyper = [f"--hyper={name}={value}" for name, value in TINY_PPO.items()]
        result = cli("train", "scalar", "--lam", "0.1,0.3", "--cluster", cluster.scheduler_address, *hyper)
    assert "worst seed" in result.out
    assert len(list(tmp_path.glob("runs/*/agent.json"))) == 2
    assert (tmp_path / "runs" / "summary.csv").exists()
    assert not (tmp_path / "workers" / "runs").exists()
