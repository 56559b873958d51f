import csv
import json
import math
import shutil
from importlib import metadata

import gymnasium as gym
import pytest

from dos_power_agents.runs.run_folder import locked, read_run
from dos_power_baselines import IndexPolicy, expected_cost
from dos_power_benchmark import LADDER_TASKS, LadderReport, Score, Trial, ladder, load_ladder
from dos_power_benchmark.ladders import files
from dos_power_env import InputError, Scenario
from helpers import FIXTURES, solved

FINGERPRINTS = {
    "paper": "2863796e7396107a",
    "power-levels": "70e7513989a00f08",
    "bursts": "add585c9c440ba75",
    "filtered-reactor": "dfa3a5d3ce7e03da",
    "average-cost": "e13578f37563e1aa",
    "reactive-jammer": "fbafd112d95b605f",
}


def constant(power):
    def train(scenario, seed):
        envs = gym.make_vec("DoSPower-v0", 200, scenario=scenario, action_mode="power")
        return 10, envs, lambda observations: power

    return train


def trial(seed, gap, error=0.0, recipe=None, note=""):
    return Trial("paper", "ppo", seed, (Score(5, 1 + gap, error, gap, error, "grid", note),), 1.0, recipe)


def test_the_tasks_never_change():
    assert {task: Scenario.load(task).fingerprint for task in LADDER_TASKS} == FINGERPRINTS
    assert tuple(FINGERPRINTS) == LADDER_TASKS


def test_an_own_algorithm_gets_its_true_gaps(tmp_path):
    def train(scenario, seed):
        if scenario.power_levels is None:
            for steps, power in ((100, 3.0), (200, 1.0)):
                yield steps, *constant(power)(scenario, seed)[1:]

    report = ladder(train, [7], ["power-levels", "paper"], episodes=200, out=tmp_path)
    (only,) = report.trials
    assert (only.identity, [score.steps for score in only.curve]) == (("paper", "mine", 7), [100, 200])
    for score, power in zip(only.curve, (3.0, 1.0), strict=True):
        exact = expected_cost(Scenario(), lambda e, a, step, p=power: p, optimum=solved(Scenario())).gap
        assert abs(score.gap - exact.value) < 2 * score.gap_error < 0.001 * exact.value
    assert report.summary()[0]["greedy"] == pytest.approx(2.74138 / 2.195026 - 1, abs=1e-4)
    assert "mine is left out of power-levels" in str(report)
    assert load_ladder(tmp_path) == report
    assert (tmp_path / "ladder.png").read_bytes().startswith(b"\x89PNG")


def test_stored_trials_are_kept_refused_or_replaced_as_asked(tmp_path):
    def gaps(train, seeds, **options):
        report = ladder(train, seeds, ["paper"], episodes=200, out=tmp_path, **options)
        return [trial.final.gap for trial in report.trials]

    (low,) = gaps(constant(1.0), [0])
    with pytest.raises(InputError, match="already holds mine on paper with seed 0"):
        gaps(constant(3.0), [0, 1])
    kept, high = gaps(constant(3.0), [0, 1], resume=True)
    assert kept == low < high
    assert "earlier call: 1 of the 2 trials" in str(load_ladder(tmp_path))
    assert gaps(constant(3.0), [0], name="other") == [low, high, high]

    with pytest.raises(ZeroDivisionError):  # no old trial may be left to pass for a new one
        gaps(lambda s, seed: 1 / 0 if seed else constant(3.0)(s, seed), [0, 1], overwrite=True)
    assert [trial.identity[1:] for trial in load_ladder(tmp_path).trials] == [("mine", 0), ("other", 0)]


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        (
            lambda s, seed: constant(1)(Scenario(), seed),
            {"tasks": "bursts"},
            "another scenario than the task",
        ),
        (lambda s, seed: constant(1)(s, seed)[1:], {}, r"a tuple \(steps, env, agent\)"),
        (lambda s, seed: iter([constant(1)(s, seed)] * 2), {"episodes": 30}, "gave 10 after 10"),
        (
            lambda s, seed: (0, gym.make_vec("DoSPower-v0", 30, scenario=s, show="belief"), lambda x: 0),
            {"tasks": "hidden-jammer"},
            "is given the belief",
        ),
        (
            lambda s, seed: (0, gym.make_vec("DoSPower-v0", 30, scenario=s), lambda e, a, step, belief: 1),
            {"tasks": "hidden-jammer"},
            "is given the belief",
        ),
        (None, {}, "train must be a function"),
        (constant(1), {"seeds": 5}, "a list of seeds"),
        (constant(1), {"tasks": ["burst"]}, "Did you mean 'bursts'"),
        (constant(1), {"name": "ppo"}, "belongs to a built-in recipe"),
    ],
)
def test_a_mistake_is_named(train, options, message):
    with pytest.raises(InputError, match=message):
        ladder(train, **options)


def test_the_summary_counts_infinite_costs_and_never_pools_two_recipes(tmp_path):
    trials = [trial(0, 0.01, 0.001), trial(1, math.inf, note="it gives up"), trial(2, 0.02, 0.002)]
    report = LadderReport([*trials, trial(3, 0.5, recipe={"steps": 5})])
    first, second = report.summary()
    assert (first["median"], first["median_error"]) == pytest.approx((0.02, 0.002))
    assert (first["worst"], first["worst_seed"], first["seeds"]) == (math.inf, 1, [0, 1, 2])
    assert (second["algorithm"], second["seeds"]) == ("ppo (recipe 2)", [3])
    assert "* ppo on paper, seed 1: it gives up." in str(report)
    assert str(report).count("ppo *") == 1
    written = files.update(tmp_path, report)
    assert load_ladder(tmp_path) == written and written.trials == report.trials


def test_a_seed_that_was_left_out_is_noted_until_it_has_a_trial(tmp_path):
    def notes(train, **options):
        return ladder(train, [0], ["paper"], episodes=30, out=tmp_path, **options).notes

    left_out = notes(lambda scenario, seed: None)
    assert notes(constant(3.0), name="other") == left_out != []
    assert notes(constant(3.0)) == []


def test_a_version_1_report_opens(tmp_path):
    report = load_ladder(shutil.copy(FIXTURES / "ladder-v1.json", tmp_path / "LADDER.JSON"))
    assert [(row["algorithm"], row["steps"], row["median"]) for row in report.summary()] == [
        ("mine", 1000, math.inf),
        ("dqn", 640_000, pytest.approx(0.00151, abs=1e-5)),
    ]


def test_a_stored_report_is_resumed_and_gains_greedy(tmp_path):
    stored = load_ladder(shutil.copy(FIXTURES / "ladder-v1.json", tmp_path / "ladder.json"))
    (mine,) = (trial for trial in stored.trials if trial.algorithm == "mine")
    report = ladder(lambda scenario, seed: 1 / 0, [mine.seed], [mine.task], out=tmp_path, resume=True)
    assert report.trials == stored.trials and not stored.greedy
    assert all(0.2 < row["greedy"] < 0.3 for row in load_ladder(tmp_path).summary())


@pytest.mark.slow
def test_an_own_algorithm_is_given_a_network_when_it_asks_for_one():
    def train(network, seed):
        return 0, gym.make_vec("DoSPowerNetwork-v0", 200, scenario=network), IndexPolicy(network)

    (row,) = ladder(train, [0], ["small-network"], episodes=400).summary()
    assert 0 < row["median"] < 0.01 and row["greedy"] > 0.1


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 3}, "format version 3"), ({"trials": [{}]}, "it lacks 'curve'")]
)
def test_a_damaged_report_is_refused_before_any_training(tmp_path, cli, change, message):
    document = json.loads((FIXTURES / "ladder-v1.json").read_text(encoding="utf-8"))
    (tmp_path / "ladder.json").write_text(json.dumps(document | change), encoding="utf-8")
    assert message in cli("ladder", "--out", tmp_path, code=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--algo=dqn --task=paper", "nothing to train"),
        ("--algo=a2c", "unknown algorithm"),
        ("--task=scalar", "unknown task"),
        ("--steps=0", "steps must be"),
        ("--accuracy=fast", "unknown accuracy"),
        ("--seeds=x", "--seeds must be"),
    ],
)
def test_the_command_refuses_bad_input(tmp_path, cli, arguments, message):
    assert message in cli("ladder", *arguments.split(), code=2).err
    assert not list(tmp_path.iterdir())


def test_the_command_trains_reports_and_resumes(tmp_path, cli):
    pytest.importorskip("stable_baselines3")
    command = (
        "ladder",
        "--algo=ppo,dqn",
        "--task=paper",
        "--seeds=1",
        "--jobs=1",
        "--out=out",
        "--accuracy=quick",
    )
    printed = cli(*command, "--steps=16384").out
    assert "Left out of paper: dqn" in printed
    run, (stored,) = read_run(tmp_path / "out/paper/ppo-seed0"), load_ladder("out").trials
    (row,) = csv.DictReader((tmp_path / "out/ladder.csv").read_text(encoding="utf-8").splitlines())
    assert (float(row["gap"]), float(row["gap_error"])) == run.gap
    assert [score.steps for score in stored.curve] == [8192, 16384]
    assert (row["budget_gap"], row["observations_only"]) == (row["gap"], "False")
    assert row["release"] == metadata.version("dos-power-env")

    with locked(run.folder):  # so that any training would fail. A finished run needs none
        assert cli(*command, "--steps=16384").out == printed
        assert "another recipe" in cli(*command, "--steps=2000", code=2).err
        (tmp_path / "out/paper/ppo-seed0/curve.csv").unlink()
        cli(*command, "--steps=16384")
        assert load_ladder("out").trials == [stored]
        (tmp_path / "out/ladder.json").unlink()
        assert "has only its final score" in cli(*command, "--steps=16384").out
        assert load_ladder("out").trials[0].final.gap == run.gap.value
        failed = cli(*command, "--overwrite", code=1)
        assert "ppo on paper failed with seed 0" in failed.out
        assert load_ladder("out").trials == []
