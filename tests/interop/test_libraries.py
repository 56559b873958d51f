"""Other RL libraries, as their own quick starts use them. `make interop` installs them and runs this file."""

import math
import re
import runpy
import subprocess
import sys

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torchrl.envs import GymEnv, GymWrapper, check_env_specs
from torchrl.modules import ProbabilisticActor, TanhNormal

from dos_power_agents import Agent, to_sb3
from dos_power_baselines import expected_cost, rollout_cost
from dos_power_benchmark import load_ladder
from dos_power_env import InputError, Scenario
from helpers import FIXTURES, ROOT

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def own_data_sets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))


@pytest.mark.parametrize(
    ("name", "steps", "worst_gap"),
    [
        ("sb3_vecnormalize", 8_000, 400),
        ("torch_loop", 300_000, 10),
        ("torchrl_ppo", 150_000, 20),
        ("minari_dataset", 1_000, 20),
    ],
)
def test_the_examples(name, steps, worst_gap, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(steps)])
    runpy.run_path(str(ROOT / "examples" / "libraries" / f"{name}.py"), run_name="__main__")
    cost = float(re.match(r"\S+", capsys.readouterr().out.splitlines()[-1])[0])
    optimum = 0.623541 if name == "minari_dataset" else 2.195026
    assert optimum < cost < optimum * (1 + worst_gap / 100)


@pytest.mark.parametrize("options", [{}, {"num_envs": 2}, {"frame_skip": 2}])
@pytest.mark.parametrize("name", ["DoSPower-v0", "DoSPowerScaled-v0"])
def test_torchrl_makes_the_environment(name, options):
    env = GymEnv(f"dos_power_env:{name}", lam=0.1, **options)
    check_env_specs(env)
    assert (env.rollout(3)["next", "reward"] < 0).all()
    env.close()


@pytest.mark.parametrize("mode", ["Disabled", "SameStep"])
@pytest.mark.parametrize("name", ["DoSPower-v0", "DoSPowerScaled-v0"])
def test_torchrl_wraps_the_batched_environment(name, mode):
    env = GymWrapper(gym.make_vec(name, 3, autoreset_mode=mode, max_episode_steps=4))
    steps = env.rollout(9, break_when_any_done=False)
    assert steps["next", "truncated"][0].ravel().tolist() == [False, False, False, True] * 2 + [False]
    assert (steps["next", "reward"] < 0).all()
    following, seen = steps["next", "observation"][:, :-1], steps["observation"][:, 1:]
    assert torch.equal((following != seen).any(dim=2), steps["next", "truncated"][:, :-1, 0])


def test_the_minari_example_scores_from_a_random_policy_to_the_optimum(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["minari_dataset", "200"])
    names = runpy.run_path(str(ROOT / "examples" / "libraries" / "minari_dataset.py"))
    envs = gym.make_vec("DoSPower-v0", 500, scenario=names["scenario"])
    envs.action_space.seed(0)
    random = rollout_cost(envs, lambda observations: envs.action_space.sample(), 2_000)
    scores = minari.get_normalized_score(names["dataset"], -np.array([random.value, 0.623541]))
    np.testing.assert_allclose(scores, [0, 1], atol=0.03)


def test_minari_keeps_the_scenario_and_the_infos():
    scenario = Scenario(lam=0.1, W=np.diag([1e-3, 2e-3]))
    env = minari.DataCollector(gym.make("DoSPowerScaled-v0", scenario=scenario), record_infos=True)
    env.reset(seed=0)
    for _ in range(100):
        env.step(np.float32([0.5]))
    dataset = env.create_dataset("test/steady-v0")
    assert dataset.recover_environment().unwrapped.scenario == scenario
    np.testing.assert_allclose(dataset[0].infos["power"], [0] + [1.6875] * 100)


def test_a_recurrent_agent_joins_the_ladder(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["recurrent_ppo", "2048", "0"])
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "libraries" / "recurrent_ppo.py"), run_name="__main__")
    (trial,) = load_ladder("runs/ladder").trials
    assert trial.within_budget == trial.final and trial.observations_only
    assert 0 < trial.final.gap < math.inf and "scored from episodes" in trial.final.note


def test_a_recurrent_model_is_refused_by_the_evaluator_and_scored_from_its_zip(cli):
    env = make_vec_env("DoSPower-v0", 50, env_kwargs={"scenario": "scalar"})
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    with pytest.raises(InputError, match=r"returns a state.*rollout_cost"):
        expected_cost(Scenario.load("scalar"), model)
    model.save("recurrent.zip")
    row = cli("benchmark", "scalar", "--agent", "recurrent.zip", "--allow-pickle", "--json").rows[
        "recurrent.zip"
    ]
    cost = rollout_cost(env, model)
    assert (row["method"], row["cost"]) == (
        "regret",
        pytest.approx(cost.value, abs=row["error"] + cost.error),
    )


ZOO_CONFIGS = {
    "ppo": "normalize: true\n  frame_stack: 2\n  n_steps: 256\n  n_envs: 2",
    "dqn": "learning_starts: 100\n  env_wrapper: [{gymnasium.wrappers.DiscretizeAction: {bins: 4}}]",
}


@pytest.mark.parametrize("algo", ZOO_CONFIGS)
def test_a_folder_that_the_zoo_wrote(algo, cli, tmp_path):
    config = f"DoSPower-v0:\n  n_timesteps: 1024\n  policy: MlpPolicy\n  gamma: 0.9\n  {ZOO_CONFIGS[algo]}\n"
    (tmp_path / "config.yml").write_text(config, encoding="utf-8")
    arguments = f"--algo {algo} --env DoSPower-v0 --gym-packages dos_power_env -conf config.yml --seed 1"
    command = [sys.executable, "-m", "rl_zoo3.train", *arguments.split(), "--env-kwargs", "lam:0.5"]
    subprocess.run(command, check=True, capture_output=True)
    folder = f"logs/{algo}/DoSPower-v0_1"
    assert "--allow-pickle" in cli("benchmark", "--agent", folder, code=2).err
    row = cli("benchmark", "--set=lam=0.5", "--agent", folder, "--allow-pickle", "--json").rows[folder]
    assert "another scenario" not in row["note"]

    from rl_zoo3.utils import ALGOS, create_test_env, get_saved_hyperparams

    settings, statistics = get_saved_hyperparams(f"{folder}/DoSPower-v0", test_mode=True)
    options = {"hyperparams": settings, "env_kwargs": {"lam": 0.5}, "should_render": False}
    env = create_test_env("DoSPower-v0", 1, statistics, **options)
    cost = rollout_cost(env, ALGOS[algo].load(f"{folder}/DoSPower-v0.zip"), episodes=100)
    assert row["cost"] == pytest.approx(cost.value, abs=1.5 * (row["error"] + cost.error))
    assert row["mean_power"] == pytest.approx(cost.mean_power, rel=0.1)


def test_a_frame_stack_over_normalisation_is_not_called_a_history():
    env = VecFrameStack(VecNormalize(make_vec_env("DoSPower-v0", 2)), 3)
    with pytest.raises(InputError, match="rollout_cost"):
        expected_cost(Scenario(), PPO("MlpPolicy", env))


def test_a_maskable_model_gets_its_masks(cli):
    def make():
        return ActionMasker(gym.make("DoSPowerDiscrete-v0"), lambda env: np.array([0, 0, 1, 0], bool))

    model = MaskablePPO("MlpPolicy", make(), n_steps=8, batch_size=8, seed=0).learn(8)
    exact = expected_cost(make().unwrapped.scenario, lambda e, a, step: 1.0)
    for env in (DummyVecEnv([make] * 30), gym.vector.SyncVectorEnv([make] * 30), make()):
        cost = rollout_cost(env, model, 30)
        assert cost.value == pytest.approx(exact.value, abs=2 * cost.error)
        assert cost.mean_power == pytest.approx(1)
    model.save("masked.zip")
    arguments = "benchmark", "power-levels", "--agent", "masked.zip", "--allow-pickle", "--episodes=100"
    assert "scored without them" in cli(*arguments, "--json").rows["masked.zip"]["note"]


def test_torchrls_squashed_actor_is_played_and_its_environment_is_explained():
    network = torch.nn.Sequential(torch.nn.Linear(3, 2), NormalParamExtractor())
    network[0].weight.data[:], network[0].bias.data[:] = 0, 0.5
    module = TensorDictModule(network, ["observation"], ["loc", "scale"])
    actor = ProbabilisticActor(module, ["loc", "scale"], distribution_class=TanhNormal)
    cost = rollout_cost(gym.make_vec("DoSPower-v0", 50, action_mode="power"), actor, 50)
    assert cost.mean_power == pytest.approx(np.tanh(0.5))
    with pytest.raises(InputError, match=r"another library's, pass gym\.make_vec"):
        rollout_cost(GymEnv("DoSPower-v0"), actor)


def test_minari_stores_a_stored_agents_actions_inside_their_space():
    agent = Agent.load(FIXTURES / "agent-v3-shared")
    env = minari.DataCollector(gym.make("DoSPowerNetwork-v0"))
    observation, _ = env.reset(seed=0)
    for _ in range(100):
        observation, *_ = env.step(agent.predict(observation)[0])
    dataset = env.create_dataset("test/network-v0")
    assert all(action in dataset.action_space for action in dataset[0].actions)


@pytest.mark.parametrize("rows", [(4,), (3, 4)])
def test_a_maskable_model_learns_and_is_scored_behind_a_vector_wrapper(rows):
    class Masked(gym.vector.VectorWrapper):
        def action_masks(self):
            return np.broadcast_to([False, False, True, False], rows)

    envs = Masked(gym.make_vec("DoSPowerDiscrete-v0", 3, gamma=0.7, autoreset_mode="SameStep"))
    model = MaskablePPO("MlpPolicy", to_sb3(envs), n_steps=8, batch_size=8, n_epochs=1).learn(24)
    assert (model.rollout_buffer.actions == 2).all()
    for env in (envs, model.get_env()):
        assert rollout_cost(env, model, 30, accuracy="quick").mean_power == pytest.approx(1)


def test_scoring_adds_nothing_to_a_minari_data_set():
    env = minari.DataCollector(gym.make("DoSPower-v0", scenario="scalar", max_episode_steps=10))
    env.reset(seed=0)
    for step in range(10):
        env.step(np.float32([0.5]))
        if step == 4:
            rollout_cost(env, lambda observation: 0.5, 30)
    dataset = env.create_dataset("test/scored-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (1, 10)
