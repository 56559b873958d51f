"""Values, regrets, and the gaps that come from them."""

import math

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import Agent
from dos_power_baselines import Greedy, ValueIteration, as_predictor, expected_cost, simulate
from dos_power_baselines.wrappers import RecordRegret, VectorRecordRegret
from dos_power_benchmark import benchmark
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import MARKOV, SKEWED, assert_mean, solved


def test_the_figures_of_an_independent_solver():
    optimum, e = solved(Scenario()), [[0.1, 0.0]]
    found = [*optimum.price(e), *optimum.value(e, 0.5), *optimum.q_value(e, 0.5, [0, 1])]
    assert found == pytest.approx([1.31937, 2.40372, 2.84446, 2.73262], rel=2e-5)
    assert optimum.regret(e, 0.5, optimum(e, 0.5)) == 0
    with pytest.raises(InputError, match="equally many"):
        optimum.regret(e * 2, 0.5, [0, 1, 2])


@pytest.mark.parametrize("fields", [{}, {"horizon": 6}, {"attack": MARKOV}, {"observe_attack": False}])
def test_values_obey_bellmans_equation_in_the_environment(fields):
    s, lanes = Scenario(**SKEWED, **fields), 40_000
    optimum, envs = (
        solved(s),
        VectorRecordRegret(gym.make_vec("DoSPower-v0", lanes, scenario=s, action_mode="power")),
    )
    assert_mean(envs.reset(seed=0)[1]["optimal_value"], optimum.cost.value)
    start = {"error": [0.3, -0.1]} | ({"attack": s.attack.peak} if s.observe_attack else {})
    value = envs.reset(options=start)[1]["optimal_value"][0]
    _, rewards, _, _, info = envs.step(np.full(lanes, 0.2))
    q_value = optimum.q_value([0.3, -0.1], s.attack.peak, 0.2).item()
    assert_mean(s.gamma * info["optimal_value"] - rewards, q_value)
    np.testing.assert_allclose(info["regret"], q_value - value, rtol=1e-9)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "async"])
def test_the_vector_wrapper_gives_each_steps_regret(kind, mode):
    s, autoreset = Scenario.load("scalar", horizon=3), {"autoreset_mode": mode}
    options = autoreset if kind == "vector_entry_point" else {"vector_kwargs": autoreset}
    envs = VectorRecordRegret(
        gym.make_vec("DoSPowerFinite-v0", 2, kind, scenario=s, action_mode="power", **options)
    )
    observations, _ = envs.reset(seed=0)
    for _ in range(8):
        (e, a, left), power = observations.T, np.array([0.05, 1.0])
        step = round(3 * (1 - left[0]))
        observations, _, ended, _, info = envs.step(power[:, None])
        expected = solved(s).regret(e[:, None], a, power, step) if step < 3 else 0
        np.testing.assert_allclose(info["regret"], expected, atol=1e-6)
        assert info["_regret"].all() == (step < 3)
        if mode == "Disabled" and ended.any():
            observations, _ = envs.reset(options={"reset_mask": ended})
    envs.close()


def test_the_single_wrapper_sees_through_other_wrappers():
    env = RecordRegret(gym.make("DoSPowerScaled-v0"))
    _, first = env.reset(seed=0, options={"error": [0.1, 0], "attack": 0.5})
    info = env.step(-1)[4]
    assert (first.keys(), info["regret"]) == (info.keys(), pytest.approx(2.84446 - 2.40372, rel=1e-4))
    with pytest.raises(InputError, match="no optimum is known"):
        RecordRegret(gym.make("DoSPower-v0", attack={"kind": "trace", "values": np.arange(500) / 100}))


def test_a_gap_on_the_grid_is_tighter_than_either_cost():
    s = Scenario()
    assert solved(s).gap(expected_cost(s, Agent.load("ppo"))).error < 3e-5
    gap = solved(s).gap(expected_cost(s, Greedy(s)))
    assert gap.value == pytest.approx(2.741362 / 2.195026 - 1, abs=gap.error)


def test_regret_scores_a_policy_with_jumps():
    s = Scenario()
    cost = expected_cost(s, lambda e, a, step: solved(s)(e, a).round(1), optimum=solved(s), episodes=3_000)
    assert (cost.method, cost.gap.value) == ("monte-carlo", pytest.approx(0.0336, abs=8e-4 + cost.gap.error))
    assert cost.gap.error < 8e-4
    with pytest.raises(InputError, match="same scenario"):
        expected_cost(Scenario(lam=2), Greedy(s), optimum=solved(s))


def test_a_near_optimal_policy_on_the_reactor_gets_a_tight_gap():
    s = Scenario.load("batch-reactor")
    cost = expected_cost(s, lambda e, a, step: 1.1 * solved(s)(e, a), optimum=solved(s), episodes=1_000)
    assert cost.gap.value == pytest.approx(0.0021, abs=2e-4 + cost.gap.error)
    assert cost.gap.error < 5e-4 < cost.bracket_width < solved(s).gap(cost).error
    assert "to the fitted policy" in str(cost)


def test_a_poor_fit_does_not_bias_the_difference():
    """The Bellman residual makes up for the price's error, which one iteration a round leaves large."""
    s = Scenario.load("scalar", gamma=0.8)
    with pytest.warns(ModelWarning, match="did not converge"):
        rough = ValueIteration(s, method="fit", max_iterations=1, accuracy="quick")
    exact = expected_cost(s, Greedy(s)).value / expected_cost(s, rough).value - 1
    cost = expected_cost(s, Greedy(s), method="monte-carlo", optimum=rough, episodes=2_000)
    assert cost.gap.value == pytest.approx(exact, abs=1.5 * cost.gap.error)
    assert cost.gap.error < 0.008


def test_an_infinite_cost_explains_itself():
    def one_sided(e, a, step):
        return np.where(e[:, 0] > -2, 1.0, 0.0)

    report = benchmark("scalar", {"mine": one_sided})
    row, s = report["mine"], Scenario.load("scalar")
    assert row.cost == math.inf
    assert all(words in row.note for words in ("gives up at e = (-2.", "below 0.772", "DoSPowerScaled-v0"))
    assert_mean(simulate(s, one_sided, episodes=2_000).scheduling_cost, row.ordinary_cost, row.ordinary_error)
    assert "ordinary episodes" in str(report)


def test_a_policys_predictor_has_no_state():
    assert as_predictor(Scenario(), Greedy(Scenario())).predict([0.1, 0, 0.5])[1] is None
