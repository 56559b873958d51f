"""Every kind of problem, and every way of scoring a rule on it. The contract tests run each against each.

A new kind of problem adds an entry to `KINDS`, and a new way of scoring adds one to `WAYS`.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from dos_power_baselines import (
    BestThreshold,
    IndexPolicy,
    LargestErrorFirst,
    ValueIteration,
    compare,
    expected_cost,
    rollout_cost,
)
from dos_power_benchmark import benchmark
from dos_power_env import Network, Scenario
from networks import scalar_loop

GAMMA = 0.6  # It keeps the episodes short.
LANES = 100


class Kind(NamedTuple):
    """A problem whose radios are on or off. Its last loop is unstable, and must not be starved."""

    problem: Scenario | Network
    env_id: str
    built_in: Callable  # It makes a built-in policy that can only be scored by sampling.
    solver: Callable
    reference: str
    parts: Callable  # It takes observations [N, size] to the arguments e, a and age of a policy.

    def lanes(self, count=LANES):
        return gym.make_vec(self.env_id, count, scenario=self.problem)

    def policy(self):
        return self.built_in(self.problem)


def _threshold(scenario):
    return BestThreshold(scenario, power=1, threshold=1.5)


def _loop_parts(observations):
    return observations[:, :1], observations[:, -1], None


def _error_parts(observations):
    rows = observations.reshape(len(observations), -1, 2)
    return rows[..., :1], rows[..., 1], None


def _age_parts(observations):
    rows = observations.reshape(len(observations), -1, 3)
    return None, rows[..., 2], rows[..., 0].astype(int)


def _link_parts(observations):
    rows = observations.reshape(len(observations), -1, 3)
    return rows[..., :1], rows[..., 1:], None


def _link_age_parts(observations):
    rows = observations.reshape(len(observations), -1, 4)
    return None, rows[..., 2:], rows[..., 0].astype(int)


_LOOP = Scenario(**scalar_loop(1.5, 0.02, lam=1, gamma=GAMMA))
_BURSTS = {"kind": "markov", "levels": [0, 0.2], "transition": [[0.8, 0.2], [0.4, 0.6]]}
_TWO = Network([scalar_loop(0.8, 0.1), scalar_loop(1.5, 0.02)], 1, gamma=GAMMA)
_SEVEN = _TWO.replace(loops=[_TWO.loops[0]] * 4 + [_TWO.loops[1]] * 3, channels=4)
_ODDS = {"kind": "table", "sinr": [0, 1], "drop": [1, 0]}  # The attack is the odds of a loss.
_FADING = {"kind": "discrete", "levels": [0.01, 0.05], "probabilities": [0.5, 0.5]}
_LINKS = Network(
    [scalar_loop(0.8, 0) | {"count": 5}, scalar_loop(1.5, 0) | {"count": 2}],
    [{"attack": _BURSTS | {"levels": [0, 0.05]}}, {"attack": _FADING, "noise_power": 1.02}],
    channel=_ODDS,
    gamma=GAMMA,
    lam=2,
)
_HOPPING = Network(
    [scalar_loop(A, 0) for A in (0.8, 1.0, 1.5)],
    2,
    observe="age",
    observe_attack="late",
    attack=_BURSTS | {"levels": [[0, 0.05], [0.08, 0]]},
    channel=_ODDS,
    gamma=GAMMA,
)
_ONE, _MANY = "DoSPower-v0", "DoSPowerNetwork-v0"

KINDS = {
    "loop": Kind(_LOOP, _ONE, _threshold, ValueIteration, "optimum", _loop_parts),
    "hidden attack": Kind(
        _LOOP.replace(attack=_BURSTS, observe_attack=False),
        _ONE,
        _threshold,
        ValueIteration,
        "optimum",
        _loop_parts,
    ),
    "small network": Kind(_TWO, _MANY, LargestErrorFirst, ValueIteration, "optimum", _error_parts),
    "network by errors": Kind(_SEVEN, _MANY, LargestErrorFirst, IndexPolicy, "index policy", _error_parts),
    "network by ages": Kind(
        _SEVEN.replace(observe="age"), _MANY, LargestErrorFirst, IndexPolicy, "index policy", _age_parts
    ),
    "channels that differ": Kind(_LINKS, _MANY, LargestErrorFirst, IndexPolicy, "index policy", _link_parts),
    "hopping jammer": Kind(_HOPPING, _MANY, LargestErrorFirst, ValueIteration, "optimum", _link_age_parts),
}


@cache
def optimum_of(kind, accuracy="quick"):
    return kind.solver(kind.problem, accuracy=accuracy)


def as_function(kind, policy):
    """The same rule as a user's own function, of which the product knows nothing."""
    if not kind.problem.model.sees_errors:
        return lambda e, a, step, age: policy(e, a, step, age=age)
    return lambda e, a, step: policy(e, a, step)


class AsAgent:
    """The same rule as an agent. With radios that are on or off, the power is the action too."""

    def __init__(self, kind, policy):
        env = gym.make(kind.env_id, scenario=kind.problem)
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self._kind = kind
        self._policy = policy

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        e, a, age = self._kind.parts(np.atleast_2d(observations))
        power = self._policy(e, a, 1) if age is None else self._policy(e, a, 1, age=age)
        return self.actions(power), None

    def actions(self, power):
        return np.reshape(power, (len(power), *self.action_space.shape)).astype(self.action_space.dtype)


def _expected(adapt):
    def score(kind, policy, accuracy, **options):
        optimum = optimum_of(kind, accuracy)
        return expected_cost(kind.problem, adapt(kind, policy), optimum=optimum, accuracy=accuracy, **options)

    return score


def _rolled_out(adapt, wrap=lambda envs: envs):
    def score(kind, policy, **options):
        return rollout_cost(wrap(kind.lanes()), adapt(kind, policy), **options)

    return score


def _compared(kind, policy, accuracy, **options):
    policies = {"other": kind.policy(), "mine": as_function(kind, policy)}
    optimum = optimum_of(kind, accuracy)
    return compare(kind.problem, policies, optimum=optimum, accuracy=accuracy, **options).costs["mine"]


def _in_benchmark(adapt):
    def score(kind, policy, **options):
        return benchmark(kind.problem, {"mine": adapt(kind, policy)}, **options).costs["mine"]

    return score


class _Unchanged(gym.vector.VectorActionWrapper):
    def actions(self, actions):
        return actions


# Each takes a kind, a policy, and the arguments `seed`, `episodes` and `accuracy`. It returns a Cost.
WAYS = {
    "policy": _expected(lambda kind, policy: policy),
    "function": _expected(as_function),
    "compare": _compared,
    "benchmark": _in_benchmark(as_function),
    "rollout of a function": _rolled_out(as_function),
    "rollout of a function behind a wrapper": _rolled_out(as_function, _Unchanged),
    "model": _expected(AsAgent),
    "model.predict": _expected(lambda kind, policy: AsAgent(kind, policy).predict),
    "rollout of a model": _rolled_out(AsAgent),
    "benchmark of a model in its environment": _in_benchmark(
        lambda kind, policy: (kind.lanes(), AsAgent(kind, policy))
    ),
}
