import csv
import json
import math

import pytest

from dos_power_benchmark import benchmark, load_results
from dos_power_env import InputError, Scenario
from helpers import ATTACKS, FIXTURES, public_data

QUICK = ("--episodes=100", "--accuracy=quick")
BASELINES = {
    "value-iteration",
    "greedy",
    "mean-attack-greedy",
    "best-threshold",
    "best-age",
    "constant-power",
    "constant-drop-rate",
    "max-power",
}


def test_the_default_benchmark_as_json(cli):
    result = cli("benchmark", "--episodes=100", "--json")
    assert set(result.rows) == BASELINES | {"ppo", "sac", "td3"}
    assert Scenario(**result.json["scenario"]) == Scenario()
    assert result.json["lower_bound"]["value"] == pytest.approx(
        2.195026, abs=result.json["lower_bound"]["error"]
    )
    greedy = result.rows["greedy"]
    assert [greedy["cost"], greedy["total_cost"]] == pytest.approx([2.741362, 4.929310], abs=greedy["error"])
    assert greedy["gap"] == pytest.approx(2.741362 / 2.195026 - 1, abs=greedy["gap_error"])
    assert greedy["method"] == "grid"


def test_the_finite_table(cli):
    out = cli("benchmark", "--set", "horizon=10", "--episodes=100").out
    lines = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert [float(lines[name][0]) for name in ("value-iteration", "greedy")] == pytest.approx(
        [0.515321, 0.614344], rel=1e-4
    )
    assert float(lines["greedy"][2].rstrip("%")) == pytest.approx(19.216, abs=0.01)
    assert "ppo" not in lines
    assert "dos-power train" in out


def test_rows_that_see_a_hidden_attack_are_marked():
    report = benchmark(Scenario(observe_attack=False), episodes=100)
    expected = {
        "value-iteration": 2.19769,
        "mean-attack-greedy": 2.749350,
        "greedy": 2.741362,
        "mean-attack-greedy-q": 2.781851,
    }
    assert {name: report[name].cost for name in expected} == pytest.approx(expected, rel=1e-4)
    assert {row.policy for row in report.rows if row.sees_attack} == {
        "greedy",
        "mean-attack-greedy-q",
        "constant-drop-rate",
    }
    assert "greedy [1]" in str(report)
    assert "[1] a reference only: it sees the attack" in str(report)


def test_with_no_optimum_there_are_differences_and_no_gaps():
    report = benchmark(Scenario(attack=ATTACKS["trace"]), episodes=200, accuracy="quick")
    assert report.lower_bound is None
    assert all(row.gap is None and row.difference == row.cost - report.rows[0].cost for row in report.rows)
    assert [report[name].planned_on for name in ("value-iteration", "value-iteration-markov")] == [
        "iid",
        "markov",
    ]
    assert "No optimum is known" in str(report)
    assert "optimal" not in str(report)


@pytest.mark.parametrize(
    ("fields", "is_wide"),
    [
        ({}, False),
        pytest.param({"sampling_time": 0.001, "gamma": 0.995, "lam": 1e5}, True, marks=pytest.mark.slow),
    ],
)
def test_a_larger_plant_gets_a_bracket_that_the_gaps_cover(fields, is_wide):
    report = benchmark(Scenario.load("batch-reactor", **fields), episodes=100, accuracy="quick")
    row = report["constant-power"]
    for optimum in report.bracket:
        assert row.gap == pytest.approx(row.cost / optimum - 1, abs=row.gap_error)
    assert "With 95% confidence" in str(report)
    assert ("the bracket is wide" in " ".join(str(report).split())) == is_wide


def test_users_policies_infinite_costs_and_hostile_names(cli, tmp_path):
    name = "=$x_[red]$.py:silent"
    (tmp_path / name.split(":")[0]).write_text(
        "print('noise')\ndef silent(e, a, step): return 0 * a", encoding="utf-8"
    )
    (tmp_path / "my_steady_policy.py").write_text("def steady(e, a, step): return 0.5", encoding="utf-8")
    arguments = "benchmark", "scalar", "--agent", name, "--agent", "my_steady_policy:steady", "--out", "out"
    result = cli(*arguments, *QUICK, "--json")
    assert result.rows[name]["cost"] is None
    assert result.rows["my_steady_policy:steady"]["mean_power"] == pytest.approx(0.5)
    assert (
        list(csv.DictReader((tmp_path / "out/results.csv").read_text(encoding="utf-8").splitlines()))[-1][
            "policy"
        ]
        == f"'{name}"
    )
    (report,) = load_results(tmp_path / "out/results.json")
    assert (report[name].cost, report[name].gap) == (math.inf, math.inf)
    assert name in str(report)
    assert "results.json exists" in cli(*arguments, code=2).err


def test_several_prices_give_the_trade_off(cli, tmp_path):
    reports = cli("benchmark", "scalar", "--lam", "0.1,1", *QUICK, "--out", "out", "--json").json["reports"]
    assert [report["scenario"]["lam"] for report in reports] == [0.1, 1]
    assert [report.to_dict() for report in load_results(tmp_path / "out/results.json")] == reports
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "results.json",
        "results.csv",
        "results.tex",
        "gaps.png",
        "sweep.png",
        "tradeoff.png",
    }


def test_results_with_bounds_and_worst_cases_open_whole():
    path = FIXTURES / "results-v1-worst-case.json"
    (report,) = load_results(path)
    assert json.loads(path.read_text(encoding="utf-8")) == report.to_dict()
    assert report["silent"].worst_case == report["silent"].gap == float("inf")


def test_version_1_results_open_whole():
    (report,) = load_results(FIXTURES / "results-v1.json")
    assert json.loads((FIXTURES / "results-v1.json").read_text(encoding="utf-8")) == report.to_dict()
    with pytest.raises(InputError, match="not a benchmark result"):
        load_results(FIXTURES / "scenario-v1.json")


def test_an_agent_from_elsewhere_is_flagged_in_its_row(cli):
    rows = cli("benchmark", "--set", "lam=0.5", *QUICK, "--agent", "ppo", "--json").rows
    assert rows["ppo (--agent)"]["note"] == "the agent was trained on another scenario"


def test_an_sb3_zip_needs_the_flag(cli):
    import gymnasium as gym

    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.TD3(
        "MlpPolicy", gym.make("DoSPower-v0", scenario="scalar"), policy_kwargs={"net_arch": [4]}, seed=0
    )
    model.save("model.zip")
    assert "--allow-pickle" in cli("benchmark", "scalar", "--agent", "model.zip", code=2).err
    rows = cli("benchmark", "scalar", "--agent", "model.zip", "--allow-pickle", *QUICK, "--json").rows
    assert rows["model.zip"]["mean_power"] == pytest.approx(
        benchmark("scalar", {"mine": model}, episodes=100, accuracy="quick")["mine"].mean_power
    )


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("meyer-heavy.txt", ["noise_floor_dbm=-98"]),
        (
            "insectt_periodic1_sniffer1.csv",
            ["noise_floor_dbm=-94", "rows=true", "skip_columns=SF", "empty=hold"],
        ),
    ],
)
def test_the_public_traces_run(cli, name, settings):
    settings = [
        f"--set=attack.{x}" for x in ("kind=trace", f"file={public_data(name)}", "unit=dBm", *settings)
    ]
    rows = cli("benchmark", "scalar", *settings, "--episodes=100", "--json").rows
    assert rows["max-power"]["cost"] > 9
    assert rows["value-iteration"]["gap"] is None
