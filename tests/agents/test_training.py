import csv
import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from dos_power_agents import Agent, train
from dos_power_agents.algorithms.recipe import recipe_for
from dos_power_agents.runs.run_folder import read_run
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import FIXTURES, QUICK_RUN, QUICK_RUN_FLAGS, TINY_OFF_POLICY, TINY_PPO, hyper_flags

pytest.importorskip("stable_baselines3")
TINY = {"ppo": TINY_PPO, "sac": TINY_OFF_POLICY, "td3": TINY_OFF_POLICY}


def weights(folder):
    with np.load(folder / "weights.npz") as file:
        return np.concatenate([file[name].ravel() for name in sorted(file)]).tolist()


def test_a_short_run_beats_greedy_and_records_itself(tmp_path):
    run = train(out=tmp_path, recipe={"steps": 400_000, "checkpoints": 2, "lanes": 256, "n_steps": 32})
    assert run.gap.value < 0.1  # greedy's is 0.249, and an untrained network's is above 2
    saved = json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))
    assert Scenario(**saved["scenario"]) == Scenario()
    assert (saved["seed"], saved["recipe"]["steps"], "torch" in saved["versions"]) == (0, 400_000, True)
    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text(encoding="utf-8").splitlines()))
    assert float(rows[-1]["gap"]) == run.gap.value
    doublings, checkpoints = [8192 * 2**k for k in range(6)], [204_800, 409_600]
    assert [int(row["steps"]) for row in rows] == sorted(doublings + checkpoints)
    assert (tmp_path / "curve.png").stat().st_size > 10_000
    accumulator = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    assert len(accumulator.EventAccumulator(str(tmp_path)).Reload().Scalars("true/gap")) == 8


@pytest.mark.parametrize("algo", TINY)
def test_numpy_acts_as_the_torch_network(algo):
    from dos_power_agents.algorithms.learner import Learner

    s = Scenario(horizon=9, gamma=0.7)
    learner = Learner(s, algo, recipe_for(algo, TINY[algo] | {"history": 2}), 0)
    learner.learn(0, lambda steps: None)
    observations = np.abs(np.random.default_rng(0).normal(0, 0.3, (200, 8)))
    expected = learner.model.predict(learner.features(observations), deterministic=True)[0]
    np.testing.assert_allclose(learner.agent({}).predict(observations)[0], expected, atol=1e-6)
    assert learner.model.gamma == 0.7
    assert expected.std() > 1e-4


@pytest.mark.parametrize(
    ("algo", "changes"),
    [("ppo", {"power_noise": [0.2, 0.05], "episode_steps": 10}), ("sac", {}), ("td3", {})],
)
def test_a_seed_gives_one_agent_even_across_an_interruption(tmp_path, monkeypatch, algo, changes):
    from dos_power_agents.algorithms.learner import Learner

    def run(name, **options):
        train("scalar", algo, out=tmp_path / name, recipe=TINY[algo] | changes, **QUICK_RUN, **options)
        return weights(tmp_path / name)

    whole, learn, stages = run("whole"), Learner.learn, []

    def interrupted_once(self, stage, progress):
        stages.append(stage)
        if stages == [0, 1]:
            raise KeyboardInterrupt
        learn(self, stage, progress)

    monkeypatch.setattr(Learner, "learn", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run("broken")
    with pytest.raises(InputError, match="unfinished"):
        Agent.load(tmp_path / "broken")
    assert run("broken", resume=True) == whole
    assert stages == [0, 1, 1]
    assert run("other", seed=1) != whole


@pytest.mark.slow
def test_a_killed_process_resumes_from_its_checkpoint(tmp_path, cli):
    recipe, out = TINY_PPO | {"steps": 4096, "checkpoints": 4}, tmp_path / "killed"
    arguments = ["train", "scalar", "--seed=3", f"--out={out}", *hyper_flags(recipe)]
    code = "from dos_power_benchmark.cli.main import main; main()"
    with subprocess.Popen([sys.executable, "-c", code, *arguments], stderr=subprocess.DEVNULL) as process:
        while not (out / "curve.csv").exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert not (out / "result.json").exists()
    before = (out / "curve.csv").read_text(encoding="utf-8")
    cli("train", "--resume", "--out", out, *QUICK_RUN_FLAGS)
    assert (out / "curve.csv").read_text(encoding="utf-8").startswith(before)
    train("scalar", out=tmp_path / "whole", seed=3, recipe=recipe, **QUICK_RUN)
    assert weights(out) == weights(tmp_path / "whole")


def test_accuracy_and_plot_change_neither_the_agent_nor_the_stored_settings(tmp_path):
    standard = train("scalar", out=tmp_path / "standard", recipe=TINY_PPO | {"checkpoints": 1})
    quick = train("scalar", out=tmp_path / "quick", recipe=TINY_PPO | {"checkpoints": 1}, **QUICK_RUN)
    for name in ("run.json", "agent.json", "weights.npz"):
        assert (quick.folder / name).read_bytes() == (standard.folder / name).read_bytes()
    assert quick.cost.value == pytest.approx(standard.cost.value, abs=quick.cost.error + standard.cost.error)
    assert quick.gap.error > standard.gap.error
    assert [(run.folder / "curve.png").exists() for run in (standard, quick)] == [True, False]


def test_no_run_is_overwritten_unasked(tmp_path):
    train("scalar", out=tmp_path, recipe=TINY_PPO, **QUICK_RUN)
    first = weights(tmp_path)
    (tmp_path / "notes.txt").write_text("mine", encoding="utf-8")
    with pytest.raises(InputError, match="already holds a run"):
        train("scalar", out=tmp_path, recipe=TINY_PPO)
    with pytest.raises(InputError, match="another seed"):
        train("scalar", out=tmp_path, recipe=TINY_PPO, seed=1, resume=True)
    with pytest.raises(InputError, match="Did you mean 'n_epochs'"):
        train("scalar", out=tmp_path, recipe={"n_epoch": 1}, overwrite=True)
    assert weights(tmp_path) == first
    train("scalar", out=tmp_path, recipe=TINY_PPO, seed=1, overwrite=True, **QUICK_RUN)
    assert weights(tmp_path) != first
    assert (tmp_path / "notes.txt").read_text(encoding="utf-8") == "mine"


def test_a_run_too_short_to_mean_what_it_says_warns(tmp_path):
    with pytest.warns(ModelWarning) as caught:
        train("scalar", "td3", out=tmp_path, recipe={"steps": 10}, **QUICK_RUN)
    assert "rounded up to 64" in str(caught[0].message)
    assert "nothing is learned" in str(caught[1].message)


def test_training_sees_only_the_fitting_part_of_a_split_trace():
    from dos_power_agents.algorithms.learner import Learner

    s = Scenario(attack={"kind": "trace", "values": [1, 2, 3, 70, 80, 90], "split": 0.5})
    assert Learner(s, "ppo", recipe_for("ppo"), 0).env.envs.unwrapped.scenario.attack.peak == 3


def test_version_1_runs_open_and_resume(tmp_path, cli):
    finished = read_run(FIXTURES / "run-v1")
    out = shutil.copytree(FIXTURES / "unfinished-run-v1", tmp_path / "run")
    (out / "curve.png").write_bytes(b"the first stage alone")
    cli("train", "--resume", "--out", out, *QUICK_RUN_FLAGS)
    assert not (out / "curve.png").exists()
    assert read_run(out).cost.value == pytest.approx(finished.cost.value, rel=1e-2)
    assert finished.gap.value > finished.gap.error > 0


@pytest.mark.parametrize(
    ("algo", "changes"),
    [
        ("ppo", {"ent_coef": 0.01}),
        ("ppo", {"sde_sample_freq": 4}),
        ("ppo", {"stats_window_size": 10}),
        ("sac", {"target_entropy": -2}),
        ("sac", {"target_update_interval": 4}),
        ("sac", {"use_sde_at_warmup": True}),
        ("td3", {"target_noise_clip": 0.1, "target_policy_noise": 0}),
    ],
)
def test_a_key_that_would_have_no_effect_is_refused(tmp_path, algo, changes):
    with pytest.raises(InputError, match=f"{next(iter(changes))} would have no effect"):
        train("scalar", algo, out=tmp_path, recipe=changes)


def test_the_same_keys_are_taken_where_they_act():
    changes = {"ent_coef": "auto", "target_entropy": -2, "gradient_steps": 4, "target_update_interval": 4}
    assert recipe_for("sac", changes).items() >= changes.items()


@pytest.mark.parametrize("given", [2, (2, "step"), [2, "step"], '(2, "step")', "(2,step)"])
def test_train_freq_is_read_in_each_of_its_forms(given):
    from dos_power_agents.algorithms.learner import Learner

    learner = Learner(Scenario(), "td3", recipe_for("td3", TINY_OFF_POLICY | {"train_freq": given}), 0)
    assert learner.model.train_freq.frequency == 2


@pytest.mark.parametrize("given", [(1, "episode"), 0, "(-2, step)", "(1.5, step)", "often"])
def test_a_train_freq_that_cannot_work_is_refused(given):
    with pytest.raises(InputError, match="train_freq must be"):
        recipe_for("sac", {"train_freq": given})


@pytest.mark.parametrize(
    ("steps", "total", "stages"),
    [(1, 32_768, 1), (70_000, 98_304, 1), (360_448, 360_448, 1), (15_000_000, 15_073_280, 10)],
)
def test_steps_are_rounded_up_to_whole_rollouts(steps, total, stages):
    from dos_power_agents.algorithms.learner import Learner

    learner = Learner(Scenario(), "ppo", recipe_for("ppo", {"steps": steps, "lanes": 512, "n_steps": 64}), 0)
    assert (learner.stages * learner.stage_steps, learner.stages) == (total, stages)


def test_a_checkpoint_keeps_the_stages_that_its_run_began_with():
    from dos_power_agents.algorithms.learner import Learner

    recipe = recipe_for("ppo", {"steps": 70_000, "lanes": 512, "n_steps": 64})
    learner = Learner(Scenario(), "ppo", recipe, 0)
    state = {name: np.asarray(value) for name, value in learner.state().items()}
    learner.restore({name: value for name, value in state.items() if name != "stages"})
    assert (learner.stages, learner.stage_steps) == (2, 65_536)
    learner.restore(state)
    assert (learner.stages, learner.stage_steps) == (1, 98_304)


def test_a_stored_recipe_gives_its_stored_agent():
    from dos_power_agents.algorithms.learner import Learner

    stored = json.loads((FIXTURES / "run-v1" / "run.json").read_text(encoding="utf-8"))
    learner = Learner(Scenario(**stored["scenario"]), "ppo", stored["recipe"], stored["seed"])
    for stage in range(learner.stages):
        learner.learn(stage, lambda steps: None)
    expected = json.loads((FIXTURES / "run-v1-actions.json").read_text(encoding="utf-8"))
    actions, _ = learner.agent({}).predict(expected["observations"])
    np.testing.assert_allclose(actions, expected["actions"], atol=1e-5)
