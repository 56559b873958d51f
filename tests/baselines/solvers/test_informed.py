"""The optimum that knows the jammer's state."""

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import Greedy, InformedValueIteration, as_predictor, expected_cost, rollout_cost
from dos_power_baselines.wrappers import RecordRegret
from dos_power_benchmark import benchmark, load_results
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import ATTACKS, MARKOV, ROOT, assert_mean, solved

REACTIVE = {"kind": "reactive", "threshold": 0.05, "high": 4, "budget": 1, "capacity": 8}


def test_the_reference_figures():
    reactive = InformedValueIteration(Scenario.load("reactive-jammer"))
    periodic = InformedValueIteration(Scenario.load(ROOT / "examples/jammers/periodic.toml"))
    hidden = InformedValueIteration(Scenario(attack=MARKOV, observe_attack=False))
    for informed, expected in ((reactive, 2.07069), (periodic, 2.68925), (hidden, 2.35092)):
        assert informed.cost.value == pytest.approx(expected, rel=1e-4)
        assert abs(informed.cost.value - expected) <= informed.cost.error < 1e-3 * expected
    assert (reactive.exact, periodic.exact, hidden.exact) == (True, False, False)


@pytest.mark.parametrize("fields", [{}, {"gamma": 1}, {"horizon": 6}, {"power_levels": [0, 0.3, 2]}])
def test_with_a_markov_attack_it_is_the_price_recursions_optimum(fields):
    s = Scenario.load("scalar", attack=MARKOV, **fields)
    informed, optimum, errors = InformedValueIteration(s), solved(s), [[0.1], [0.6]]
    assert informed.cost.value == pytest.approx(optimum.cost.value, rel=1e-4)
    assert informed.regret(errors, 6, 0.3, 0, attack_state=1) == pytest.approx(
        optimum.regret(errors, 6, 0.3), rel=1e-3, abs=1e-6
    )


@pytest.mark.parametrize(
    ("source", "fields"),
    [
        ("reactive-jammer", {}),
        ("scalar", {"attack": REACTIVE, "horizon": 9}),
        ("scalar", {"attack": REACTIVE, "power_levels": [0, 0.05, 1]}),
    ],
)
def test_a_sensor_that_works_out_the_store_pays_the_computed_cost(source, fields):
    """In the real environment, with float32 actions, and with nothing but the observations."""
    s, lanes = Scenario.load(source, **fields), 4_000
    informed, envs = InformedValueIteration(s), gym.make_vec("DoSPower-v0", lanes, scenario=s)
    observations, _ = envs.reset(seed=0)
    store, costs = np.full(lanes, s.attack.capacity), 0.0
    for step in range(s.horizon or 80):
        error, attack = observations[:, : s.states], observations[:, s.states]
        if step:
            store = np.minimum(store + s.attack.budget, s.attack.capacity) - attack
        actions = envs.unwrapped.interface.actions(informed(error, attack, step, store), attack)
        observations, rewards, *_ = envs.step(actions)
        costs -= s.gamma**step * rewards
    assert_mean(costs, informed.cost.value, informed.cost.error)


@pytest.mark.parametrize(
    ("fields", "reference"),
    [
        ({"attack": REACTIVE}, "optimum"),
        ({"attack": REACTIVE, "gamma": 1}, "optimum"),
        ({"attack": REACTIVE, "observe_attack": False}, "optimum"),
        ({"attack": ATTACKS["periodic"]}, "lower bound"),
        ({"attack": MARKOV, "observe_attack": False}, "optimum"),
        (
            {
                "attack": MARKOV | {"levels": [0, 1, 6], "transition": 0.7 * np.eye(3) + 0.1},
                "observe_attack": False,
            },
            "lower bound",
        ),
    ],
)
def test_regrets_add_up_to_the_cost_that_returns_give(fields, reference):
    s = Scenario.load("scalar", **fields)
    policy, envs = Greedy(s.replace(lam=0.5 * s.lam)), gym.make_vec("DoSPower-v0", 1_000, scenario=s)
    by_regret, by_returns = (
        rollout_cost(envs, as_predictor(s, policy)),
        expected_cost(s, policy, episodes=1_000),
    )
    assert (by_regret.method, by_regret.reference) == ("regret", reference)
    assert ("gap at most" in str(by_regret)) == (reference == "lower bound")
    assert by_regret.value == pytest.approx(by_returns.value, abs=1.5 * (by_regret.error + by_returns.error))
    assert by_regret.error + by_returns.error < 0.06 * by_regret.value


def test_the_wrapper_gives_the_informed_regret():
    s = Scenario.load("scalar", attack=REACTIVE)
    env = RecordRegret(gym.make("DoSPower-v0", scenario=s, action_mode="power"))
    env.reset(seed=0, options={"error": [0.5], "attack": 2})
    assert env.step(2.0)[4]["regret"] == pytest.approx(InformedValueIteration(s).regret([[0.5]], 2, 2, 0, 8))


def test_a_policy_that_reads_a_hidden_state_is_flagged():
    s = Scenario.load("scalar", attack=ATTACKS["periodic"])
    with pytest.warns(ModelWarning, match="a real sensor is not told"):
        cost = expected_cost(s, InformedValueIteration(s), episodes=500)
    assert cost.value == pytest.approx(InformedValueIteration(s).cost.value, abs=2 * cost.error)


def test_gaps_from_a_bound_are_marked_and_stored(cli, tmp_path):
    attack = ["--set=attack={kind='periodic', period=4, duty=0.5, high=3}"]
    printed = cli("benchmark", "scalar", *attack, "--episodes", 200, "--out", "out").out
    (report,) = load_results(tmp_path / "out")
    assert "at most" in printed and str(report) in printed
    assert report["greedy"].gap_at_most and report["greedy"].difference > 0
    assert report.bracket[0] < report["value-iteration-informed"].cost < report[report.best].cost


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"attack": REACTIVE | {"budget": 0.5**0.5}}, "more than the 256 states"),
        ({"attack": REACTIVE, "A": np.diag([1.1, 0.9, 0.5]), "B": [1, 1, 1]}, "one or two states, not 3"),
    ],
)
def test_beyond_its_reach_the_benchmark_says_why_and_pairs_the_rows(fields, reason):
    s = Scenario.load("scalar", gamma=0.7, **fields)
    with pytest.raises(InputError, match=reason):
        InformedValueIteration(s)
    report = benchmark(s, episodes=100)
    assert report.bracket is None and report["max-power"].difference > 0
    assert reason in " ".join(report.notes)
