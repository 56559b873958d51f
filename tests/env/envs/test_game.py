"""The two-player environment."""

import copy
import re
import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

pytest.importorskip("pettingzoo")

from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from pettingzoo.utils.conversions import parallel_to_aec
from pettingzoo.utils.wrappers import BaseParallelWrapper

from dos_power_agents import to_sb3
from dos_power_baselines import Greedy, Minimax, WorstJammer, as_predictor, exploitability
from dos_power_env import InputError
from dos_power_env.game import parallel_env
from helpers import ROOT, assert_mean


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fields", [{}, {"horizon": 7}, {"objective": "estimation", "render_mode": "ansi"}])
def test_pettingzoos_own_checks_pass_without_warnings(fields):
    parallel_api_test(parallel_env(**fields), num_cycles=30)
    api_test(parallel_to_aec(parallel_env(**fields)), num_cycles=30)
    parallel_seed_test(lambda: parallel_env(**fields), num_cycles=30)


def test_a_step_is_the_models_and_sums_to_zero():
    game = parallel_env(peak=4, price=0.2, action_mode="power", max_cycles=1, render_mode="ansi")
    game.reset(seed=0, options={"error": [0.1, 0.0]})
    with pytest.raises(InputError, match="the keys"):
        game.step({"sensor_0": 1.0})
    _, rewards, _, truncated, infos = game.step({"sensor_0": 2.0, "jammer_0": -0.75})
    loss = Greedy(game.scenario).price([[0.1, 0.0]]).item()
    assert rewards["jammer_0"] == -rewards["sensor_0"] == pytest.approx(2 + 0.0455 * loss - 0.1, abs=1e-5)
    assert infos["jammer_0"]["attack"] == 0.5 and all(truncated.values())
    assert "power 2, attack 0.5" in game.render()
    with pytest.raises(ResetNeeded):
        game.step({"sensor_0": 2.0, "jammer_0": 0.0})


def test_the_best_response_earns_its_computed_payoff_in_the_environment():
    game = parallel_env("scalar", gamma=0.6, horizon=6, peak=3, price=0.02, action_mode="power")
    policy = Greedy(game.scenario)
    jammer, returns = WorstJammer(game.scenario, policy, peak=3, price=0.02), np.zeros(1_000)
    games = [copy.copy(game) for _ in returns]
    for seed, each in enumerate(games):
        each.reset(seed=seed)
    for step in range(6):
        errors = np.array([each.state()[:1] for each in games])
        actions = zip(policy(errors, 0.5, step), 2 * jammer(errors, step) / 3 - 1, strict=True)
        for index, (each, (power, attack)) in enumerate(zip(games, actions, strict=True)):
            returns[index] += 0.6**step * each.step({"sensor_0": power, "jammer_0": attack})[1]["jammer_0"]
    assert_mean(returns, jammer.cost.value)
    assert jammer.payoff(jammer).value == pytest.approx(jammer.cost.value, rel=2e-3)


def test_exploitability_is_zero_at_the_equilibrium_alone():
    game = parallel_env("scalar", peak=2, price=0.02)
    s, safest = game.scenario, Minimax(game.scenario, peak=2, price=0.02)
    assert abs(exploitability(game, "sensor_0", as_predictor(s, safest)).value) < 1e-4
    assert exploitability(game, "sensor_0", as_predictor(s, Greedy(s))).value > 0.01
    silent = exploitability(game, "jammer_0", lambda observations: -np.ones(len(observations)))
    unjammed = Minimax(s, peak=0).cost.value
    assert silent.value == pytest.approx(game.game_value.value - unjammed, abs=1e-4)
    assert silent.value > 0.01


def test_the_example_jammer_stays_below_the_best_response(capsys, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "argv", ["train_jammer.py", "256"])
    runpy.run_path(str(ROOT / "examples/train_jammer.py"), run_name="__main__")
    silent, learned, best, value = map(float, re.findall(r"(\S+) ±", capsys.readouterr().out))
    assert max(silent, learned) < best and value == pytest.approx(2.704, abs=1e-3)


class Magnified(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        observations, infos = self.env.reset(seed, options)
        return {agent: 10 * x for agent, x in observations.items()}, infos


class Attenuated(BaseParallelWrapper):
    def step(self, actions):
        return self.env.step(actions | {"sensor_0": actions["sensor_0"] / 2})


def test_exploitability_refuses_what_it_would_get_wrong():
    game = parallel_env("scalar", peak=2, price=0.02, horizon=3)
    greedy = as_predictor(game.scenario, Greedy(game.scenario))
    for wrap in (Magnified, Attenuated):
        with pytest.raises(InputError, match="wrappers change"):
            exploitability(wrap(game), "sensor_0", greedy)
    plain = exploitability(game, "sensor_0", greedy).value
    assert exploitability(parallel_to_aec(BaseParallelWrapper(game)), "sensor_0", greedy).value == plain
    with pytest.raises(InputError, match="depends on the other rows"):
        exploitability(game, "jammer_0", lambda x: np.full(len(x), np.tanh(np.linalg.norm(x[:, 0]))))
    with pytest.raises(InputError, match="action_mode of its training"):
        exploitability(
            game, "sensor_0", as_predictor(game.scenario, Greedy(game.scenario), action_mode="power")
        )
    sb3 = pytest.importorskip("stable_baselines3")
    env = sb3.common.vec_env.VecNormalize(to_sb3(gym.make_vec("DoSPower-v0", 2, scenario=game.scenario)))
    with pytest.raises(InputError, match="VecNormalize"):
        exploitability(game, "sensor_0", sb3.PPO("MlpPolicy", env))
