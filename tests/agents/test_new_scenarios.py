"""Training with power levels, an average cost, a filter, another channel or a jammer that listens."""

import json

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import Agent, train, train_many
from dos_power_agents.algorithms.recipe import recipe_for
from dos_power_baselines import expected_cost, rollout_cost
from dos_power_env import InputError, Scenario
from helpers import ATTACKS, FIXTURES, QUICK_RUN_FLAGS, TINY_OFF_POLICY, TINY_PPO, hyper_flags

sb3 = pytest.importorskip("stable_baselines3")
torch = pytest.importorskip("torch")
LEVELS = Scenario.load("power-levels")
TINY_STOCK = {"steps": 128, "n_steps": 64, "checkpoints": 2}


def learner_for(scenario, algo, changes):
    from dos_power_agents.algorithms.learner import Learner

    scenario = Scenario.load(scenario)
    return Learner(scenario, algo, recipe_for(algo, changes, scenario), 0)


@pytest.mark.parametrize(
    ("scenario", "algo", "changes"),
    [
        ("power-levels", "ppo", TINY_PPO),
        ("power-levels", "dqn", TINY_OFF_POLICY | {"target_update_interval": 80}),
        ("power-levels", "stock-ppo", TINY_STOCK),
        ("reactive-jammer", "ppo", TINY_PPO),
        ("hidden-jammer", "ppo", TINY_PPO),
        ("hidden-jammer", "td3", TINY_OFF_POLICY),
        (Scenario(gamma=1, horizon=20), "ppo", TINY_PPO),
        ("filtered-reactor", "stock-ppo", TINY_STOCK),
        (Scenario.load("remote-estimation", channel={"kind": "rayleigh", "threshold": 0.2}), "ppo", TINY_PPO),
    ],
)
def test_it_resumes_exactly_and_its_saved_agent_acts_as_the_network(tmp_path, scenario, algo, changes):
    whole, resumed = (learner_for(scenario, algo, changes) for _ in range(2))
    whole.learn(0, lambda steps: None)
    resumed.restore({name: np.array(value) for name, value in whole.state().items()})
    for learner in (whole, resumed):
        learner.learn(1, lambda steps: None)
    np.testing.assert_equal(resumed.state(), whole.state())

    whole.agent({}).save(tmp_path)
    observations = np.random.default_rng(0).lognormal(-2, 2, (200, whole.features.layout.size))
    expected, _ = whole.model.predict(whole.features(observations), deterministic=True)
    actions, _ = Agent.load(tmp_path).predict(observations)
    assert actions.shape == expected.shape
    np.testing.assert_allclose(actions, expected, atol=1e-5)


def test_a_discrete_agent_costs_the_same_as_a_policy_and_in_its_environment():
    agent = Agent.load(FIXTURES / "agent-v2-levels")
    as_policy = expected_cost(LEVELS, agent, episodes=500)
    in_environment = rollout_cost(gym.make_vec("DoSPowerDiscrete-v0", 200), agent, 200)
    assert abs(as_policy.value - in_environment.value) < as_policy.error + in_environment.error
    assert "rounded" not in as_policy.note
    with pytest.raises(InputError, match="action_space is Discrete"):  # an index is no amplitude
        rollout_cost(gym.make_vec("DoSPower-v0", 200), agent)


@pytest.mark.parametrize(
    "name", ["agent-v2-levels", "agent-v2-proposals", "agent-v3-acks", "agent-v3-shared"]
)
def test_a_stored_agent_gives_its_stored_actions(name):
    expected = json.loads((FIXTURES / name / "actions.json").read_text(encoding="utf-8"))
    actions, _ = Agent.load(FIXTURES / name).predict(expected["observations"])
    stored = np.array(expected["actions"])
    if name == "agent-v3-shared":  # Its priorities are halved to fit the space, which keeps their order.
        stored[:, ::2] /= 2
    np.testing.assert_allclose(actions, stored, atol=1e-5)


def test_an_agent_is_written_in_the_oldest_format_that_holds_it(tmp_path):
    for name, version in (
        ("run-v1", 1),
        ("agent-v2-levels", 2),
        ("agent-v2-proposals", 2),
        ("agent-v3-acks", 3),
    ):
        Agent.load(FIXTURES / name).save(tmp_path / name)
        assert json.loads((tmp_path / name / "agent.json").read_text(encoding="utf-8"))["version"] == version


@pytest.mark.parametrize(
    ("scenario", "algo", "changes", "message"),
    [
        ("paper", "dqn", {}, "dqn chooses among power_levels"),
        ("power-levels", "sac", {}, "sac needs a continuous power"),
        ("power-levels", "td3", {}, "td3 needs a continuous power"),
        ("power-levels", "ppo", {"noise": 0.1}, "noise would have no effect"),
        ("power-levels", "dqn", {"exploration": 2}, "at most 1"),
        ("power-levels", "dqn", {"exploration_fraction": 0.5}, "schedule `exploration`"),
        ("paper", "ppo", {"stagger": True}, "stagger would have no effect"),
        ("average-cost", "ppo", {"control_variate": False}, "centre_critic would have no effect"),
        ("paper", "ppo", {"entropy": 0.1}, "entropy would have no effect"),
        ("paper", "ppo", {"discount": 0.9}, "discount would have no effect"),
        ("average-cost", "ppo", {"discount": 1}, "below 1"),
        ("paper", "ppo", {"acks": True, "history": 0}, "acks would have no effect"),
        ("paper", "ppo", {"share_weights": True}, "this is a single loop"),
        ("paper", "ppo", {"constant_proposals": 2}, "it needs proposals"),
        ("small-network", "ppo", {"acks": True}, "this is a network"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(tmp_path, scenario, algo, changes, message):
    with pytest.raises(InputError, match=message):
        train(scenario, algo, out=tmp_path / "run", recipe=changes)
    with pytest.raises(InputError, match=message):
        train_many(scenario, [algo], out=tmp_path, recipe=changes)
    assert not list(tmp_path.iterdir())


def test_an_average_cost_is_learned_with_a_discount_and_scored_without(tmp_path):
    scenario = Scenario.load("scalar", gamma=1)
    assert learner_for(scenario, "ppo", TINY_PPO).model.gamma == 0.98
    assert learner_for(scenario.replace(horizon=5), "ppo", TINY_PPO).model.gamma == 1
    run = train(
        scenario, out=tmp_path, recipe=TINY_PPO | {"checkpoints": 1, "learning_rate": 1e-4}, plot=False
    )
    assert run.cost.average
    assert run.cost.value == pytest.approx(expected_cost(scenario, run.agent).value)


def test_stock_ppo_has_the_librarys_defaults():
    from dos_power_agents import to_sb3

    learner = learner_for("paper", "stock-ppo", {})
    stock = sb3.PPO("MlpPolicy", to_sb3(gym.make_vec("DoSPowerScaled-v0", 1)), gamma=0.9, seed=0)
    assert type(learner.model) is sb3.PPO
    for name, value in vars(stock).items():
        if isinstance(value, int | float) and not name.startswith("_"):
            assert getattr(learner.model, name) == value, name
    for ours, theirs in zip(learner.model.policy.parameters(), stock.policy.parameters(), strict=True):
        assert torch.equal(ours, theirs)
        assert ours.requires_grad
    assert str(learner.model.policy) == str(stock.policy)


def test_the_mixture_of_proposals_has_the_density_that_it_samples_from():
    from dos_power_agents.algorithms.proposals import _Mixture

    torch.manual_seed(0)
    parameters = [torch.tensor([row]).expand(20_000, 2) for row in ([-0.5, 0.4], [0.05, 0.2], [0.0, 1.0])]
    (means, deviations, scores), laws = parameters, torch.distributions
    reference = laws.MixtureSameFamily(laws.Categorical(logits=scores), laws.Normal(means, deviations))
    actions = _Mixture(*parameters).sample()
    torch.testing.assert_close(_Mixture(*parameters).log_prob(actions), reference.log_prob(actions[:, 0]))
    np.testing.assert_allclose(
        reference.cdf(actions[:, 0]).sort().values, np.linspace(0, 1, 20_000), atol=0.015
    )


def test_dqn_learns_the_mean_of_a_cost_that_is_rarely_large():
    model = learner_for(LEVELS, "dqn", TINY_OFF_POLICY | {"learning_rate": 0.02, "layers": [8]}).model
    observations = np.zeros((16, 7), np.float32)
    rewards = np.where(np.arange(16) == 0, -32.0, 0.0)  # the Huber loss would settle near −0.07
    model.replay_buffer.add(observations, observations, np.zeros(16), rewards, np.ones(16), [{}] * 16)
    model.train(150, 1024)
    assert model.q_net(torch.zeros(1, 7))[0, 0].item() == pytest.approx(-2, abs=0.3)


def test_a_gap_to_a_lower_bound_is_printed_as_at_most(cli):
    attack = f"--set=attack={json.dumps(ATTACKS['periodic'])}"
    hyper = hyper_flags(TINY_PPO | {"checkpoints": 1})
    assert "at most" in cli("train", "scalar", attack, "--out=run", *hyper, *QUICK_RUN_FLAGS).out
    assert "at most" in cli("train", "--resume", "--out=run").out
