"""The two-player environment with a few powers or channels."""

import copy

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("pettingzoo")

from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from pettingzoo.utils.conversions import parallel_to_aec

from dos_power_baselines import Minimax, exploitability, worst_case
from dos_power_env import InputError, ModelWarning, Scenario
from dos_power_env.game import parallel_env
from helpers import SKEWED, assert_mean

LOOP = Scenario(objective="estimation", A=1.2, W=1, X0=1, power_levels=[0, 1, 4])
BY_AGE = {"jammer_levels": [0, 4], "observe": "age", "price": 0.5}
TWO_CHANNELS = {"jammer_levels": [0, 4], "channels": [{}, {"noise_power": 1.5}], "price": 0.02}


@pytest.mark.filterwarnings("error", "ignore:Agents have different action", "ignore:Observation is a single")
@pytest.mark.parametrize("terms", [BY_AGE, BY_AGE | {"horizon": 7, "render_mode": "ansi"}, TWO_CHANNELS])
def test_pettingzoos_own_checks_pass(terms):
    """Its two remarks are true: the players have unlike moves, and the plant has one state."""
    parallel_api_test(parallel_env(LOOP, **terms), num_cycles=30)
    api_test(parallel_to_aec(parallel_env(LOOP, **terms)), num_cycles=30)
    parallel_seed_test(lambda: parallel_env(LOOP, **terms), num_cycles=30)


def test_an_attack_is_felt_on_its_own_channel_alone():
    game = parallel_env(LOOP, X0=2, observe="age", render_mode="ansi", **TWO_CHANNELS)
    assert game.moves["jammer_0"] == [(None, 0), (0, 4), (1, 4)]
    assert game.moves["sensor_0"] == [(None, 0), (0, 1), (0, 4), (1, 1), (1, 4)]
    assert game.action_spaces == {"sensor_0": gym.spaces.Discrete(5), "jammer_0": gym.spaces.Discrete(3)}
    for jammer, felt in ((1, 0), (2, 4)):
        assert game.reset(seed=0)[0]["sensor_0"].tolist() == [0, 1, 0]
        seen, *_ = game.step({"sensor_0": 0, "jammer_0": 0})
        assert seen["jammer_0"].tolist() == [1, 1, 0] and "age 1" in game.render()
        _, rewards, *_ = game.step({"sensor_0": 4, "jammer_0": jammer})
        q = LOOP.channel.drop_probability(4.0, felt + 0.5)
        assert rewards["jammer_0"] == -rewards["sensor_0"] == pytest.approx(4 + q * (1.44 * 2 + 1) - 0.08)


def test_a_wrong_action_is_refused_and_an_unserved_error_ends_the_episode():
    game = parallel_env(LOOP, A=3, **BY_AGE)
    with pytest.raises(InputError, match="no error to pick"):
        game.reset(options={"error": 1})
    game.reset(seed=0)
    for action in (-1, 2, 0.5):
        with pytest.raises(InputError, match="action of jammer_0 must be a whole number from 0 to 1"):
            game.step({"sensor_0": 0, "jammer_0": action})
    while game.agents:
        seen, *_, infos = game.step({"sensor_0": 0, "jammer_0": 0})
    assert infos["sensor_0"]["diverged"] and seen["sensor_0"][0] == 9


@pytest.mark.parametrize("observe", ["age", "error"])
@pytest.mark.parametrize(
    ("scenario", "steps"),
    [(LOOP.replace(gamma=0.5, X0=9), 12), (Scenario(**SKEWED, horizon=4, power_levels=[0, 1, 4]), 4)],
    ids=["discounted", "finite"],
)
def test_episodes_of_the_equilibrium_give_the_value(scenario, steps, observe):
    best = Minimax(scenario, observe=observe, accuracy="quick", **TWO_CHANNELS)
    game, rng = parallel_env(scenario, observe=observe, **TWO_CHANNELS), np.random.default_rng(0)
    returns = np.zeros(600)
    games = [copy.copy(game) for _ in returns]
    for seed, each in enumerate(games):
        each.reset(seed=seed)
    for step in range(steps):
        seen = [each.state() for each in games]
        moves = (
            rng.multinomial(1, mix(seen)).argmax(axis=1) for mix in (best.strategy, best.jammer_strategy)
        )
        for index, (each, sensor, jammer) in enumerate(zip(games, *moves, strict=True)):
            _, rewards, *_ = each.step({"sensor_0": sensor, "jammer_0": jammer})
            returns[index] += scenario.gamma**step * rewards["jammer_0"]
    assert_mean(returns, best.cost.value, best.cost.error)


def test_a_long_episode_of_the_equilibrium_gives_the_average_value():
    game, rng = parallel_env(LOOP, gamma=1, max_cycles=8_000, **BY_AGE), np.random.default_rng(0)
    best = Minimax(game.scenario, **BY_AGE)
    tables, payoffs = {"sensor_0": best.strategy(), "jammer_0": best.jammer_strategy()}, []
    game.reset(seed=0)
    while game.agents:
        age = int(game.state()[0])
        actions = {agent: rng.multinomial(1, table[age]).argmax() for agent, table in tables.items()}
        payoffs.append(game.step(actions)[1]["jammer_0"])
    assert_mean(np.reshape(payoffs, (40, -1)).mean(axis=1), best.cost.value)


@pytest.mark.filterwarnings("ignore:the grid gives")
@pytest.mark.parametrize("observe", ["age", "error"])
@pytest.mark.parametrize("fields", [{}, {"gamma": 1}, {"horizon": 3, "X0": 9}])
def test_only_the_equilibrium_cannot_be_exploited(fields, observe):
    game = parallel_env(LOOP, observe=observe, **TWO_CHANNELS, **fields)
    best = Minimax(game.scenario, observe=observe, accuracy="quick", **TWO_CHANNELS)
    for agent, strategy in (("sensor_0", best.strategy), ("jammer_0", best.jammer_strategy)):
        loss = exploitability(game, agent, strategy, accuracy="quick")
        assert abs(loss.value) <= loss.error < (1e-4 if observe == "age" else 0.02) * best.cost.value
        # The most likely move of a mix is far from the equilibrium.
        pure = exploitability(game, agent, lambda x, mix=strategy: mix(x).argmax(axis=1), accuracy="quick")
        assert pure.value > 3 * pure.error


def test_the_sensor_waits_for_a_jammer_that_wastes_its_power_at_old_ages():
    game = parallel_env(LOOP, A=0.5, gamma=0.99, lam=0.1, **BY_AGE | {"price": 50})
    steps = np.arange(5_000)
    silence = 0.99**steps @ ((1 - 0.25 ** (steps + 1)) / 0.75 - 200 * (steps >= 150))
    loss = exploitability(game, "jammer_0", lambda x: x[:, 0] >= 150)
    assert loss.value == pytest.approx(game.game_value.value - silence, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the grid gives")
def test_the_preset_with_power_levels_has_a_value_against_a_jammer_with_any_power():
    game = parallel_env("remote-estimation")
    best = Minimax(game.scenario, peak=game.peak, price=game.price, accuracy="quick")
    assert game.game_value.value == pytest.approx(best.cost.value, abs=best.cost.error)
    loss = exploitability(game, "sensor_0", best, accuracy="quick")
    assert abs(loss.value) <= loss.error


class Seat(gym.Env):
    """Only the spaces of one player, which is all that an untrained model needs."""

    def __init__(self, game, agent):
        self.observation_space, self.action_space = game.observation_space(agent), game.action_space(agent)


def test_a_stochastic_policy_is_scored_by_its_distribution():
    sb3, torch = pytest.importorskip("stable_baselines3"), pytest.importorskip("torch")
    game, mix = parallel_env(LOOP, **BY_AGE), [0.1, 0.3, 0.6]
    model = sb3.PPO("MlpPolicy", Seat(game, "sensor_0"), seed=0)
    with torch.no_grad():
        model.policy.action_net.weight.zero_()
        model.policy.action_net.bias.copy_(torch.log(torch.tensor(mix)))
    expected = exploitability(game, "sensor_0", mix).value
    for policy in (model, model.predict, model.policy):
        assert exploitability(game, "sensor_0", policy).value == pytest.approx(expected, rel=1e-5)
    assert worst_case(LOOP, model, **BY_AGE).value == pytest.approx(
        game.game_value.value + expected, rel=1e-5
    )
    with pytest.raises(InputError, match="action_space is Discrete"):
        exploitability(game, "jammer_0", model)


class Hesitant:
    def __init__(self, likeliest):
        self.likeliest, self.rng = likeliest, np.random.default_rng(0)

    def predict(self, observations, deterministic=False):
        is_greedy = deterministic or self.rng.random() < 0.9
        return np.full(len(observations), self.likeliest if is_greedy else 0), None


@pytest.mark.parametrize(
    "score",
    [
        lambda: exploitability(parallel_env(LOOP, **BY_AGE), "jammer_0", Hesitant(1)),
        lambda: exploitability(parallel_env("scalar"), "sensor_0", Hesitant(1), accuracy="quick"),
        lambda: exploitability(parallel_env("scalar"), "jammer_0", Hesitant(1), accuracy="quick"),
        lambda: worst_case(LOOP, Hesitant(2), price=0.5, accuracy="quick"),
    ],
)
def test_a_most_likely_action_is_never_scored_without_a_note(score):
    with pytest.warns(ModelWarning, match="only its most likely action"):
        assert "most likely action" in score().note


def test_setting_the_generator_reseeds_a_copy_of_the_game():
    game = parallel_env(LOOP, **BY_AGE)
    with pytest.raises(gym.error.ResetNeeded):
        game.state()
    game.reset(seed=0)

    def ages(seed):
        twin = copy.deepcopy(game)
        twin.np_random = np.random.default_rng(seed)
        return [twin.step({"sensor_0": 1, "jammer_0": 1})[0]["sensor_0"][0] for _ in range(20)]

    assert ages(1) == ages(1) != ages(2)


def test_an_observation_that_the_game_cannot_give_is_refused():
    best = Minimax(LOOP.replace(horizon=5), **BY_AGE)
    for observation in ([1, 0.5, 0.5, 1], [1, 2, -1, 1], [1, 0, 1, -3]):
        with pytest.raises(InputError, match="must be"):
            best.strategy(observation)
    assert best.strategy([1e30, 0, 1, 1]).sum() == pytest.approx(1)
