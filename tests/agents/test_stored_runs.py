"""A stored run outlives a change of the built-in recipes, and a file that another program holds open."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dos_power_agents import train, train_many
from dos_power_agents.algorithms.recipe import recipe_for
from dos_power_agents.runs.run_folder import read_run
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import FIXTURES, QUICK_RUN, QUICK_RUN_FLAGS, hyper_flags

pytest.importorskip("stable_baselines3")
OLD_RUN = FIXTURES / "unfinished-run-v1"
OLD_RECIPE = json.loads((OLD_RUN / "run.json").read_text(encoding="utf-8"))["recipe"]
# These entries make a new run as short as the old one, and do not conflict with it.
OLD_SIZE = {name: OLD_RECIPE[name] for name in ("steps", "lanes", "n_steps", "batch_size", "checkpoints")}
SCENARIO = Scenario.load(OLD_RUN)
FOLDER = Path("runs/ppo-lam0.3-seed0")


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.fixture
def old_run(tmp_path, monkeypatch):
    """An unfinished run in its default folder. The built-in recipe has since gained values and keys."""
    monkeypatch.chdir(tmp_path)
    today = recipe_for("ppo")
    assert today["n_epochs"] != OLD_RECIPE["n_epochs"]
    assert "soap" in today.keys() - OLD_RECIPE.keys()
    return shutil.copytree(OLD_RUN, FOLDER)


def edit_recipe(folder, edit):
    document = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    document["recipe"] = edit(document["recipe"])
    (folder / "run.json").write_text(json.dumps(document), encoding="utf-8")


WAYS_TO_RESUME = {
    "--out": lambda cli: cli("train", "--resume", "--out", FOLDER, *QUICK_RUN_FLAGS),
    "default folder": lambda cli: cli("train", OLD_RUN, "--resume", "--steps", 2048, "--no-plot"),
    "sweep command": lambda cli: cli(
        "train", OLD_RUN, "--seeds", 1, "--jobs", 1, "--history", 1, *QUICK_RUN_FLAGS
    ),
    "train": lambda cli: train(SCENARIO, out=FOLDER, resume=True, recipe={"layers": (4,)}, **QUICK_RUN),
}


@pytest.mark.parametrize("way", WAYS_TO_RESUME)
def test_a_stored_run_goes_on_with_its_own_recipe(old_run, cli, way):
    WAYS_TO_RESUME[way](cli)
    run = read_run(old_run)
    assert run.agent.about["recipe"] == OLD_RECIPE
    expected = json.loads((FIXTURES / "run-v1-actions.json").read_text(encoding="utf-8"))
    np.testing.assert_allclose(run.agent.predict(expected["observations"])[0], expected["actions"], atol=1e-5)
    unbroken = read_run(FIXTURES / "run-v1").cost  # sampled by another estimator than today's
    assert run.cost.value == pytest.approx(unbroken.value, abs=unbroken.error + run.cost.error)


def test_a_sweep_names_an_older_recipe_and_does_not_pool_it_with_the_new(old_run):
    shutil.copytree(FIXTURES / "run-v1", old_run, dirs_exist_ok=True)
    with pytest.warns(ModelWarning, match=r"seed0 keeps its stored recipe.*n_epochs = 2.*no soap"):
        sweep = train_many(SCENARIO, seeds=[0, 1], out="runs", recipe=OLD_SIZE, jobs=1, **QUICK_RUN)
    assert [run.agent.about["recipe"]["n_epochs"] for run in sweep.runs] == [2, 1]
    assert [row["seeds"] for row in sweep.summary()] == [[0], [1]]


@pytest.mark.parametrize(
    ("given", "conflict"), [({"n_epochs": 7}, "n_epochs = 2"), ({"clip_range": 0.001}, "no clip_range")]
)
def test_only_a_given_entry_that_conflicts_is_refused(old_run, given, conflict):
    message = rf"another recipe \(it has {conflict}\)"
    with pytest.raises(InputError, match=message):
        train(SCENARIO, out=old_run, resume=True, recipe=given | {"steps": 2048})
    with pytest.raises(InputError, match=message):
        train_many(SCENARIO, seeds=[1, 0], out="runs", recipe=given)
    assert list(Path("runs").iterdir()) == [old_run]


@pytest.mark.slow
def test_a_mean_power_finds_a_run_whose_lambda_differs_in_its_last_digits(cli):
    flags = *hyper_flags(OLD_SIZE), *QUICK_RUN_FLAGS
    cli("train", "scalar", "--lam=0.04339568524273768", *flags)  # what release 1.1 found for a power of 0.3
    (folder,) = Path("runs").iterdir()
    for way in (["--resume"], ["--resume", "--out", folder], ["--seeds=1", "--jobs=1"]):
        cli("train", "scalar", "--mean-power=0.3", *way, *flags)
    assert list(Path("runs").glob("ppo-*")) == [folder]


def test_an_entry_is_compared_as_the_run_records_it(old_run):
    shutil.copytree(FIXTURES / "run-v1", old_run, dirs_exist_ok=True)
    edit_recipe(old_run, lambda recipe: recipe | {"learning_rate": [0.01, 0.01], "ent_coef": 0.1})
    given = {"learning_rate": 0.01, "ent_coef": 0.1}
    assert train(SCENARIO, out=old_run, resume=True, recipe=given).cost == read_run(FIXTURES / "run-v1").cost


@pytest.mark.parametrize(("recipe", "message"), [([], "table of named entries"), ({}, "recipe.*lacks")])
def test_a_damaged_recipe_is_named(old_run, recipe, message):
    edit_recipe(old_run, lambda _: recipe)
    with pytest.raises(InputError, match=message):
        train(SCENARIO, out=old_run, resume=True)


@pytest.fixture
def held_open(monkeypatch):
    """Existing files with these names cannot be replaced or removed, as on Windows while they are open."""
    names, replace, unlink = set(), Path.replace, Path.unlink

    def refuse_if_held(path):
        if path.name in names and path.exists():
            raise PermissionError(13, "Permission denied")

    def replace_unless_held(source, target):
        refuse_if_held(target)
        return replace(source, target)

    def unlink_unless_held(path, missing_ok=False):
        refuse_if_held(path)
        return unlink(path, missing_ok)

    monkeypatch.setattr(Path, "replace", replace_unless_held)
    monkeypatch.setattr(Path, "unlink", unlink_unless_held)
    return names


def test_files_held_open_cost_nothing(old_run, held_open, cli):
    held = [old_run / "curve.csv", old_run / "curve.png", Path("runs/summary.csv")]
    for path in held:
        path.write_bytes(b"old")
        held_open.add(path.name)
    command = "train", OLD_RUN, "--seeds", 1, "--jobs", 1, "--accuracy=quick", *hyper_flags(OLD_SIZE)
    warnings = cli(*command, "--overwrite").err
    gap = read_run(old_run).gap.value
    assert all(f"cannot write {path}" in warnings and path.read_bytes() == b"old" for path in held)
    assert float(rows_of(old_run / "curve.new.csv")[-1]["gap"]) == gap
    assert (old_run / "curve.new.png").read_bytes().startswith(b"\x89PNG")
    assert float(rows_of(Path("runs/summary.new.csv"))[0]["median"]) == gap

    held_open.add("summary.new.csv")
    assert "out of date" in cli(*command).err
    held_open.clear()
    assert "warning" not in cli(*command).err
    assert float(rows_of(Path("runs/summary.csv"))[0]["median"]) == gap
    assert not Path("runs/summary.new.csv").exists()


def test_a_stored_reactive_run_ends_as_an_unbroken_one_of_its_own_release(tmp_path):
    """Its checkpoint holds proposals and the state of SOAP, and today's recipe has other keys."""
    folder = shutil.copytree(FIXTURES / "unfinished-run-v1-proposals", tmp_path / "run")
    run = train("reactive-jammer", out=folder, resume=True, **QUICK_RUN)
    expected = json.loads((folder / "actions.json").read_text(encoding="utf-8"))
    np.testing.assert_allclose(run.agent.predict(expected["observations"])[0], expected["actions"], atol=1e-5)
    assert [row["steps"] for row in rows_of(folder / "curve.csv")] == ["1024", "2048"]
