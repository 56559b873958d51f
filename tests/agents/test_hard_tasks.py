"""Agents that see acknowledgements, and agents whose weights serve every loop of a network."""

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import Agent
from dos_power_agents.algorithms.auction import LoopsAsLanes
from dos_power_agents.algorithms.recipe import recipe_for
from dos_power_baselines import IndexPolicy, expected_cost, rollout_cost
from dos_power_env import InputError, ModelWarning, Network, Scenario
from dos_power_env.wrappers import VectorScaleObservation
from helpers import FIXTURES, MARKOV, QUICK_RUN_FLAGS, TINY_PPO, hyper_flags
from networks import reference_network

HIDDEN, SMALL = Scenario.load("hidden-jammer"), Network.load("small-network")
DETECTOR, SHARED = (Agent.load(FIXTURES / f"agent-v3-{name}") for name in ("acks", "shared"))


def repeated(network, times):
    fields = network.to_dict()
    loops = [table | {"count": times} for table in fields["loop"]]
    return Network.load(fields | {"loop": loops, "channels": times * network.channels})


def test_acknowledgements_are_shown_by_default_only_against_the_presets_jammer():
    other = Scenario(attack=MARKOV, observe_attack=False)
    assert recipe_for("ppo", scenario=other) == recipe_for("ppo")
    assert recipe_for("ppo", {"acks": True}, other) == recipe_for("ppo", scenario=HIDDEN.replace(lam=1))
    assert recipe_for("stock-ppo", scenario=HIDDEN)["acks"]
    assert not recipe_for("ppo", {"history": 0}, HIDDEN).get("acks")


@pytest.mark.slow
def test_the_command_offers_acknowledgements_against_any_hidden_chain(cli):
    pytest.importorskip("stable_baselines3")
    Scenario.load("scalar", attack=MARKOV, observe_attack=False).save("hidden.json")
    command = "train", "hidden.json", *hyper_flags(TINY_PPO | {"checkpoints": 1}), *QUICK_RUN_FLAGS
    assert "With --acks" in cli(*command, "--out=blind").out
    assert "With --acks" not in cli(*command, "--out=seeing", "--acks").out
    assert [Agent.load(name).show for name in ("blind", "seeing")] == [(), ("acks",)]


def test_an_agent_with_acknowledgements_costs_the_same_as_a_policy_and_in_its_environment():
    envs = gym.make_vec("DoSPower-v0", 500, scenario=HIDDEN, history=DETECTOR.history, show=DETECTOR.show)
    played = rollout_cost(envs, DETECTOR, 500, accuracy="quick")
    branching = expected_cost(HIDDEN, DETECTOR, episodes=2_000, accuracy="quick")
    assert abs(played.value - branching.value) < played.error + branching.error < 0.15 * played.value
    assert played.gap.value < 0.05  # that of greedy is 0.25
    with pytest.raises(InputError, match=r"history=8, show=\['acks'\]"):  # these are as many entries
        rollout_cost(gym.make_vec("DoSPower-v0", 30, scenario=HIDDEN, history=16), DETECTOR, accuracy="quick")
    with pytest.raises(InputError, match="acts in DoSPower-v0"):
        scaled = gym.make_vec("DoSPowerScaled-v0", 30, scenario=HIDDEN, history=8, show="acks")
        rollout_cost(scaled, DETECTOR, accuracy="quick")
    with pytest.raises(InputError, match="needs `acks`"):
        DETECTOR([[0.1, 0]], [0], 0, np.zeros((1, 8, 2)))


def test_a_rule_of_the_last_acknowledgement_is_a_rule_of_the_age():
    def by_acks(e, a, step, past, acks):
        return 0.2 + (1 - acks[:, 0]) * (step > 0)

    by_acks.history = np.int64(1)
    rules = by_acks, lambda e, a, step, age: 0.2 + (age > 0)
    one, other = (expected_cost("scalar", rule, episodes=2_000, accuracy="quick") for rule in rules)
    assert abs(one.value - other.value) < one.error + other.error < 0.05 * one.value


@pytest.mark.parametrize(("largest", "is_finite"), [(np.inf, True), (100, False)])
def test_a_history_that_sure_deliveries_rule_out_is_no_cause_of_an_infinite_cost(largest, is_finite):
    def every_third_step(e, a, step, past, acks):
        return ((acks[:, 2] > 0) | (step == 0)) * (np.abs(e[:, 0]) < largest)

    every_third_step.history = 3
    lossless = Scenario.load("random-walk", A=1.2, lam=5, X0=1)
    cost = expected_cost(lossless, every_third_step, episodes=500, accuracy="quick")
    # Each period costs λ, then the errors 1 and 1 + A² of two silent steps.
    exact = (5 + 0.9 + 0.81 * 2.44) / (1 - 0.9**3)
    assert cost.value == (pytest.approx(exact, abs=2 * cost.error) if is_finite else np.inf)


def test_scaled_acknowledgements_stay_in_their_space():
    envs = gym.make_vec("DoSPowerScaled-v0", 200, scenario=HIDDEN, history=2, show="acks")
    envs.reset(seed=0)
    observations, *_, info = envs.step(np.zeros(200))  # a power of 25
    assert observations in envs.observation_space and not info["delivered"].all()
    np.testing.assert_allclose(
        observations[:, -2], np.where(info["delivered"], 1, -1) * np.log(26), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("priorities", "payments"),
    [([2, 0.5, 1, 0.2], [1, 0, 1, 0]), ([2, -1, 1, -3], [0, 0, 0, 0]), ([-1, -1, 1, -1], [0, 0, 0, 0])],
)
def test_each_served_loop_pays_the_best_bid_that_lost(priorities, payments):
    def make():
        return gym.make_vec(
            "DoSPowerNetwork-v0", 3, scenario=reference_network(4, 2), autoreset_mode="SameStep"
        )

    lanes, plain = LoopsAsLanes(scaled := VectorScaleObservation(make())), make()
    lanes.reset(seed=list(range(12))), plain.reset(seed=[0, 4, 8])
    actions = np.tile(np.float32(priorities), (3, 1))
    rewards, costs = lanes.step(actions.reshape(12, 1))[1], plain.step(actions)[4]["cost"]
    expected = -costs / scaled.features.loop_unit - np.expm1(0.5) * np.array(payments)
    np.testing.assert_allclose(rewards.reshape(3, 4), expected, rtol=1e-6)


@pytest.mark.parametrize("changes", [{}, {"control_variate": False}, {"share_weights": False}])
def test_a_networks_run_resumes_exactly_and_counts_whole_steps(tmp_path, changes):
    torch = pytest.importorskip("torch")
    from dos_power_agents.algorithms.learner import Learner

    recipe = recipe_for("ppo", TINY_PPO | {"episode_steps": 9} | changes, SMALL)
    (whole, resumed), steps = (Learner(SMALL, "ppo", recipe, 0) for _ in range(2)), []
    whole.learn(0, steps.append)
    assert steps[-1] == whole.env.envs.unwrapped.steps_taken().sum() == 1024
    resumed.restore({name: np.array(value) for name, value in whole.state().items()})
    for learner in (whole, resumed):
        learner.learn(1, lambda steps: None)
    np.testing.assert_equal(resumed.state(), whole.state())

    whole.agent({"scenario": SMALL.to_dict()}).save(tmp_path)
    observations = np.random.default_rng(0).lognormal(0, 1, (50, 6))
    rows = whole.features(observations).reshape(-1, *whole.env.observation_space.shape)
    expected = whole.model.policy(torch.from_numpy(rows), deterministic=True)[0].detach().reshape(50, 6)
    np.testing.assert_allclose(Agent.load(tmp_path).predict(observations)[0], expected, atol=1e-5)


def test_shared_weights_act_for_each_loop_of_a_larger_network(tmp_path):
    larger, observations = repeated(SMALL, 4), np.random.default_rng(0).lognormal(0, 1, (5, 3, 2))
    own = SHARED.predict(observations.reshape(5, 6))[0].reshape(5, 3, 2)
    there = SHARED.adapted_to(larger).predict(observations.repeat(4, axis=1).reshape(5, 24))[0]
    np.testing.assert_allclose(there.reshape(5, 12, 2), own.repeat(4, axis=1), atol=1e-5)
    with pytest.raises(InputError, match="call adapted_to after loading"):
        SHARED.adapted_to(larger).save(tmp_path)
    SHARED.adapted_to(larger).adapted_to("small-network").save(tmp_path)


@pytest.mark.slow
def test_both_routes_score_an_agent_on_a_larger_network_and_flag_it():
    larger = repeated(SMALL, 4)
    with pytest.warns(ModelWarning, match="trained on another scenario"):
        played = rollout_cost(
            gym.make_vec("DoSPowerNetwork-v0", 200, scenario=larger), SHARED, 400, accuracy="quick"
        )
    with pytest.warns(ModelWarning, match="trained on another scenario"):
        sampled = expected_cost(
            larger, SHARED, optimum=IndexPolicy(larger, accuracy="quick"), accuracy="quick"
        )
    assert abs(played.gap.value - sampled.gap.value) < played.gap.error + sampled.gap.error < 0.03
    assert sampled.gap.value < 0.05


@pytest.mark.parametrize(
    ("agent", "network", "message"),
    [
        (
            Agent.load(FIXTURES / "agent-v3-network"),
            repeated(SMALL, 2),
            "weights of its own for each of 3 loops",
        ),
        (SHARED, reference_network(4, 2), "its own has a choice of power, and this network has none"),
    ],
)
def test_a_network_that_the_weights_do_not_fit_is_refused(agent, network, message):
    with pytest.raises(InputError, match=message):
        expected_cost(network, agent)
