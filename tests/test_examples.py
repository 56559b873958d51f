"""The scripts and scenario files in examples/ run. Those that need other RL libraries are in interop/."""

import re
import runpy
import sys

import pytest

from helpers import ROOT


@pytest.mark.parametrize(("name", "row"), [("own_policy.py", "proportional"), ("stock_sac.py", "stock SAC")])
def test_the_example_scripts(name, row, capsys, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "argv", [name, "110"])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert f"\n{row} " in capsys.readouterr().out


def test_the_tabular_learners_become_hard_to_exploit(capsys, monkeypatch, tmp_path):
    pytest.importorskip("pettingzoo")
    monkeypatch.setattr(sys, "argv", ["tabular_game.py", "2000"])
    monkeypatch.chdir(tmp_path)
    curves = runpy.run_path(str(ROOT / "examples" / "tabular_game.py"), run_name="__main__")["curves"]
    assert all(0 < curve[2000] < curve[100] / 10 for curve in curves.values())
    assert "10.9552" in capsys.readouterr().out and (tmp_path / "exploitability.png").exists()


def test_the_example_of_an_attack(capsys):
    runpy.run_path(str(ROOT / "examples" / "drifting_jammer.py"))
    assert "(monte-carlo)" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted((ROOT / "examples").rglob("*.toml")), ids=lambda path: path.name)
def test_the_example_scenarios(path, cli, tmp_path):
    (tmp_path / "readings.txt").write_text("-98\n-90\n" * 10, encoding="utf-8")
    assert "optimum" in cli("check", path, *["--set=attack.file=readings.txt"] * (path.stem == "trace")).out


def test_the_notebook_reaches_a_gap_a_table_and_a_picture(tmp_path):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(ROOT / "examples" / "quick_start.ipynb", as_version=4)
    nbformat.validate(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    printed, table, picture = (output for cell in notebook.cells for output in cell.get("outputs", []))
    # The grid gives this rule a gap of 33.95%.
    gap, error = map(float, re.search(r"gap (\S+)% ± (\S+)%", printed.text).groups())
    assert abs(gap - 33.95) < 2 * error < 1
    assert "<table" in table.data["text/html"] and "mine" in table.data["text/html"]
    assert "image/png" in picture.data
