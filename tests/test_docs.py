"""The code in the README, the docs and the examples runs."""

import re
import runpy
import shlex
import shutil
import sys

import pytest
import typer

from dos_power_agents.recipe import RECIPES
from dos_power_benchmark.cli.main import app
from helpers import ROOT, TINY_OFF_POLICY, TINY_PPO

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def only_parsed(page, words):
    """These take minutes, or need a cluster or outside data. Other tests run their like."""
    return page.name == "results.md" or "reproduce" in words or "--cluster" in words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, cli, tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    for algo in RECIPES:
        monkeypatch.setitem(RECIPES, algo, RECIPES[algo] | (TINY_PPO if "ppo" in algo else TINY_OFF_POLICY))
    monkeypatch.setitem(RECIPES["ppo"], "batch_size", 512)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks, names = re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL), {}
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "toml":
            (tmp_path / code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            for line in re.findall(r"^dos-power (.*)", code.replace("\\\n", ""), re.MULTILINE):
                words = shlex.split(line, comments=True)
                if only_parsed(page, words):
                    typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])
                else:
                    assert cli(*words).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_readmes_table_is_what_the_command_prints(cli):
    def figures(text):
        return {
            row[0]: float(row[1]) for row in re.findall(r"^([a-z][\w-]+) +(\d\S+) .*%", text, re.MULTILINE)
        }

    printed = figures(cli("benchmark").out)
    assert len(printed) == 9
    assert figures(PAGES[0].read_text(encoding="utf-8")) == pytest.approx(printed, rel=1e-5)


@pytest.mark.parametrize(("name", "row"), [("own_policy.py", "proportional"), ("stock_sac.py", "stock SAC")])
def test_the_example_scripts(name, row, capsys, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "argv", [name, "110"])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert f"\n{row} " in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted((ROOT / "examples").rglob("*.toml")), ids=lambda path: path.name)
def test_the_example_scenarios(path, cli, tmp_path):
    (tmp_path / "readings.txt").write_text("-98\n-90\n" * 10, encoding="utf-8")
    assert "optimum" in cli("check", path, *["--set=attack.file=readings.txt"] * (path.stem == "trace")).out
