"""Cases that a loop and a network, or a policy and an agent, once scored differently."""

import math

import gymnasium as gym
import numpy as np
import pytest

from dos_power_baselines import (
    LargestErrorFirst,
    OldestFirst,
    PeriodicSchedule,
    expected_cost,
    exploitability,
    rollout_cost,
)
from dos_power_benchmark import load_results
from dos_power_env import InputError, ModelWarning, Network, Scenario
from networks import scalar_loop

QUICK = {"accuracy": "quick"}
slow = pytest.mark.slow


def assert_holds(cost, exact, share=0.03):
    assert cost.value == pytest.approx(exact, abs=1.5 * cost.error)
    assert cost.error < share * exact


def test_a_function_is_scored_where_no_episode_outlasts_the_discount():
    network = Network(["scalar"] * 2, 1, gamma=0.9999)
    cost = expected_cost(network, lambda e, a, step, loss: 3.0 * np.eye(2)[loss.argmax(axis=1)], **QUICK)
    built_in = expected_cost(network, LargestErrorFirst(network), **QUICK)
    assert_holds(cost, built_in.value)
    assert cost.value == pytest.approx(9132, rel=0.02)


def test_a_moving_average_that_saturates_is_refused():
    memory = {}

    def policy(e, a, step):
        memory[len(e)] = mean = 0.8 * memory.get(len(e), 0) + 0.2 * np.abs(e[:, 0])
        return np.minimum(3, 0.1 + 3 * mean)

    with pytest.raises(InputError, match="keeps a state"):
        expected_cost("scalar", policy, **QUICK)


class CountingRoundRobin:
    calls = 0

    def __call__(self, e, a, step):
        self.calls += 1
        return np.eye(2)[(self.calls - 1) % 2]


def test_a_round_robin_that_counts_its_calls_is_refused_or_played_from_its_start():
    network = Network([scalar_loop(1.3, 0, X0=100), scalar_loop(1.1, 0)], 1)
    with pytest.raises(InputError, match="counts its calls"):
        expected_cost(network, CountingRoundRobin(), **QUICK)
    envs = gym.make_vec("DoSPowerNetwork-v0", 100, scenario=network)
    assert_holds(rollout_cost(envs, CountingRoundRobin(), 4_000, **QUICK), 10)


def test_exploitability_takes_an_accuracy():
    game = pytest.importorskip("dos_power_env.game").parallel_env("scalar")
    quick, standard = (
        exploitability(game, "sensor_0", lambda x: np.ones(len(x)), accuracy=accuracy)
        for accuracy in ("quick", "standard")
    )
    assert quick.error != standard.error
    assert quick.value == pytest.approx(standard.value, abs=quick.error + standard.error)


@slow
def test_the_command_honours_episodes_and_draws_the_trade_off_of_a_network(cli):
    Network([scalar_loop(0.8, 0.1) | {"count": 7}], 3, gamma=0.6).save("floor.toml")
    few, many = (
        cli("benchmark", "floor.toml", "--accuracy=quick", "--json", f"--episodes={count}")
        for count in (100, 10_000)
    )
    assert many.rows["index"]["error"] < 0.25 * few.rows["index"]["error"]
    assert many.json["bracket"][1] == many.rows["index"]["cost"] + many.rows["index"]["error"]
    cli("benchmark", "floor.toml", "--accuracy=quick", "--lam=0.01,1", "--out=results")
    assert len(load_results("results")) == 2
    with open("results/tradeoff.png", "rb") as picture:  # noqa: PTH123
        assert len(picture.read()) > 1_000


class CountingAgent:
    """It plays a list of actions round and round."""

    def __init__(self, actions):
        self.actions = actions
        self.step = 0

    def __call__(self, observations):
        self.step += 1
        return np.repeat([self.actions[(self.step - 1) % len(self.actions)]], len(observations), axis=0)


def test_a_loop_with_a_long_frame():
    s = Scenario(**scalar_loop(0.95, 0.1, lam=0.1, gamma=1))
    envs = gym.make_vec("DoSPower-v0", 100, scenario=s)
    frame = [1] * 400 + [0] * 100
    for agent in (lambda e, a, step: frame[step % 500], CountingAgent(frame)):
        assert_holds(rollout_cost(envs, agent, 100, **QUICK), 2.0334, share=0.06)


@slow
def test_a_network_with_a_long_frame():
    network = Network([scalar_loop(0.95, 0.1)] * 2, 1, gamma=1)
    schedule = PeriodicSchedule(network, [0, 1] * 200 + [[]] * 100)
    assert expected_cost(network, schedule).value == pytest.approx(4.88879, abs=1e-5)
    envs = gym.make_vec("DoSPowerNetwork-v0", 100, scenario=network)
    assert_holds(
        expected_cost(network, lambda e, a, step: schedule(e, a, step), **QUICK), 4.88879, share=0.06
    )
    for agent in (schedule, CountingAgent(schedule.powers)):
        assert_holds(rollout_cost(envs, agent, 100, **QUICK), 4.88879, share=0.06)


@slow
def test_a_loop_that_is_served_once_in_a_long_frame_is_not_starved():
    network = Network([scalar_loop(1.2, 0.1), scalar_loop(1, 0, Q=1e-3)], 1, gamma=1)
    schedule = PeriodicSchedule(network, [0] * 1099 + [1])
    cost = expected_cost(network, lambda e, a, step: schedule(e, a, step), **QUICK)
    assert_holds(cost, 0.667439, share=0.1)


def test_one_of_many_random_walks_that_is_never_served_is_starved():
    network = Network([scalar_loop(1, 0)] * 10, 1, gamma=1, observe="age")
    with pytest.warns(ModelWarning, match="starves loop 9"):
        cost = expected_cost(network, lambda e, a, step: np.eye(10)[step % 9], **QUICK)
    assert math.isinf(cost.value)


@pytest.mark.parametrize("order", [1, -1])
def test_the_order_of_the_loops_does_not_change_an_infinite_cost(order):
    quiet = {"objective": "estimation", "W": 1, "X0": 1, "attack": {"kind": "constant", "value": 0}}
    network = Network([quiet | {"A": 1.3}, quiet | {"A": 0.5}][::order], 1)
    with pytest.warns(ModelWarning, match="while it tries again and again"):
        assert math.isinf(expected_cost(network, OldestFirst(network, [3, 0.04][::order]), **QUICK).value)


def test_a_rule_that_makes_its_state_in_reset_is_told_how_to_be_scored():
    class Alternating:
        def reset(self):
            self.calls = 0

        def __call__(self, e, a, step):
            self.calls += 1
            return np.full(len(e), 3.0 * (self.calls % 2))

    with pytest.raises(InputError, match=r"keeps a state.*the pair \(env, policy\)"):
        expected_cost("scalar", Alternating())


def test_a_hopeless_scheduler_has_a_cost_with_a_note():
    """It serves a loop only every 150 steps, so its cost has not faded when the first episodes end."""
    network = Network([{"objective": "estimation", "A": 1.2, "W": 1, "X0": 1, "count": 40}], channels=40)
    with pytest.warns(ModelWarning, match="true cost is higher"):
        cost = expected_cost(network, lambda e, a, step, age: 3.0 * (age >= 150), accuracy="quick")
    assert 1e9 < cost.value < np.inf
