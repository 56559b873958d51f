"""Sweeps on a Dask cluster. Its scheduler and its worker are processes of their own, on loopback."""

import json
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest

from dos_power_agents import train_many
from dos_power_agents.runs.run_folder import read_run
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import FIXTURES, QUICK_RUN, QUICK_RUN_FLAGS, TINY_PPO, hyper_flags

pytest.importorskip("stable_baselines3")
distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    contact = home / "scheduler.json"
    with ExitStack() as stack:
        for role, *options in (("scheduler", "--port=0"), ("worker", "--nthreads=1", "--no-nanny")):
            command = [sys.executable, "-m", "dask", role, "--scheduler-file", contact, *LOOPBACK, *options]
            process = stack.enter_context(subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
        client = stack.enter_context(distributed.Client(scheduler_file=contact, set_as_default=False))
        client.wait_for_workers(1, timeout=60)
        run_on = {"scheduler": client.run_on_scheduler, "worker": client.run}
        yield SimpleNamespace(address=client.scheduler.address, home=home, run_on=run_on)


@pytest.mark.slow
def test_a_dask_cluster_sends_the_runs_back(cluster, tmp_path, cli):
    hyper = hyper_flags(TINY_PPO | {"checkpoints": 1})
    result = cli(
        "train", "scalar", "--lam", "0.1,0.3", "--cluster", cluster.address, *hyper, *QUICK_RUN_FLAGS
    )
    assert "worst seed" in result.out
    assert len(list(tmp_path.glob("runs/*/agent.json"))) == 2
    assert (tmp_path / "runs" / "summary.csv").exists()
    assert not (cluster.home / "runs").exists()


def test_an_old_run_resumes_there_and_survives_a_blocked_curve(cluster, tmp_path):
    folder = shutil.copytree(FIXTURES / "unfinished-run-v1", tmp_path / "ppo-lam0.3-seed0")
    (folder / "curve.csv").mkdir()
    stored = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    with pytest.warns(ModelWarning) as caught:
        sweep = train_many(
            Scenario.load(folder), seeds=[0], out=tmp_path, cluster=cluster.address, **QUICK_RUN
        )
    (run,) = sweep.runs
    assert any("curve.new.csv" in str(warning.message) for warning in caught)
    assert run.agent.about["recipe"] == stored["recipe"]
    assert run.cost.value == pytest.approx(read_run(FIXTURES / "run-v1").cost.value, rel=1e-2)
    assert (folder / "curve.new.csv").read_text(encoding="utf-8").count("\n") == 3
    assert not (folder / "checkpoint.npz").exists()


@contextmanager
def installed_release(run_there, release, scratch):
    """Change the module path of a remote process, so that it finds this release of the package, or none."""

    def change():
        sys.path_before = list(sys.path)
        sys.path[:] = [
            p for p in sys.path if not list(metadata.distributions(name="dos-power-env", path=[p]))
        ]
        if release:
            record = Path(scratch, f"dos_power_env-{release}.dist-info")
            record.mkdir()
            (record / "METADATA").write_text(f"Name: dos-power-env\nVersion: {release}\n", encoding="utf-8")
            sys.path.insert(0, str(scratch))

    def restore():
        sys.path[:] = sys.path_before

    run_there(change)
    try:
        yield
    finally:
        run_there(restore)


@pytest.mark.parametrize("role", ["scheduler", "worker"])
@pytest.mark.parametrize(
    ("release", "fault"), [(None, "lacks dos-power-env"), ("0.9", "has dos-power-env 0.9")]
)
def test_a_missing_or_different_package_is_named(cluster, tmp_path, cli, role, release, fault):
    with installed_release(cluster.run_on[role], release, tmp_path):
        result = cli("train", "scalar", "--cluster", cluster.address, code=2)
    assert f"the Dask {role} at tcp://127.0.0.1:" in result.err
    assert fault in result.err
    assert not (tmp_path / "runs").exists()


def test_a_worker_without_the_rl_extra_is_named(cluster, tmp_path):
    def hide():
        sys.hidden_module = sys.modules.get("stable_baselines3")
        sys.modules["stable_baselines3"] = None

    def restore():
        del sys.modules["stable_baselines3"]
        if sys.hidden_module:
            sys.modules["stable_baselines3"] = sys.hidden_module

    cluster.run_on["worker"](hide)
    try:
        with pytest.raises(InputError, match=r"worker at .* lacks the extra rl"):
            train_many("scalar", out=tmp_path, cluster=cluster.address)
    finally:
        cluster.run_on["worker"](restore)


@pytest.fixture
def empty_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=0, **options) as empty:
        yield empty


@pytest.mark.slow
def test_a_cluster_with_no_workers_says_so(empty_cluster, cli):
    assert (
        "has no workers" in cli("train", "scalar", "--cluster", empty_cluster.scheduler_address, code=2).err
    )


@pytest.mark.slow
def test_losing_all_workers_gives_a_warning(empty_cluster, tmp_path):
    address = empty_cluster.scheduler_address
    command = [sys.executable, "-m", "dask", "worker", address, *LOOPBACK, "--nthreads=1", "--no-nanny"]
    with ExitStack() as stack:
        worker = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
        stack.callback(worker.kill)
        empty_cluster.wait_for_workers(1, timeout=60)

        def kill_once_it_has_a_task():
            while not empty_cluster.scheduler.tasks and worker.poll() is None:
                time.sleep(0.01)
            worker.kill()

        stack.enter_context(ThreadPoolExecutor(1)).submit(kill_once_it_has_a_task)
        stack.callback(worker.kill)  # this ends the thread if no task ever comes
        stop_at_the_warning = warnings.catch_warnings(action="error", category=ModelWarning)
        with stop_at_the_warning, pytest.raises(ModelWarning, match="lost all its workers"):
            train_many("scalar", seeds=[0], out=tmp_path, cluster=address)
