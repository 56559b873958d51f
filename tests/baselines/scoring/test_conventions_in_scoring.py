"""`rollout_cost` takes actions, lanes, masks, frames and resets as Gymnasium's own loop would."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector.utils import batch_space

from dos_power_agents import Agent
from dos_power_baselines import rollout_cost
from dos_power_env import InputError, ModelWarning, Network, Scenario
from dos_power_env.envs import rendering
from helpers import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::dos_power_env.ModelWarning")

QUICK = Scenario.load("scalar", gamma=0.7, lam=0.05)
NETWORK = Network([QUICK] * 3, 1)


def score(env, agent, episodes=60):
    return rollout_cost(env, agent, episodes, accuracy="quick")


def for_one_loop(rows):
    """A priority and an amplitude for each row of a network's observation."""
    return np.stack([np.tanh(abs(rows[..., 0])), np.full(rows.shape[:-1], 0.2)], axis=-1)


def by_loop(observations):
    return for_one_loop(observations.reshape(len(observations), NETWORK.model.loops, -1))


def network_envs():
    return gym.make_vec("DoSPowerNetwork-v0", 30, scenario=NETWORK)


def test_a_networks_action_is_taken_or_refused_as_by_step():
    envs = network_envs()
    assert score(envs, by_loop) == score(envs, lambda x: by_loop(x).reshape(30, -1))
    stacked = by_loop(envs.reset(seed=0)[0]).swapaxes(1, 2)
    with pytest.raises(InputError, match="for each loop") as by_step:
        envs.step(stacked)
    with pytest.raises(InputError) as by_scoring:
        score(envs, lambda x: by_loop(x).swapaxes(1, 2))
    assert str(by_scoring.value) == str(by_step.value)


class LoopsAsLanes(gym.vector.VectorWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.loops = NETWORK.model.loops
        box = env.single_observation_space
        self.single_observation_space = gym.spaces.Box(box.low[:2], box.high[:2])
        self.single_action_space = gym.spaces.Box(-1, 1, (2,))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @property
    def num_envs(self):
        return self.env.num_envs * self.loops

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options=options)[0].reshape(self.num_envs, -1), {}

    def step(self, actions):
        observations, _, terminated, truncated, info = self.env.step(actions.reshape(self.env.num_envs, -1))
        ends = terminated.repeat(self.loops), truncated.repeat(self.loops)
        return observations.reshape(self.num_envs, -1), -info["cost"].ravel(), *ends, {}


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_loops_that_are_shown_as_lanes_give_the_networks_cost(mode):
    envs = gym.make_vec("DoSPowerNetwork-v0", 30, mode, scenario=NETWORK)
    assert score(LoopsAsLanes(envs), for_one_loop) == score(envs, by_loop)


@pytest.mark.parametrize("name", ["shared", "network"])
def test_our_agents_act_inside_their_space_and_keep_their_schedule(name):
    agent = Agent.load(FIXTURES / f"agent-v3-{name}")
    envs = gym.make_vec("DoSPowerNetwork-v0", 200, scenario=Network.load(agent.about["scenario"]))
    interface = envs.unwrapped.interface
    observations, _ = envs.reset(seed=0)
    largest = 0
    for _ in range(30):
        actions, _ = agent.predict(observations)
        assert actions in envs.action_space
        rows = interface.features(observations).reshape(-1, agent._layers[0].weights.shape[1])
        outputs = Agent._forward(agent, rows).reshape(actions.shape)
        largest = max(largest, abs(outputs).max())
        attack = envs.unwrapped.current_state()[0].attack
        np.testing.assert_array_equal(interface.powers(actions, attack), interface.powers(outputs, attack))
        observations, *_ = envs.step(actions)
    assert largest > 1


def planner(env, reseeds):
    """It picks the power that costs least over two steps of a copy."""
    rng = np.random.default_rng(0)

    def cost_of(power, seed):
        twin = deepcopy(env.unwrapped)
        if reseeds:
            twin.np_random = np.random.default_rng(seed)
        return -twin.step(np.full(twin.num_envs, power))[1] - 0.7 * twin.step(np.zeros(twin.num_envs))[1]

    def act(observations):
        powers = np.array([0, 0.02, 0.1, 0.3, 1, 3])
        seed = rng.integers(2**32)
        return powers[np.argmin([cost_of(power, seed) for power in powers], axis=0)]

    return act


@pytest.mark.slow
def test_a_planner_that_knows_the_future_is_called_impossible():
    envs = gym.make_vec("DoSPower-v0", 2_000, scenario=QUICK.replace(lam=0.3), action_mode="power")
    with pytest.warns(ModelWarning, match="impossible.*not reseeded"):
        assert score(envs, planner(envs, reseeds=False), 2_000).gap.value < 0
    assert score(envs, planner(envs, reseeds=True), 2_000).gap.value > 0


@pytest.mark.parametrize(
    ("name", "steps"),
    [("DoSPower-v0", 2), ("DoSPower-v0", 3), pytest.param("DoSPowerNetwork-v0", 3, marks=pytest.mark.slow)],
)
def test_an_async_environment_keeps_its_pending_reset(name, steps):
    problem = QUICK if name == "DoSPower-v0" else NETWORK
    runs = []
    for mode in ("sync", "async"):
        envs = gym.make_vec(name, 2, mode, scenario=problem, max_episode_steps=3)
        actions = np.ones(envs.action_space.shape, np.float32)
        envs.reset(seed=0)
        for _ in range(steps):
            envs.step(actions)
        if mode == "async":
            score(envs, (lambda x: 0.5) if problem is QUICK else by_loop, 30)
        runs.append([envs.step(actions)[:4] for _ in range(9)])
        envs.close()
    np.testing.assert_equal(*runs)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("make", [gym.make, lambda *name, **more: gym.make_vec(*name, 2, "sync", **more)])
def test_no_scored_step_is_drawn(make, monkeypatch):
    drawn = []
    white = np.full((2, 2, 3), 255, np.uint8)
    monkeypatch.setattr(rendering.Screen, "draw", lambda screen, frames: drawn.append(1) or white)
    env = make("DoSPower-v0", scenario=QUICK, render_mode="rgb_array_list")
    score(env, lambda x: 0.5, 30)
    assert not drawn
    env.reset(seed=0)
    before = len(drawn)
    score(env, lambda x: 0.5, 30)
    assert len(drawn) == before
    env.step(env.action_space.sample())
    frames = np.array(env.render())
    assert frames.shape[-4] == 2 and frames.all()
