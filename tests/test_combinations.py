"""Every horizon, view of the attack, attack kind and plant size, through every way of using them."""

import math

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import train
from dos_power_baselines import MeanAttackGreedy, as_predictor, simulate
from dos_power_baselines.solvers.bound import Precision
from dos_power_benchmark import benchmark
from dos_power_env import Scenario
from helpers import ATTACKS, assert_mean, discounted_returns

PLANTS = {1: ("scalar", 0.03), 2: ("paper", 0.1), 4: ("batch-reactor", 0.02)}
RECIPE = {"steps": 64, "lanes": 8, "n_steps": 8, "batch_size": 64, "checkpoints": 1, "layers": [8]}


@pytest.fixture(autouse=True)
def less_effort(monkeypatch):
    """Coarser grids and smaller samples. The errors grow to match, and the checks below use those errors."""
    monkeypatch.setattr("dos_power_baselines.evaluation.grid._RESOLUTIONS", ((41, 6), (31, 4)))
    monkeypatch.setattr("dos_power_baselines.solvers.fit._POINTS", 400)
    monkeypatch.setattr("dos_power_baselines.policies.optimum._THOROUGH", Precision(0.05, 0))
    monkeypatch.setattr("dos_power_baselines.evaluation.monte_carlo._BUDGET", 0)
    monkeypatch.setattr("dos_power_baselines.evaluation.infinite._STEPS", 32)
    monkeypatch.setattr("dos_power_agents.curve.Curve._plot", lambda self, path: None)


@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
@pytest.mark.parametrize("states", PLANTS)
@pytest.mark.parametrize("kind", ATTACKS)
@pytest.mark.parametrize("seen", [True, False], ids=["seen", "unseen"])
@pytest.mark.parametrize("horizon", [None, 5], ids=["infinite", "finite"])
def test_every_combination(horizon, seen, kind, states, tmp_path):
    preset, lam = PLANTS[states]
    s = Scenario.load(preset, lam=lam, gamma=0.75, horizon=horizon, observe_attack=seen, attack=ATTACKS[kind])
    policy, steps = MeanAttackGreedy(s), horizon or 30
    predictor = as_predictor(s, policy)

    pytest.importorskip("stable_baselines3")
    run = train(s, out=tmp_path, recipe=RECIPE | {"history": 2 * (s.attack.chain() is None)})
    report = benchmark(s, {"agent": run.agent}, episodes=500)
    assert report["agent"].cost == pytest.approx(
        run.cost.value, abs=2 * (report["agent"].error + run.cost.error)
    )
    known = kind not in ("periodic", "trace", "reactive") and (seen or kind != "markov")
    assert (report.bracket is not None) == (run.gap is not None) == known
    for row in report.rows:
        assert row.gap >= -2 * row.gap_error if known and not row.sees_attack else not math.isnan(row.cost)
    assert ("No optimum is known" in str(report)) != known

    row, envs = report["mean-attack-greedy"], gym.make_vec("DoSPower-v0", 2_000, scenario=s)
    assert_mean(-discounted_returns(envs, predictor, steps), row.cost, row.error)
    assert_mean(simulate(s, policy, steps=steps, episodes=2_000).total_cost, row.total_cost, row.error)

    env = gym.make("DoSPower-v0", scenario=s)
    observation, _ = env.reset(seed=0, options={"error": np.full(states, 0.2)})
    start = {"error": np.full(states, 0.2), "attack": env.unwrapped._state.attack}
    envs.reset(options=start)
    assert env.step(0.1)[1] == pytest.approx(envs.step(np.full(2_000, 0.1))[1][0])
    for _ in range(steps - 1):
        observation, _, terminated, *_ = env.step(predictor.predict(observation)[0])
        assert observation in env.observation_space
    assert terminated == (horizon is not None)
