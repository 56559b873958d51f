"""The code on every page runs, and prints what the page says that it prints.

A page's blocks run in order, in one empty folder and with one set of Python names:

    python    is executed
    sh        its `dos-power` lines are run. With no output shown, a benchmark or a training run is cut short
    toml      is written to the file that its first line names, as in `# pendulum.toml`; `csv` likewise
    text      is the output of the block before it, if only blank lines part the two

An output must have the same words, line by line, and a line of `...` stands for any lines. Each figure must
agree within its printed error, or else to its last digit. A comment on the line before a block or a paragraph
changes this:

    <!-- test: output of dos-power ... -->    the text block is what this command prints
    <!-- test: quotes -->       each decimal figure in this paragraph or table was printed earlier on the page
    <!-- test: shrunk -->       the block trains, for fewer steps here, so its figures are not compared
    <!-- test: parse only -->   the block takes minutes or needs outside data, so only its syntax is checked
    <!-- test: slow -->         likewise, but it is run and compared with DOS_POWER_SLOW_DOCS=1, or to update

To write today's outputs into the pages, run this file with DOS_POWER_UPDATE_DOCS=1.
"""

import importlib
import math
import os
import re
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
import typer

from dos_power_agents.algorithms.recipe import recipe_for
from dos_power_benchmark import load_ladder
from dos_power_benchmark.cli.main import app
from dos_power_env.network import load_problem
from helpers import QUICK_RUN_FLAGS, ROOT
from released import MODULES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
UPDATE = bool(os.environ.get("DOS_POWER_UPDATE_DOCS"))
RUN_SLOW = UPDATE or bool(os.environ.get("DOS_POWER_SLOW_DOCS"))

FENCED = re.compile(r"^```.*?^```$", re.DOTALL | re.MULTILINE)
PIECE = re.compile(
    r"^(?:<!-- test: (?P<directive>[^\n]*?) -->\n+)?```(?P<language>\w+)\n(?P<code>.*?)^```$"
    r"(?:\n+```text\n(?P<output>.*?)^```$)?"
    r"|^<!-- test: quotes -->\n+(?P<prose>.*?)(?:\n\n|\Z)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
FIGURE = re.compile(rf"(?<![\w.])({NUMBER})%?(?: ± ({NUMBER})%?)?")
BENCHMARK_ROW = re.compile(r"  (?P<method>grid|closed-form|monte-carlo|regret|returns)$")
SAMPLED_RATE_ERROR = 0.02  # a benchmark prints no error for its mean power and drop rate


class Figure(NamedTuple):
    value: float
    last_digit: float
    error: float

    @classmethod
    def read(cls, value, error=""):
        digits, _, exponent = value.partition("e")
        decimals = len(digits.partition(".")[2])
        is_a_count = not decimals and not exponent
        return cls(
            float(value), 0 if is_a_count else 10.0 ** (int(exponent or 0) - decimals), float(error or 0)
        )

    def agrees_with(self, printed):
        close = abs(self.value - printed.value) <= self.error + 1.001 * self.last_digit
        floor = 2 * self.last_digit
        return close and self.error <= 2 * printed.error + floor and printed.error <= 2 * self.error + floor


def figures(line):
    found = [Figure.read(*parts) for parts in FIGURE.findall(re.sub(r" \[\d+\]", "", line))]
    if (row := BENCHMARK_ROW.search(line)) and len(found) >= 5:
        cost, error, *gaps, total, power, drops = found
        share = 0 if row["method"] in ("grid", "closed-form") else SAMPLED_RATE_ERROR
        costs = [figure._replace(error=error.value) for figure in (cost, total)]
        return [*costs, *gaps, *(rate._replace(error=share * rate.value) for rate in (power, drops))]
    return found


def words(line):
    return re.sub("─+", "─", FIGURE.sub("#", line)).split()


def same_line(shown, printed):
    return words(shown) == words(printed) and all(map(Figure.agrees_with, figures(shown), figures(printed)))


def same_output(shown, printed):
    """Both are lists of lines."""
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(same_output(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and same_output(shown[1:], printed[1:])


def misquoted(prose, printed):
    """The decimal figures in the prose that no printed figure rounds to."""
    values = [float(number) for number in re.findall(NUMBER, printed)]
    quoted = [Figure.read(number) for number in re.findall(r"\d+\.\d+", prose)]
    return [q.value for q in quoted if not any(abs(q.value - abs(x)) <= 0.6 * q.last_digit for x in values)]


class Reader:
    """Types in what a page shows."""

    def __init__(self, page, cli, capsys, monkeypatch):
        self.page, self.cli, self.capsys, self.monkeypatch = page, cli, capsys, monkeypatch
        self.names = {}

    def run(self, language, code, directive, shows_output):
        """Return what the block prints."""
        if language == "python":
            return self.python(code, directive)
        if language == "sh":
            lines = re.findall(r"^dos-power (.*)", code.replace("\\\n", ""), re.MULTILINE)
            commands = [shlex.split(line, comments=True) for line in lines]
            return "".join(self.command(command, directive, shows_output) for command in commands)
        if language in ("toml", "csv"):
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        return ""

    def python(self, code, directive):
        program = compile(code, str(self.page), "exec")
        if directive == "parse only":
            return ""
        if directive == "shrunk":
            self.shrink_stock_ppo()
        exec(program, self.names)
        return self.capsys.readouterr().out

    def command(self, command, directive, shows_output):
        name, *arguments = command
        too_slow = self.page.name == "results.md" or name == "reproduce" or "--cluster" in arguments
        if directive == "parse only" or too_slow:
            typer.main.get_command(app).commands[name].make_context(name, arguments)
            return ""
        if name in ("train", "ladder"):
            pytest.importorskip("stable_baselines3")
        if name == "train" and not shows_output:  # an option that the page gives comes later, and wins
            arguments = ["--steps=8192", "--hyper=checkpoints=1", *QUICK_RUN_FLAGS, *arguments]
        if name == "benchmark" and not shows_output:
            arguments += ["--episodes", "100", "--accuracy", "quick"]
            if "--lam" in arguments:
                place = arguments.index("--lam") + 1
                arguments[place] = arguments[place].split(",")[0]
        return self.cli(name, *arguments).out

    def shrink_stock_ppo(self):
        ppo = pytest.importorskip("stable_baselines3").PPO
        build, learn = ppo.__init__, ppo.learn
        tiny = {"n_steps": 64, "n_epochs": 1}
        self.monkeypatch.setattr(ppo, "__init__", lambda *given, **named: build(*given, **tiny | named))
        self.monkeypatch.setattr(ppo, "learn", lambda model, _, **named: learn(model, 1, **named))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows(page, cli, capsys, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    text, reader = page.read_text(encoding="utf-8"), Reader(page, cli, capsys, monkeypatch)
    printed_so_far, updates = "", []
    for piece in PIECE.finditer(text):
        if piece["prose"]:
            assert UPDATE or not misquoted(piece["prose"], printed_so_far), piece["prose"]
            continue
        directive, language, code, shown = (
            piece["directive"] or "",
            piece["language"],
            piece["code"],
            "output",
        )
        if directive.startswith("output of "):
            directive, language, code, shown = "", "sh", directive.removeprefix("output of "), "code"
        if directive == "slow":
            directive = "" if RUN_SLOW else "parse only"
        assert directive in ("", "shrunk", "parse only")
        printed = reader.run(language, code, directive, shows_output=piece[shown] is not None)
        if directive or piece[shown] is None:
            continue
        printed_so_far += printed
        lines = piece[shown].splitlines()
        if UPDATE and "..." not in lines:
            updates.append((*piece.span(shown), printed))
        else:
            assert same_output(lines, printed.splitlines()), f"{code}\nprints:\n{printed}"
    for start, end, printed in reversed(updates):
        text = text[:start] + printed + text[end:]
        page.write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    ("shown", "printed", "agree"),
    [
        ("gap 7.86% ± 0.20%", "gap 7.71% ± 0.21%", True),
        ("gap 7.86% ± 0.20%", "gap 7.51% ± 0.21%", False),
        ("gap 7.86% ± 0.20%", "gap 7.86% ± 2.00%", False),
        ("2.195 (grid)", "2.1954 (grid)", True),
        ("2.195 (grid)", "2.197 (grid)", False),
        ("2.195 (grid)", "2.195 (regret)", False),
        ("3 levels", "4 levels", False),
        (
            "a 2.74 0.01 24.7% ± 0.2% 4.92 0.151 0.781  regret",
            "a 2.75 0.01 24.8% ± 0.2% 4.93 0.152 0.78  regret",
            True,
        ),
        (
            "a 2.74 0.01 24.7% ± 0.2% 4.92 0.151 0.781  regret",
            "a 2.79 0.01 24.7% ± 0.2% 4.92 0.151 0.78  regret",
            False,
        ),
    ],
)
def test_a_wrong_figure_would_be_noticed(shown, printed, agree):
    assert same_output(["...", shown], ["heading", printed]) == agree


def prose_of(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_the_readme_and_the_site_list_every_page(page):
    assert f"(docs/{page.name})" in prose_of(ROOT / "README.md")
    assert f": {page.name}\n" in (ROOT / "mkdocs.yml").read_text(encoding="utf-8")


def test_the_api_reference_lists_exactly_the_public_names():
    pytest.importorskip("pettingzoo")
    listed = re.findall(r"^::: (\S+)", prose_of(ROOT / "docs" / "api.md"), re.MULTILINE)
    public = [f"{module}.{name}" for module in MODULES for name in importlib.import_module(module).__all__]
    assert sorted(listed) == sorted(public)


def in_percent(gap, digits=2):
    """A gap as the manual's tables show it. One that is above 1,000% is given only as such."""
    return f"{100 * gap:.{digits}f}" if gap < 10 else ">1,000"


def ladder_tables(report):
    """The rows of the manual's tables, from the published trials. Gaps are in percent."""
    for row in report.summary():
        trials = [x for x in report.trials if x.identity[:2] == (row["task"], row["algorithm"])]
        finals = [trial.final for trial in trials]
        errors = [math.ceil(10_000 * score.gap_error) / 100 for score in finals if score.gap < 10]
        cells = (
            f"`{row['task']}`",
            f"`{row['algorithm']}`" + ("" if trials[0].release else " †"),
            in_percent(row["budget_median"], digits=1),
            f"{row['steps']:,}",
            ", ".join(in_percent(score.gap) for score in finals),
            f"{max(errors):.2f}" if errors else "—",
        )
        yield f"| {' | '.join(cells)} |"
    for row in report.tier_summary():
        # An algorithm that stops within the budget has one row.
        stages = {"131,072": row["budget"]} | ({"final": row} if row["iqm"] != row["budget"]["iqm"] else {})
        for stage, x in stages.items():
            cells = (
                row["tier"],
                f"`{row['algorithm']}`",
                stage,
                f"{x['iqm']:.4f}",
                "{:.4f}–{:.4f}".format(*x["interval"]),
                f"{x['mean']:.4f}",
                f"{x['worst_score']:.4f}, `{x['worst_task']}`",
            )
            yield f"| {' | '.join(cells)} |"


def test_the_ladders_tables_show_the_published_trials():
    report = load_ladder(ROOT / "docs" / "ladder.json")
    page = (ROOT / "docs" / "ladder.md").read_text(encoding="utf-8")
    assert set(ladder_tables(report)) <= set(page.splitlines())
    for task, greedy in report.greedy.items():
        error = math.ceil(1000 * greedy.gap_error) / 10
        assert re.search(rf"^\| `{task}` .* {100 * greedy.gap:.1f} ± {error:.1f} \|$", page, re.MULTILINE)


def test_the_published_trials_keep_the_rules():
    report = load_ladder(ROOT / "docs" / "ladder.json")
    # No row mixes releases. Those before 1.3 did not record theirs, and the page marks their rows.
    assert {trial.release for trial in report.trials} <= {"1.3.0", None}
    assert len({(*trial.identity[:2], trial.release) for trial in report.trials}) == len(report.summary())
    assert all(trial.within_budget and trial.observations_only is not None for trial in report.trials)
    assert all(row["seeds"] == [0, 1, 2, 3, 4] for row in report.summary())


def test_the_manual_is_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= 22_500


def test_the_published_trials_have_the_built_in_recipes():
    for trial in load_ladder(ROOT / "docs" / "ladder.json").trials:
        is_earlier_stock = trial.algorithm == "stock-ppo" and trial.release is None
        changes = {"steps": 61_440, "checkpoints": 10} if is_earlier_stock else {}
        assert trial.recipe == recipe_for(trial.algorithm, changes, load_problem(trial.task)), trial.identity
