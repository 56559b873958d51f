"""Channels that differ, and a jammer that hops: the problem, its files and its environments."""

import itertools
import json
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from dos_power_agents import Agent, train
from dos_power_baselines import Greedy, IndexPolicy, OldestFirst, ValueIteration, expected_cost, simulate
from dos_power_benchmark.fields import with_field
from dos_power_env import InputError, ModelWarning, Network
from helpers import FIXTURES
from networks import CHAINS, HOPPING, fading, linked_network, losses

QUICK = {"accuracy": "quick"}
ID = "DoSPowerNetwork-v0"
EXAMPLES = {
    "a jammer on one channel": lambda: linked_network(3, [{"attack": CHAINS["X"]}, {"noise_power": 2}]),
    "hopping, seen late": lambda: linked_network(3, 2, attack=HOPPING, observe_attack="late"),
    "a law for each link": lambda: linked_network(
        2, [{}, {}], [[CHAINS["X"], fading(0.1, 0.5)], CHAINS["Y"]]
    ),
    "other drop laws": lambda: Network(
        ["scalar", "paper"], [{"channel": {"kind": "rayleigh", "threshold": 0.2}}, {}]
    ),
    "from a file": lambda: Network.load(FIXTURES / "network-v2.toml"),
}


@pytest.fixture(params=EXAMPLES)
def network(request):
    return EXAMPLES[request.param]()


@pytest.mark.parametrize("ending", ["toml", "json"])
def test_a_file_gives_the_network_back(network, ending, tmp_path):
    network.save(tmp_path / f"network.{ending}")
    again = Network.load(tmp_path / f"network.{ending}")
    assert (again, again.names, again.to_dict()) == (network, network.names, network.to_dict())
    assert network.replace(gamma=0.5).replace(gamma=network.gamma) == network


def test_only_a_file_in_the_new_form_has_the_new_version(tmp_path):
    for version, network in enumerate([linked_network(3, 2), linked_network(3, "XY")], start=1):
        network.save(tmp_path / "network.toml", overwrite=True)
        assert tomllib.loads((tmp_path / "network.toml").read_text())["version"] == version
    with pytest.raises(InputError, match="format version 3"):
        Network.load(network.to_dict() | {"version": 3})


def test_every_difference_changes_the_fingerprint():
    networks = [make() for make in EXAMPLES.values()]
    networks += [
        linked_network(3, channels) for channels in (2, [{}, {}], "XY", "YX", [{"noise_power": 2}, {}])
    ]
    networks += [linked_network(3, 2, attack=HOPPING), linked_network(3, "XY", observe_attack="late")]
    assert len(set(networks)) == len(networks)


@pytest.mark.parametrize(
    ("channels", "fields", "cause"),
    [
        (3, {"attack": HOPPING}, "a level for each of the 3 channels, got 2"),
        (2, {"attack": HOPPING | {"levels": [[1, 2], [3]]}}, "attack.levels"),
        (2, {"attack": HOPPING | {"levels": [[1, 2], [1, 2]]}}, "distinct rows"),
        (2, {"attack": [CHAINS["X"], CHAINS["Y"]]}, "an attack on each channel"),
        ("XY", {"attack": CHAINS["Z"]}, "channel 0 has its own attack"),
        ([{"noise": 2}], {}, "channel 0: .*noise_power"),
        ([{}, {"noise_power": -1}], {}, "channel 1: noise_power"),
        ([1, 2], {}, "channel 0: it must be a table"),
        ([], {}, "channels"),
        ([{"attack": {"kind": "periodic", "period": 4, "duty": 0.5, "high": 1}}], {}, "i.i.d. and Markov"),
        (2, {"attacks": [[CHAINS["X"]] * 2] * 3}, "needs a list of as many channels"),
        ([{}] * 3, {"attacks": [[CHAINS["X"]] * 2] * 3}, "has 2 attacks"),
        ("XY", {"attacks": [[CHAINS["X"]] * 2] * 3}, "and so has channel 0"),
        (2, {"observe_attack": "late"}, "With a list of channels"),
        ("XY", {"observe_attack": False}, "sees the attack"),
        ("XY", {"observe_attack": "late", "power_levels": None, "lam": 1}, "needs power_levels"),
    ],
)
def test_a_bad_network_is_refused_by_its_cause(channels, fields, cause):
    with pytest.raises(InputError, match=cause):
        linked_network(3, channels, **fields)


def test_too_many_joint_states_are_refused_and_leave_the_costs():
    network = linked_network(10, [{}] * 10, [CHAINS["X"]] * 10, gamma=0.5)
    for solver in (IndexPolicy, ValueIteration):
        with pytest.raises(InputError, match="joint states"):
            solver(network)
    cost = expected_cost(network, Greedy(network), episodes=100, **QUICK)
    assert 0 < cost.error < 0.1 * cost.value


@pytest.mark.parametrize(
    ("power", "cause"),
    [([[1, 0], [1, 0], [0, 0]], "2 loops on channel 0"), ([[0, 0], [1, 1], [0, 0]], "loop 1 on 2 channels")],
)
def test_a_policy_that_is_no_matching_is_refused(power, cause):
    with pytest.raises(InputError, match=cause):
        expected_cost(linked_network(3, "XY"), lambda e, a, step: np.array(power, float), **QUICK)


def test_a_loop_is_short_of_power_only_if_all_its_links_are_jammed_for_too_long():
    """Each link alone would lose too many packets, with 0.8 · 1.2² > 1. The better of two loses 0.64."""
    coin = {"kind": "discrete", "levels": [0, 1e9], "probabilities": [0.2, 0.8]}
    seen = linked_network([2, 0], [{}, {}], [coin] * 2)
    assert IndexPolicy(seen, **QUICK).relaxed_bound.value > 0
    with pytest.raises(InputError, match=r"loop 0: .* = 1.152"):
        IndexPolicy(seen.replace(observe_attack="late"), **QUICK)


@pytest.mark.parametrize("env_id", [ID, "DoSPowerNetworkScaled-v0"])
def test_the_environment_follows_the_api(network, env_id):
    env = gym.make(env_id, scenario=network)
    check_env(env.unwrapped, skip_render_check=True)
    assert env.observation_space.contains(env.reset(seed=0)[0])
    assert gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario == network
    if "Scaled" in env_id:
        assert env.observation_space.shape == (len(network.loops) * network.channels * 9,)


def test_the_environment_takes_the_best_matching():
    envs = gym.make_vec(ID, 200, scenario=linked_network(4, "XYZ"))
    envs.reset(seed=0)
    scores = np.random.default_rng(0).normal(size=(200, 4, 3))
    channel = envs.step(scores.reshape(200, -1))[4]["channel"]
    taken = np.where(channel >= 0, np.take_along_axis(scores, channel[..., None], axis=2)[..., 0], 0)
    sums = [scores.clip(0)[:, loops, range(3)].sum(axis=1) for loops in itertools.permutations(range(4), 3)]
    np.testing.assert_allclose(taken.sum(axis=1), np.max(sums, axis=0))
    assert taken.min() >= 0


@pytest.mark.parametrize("channels", [2, "XY"])
def test_each_discrete_action_sends_what_the_environment_says(channels):
    network = linked_network(3, channels, power_levels=[0, 1, 2], lam=1)
    powers = gym.make(ID, scenario=network, action_mode="discrete").unwrapped.action_powers
    envs = gym.make_vec(ID, len(powers), scenario=network, action_mode="discrete")
    envs.reset(seed=0)
    assert len(np.unique(powers, axis=0)) == envs.single_action_space.n == (19 if channels == 2 else 37)
    sent = envs.step(np.arange(len(powers)))[4]["power"]
    np.testing.assert_array_equal(sent, powers.reshape(len(powers), 3, -1).sum(axis=2))


def test_the_scaled_reward_has_the_unit_that_the_environment_says():
    plain, scaled = (
        gym.make(env_id, scenario="hopping-jammer") for env_id in (ID, "DoSPowerNetworkScaled-v0")
    )
    plain.reset(seed=0)
    scaled.reset(seed=0)
    assert scaled.step(np.ones(6))[1] * scaled.unwrapped.reward_unit == pytest.approx(
        plain.step(np.ones(6))[1]
    )


def test_a_channels_jammer_hits_all_loops_and_a_loops_own_hits_one_link():
    network = linked_network(2, [{"attack": CHAINS["X"]}, {}], [CHAINS["Y"]] * 2)
    attack = simulate(network, OldestFirst(network), episodes=2_000, steps=2).attack[:, 1]
    np.testing.assert_array_equal(attack[:, 0, 0], attack[:, 1, 0])
    assert np.mean(attack[:, 0, 0] == losses(0.8)) == pytest.approx(0.25, abs=0.03)
    assert np.mean(attack[:, 0, 1] == attack[:, 1, 1]) == pytest.approx(0.5, abs=0.04)


def test_an_attack_that_is_seen_late_is_that_of_the_step_before():
    envs = gym.make_vec(ID, 500, scenario=linked_network(3, 2, attack=HOPPING, observe_attack="late"))
    before, _ = envs.reset(seed=0)
    after, *_, info = envs.step(np.tile([1, 0, 0, 0, 0, 0], (500, 1)))
    np.testing.assert_allclose(info["drop_probability"][:, 0], after[:, 2] / (1 + after[:, 2]), rtol=1e-6)
    assert np.mean(before[:, 2] == after[:, 2]) == pytest.approx(0.8, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "steps"), [("ppo", 300_000), pytest.param("dqn", 320_000, marks=pytest.mark.survey)]
)
def test_an_agent_learns_to_follow_a_hopping_jammer(algo, steps, tmp_path):
    pytest.importorskip("stable_baselines3")
    run = train(
        "hopping-jammer", algo, out=tmp_path / "run", recipe={"steps": steps, "checkpoints": 1}, **QUICK
    )
    assert run.gap.value + run.gap.error < 0.1  # Greedy's is above that.
    agent = Agent.load(tmp_path / "run")
    env = gym.make(ID, scenario="hopping-jammer", action_mode="discrete" if algo == "dqn" else None)
    assert env.action_space.contains(agent.predict(env.reset(seed=0)[0])[0])


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_a_stored_agent_keeps_its_cost(algo):
    folder = FIXTURES / f"agent-v4-{algo}"
    assert json.loads((folder / "agent.json").read_text())["version"] == 4
    cost = expected_cost("hopping-jammer", Agent.load(folder), episodes=300, **QUICK)
    assert cost.value < 1.05 * 39.92  # That is the optimum.


def test_a_count_that_replaces_listed_channels_has_a_warning():
    with pytest.warns(ModelWarning, match="replaces the listed ones"):
        assert linked_network(3, "XY").replace(channels=1) == linked_network(3, 1)


def test_a_sweep_reaches_the_channels_and_the_view():
    network = linked_network(3, "XY")
    assert with_field(network, "observe_attack", "late") == network.replace(observe_attack="late")
    assert with_field(network, "channels[1].noise_power", 2).to_dict()["channels"][1]["noise_power"] == 2
