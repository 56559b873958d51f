import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

from dos_power_agents import Agent, Run, Sweep
from dos_power_agents.algorithms.recipe import RECIPES, recipe_for
from dos_power_baselines import expected_cost
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import FIXTURES

OPTIMUM = 2.195026


@pytest.mark.parametrize(("algo", "gap"), [("ppo", 0.01), ("sac", 0.05), ("td3", 0.05)])
def test_the_shipped_agents_come_from_the_recipes_and_are_near_the_optimum(algo, gap):
    agent = Agent.load(algo)
    assert (agent.about["recipe"], agent.about["seed"]) == (recipe_for(algo), 0)
    assert OPTIMUM < expected_cost(Scenario(), agent).value < (1 + gap) * OPTIMUM


def test_a_new_process_gives_the_same_actions_without_torch(tmp_path):
    agent = Agent.load("sac")
    agent.save(tmp_path)
    code = (
        "import sys; from dos_power_agents import Agent\n"
        "print(Agent.load(sys.argv[1]).predict([0.1, -0.05, 0.3])[0].item(), 'torch' in sys.modules)"
    )
    result = subprocess.run(
        [sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == [str(agent.predict([0.1, -0.05, 0.3])[0].item()), "False"]
    with pytest.raises(InputError, match="exists"):
        agent.save(tmp_path)


def test_a_version_1_agent_gives_its_stored_actions():
    agent = Agent.load(FIXTURES / "run-v1")
    expected = json.loads((FIXTURES / "run-v1-actions.json").read_text(encoding="utf-8"))
    np.testing.assert_allclose(agent.predict(expected["observations"])[0], expected["actions"], atol=1e-6)


@pytest.mark.parametrize("other", [Scenario.load("scalar"), Scenario(observe_attack=False, horizon=5)])
def test_a_scenario_of_another_shape_is_refused(other):
    with pytest.raises(InputError, match="trained for 2 states, a seen attack and an infinite horizon"):
        expected_cost(other, Agent.load("ppo"))


def test_another_scenario_of_the_same_shape_is_flagged():
    with pytest.warns(ModelWarning, match="trained on another scenario"):
        expected_cost(Scenario(lam=0.1), Agent.load("ppo"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "format version 5"),
        ({"weights_sha256": "0"}, "damaged"),
        ({"activations": ["os.system"]}, "unknown activation"),
        ({"activations": ["tanh"]}, "do not give one action"),
        ({"scalings": {}}, "not a valid agent"),
    ],
)
def test_a_damaged_agent_is_refused(tmp_path, change, message):
    path = shutil.copytree(FIXTURES / "run-v1", tmp_path / "run") / "agent.json"
    path.write_text(json.dumps(json.loads(path.read_text(encoding="utf-8")) | change))
    with pytest.raises(InputError, match=message):
        Agent.load(path)


@pytest.mark.parametrize(("module", "cls"), [("agent", Agent), ("run", Run), ("sweep", Sweep)])
def test_a_pickle_finds_its_class_under_each_released_module_name(module, cls):
    assert pickle.loads(f"cdos_power_agents.{module}\n{cls.__name__}\n.".encode()) is cls


def test_every_algorithm_is_shipped():
    for algo in RECIPES.keys() - {"stock-ppo"}:
        assert Agent.load(algo).about["algo"] == algo
