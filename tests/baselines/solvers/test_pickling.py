"""Solved policies can be sent to other processes."""

import pickle

import numpy as np
import pytest

from dos_power_baselines import (
    BestAge,
    Greedy,
    IndexPolicy,
    InformedValueIteration,
    Minimax,
    ValueIteration,
    WorstJammer,
)
from dos_power_env import Network, Scenario
from helpers import MARKOV

SCALAR = Scenario.load("scalar", gamma=0.6)
BURSTS, ERRORS, QUICK = SCALAR.replace(attack=MARKOV), [[0.1], [0.7]], {"accuracy": "quick"}


@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (lambda: ValueIteration(BURSTS, **QUICK), (ERRORS, 6.0, 0)),
        (lambda: ValueIteration(SCALAR, method="fit", **QUICK), (ERRORS, 0.5, 0)),
        (lambda: ValueIteration(BURSTS.replace(observe_attack="late"), **QUICK), (ERRORS, 6.0, 0)),
        (
            lambda: ValueIteration(BURSTS.replace(observe_attack=False), **QUICK),
            (ERRORS, 0, 0, None, [0.5, 0.5]),
        ),
        (lambda: InformedValueIteration(BURSTS, **QUICK), (ERRORS, 6.0, 0, 1)),
        (lambda: BestAge(SCALAR, **QUICK), (ERRORS, 0.5, 9, 3)),
        (lambda: Minimax(SCALAR, **QUICK), (ERRORS, 0.5, 0)),
        (lambda: WorstJammer(SCALAR, Greedy(SCALAR), **QUICK), (ERRORS, 0)),
    ],
)
def test_a_copy_acts_the_same(build, arguments):
    policy = build()
    assert np.array_equal(pickle.loads(pickle.dumps(policy))(*arguments), policy(*arguments))


@pytest.mark.parametrize(("observe", "observation"), [("age", [3, 0, 1]), ("error", [0.4])])
def test_a_copy_mixes_the_same(observe, observation):
    game = Minimax(SCALAR.replace(power_levels=[0, 1, 4]), jammer_levels=[0, 4], observe=observe, **QUICK)
    assert np.array_equal(pickle.loads(pickle.dumps(game)).strategy(observation), game.strategy(observation))


@pytest.mark.parametrize("build", [IndexPolicy, ValueIteration])
def test_a_networks_policy_keeps_its_cost(build):
    policy = build(Network([SCALAR.replace(power_levels=[0, 1])] * 2, channels=1, observe="age"), **QUICK)
    cost = policy.cost
    assert pickle.loads(pickle.dumps(policy)).cost == cost
