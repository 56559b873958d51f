"""Every pair of a scenario's choices, through every way of using a scenario."""

import itertools
import math
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import train
from dos_power_baselines import MeanAttackGreedy, as_predictor, expected_cost, simulate
from dos_power_benchmark import benchmark
from dos_power_benchmark.cli.check import findings
from dos_power_env import Scenario
from helpers import ATTACKS, QUICK_RUN, assert_mean, discounted_returns

PLANTS = {1: ("scalar", 0.03), 2: ("paper", 0.1), 4: ("batch-reactor", 0.02)}
CHOICES = {
    "attack": {kind: {"attack": attack} for kind, attack in ATTACKS.items()},
    "channel": {
        "qam": {},
        "symbols": {"channel": {"kind": "qam", "symbols": 4}},
        "rayleigh": {"channel": {"kind": "rayleigh", "threshold": 0.1}},
        # A table gives nothing but its drop law, as a user's own channel does.
        "table": {"channel": {"kind": "table", "sinr": [0.05, 0.3, 2], "drop": [0.9, 0.2, 0.01]}},
    },
    "states": {states: {} for states in PLANTS},
    "time": {"infinite": {}, "finite": {"horizon": 5}, "average": {"gamma": 1.0}},
    "view": {"seen": {}, "unseen": {"observe_attack": False}},
    "sensor": {"exact": {}, "filter": {"V": 0.002}},
    "objective": {"control": {}, "estimation": {"objective": "estimation"}},
    "power": {"any": {}, "levels": {"power_levels": [0, 0.5, 3]}},
}
RECIPE = {"steps": 64, "lanes": 8, "n_steps": 8, "batch_size": 64, "checkpoints": 1, "layers": [8]}


def pairwise():
    """A few cases that hold every pair of choices. Each is the one that adds the most pairs."""
    pairs = {case: set(itertools.combinations(case, 2)) for case in itertools.product(*CHOICES.values())}
    missing = set().union(*pairs.values())
    while missing:
        case = max(pairs, key=lambda case: len(pairs[case] & missing))
        missing -= pairs[case]
        marks = [pytest.mark.slow] if "average" in case else []
        yield pytest.param(dict(zip(CHOICES, case, strict=True)), id="-".join(map(str, case)), marks=marks)


@pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")
@pytest.mark.parametrize("case", list(pairwise()))
def test_every_pair(case, tmp_path):
    kind, states, seen = case["attack"], case["states"], case["view"] == "seen"
    (preset, lam), fields = PLANTS[states], {"gamma": 0.75}
    for factor, choice in case.items():
        fields |= CHOICES[factor][choice]
    s = Scenario.load(preset, lam=lam, **fields)
    policy, horizon, average = MeanAttackGreedy(s), s.horizon, s.error_model.average
    predictor, steps = as_predictor(s, policy), horizon or (200 if average else 30)
    assert "optimum" in findings(s)

    pytest.importorskip("stable_baselines3")
    run = train(s, out=tmp_path, **QUICK_RUN, recipe=RECIPE | {"history": 2 * (s.attack.chain() is None)})
    report = benchmark(s, {"agent": run.agent}, episodes=100, accuracy="quick")
    assert report["agent"].cost == pytest.approx(
        run.cost.value, abs=2 * (report["agent"].error + run.cost.error)
    )
    has_state = kind in ("periodic", "reactive") or (kind == "markov" and not seen)
    known = kind != "trace" and not (has_state and states > 2)
    assert (report.bracket is not None) == (run.gap is not None) == known
    for row in report.rows:
        assert row.gap >= -2 * row.gap_error if known and not row.sees_attack else not math.isnan(row.cost)
    assert ("No optimum is known" in str(report)) != known
    assert ("average cost" in str(report)) == average

    # An average over 200 steps still remembers a little of its start.
    row, lanes = report["mean-attack-greedy"], 300 if average else 2_000
    if row.error > 0.05 * row.cost:  # too rough to check anything
        finer = expected_cost(s, policy, episodes=1_000)
        row = replace(row, cost=finer.value, error=finer.error, total_cost=finer.total)
    envs, slack = gym.make_vec("DoSPower-v0", lanes, scenario=s, max_episode_steps=steps), 0.03 * average
    returns = discounted_returns(envs, predictor, steps) / (steps if average else 1)
    assert_mean(-returns, row.cost, row.error + slack * row.cost)
    totals = simulate(s, policy, steps=steps, episodes=max(lanes, 1_000)).total_cost
    assert_mean(totals, row.total_cost, row.error + 3 * slack * row.total_cost)

    env = gym.make("DoSPower-v0", scenario=s)
    observation, _ = env.reset(seed=0, options={"error": np.full(states, 0.2)})
    start = {"error": np.full(states, 0.2), "attack": env.unwrapped._state.attack}
    envs.reset(options=start)
    action = 0.1 if s.power_levels is None else 1
    assert env.step(action)[1] == pytest.approx(envs.step(np.full(lanes, action))[1][0])
    for _ in range(min(steps, 30) - 1):
        observation, _, terminated, *_ = env.step(predictor.predict(observation)[0])
        assert observation in env.observation_space
    assert terminated == (horizon is not None)
