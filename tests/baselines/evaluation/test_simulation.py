"""Computed costs against the environment's returns and against the whole loop."""

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import (
    CEController,
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
    ValueIteration,
    as_predictor,
    expected_cost,
    simulate,
)
from dos_power_env import InputError, Scenario
from helpers import ATTACKS, SKEWED, assert_mean, discounted_returns

BASELINES = ValueIteration, Greedy, MeanAttackGreedy, ConstantPower, ConstantDropRate, MaxPower
PLANTS = {
    "paper": {"lam": 0.1},  # at λ = 1 the constant policies' costs have no variance, so no mean can be tested
    "skewed": SKEWED,
    "triangular": {"A": [[0.5, 1], [0, 0.2]], "B": [0, 1], "W": 0.1, "X0": 0.2, "lam": 0.002},
    "finite": SKEWED | {"horizon": 6, "Q_N": [[9, -2], [-2, 5]]},
    "undiscounted": SKEWED | {"horizon": 6, "gamma": 1, "attack": ATTACKS["markov"]},
    "blind": SKEWED | {"observe_attack": False, "attack": ATTACKS["discrete"]},
}


@pytest.mark.parametrize("build", BASELINES)
@pytest.mark.parametrize("plant", PLANTS)
def test_returns_give_j_and_the_loop_gives_the_total_cost(plant, build):
    s = Scenario(**PLANTS[plant])
    blind = build is ConstantDropRate and not s.observe_attack
    policy, steps = (
        build(s.replace(observe_attack=True) if blind else s),
        s.horizon or round(-9 / np.log(s.gamma)),
    )
    cost, lanes = expected_cost(s, policy), 200_000 // steps
    returns = discounted_returns(
        gym.make_vec("DoSPower-v0", lanes, scenario=s), as_predictor(s, policy), steps
    )
    assert_mean(-returns, cost.value, 2e-4 * cost.value)
    run = simulate(s, policy, steps=steps, episodes=lanes)
    assert_mean(run.total_cost, cost.total, 2e-4 * cost.total)
    weights = s.gamma ** np.arange(steps) / np.sum(s.gamma ** np.arange(steps))
    assert_mean(run.power @ weights, cost.mean_power, 2e-4 * cost.mean_power)
    assert_mean(~run.delivered @ weights, cost.drop_rate)


def test_the_single_environment_gives_both_costs():
    s = Scenario(**PLANTS["finite"])
    env, predictor, sums = gym.make("DoSPowerFinite-v0", scenario=s), as_predictor(s, Greedy(s)), []
    for seed in range(1_500):
        (observation, info), scheduling, total = env.reset(seed=seed), 0, 0
        for k in range(6):
            x = info["state"]
            observation, reward, _, _, info = env.step(predictor.predict(observation)[0])
            u = info["control"]
            scheduling -= s.gamma**k * reward
            total += s.gamma**k * (x @ s.Q @ x + u @ s.R @ u + s.lam * info["power"])
        sums.append((scheduling, total + s.gamma**6 * info["state"] @ s.Q_N @ info["state"]))
    cost = expected_cost(s, Greedy(s))
    assert_mean(np.array(sums)[:, 0], cost.value)
    assert_mean(np.array(sums)[:, 1], cost.total)


@pytest.mark.parametrize("plant", ["skewed", "finite"])
def test_lemma_1_perturbed_gains_cost_more(plant):
    s, rng = Scenario(**PLANTS[plant]), np.random.default_rng(0)
    best, greedy = CEController(s), Greedy(s)

    def costs(change):
        def controller(estimate, step):
            return best(estimate, step) + estimate @ change

        return simulate(s, greedy, controller, steps=s.horizon or 40, episodes=3_000).total_cost

    base = costs(np.zeros((2, 2)))
    for change in rng.normal(0, 0.15, (3, 2, 2)):
        for excess in (costs(change) - base, costs(-change) - base):
            assert excess.mean() > 3 * excess.std() / np.sqrt(len(excess))


def test_bad_controllers_are_refused():
    s = Scenario()
    with pytest.raises(InputError, match="controller must return"):
        simulate(s, Greedy(s), lambda estimate, step: estimate)
    with pytest.raises(InputError, match="unstable"):
        simulate(s, Greedy(s), lambda estimate, step: 1e3 * estimate[:, :1])
