"""The worst jammer and the minimax scheduler."""

import math

import numpy as np
import pytest

from dos_power_baselines import (
    BestAge,
    BestThreshold,
    ConstantDropRate,
    ConstantPower,
    Greedy,
    Minimax,
    WorstJammer,
    expected_cost,
    worst_case,
)
from dos_power_benchmark import benchmark, load_results
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import assert_mean, random_plant, solved


@pytest.mark.parametrize("seen", [True, False])
def test_the_value_of_the_game(seen):
    game = Minimax(Scenario(observe_attack=seen), peak=4, price=0.1)
    assert game.cost.value == pytest.approx(2.70403, rel=1e-4)


@pytest.mark.parametrize(("peak", "expected"), [(1, (2.5655, 2.5753, 3.3253)), (4, (3.1166, 3.1824, 4.1581))])
def test_the_reference_worst_cases(peak, expected):
    s = Scenario()
    costs = [Minimax(s, peak=peak).cost, *(worst_case(s, p, peak=peak) for p in (solved(s), Greedy(s)))]
    assert [cost.value for cost in costs] == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("seed", [0, 1, 3, 5])
def test_no_attack_within_the_limits_costs_more_and_no_policy_is_safer_than_minimax(seed):
    rng = np.random.default_rng(seed)
    variant = [{}, {"horizon": 7}, {"gamma": 1.0}][seed % 3] | {"observe_attack": seed < 3}
    s, peak, stay = Scenario(**random_plant(rng, 1) | variant), rng.uniform(0.5, 4), rng.uniform(0.5, 0.9)
    gain, floor = rng.uniform(0.3, 5), rng.uniform(0, 0.2)

    def policy(e, a, step):
        return floor + gain * e[:, 0] ** 2 * (1 + s.observe_attack * a)

    limits = {"peak": peak, "mean": peak / 2}
    worst, safest = worst_case(s, policy, **limits), Minimax(s, **limits)
    assert worst.value + worst.error >= safest.cost.value - safest.cost.error
    assert worst_case(s, safest, **limits).value == pytest.approx(safest.cost.value, rel=1e-3)
    for attack in (
        {"kind": "uniform", "low": 0, "high": peak},
        {"kind": "markov", "levels": [0, peak], "transition": [[stay, 1 - stay], [1 - stay, stay]]},
        {"kind": "periodic", "period": 6, "duty": 0.5, "high": peak},
    ):
        cost = expected_cost(s.replace(attack=attack), policy, episodes=100)
        assert cost.value - cost.error <= worst.value + worst.error


def test_limits_that_leave_no_choice_give_a_constant_attack():
    s = Scenario.load("scalar")
    for limits, attack in (({"peak": 2, "mean": 5}, 2), ({"mean": 0}, 0)):
        constant = s.replace(attack={"kind": "constant", "value": attack})
        expected = expected_cost(constant, ConstantPower(s, 1.0)).value
        assert worst_case(s, ConstantPower(s, 1.0), **limits).value == pytest.approx(expected, rel=1e-5)


def test_a_constant_drop_rate_pays_for_the_mean_attack_alone():
    """The bound has a corner at its least point here: every jammer that spends its mean is a worst one."""
    s = Scenario.load("scalar")
    policy = ConstantDropRate(s)
    assert worst_case(s, policy, peak=2).value == pytest.approx(expected_cost(s, policy).value, rel=1e-4)


@pytest.mark.parametrize("build", [Greedy, BestThreshold])
def test_the_worst_jammer_spends_its_mean_and_causes_its_cost(build):
    s, rng = Scenario.load("scalar", gamma=0.8), np.random.default_rng(0)
    policy, model = build(s), s.error_model
    jammer = WorstJammer(s, policy, peak=2, mean=0.5)
    state, costs, spent = model.draw_start(rng, 4_000), 0.0, 0.0
    for step in range(35):
        state = state._replace(attack=jammer(state.error.T, step))
        power = policy(state.error.T, state.attack, step)
        q, cost = model.stage(state, power, step)
        costs, spent = costs + s.gamma**step * cost, spent + s.gamma**step * state.attack
        state = model.advance(state, power, rng.random(4_000) < q, 0.1 * rng.normal(size=(1, 4_000)), q)
    assert_mean(costs, jammer.cost.value, jammer.cost.error)
    assert_mean(spent, 0.5 * model.duration, 0.03)


def test_an_infinite_worst_case_says_why():
    with pytest.warns(ModelWarning, match="saves its power for large errors"):
        assert worst_case(Scenario(), ConstantPower(Scenario()), peak=4, mean=1e-3).value == math.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Minimax(Scenario(observe_attack=False, channel={"kind": "qam", "symbols": 8})), "randomise"),
        (lambda: Minimax(Scenario(), peak=100), "not enough against a peak of 100"),
        (lambda: Minimax(Scenario(), mean=0.5, price=0.1), "not both"),
        (lambda: Minimax(Scenario(), peak=-1), "peak must be"),
        (lambda: Minimax("batch-reactor"), "one or two states"),
        (lambda: worst_case(Scenario(), BestAge(Scenario())), "reads `age`"),
        (lambda: worst_case(Scenario(), lambda e, a, step: np.random.default_rng().random(len(a))), "random"),
        (lambda: benchmark(worst_case={"pek": 1}), "Did you mean 'peak'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_benchmarks_column_is_printed_and_stored(cli, tmp_path):
    printed = cli(
        "benchmark", "scalar", "--worst-case", "--jammer-peak", 10, "--episodes=100", "--out", "out"
    ).out
    (report,) = load_results(tmp_path / "out")
    assert "worst case" in printed and str(report) in printed
    assert report.jammer_limits == {"peak": 10, "mean": 0.5}
    assert report["constant-power"].worst_case == math.inf and report["best-age"].worst_case is None
    worst = {row.policy: row.worst_case for row in report.rows if row.worst_case}
    assert min(worst, key=worst.get) == "minimax"
    assert all(worst[name] >= report[name].cost - report[name].worst_case_error for name in worst)


def test_the_jammer_finds_the_corner_of_a_steep_drop_law():
    cliff = {"kind": "table", "sinr": [0.9, 1], "drop": [1, 0.05]}
    s = Scenario(objective="estimation", A=0, W=1, X0=10, horizon=1, lam=1e-6, channel=cliff)
    corner = 2 / 0.9 - 1  # the least attack at which every packet is lost
    cost = worst_case(s, ConstantPower(s, 2.0), peak=2, price=5)
    errors, spacing = np.linspace(-30, 30, 6_001, retstep=True)
    density = np.exp(-(errors**2) / 20) / np.sqrt(20 * np.pi)
    exact = spacing * density @ np.maximum(0.05 * errors**2, errors**2 - 5 * corner)
    assert abs(cost.value - exact) < cost.error < 1e-3 * exact
