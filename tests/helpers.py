"""Scenarios and checks that several test files share."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from dos_power_baselines import ValueIteration

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"

# The paper's diagonal A, single input and white noise would hide a wrong transpose.
SKEWED = {
    "A": [[1.1, 0.6], [-0.1, 0.7]],
    "B": [[1.0, 0.2], [0.0, 0.5]],
    "W": [[0.02, 0.012], [0.012, 0.01]],
    "X0": [[0.05, -0.02], [-0.02, 0.03]],
    "x0_mean": [0.3, -0.2],
    "Q": [[2.0, 0.5], [0.5, 1.0]],
    "R": [[1.0, 0.3], [0.3, 2.0]],
    "gamma": 0.8,
    "lam": 0.05,
}
MARKOV = {"kind": "markov", "levels": [0, 6], "transition": [[0.95, 0.05], [0.2, 0.8]]}
ATTACKS = {
    "uniform": {"kind": "uniform", "low": 0, "high": 1},
    "constant": {"kind": "constant", "value": 0.5},
    "poisson": {"kind": "poisson", "mean": 0.5},
    "truncated_normal": {"kind": "truncated_normal", "mean": 1, "std": 0.5, "low": 0, "high": 2},
    "discrete": {"kind": "discrete", "levels": [0, 3], "probabilities": [0.7, 0.3]},
    "scipy": {"kind": "scipy", "law": "expon", "kwds": {"scale": 0.5}},
    "markov": MARKOV,
    "periodic": {"kind": "periodic", "period": 5, "duty": 0.4, "high": 4},
    "trace": {"kind": "trace", "values": [0, 0, 5, 6, 1, 0, 0, 0, 2, 0, 0.5]},
    "reactive": {"kind": "reactive", "threshold": 0.2, "high": 5, "budget": 1},
}
TINY_PPO = {"steps": 2048, "lanes": 16, "n_steps": 32, "batch_size": 128, "checkpoints": 2}
TINY_OFF_POLICY = {"steps": 768, "lanes": 16, "learning_starts": 128, "batch_size": 64, "checkpoints": 2}
# Scoring and drawing would take most of a tiny run's time.
QUICK_RUN = {"accuracy": "quick", "plot": False}
QUICK_RUN_FLAGS = ("--accuracy=quick", "--no-plot")


def hyper_flags(recipe):
    return [f"--hyper={name}={value}" for name, value in recipe.items()]


@cache
def solved(scenario):
    """The optimum of a scenario that several tests use."""
    return ValueIteration(scenario)


def public_data(name):
    """A file of real data, which is not part of the project. The test is skipped without it."""
    path = Path(os.environ.get("DOS_POWER_DATA", "")) / name
    if not path.exists():
        pytest.skip(f"set DOS_POWER_DATA to a folder with {name}")
    return path


def assert_mean(samples, expected, slack=0.0):
    """The samples' mean is within four standard errors of the expected value, and tells it to 25%."""
    error = 4 * np.std(samples) / np.sqrt(len(samples)) + slack + 1e-9 * abs(expected)
    assert error < 0.25 * abs(expected), "too few samples to check anything"
    assert np.mean(samples) == pytest.approx(expected, abs=error)


def discounted_returns(envs, predictor, steps):
    """Each lane's discounted return over its first episode."""
    observations, _ = envs.reset(seed=1)
    returns, alive = np.zeros(envs.num_envs), np.ones(envs.num_envs, bool)
    for k in range(steps):
        observations, rewards, terminated, truncated, _ = envs.step(predictor.predict(observations)[0])
        returns += alive * envs.scenario.gamma**k * rewards
        alive &= ~(terminated | truncated)
    return returns


def random_plant(rng, states):
    A = rng.normal(size=(states, states))
    noise = rng.normal(size=(states, states))
    return {
        "A": A * rng.uniform(0.8, 1.35) / np.abs(np.linalg.eigvals(A)).max(),
        "B": rng.normal(size=(states, rng.integers(1, states + 1))),
        "W": 0.01 * (noise @ noise.T + 0.1 * np.eye(states)),
        "X0": 0.05,
        "gamma": rng.uniform(0.7, 0.9),
        "lam": 10 ** rng.uniform(-2, 0),
    }
