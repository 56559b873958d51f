"""The paper's example, against figures from an independent solver."""

from functools import partial

import pytest

from dos_power_baselines import (
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
    ValueIteration,
    approximate,
    expected_cost,
    theorem2_bound,
)
from dos_power_env import Scenario
from helpers import MARKOV

close = partial(pytest.approx, rel=1e-4)
LAMS = (1, 0.1, 0.01)


@pytest.mark.parametrize(
    ("build", "costs"),
    [
        (ValueIteration, (2.195026, 0.623541, 0.158494)),
        (Greedy, (2.741362, 0.658320, 0.159895)),
        (MeanAttackGreedy, (2.749350, 0.659905, 0.161007)),
        (partial(MeanAttackGreedy, realise_q=True), (2.781851, 0.664463, 0.161612)),
        (ConstantPower, (4.180394, 1.055878, 0.243826)),
        (ConstantDropRate, (4.242135, 1.066145, 0.243148)),
        (MaxPower, (30.016221, 3.016221, 0.316221)),
    ],
)
def test_baselines(build, costs):
    for lam, expected in zip(LAMS, costs, strict=True):
        s = Scenario(lam=lam)
        cost = expected_cost(s, build(s))
        assert cost.value == close(expected)
        assert abs(cost.value - expected) <= cost.error + 1e-6  # the reference has six decimals
        assert cost.total - cost.value == close(2.187948)


def test_the_best_constants_and_theorem_2():
    scenarios = [Scenario(lam=lam) for lam in LAMS]
    assert [ConstantPower(s).power for s in scenarios] == close([0.258275, 0.631808, 1.673217])
    assert [ConstantDropRate(s).q for s in scenarios] == close([0.468384, 0.257481, 0.066064])
    assert [theorem2_bound(s).value for s in scenarios] == close([4.242135, 1.066145, 0.243148])


def test_powers_at_one_point():
    s = Scenario()
    assert [build(s)([[0.1, 0]], [0], 0)[0] for build in (Greedy, ValueIteration)] == close(
        [0.0922875, 0.31910]
    )


@pytest.mark.parametrize(("lam", "expected"), list(zip(LAMS, (2.19769, 0.62538, 0.15964), strict=True)))
def test_the_optimum_with_the_attack_unseen(lam, expected):
    s = Scenario(lam=lam, observe_attack=False)
    optimum = ValueIteration(s)
    assert optimum.cost.value == close(expected)
    assert expected_cost(s, optimum).value == close(expected)


def normal(mean, std):
    return {"kind": "truncated_normal", "mean": mean, "std": std, "low": 0, "high": 2 * mean}


@pytest.mark.parametrize(
    ("fields", "greedy", "optimum"),
    [
        ({"attack": {"kind": "poisson", "mean": 0.5}}, 2.593985, 2.095390),
        ({"attack": normal(0.5, 1 / 12)}, 2.778541, 2.219966),
        ({"attack": {"kind": "uniform", "low": 0, "high": 2}}, 3.242453, 2.522232),
        ({"attack": {"kind": "poisson", "mean": 1}}, 3.057439, 2.402030),
        ({"attack": normal(1, 1 / 3)}, 3.324081, 2.574804),
        ({"attack": MARKOV}, 3.01672, 2.35092),
        ({"horizon": 5}, 0.0265470, 0.0264064),
        ({"horizon": 10}, 0.614344, 0.515321),
        ({"horizon": 100}, 2.741182, 2.194885),
    ],
)
def test_attack_laws_and_horizons(fields, greedy, optimum):
    s = Scenario(**fields)
    assert expected_cost(s, Greedy(s)).value == close(greedy)
    assert ValueIteration(s).cost.value == close(optimum)


def test_ignoring_the_bursts_of_a_markov_attack():
    s = Scenario(attack=MARKOV)
    assert expected_cost(s, ValueIteration(approximate(s))).value == close(2.40956)
    assert expected_cost(s, ValueIteration(s)).value == close(2.35092)


def test_a_chain_with_identical_rows_is_iid():
    chain = Scenario(attack=MARKOV | {"transition": [[0.8, 0.2]] * 2})
    iid = Scenario(attack={"kind": "discrete", "levels": [0, 6], "probabilities": [0.8, 0.2]})
    assert ValueIteration(chain).cost.value == pytest.approx(ValueIteration(iid).cost.value, rel=1e-6)


@pytest.mark.parametrize("build", [Greedy, MeanAttackGreedy, ConstantPower, ConstantDropRate, MaxPower])
def test_a_baseline_takes_a_presets_name(build):
    assert build("scalar")([[0.3]], [0.5], 0) == build(Scenario.load("scalar"))([[0.3]], [0.5], 0)
