import csv
import io
import re
import sys

import numpy as np
import pytest

from dos_power_baselines import ConstantPower, MaxPower, expected_cost
from dos_power_benchmark import benchmark
from dos_power_benchmark.cli.options import seed_list
from dos_power_benchmark.paper.reproduce import FILES
from dos_power_env import Scenario
from helpers import FIXTURES


def read(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("benchmark --set lamda=1", "Did you mean 'lam'"),
        ("benchmark --set lam", "NAME=VALUE"),
        ("benchmark --set lam=abc", "lam must be a finite number"),
        ("benchmark --set p_max=0.01", "not enough"),
        ("benchmark batch-reaktor", "Did you mean 'batch-reactor'"),
        ("benchmark gone.toml", "cannot read gone.toml"),
        ("benchmark --agent nowhere", "no saved agent at nowhere"),
        ("benchmark --agent nowhere:f", "cannot import nowhere"),
        ("benchmark scalar --agent ppo", "trained for 2 states"),
        ("benchmark --agent mine.py", "mine.py:my_policy"),
        ("train --resume --out typo", "no run to resume in typo"),
        ("train --algo a2c", "unknown algorithm 'a2c'"),
        ("train --accuracy fast", "unknown accuracy 'fast'"),
        ("train --seeds 3-1", "--seeds must be"),
        ("train --seed 1 --seeds 2", "either --seed or --seeds"),
        ("simulate --policy gredy", "Did you mean 'greedy'"),
        ("simulate --policy greedy --set observe_attack=false", "needs to see the attack"),
        ("simulate --set horizon=5 --steps 6", "steps must be a whole number from 1 to 5"),
        ("check --set A=[[2,0],[0,2]] --set B=[1,1] --set W=1 --set X0=1", "not stabilisable"),
        ("reproduce --trials 1", "trials must be"),
    ],
)
def test_bad_input_gets_one_clear_line_and_writes_nothing(cli, tmp_path, arguments, message):
    result = cli(*arguments.split(), code=2)
    assert message in result.err
    assert (result.out, result.err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])


def test_a_fault_in_a_users_policy_is_located(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def broken(e, a, step):\n    return 1 / 0", encoding="utf-8")
    assert (
        "(in broken, mine.py:2)"
        in cli("benchmark", "scalar", "--agent", "mine.py:broken", "--accuracy=quick", code=1).err
    )


def test_train_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert 'pip install ".[rl]"' in cli("train", code=2).err


def test_a_run_serves_as_its_scenario(cli):
    assert "1 state, 1 input, γ = 0.9, λ = 0.3, horizon 8" in cli("check", FIXTURES / "run-v1").out
    assert cli("--version").out[0].isdigit()


def test_a_policy_file_imports_its_neighbours(cli, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/my_levels.py").write_text("POWER = 0.5", encoding="utf-8")
    (tmp_path / "sub/mine.py").write_text(
        "from my_levels import POWER\ndef f(e, a, step): return POWER", encoding="utf-8"
    )
    cli("simulate", "--policy", "sub/mine.py:f", "--steps", "1", "--out", "out")
    assert read(tmp_path / "out/simulation.csv")[0]["power"] == "0.5"


def test_seed_lists():
    assert [seed_list(text) for text in ("3", "3,7", "10-12,1")] == [[0, 1, 2], [3, 7], [10, 11, 12, 1]]


def test_simulate_writes_a_loop_that_obeys_the_estimator(cli, tmp_path):
    cli("simulate", "scalar", "--policy", "value-iteration", "--out", "out")
    table = np.genfromtxt(tmp_path / "out/simulation.csv", delimiter=",", names=True)
    known = np.where(table["delivered"] == 1, table["state_1"], table["estimate_1"])
    np.testing.assert_allclose(table["estimate_1"][1:], (1.2 * known + table["control_1"])[:-1], atol=1e-12)
    assert len(table) == 101
    assert (tmp_path / "out/simulation.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in cli("simulate", "--out", "out", code=2).err


@pytest.mark.parametrize(
    "attack", ["uniform", '{kind="markov", levels=[0,6], transition=[[0.9,0.1],[0.2,0.8]]}']
)
def test_check_gives_the_least_power_that_is_enough(cli, attack):
    out = " ".join(cli("check", "--set", f"attack={attack}", "--set", "p_max=0.01", code=1).out.split())
    assert "1.3, -1.1" in out
    least = float(re.search(r"not enough: a finite cost needs more than ([\d.]+)", out)[1])
    law = (
        {"kind": "markov", "levels": [0, 6], "transition": [[0.9, 0.1], [0.2, 0.8]]}
        if "{" in attack
        else None
    )
    below, above = (Scenario(attack=law, p_max=least * factor) for factor in (0.995, 1.005))
    assert expected_cost(below, MaxPower(below)).value == np.inf > expected_cost(above, MaxPower(above)).value


@pytest.mark.parametrize("preset", ["paper", "scalar", "batch-reactor", "cart-pole", "filtered-reactor"])
def test_every_plant_has_a_real_trade_off(cli, preset):
    low, high = re.search(r"(\S+) to (\S+), and λ = \S+ is inside", cli("check", preset).out).groups()
    eager, thrifty = (Scenario.load(preset, lam=float(lam)) for lam in (low, high))
    assert expected_cost(eager, ConstantPower(eager)).drop_rate < 0.1
    assert expected_cost(thrifty, ConstantPower(thrifty)).drop_rate > 0.55


@pytest.mark.slow
def test_reproduce(cli, tmp_path):
    cli("reproduce", "--out", "out", "--trials", "400")
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(FILES)
    costs = {(row["policy"], row["lam"]): row for row in read(tmp_path / "out/4-total-cost.csv")}
    assert float(costs["greedy", "1.0"]["exact"]) - float(
        costs["value-iteration", "1.0"]["exact"]
    ) == pytest.approx(2.741362 - 2.195026, abs=2e-4)
    for row in costs.values():
        assert float(row["empirical"]) == pytest.approx(
            float(row["exact"]), abs=3 * float(row["empirical_error"])
        )
    assert len({row["attack"] for row in read(tmp_path / "out/5-attack-laws.csv")}) == 6


def test_check_says_when_the_discount_alone_keeps_the_cost_finite(cli):
    assert "a runaway error has a finite cost" in " ".join(cli("check", "--set=gamma=0.5").out.split())


def test_check_warns_of_the_worst_burst(cli, tmp_path):
    (tmp_path / "t.txt").write_text("\n".join(map(str, [0] * 9 + [1e6] * 70 + [0] * 900)), encoding="utf-8")
    out = " ".join(cli("check", "--set=attack.kind=trace", "--set=attack.file=t.txt").out.split())
    assert "not in the worst burst" in out
    assert "70 slots from slot 10, the discounted squared error grows by about 1e13" in out


def test_the_interesting_range_does_not_depend_on_the_price_given(cli):
    def interesting(lam):
        out = cli("check", "--set=W=1e-23", "--set=X0=1e-22", f"--set=lam={lam}").out
        return [float(end) for end in re.search(r"(\S+) to (\S+), and λ", out).groups()]

    assert interesting(1) == interesting(1e-20)
    assert interesting(1)[0] < 1e-20 < interesting(1)[1]


def test_output_that_cannot_hold_greek_letters_stays_readable(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    print(benchmark("scalar", {"λ silent": lambda e, a, step: 0.0}, accuracy="quick"), flush=True)
    text = stream.buffer.getvalue().decode("cp1252")
    assert all(words in text for words in ("gamma = 0.9, lambda = 0.3", "-" * 80, "lambda silent"))
    assert "\\u" not in text


def test_an_agent_can_be_given_a_name(cli, tmp_path):
    for folder in (tmp_path, tmp_path / "lam=1"):
        folder.mkdir(exist_ok=True)
        (folder / "rules.py").write_text("rule = lambda e, a, step: 1.0\n", encoding="utf-8")
    agents = "--agent=our rule=rules.py:rule", "--agent=lam=1/rules.py:rule"
    rows = cli("benchmark", "scalar", *agents, "--accuracy=quick", "--episodes=100", "--json").rows
    assert rows["our rule"]["cost"] == rows["lam=1/rules.py:rule"]["cost"]
    assert "ours" in cli("benchmark", "--agent=ours=ppo", "--accuracy=quick", "--json").rows
    assert "have the name 'a'" in cli("benchmark", "--agent=a=rules.py:rule", "--agent=a=ppo", code=2).err
