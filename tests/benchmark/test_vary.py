import csv
import math
from dataclasses import replace
from unittest.mock import create_autospec

import numpy as np
import pytest
import scipy.stats

from dos_power_baselines import ConstantPower
from dos_power_benchmark import Reports, benchmark, load_results, vary, varying
from dos_power_benchmark.fields import with_field
from dos_power_env import InputError, Network, Scenario
from helpers import FIXTURES

QUICK = {"episodes": 100, "accuracy": "quick"}
FLAGS = ("--episodes=100", "--accuracy=quick")
BURSTS = {"kind": "markov", "levels": [0, 2], "transition": [[0.9, 0.1], [0.3, 0.7]]}
SLOW = {"scenario": "scalar", "A": 0.8, "lam": 0, "count": 2}
FAST = {"scenario": "scalar", "A": 1.1, "attack": {"kind": "uniform", "low": 0.5}}
(STORED,) = load_results(FIXTURES / "results-v1.json")


@pytest.fixture
def scored(monkeypatch):
    """The problems that a sweep scores. Each gets a stored table at once, and the third an interruption."""
    problems = []

    def score(problem, policies, **options):
        problems.append(problem)
        if len(problems) == 3:
            raise KeyboardInterrupt
        return replace(STORED, scenario=problem.to_dict())

    monkeypatch.setattr(varying, "benchmark", create_autospec(benchmark, side_effect=score))
    return problems


@pytest.mark.parametrize("field", ["attack.levels[1]", "attack.levels.1", "attack['levels'][1]"])
def test_a_jammers_level_by_each_spelling(field):
    stronger = BURSTS | {"levels": [0, 5]}
    assert with_field(Scenario(attack=BURSTS), field, 5) == Scenario(attack=stronger)
    assert with_field(Network([SLOW], 1, attack=BURSTS), field, 5) == Network([SLOW], 1, attack=stronger)


@pytest.mark.parametrize(
    ("field", "value", "loops", "channels"),
    [
        ("channels", 2, [SLOW, FAST], 2),
        ("lam", 0, [SLOW, FAST | {"lam": 0}], 1),
        ("loop[1].count", 3, [SLOW, FAST | {"count": 3}], 1),
        ("loop.0.A[0][0]", 0.9, [SLOW | {"A": 0.9}, FAST], 1),
        ("loop.0.attack.high", 2, [SLOW | {"attack": {"high": 2}}, FAST], 1),
        ("attack.high", 2, [SLOW | {"attack": {"high": 2}}, FAST | {"attack": {"low": 0.5, "high": 2}}], 1),
    ],
)
def test_only_the_named_field_of_a_network_changes(field, value, loops, channels):
    assert with_field(Network([SLOW, FAST], 1), field, value) == Network(loops, channels)


def test_a_law_that_no_table_can_hold_is_kept():
    loop = FAST | {"attack": scipy.stats.beta(2, 3)}
    assert with_field(Network([loop], 1), "count", 2) == Network([loop | {"count": 2}], 1)


@pytest.mark.parametrize("field", ["loop.motor 2.count", 'loop["motor 2"].count'])
def test_a_table_of_loops_is_found_by_its_name(field):
    class Named:
        loops = Network([SLOW, FAST], 1).loops

        def to_dict(self):
            return {"loop": [{"count": 2}, {"name": "motor 2", "count": 1}]}

        def replace(self, loops):
            return [(entry.get("name"), entry["count"]) for entry in loops]

    assert with_field(Named(), field, 4) == [(None, 2), ("motor 2", 4)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary lamda=1,2", "Did you mean 'lam'"),
        ("--vary attack.hihg=1,2", "Did you mean 'high'"),
        ("--vary lam=1,-1", "lam = -1: lam must be"),
        ("--vary lam=1,1.0", "the same problem as 1"),
        ("--vary p_max=3,0.01", "p_max = 0.01: "),
        ("--vary lam=", "a list of one or more"),
        ("--vary lam", "FIELD=LIST"),
        ("--vary lam=1 --vary gamma=0.5", "given once"),
        ("--vary lam.0=1", "has no entry"),
        ("--vary attack..high=1", "must be a path"),
        ("--vary gamma=0.5 --lam 1,2", "cannot go with --lam"),
        ("--vary gamma=0.5 --set lam=[1,2]", "sweeps one field"),
        ("--vary lam=1,2 --resume --overwrite", "either --resume or --overwrite"),
        ("--resume", "needs --vary"),
        ("bursts --vary attack.levels[2]=1", "from 0 to 1"),
        ("small-network --vary channels=1,4", "channels = 4: "),
        ("small-network --vary chanels=1,2", "Did you mean 'channels'"),
        ("small-network --vary loop.3.count=1,2", "unknown table of loops '3'"),
        ("small-network --vary loop.0=1", "as in loop[0].count"),
        ("small-network --vary loop.0.count=1,2.5", "count must be a whole number"),
        ("small-network --vary loop.0.attack.levels.1=3", "one jammer"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(cli, tmp_path, scored, arguments, message):
    result = cli("benchmark", *arguments.split(), "--out=out", code=2)
    assert message in result.err
    assert (scored, result.out, list(tmp_path.iterdir())) == ([], "", [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": "12"}, "a list of one or more"),
        ({"policies": lambda e, a, step: 1.0}, "policies must be a dict"),
        ({"policies": lambda s: {"mine": 3 if s.lam > 1 else ConstantPower(s, 1.0)}}, "lam = 2: mine"),
        ({"acuracy": "quick"}, "Did you mean 'accuracy'"),
        ({"resume": True}, "need a folder"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(scored, arguments, message):
    with pytest.raises(InputError, match=message):
        vary("scalar", "lam", **{"values": [1, 2]} | arguments)
    assert scored == []


def test_each_point_is_the_benchmark_of_its_problem(tmp_path):
    def policies(scenario):
        return {"mine": ConstantPower(scenario, scenario.attack.peak / 2)}

    reports = vary("scalar", "attack.high", np.array([4, 1]), policies, out=tmp_path, **QUICK)
    strong = Scenario.load("scalar", attack={"high": 4})
    assert replace(reports[0], varied=None) == benchmark(strong, policies(strong), **QUICK)
    assert [report["mine"].mean_power for report in reports] == pytest.approx([2, 0.5])
    assert load_results(tmp_path) == reports
    assert str(reports[1]).startswith("attack.high = 1: 1 state")
    lines = list(csv.DictReader((tmp_path / "results.csv").read_text(encoding="utf-8").splitlines()))
    assert {(line["attack.high"], line["lam"]) for line in lines} == {("4", "0.3"), ("1", "0.3")}
    assert not (tmp_path / "tradeoff.png").exists()


def test_an_interrupted_sweep_keeps_its_points_and_goes_on(cli, tmp_path, scored):
    command = "benchmark", "scalar", "--vary=attack.high=1,2,3", "--out=out"
    printed = cli(*command, code=130).out
    assert printed == f"{load_results('out')}\n"
    assert [report.varied["value"] for report in load_results("out")] == [1, 2]
    stored = (tmp_path / "out/results.json").read_bytes()
    assert "--resume" in cli(*command, code=2).err
    for other, cause in [("--seed=1", "seed"), ("--set=lam=2", "problem")]:
        assert f"differs in its {cause}" in cli(*command, other, "--resume", code=2).err
    with pytest.raises(InputError, match="differs in its value"):
        vary("scalar", "attack.high", [1, 3], out="out", resume=True)
    with pytest.raises(InputError, match="differs in its policies"):
        vary("scalar", "attack.high", [1, 2], {"new": lambda e, a, step: 1.0}, out="out", resume=True)
    assert (tmp_path / "out/results.json").read_bytes() == stored

    cli("benchmark", "scalar", "--vary=attack.high=0.5,1,2,3", "--out=out", "--resume", "--pdf")
    assert [problem.attack.peak for problem in scored] == [1, 2, 3, 0.5, 3]
    assert [report.varied["value"] for report in load_results("out")] == [0.5, 1, 2, 3]
    assert (tmp_path / "out/sweep.pdf").read_bytes().startswith(b"%PDF")
    cli("benchmark", "scalar", *FLAGS, "--out=out", "--overwrite")
    assert {path.name for path in (tmp_path / "out").glob("*.p*")} == {"gaps.png"}


def test_values_that_are_lists(cli, scored):
    cli("benchmark", "scalar", "--vary=power_levels=[[0,1],[0,1,3]]")
    assert [problem.power_levels.tolist() for problem in scored] == [[0, 1], [0, 1, 3]]


def test_simulate_writes_a_pdf(cli, tmp_path):
    cli("simulate", "scalar", "--steps=5", "--out=out", "--pdf")
    assert (tmp_path / "out/simulation.pdf").read_bytes().startswith(b"%PDF")


def point(value, cost, bracket):
    row = replace(STORED.rows[0], policy="_mine", cost=cost, error=0.1)
    return replace(STORED, rows=[row], bracket=bracket, varied={"field": "channels", "value": value})


def test_the_figure_shows_infinite_costs_and_an_open_bracket(tmp_path):
    reports = Reports([point(3, 4.0, [3.0, 4.1]), point(1, math.inf, [6.0, math.inf]), point(2, 5.0, None)])
    (axes,) = reports.plot(tmp_path / "cost.pdf").axes
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_array_equal(lines["_mine"], [[1, math.nan], [2, 5], [3, 4]])
    np.testing.assert_array_equal(lines["lower bound, and bracket on J*"], [[1, 6], [3, 3]])
    np.testing.assert_array_equal(lines["no upper end"], [[1, axes.get_ylim()[1]]])
    assert [text.get_text() for text in axes.texts] == ["∞"]
    assert (tmp_path / "cost.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match="exists"):
        reports.plot(tmp_path / "cost.pdf")


def test_results_of_an_earlier_release_are_drawn_against_lam():
    assert load_results(FIXTURES / "results-v1.json").plot().axes[0].get_xlabel() == "λ"


def test_a_field_that_every_channel_replaces_is_refused():
    network = Network(["scalar"] * 2, [{"noise_power": 1}, {"noise_power": 2}])
    with pytest.raises(InputError, match=r"channels\[0\]\.noise_power"):
        vary(network, "noise_power", [1, 2])
    assert with_field(network, "channels[0].noise_power", 3).to_dict()["channels"][0] == {"noise_power": 3}
