"""The ladder's rules: equal steps, declarations, one way of scoring, and a tier's worst task."""

import csv
import json
import math
import shutil

import gymnasium as gym
import numpy as np
import pytest

from dos_power_agents import to_sb3, train
from dos_power_baselines import Greedy, as_predictor, expected_cost, rollout_cost
from dos_power_benchmark import LADDER_TASKS, LadderReport, Score, Trial, ladder, load_ladder
from dos_power_benchmark.ladders.tasks import chosen_tasks
from dos_power_env import InputError, ModelWarning, Network
from helpers import FIXTURES


def trial(task, seed, gaps_by_steps, **fields):
    curve = tuple(Score(steps, 1 + gap, 0, gap, 0, "grid") for steps, gap in gaps_by_steps.items())
    return Trial(task, "a", seed, curve, 1.0, **fields)


def text_of(report):
    return " ".join(str(report).split())


def score_of(env, agent, task="paper", **options):
    return ladder(lambda scenario, seed: (0, env, agent), [0], [task], **options).trials[0].final


def test_the_third_tier_never_changes():
    fingerprints = {task: Network.load(task).fingerprint for task in chosen_tasks("channels")}
    assert fingerprints == {"hopping-jammer": "f191778b3449a852", "fading-network": "3dddfae21f857c6c"}


def test_a_task_that_fails_on_every_seed_shows_beside_the_iqm():
    trials = [
        trial(task, seed, {131_072: 0.25, 10**6: math.inf if task == "bursts" else 0.0})
        for task in LADDER_TASKS
        for seed in range(5)
    ]
    report = LadderReport(trials)
    (row,) = report.tier_summary()
    assert (row["iqm"], row["mean"]) == (1, pytest.approx(5 / 6))
    assert (row["worst_task"], row["worst_score"]) == ("bursts", 0)
    assert row["budget"]["iqm"] == pytest.approx(0.8)
    np.testing.assert_allclose(report.scores(within_budget=True)["a"], np.full((5, 6), 0.8))
    assert "0.8333 ± 0.0000 0.0000 ± 0.0000 on bursts" in text_of(report)


def test_the_score_within_the_budget_is_the_last_and_needs_every_seed():
    early = trial("paper", 0, {65_536: 0.1, 131_072: 0.3, 131_073: 0.2})
    assert LadderReport([early]).summary()[0]["budget_median"] == 0.3
    report = LadderReport([early, trial("paper", 1, {131_073: 0.2})])
    assert report.summary()[0]["budget_median"] is None
    assert "a lacks a score within 131,072 steps on paper" in text_of(report)


def test_an_algorithm_with_no_early_score_is_told_at_once():
    envs = gym.make_vec("DoSPower-v0", 30)
    with pytest.warns(ModelWarning, match="within 131,072 steps"):
        ladder(lambda scenario, seed: (200_000, envs, lambda x: 0), [0], ["paper"])


def test_trials_of_several_releases_are_named():
    trials = [trial("paper", seed, {1: 0.1}, release=x) for seed, x in enumerate(["1.3.0", "1.4.0"])]
    assert "more than one release: 1.3.0, 1.4.0" in text_of(LadderReport(trials))
    assert "more than one release" not in text_of(LadderReport(trials[:1]))


@pytest.mark.parametrize(("declared", "cell"), [(True, "obs"), (False, "more"), (None, "?")])
def test_the_rules_and_the_declaration_are_in_the_files(tmp_path, declared, cell):
    envs = gym.make_vec("DoSPower-v0", 30)
    report = ladder(
        lambda s, seed: (5, envs, lambda x: 0), [0], "paper", observations_only=declared, out=tmp_path
    )
    assert load_ladder(tmp_path).trials[0].observations_only is declared
    assert f"paper mine {cell} 1 " in text_of(report)
    assert ("has not said what it reads" in text_of(report)) == (declared is None)
    document = json.loads((tmp_path / "ladder.json").read_text(encoding="utf-8"))
    assert document["step_budget"] == 131_072 and "observations and rewards" in " ".join(document["rules"])
    (row,) = csv.DictReader((tmp_path / "ladder.csv").read_text(encoding="utf-8").splitlines())
    assert (row["budget_steps"], row["observations_only"]) == ("5", "" if declared is None else str(declared))


def test_a_declaration_is_true_or_false():
    with pytest.raises(InputError, match="observations_only"):
        ladder(lambda scenario, seed: None, observations_only="no")


@pytest.mark.parametrize("name", ["ladder-v1.json", "ladder-v1-hard.json", "ladder-v2.json"])
def test_stored_ladders_resume_and_their_recipes_declare_what_they_read(tmp_path, name):
    stored = load_ladder(shutil.copy(FIXTURES / name, tmp_path / "ladder.json"))
    for x in stored.trials:
        assert x.recipe is None or x.observations_only == (x.algorithm != "ppo")
    envs = gym.make_vec("DoSPower-v0", 30)
    if name != "ladder-v1-hard.json":  # Greedy would have to be scored on its networks.
        ladder(lambda s, seed: (5, envs, lambda x: 0), [0], "paper", name="zero", out=tmp_path, resume=True)
        assert [x for x in load_ladder(tmp_path).trials if x.algorithm != "zero"] == stored.trials


@pytest.mark.parametrize("task", ["paper", pytest.param("hidden-jammer", marks=pytest.mark.slow)])
def test_our_agent_gets_the_same_score_as_a_users_row(tmp_path, task):
    pytest.importorskip("stable_baselines3")
    run = train(task, out=tmp_path, recipe={"steps": 32_768, "checkpoints": 1}, plot=False)
    agent = run.agent
    envs = gym.make_vec("DoSPower-v0", 40, scenario=task, history=agent.history, show=agent.show)
    score = score_of(envs, agent, task)
    assert (score.gap, score.gap_error, score.method) == (*run.gap, run.cost.method)
    disguised = score_of(envs, lambda observations: agent.predict(observations)[0], task)
    assert disguised.method == score.method and "from episodes" not in disguised.note
    assert disguised.gap == pytest.approx(score.gap, abs=score.gap_error + disguised.gap_error)


@pytest.mark.parametrize("normalised", [False, True])
def test_a_model_is_scored_on_the_grid_and_episodes_agree(normalised):
    sb3 = pytest.importorskip("stable_baselines3")
    envs = to_sb3(gym.make_vec("DoSPowerScaled-v0", 250))
    if normalised:
        envs = sb3.common.vec_env.VecNormalize(envs, gamma=0.9)
    model = sb3.PPO("MlpPolicy", envs, gamma=0.9, n_steps=16, batch_size=500, seed=0).learn(8_000)
    score, episodes = score_of(envs, model), rollout_cost(envs, model)
    assert (score.method, score.note) == ("grid", "")
    assert score.cost == pytest.approx(episodes.value, abs=2 * episodes.error)


@pytest.mark.slow
def test_an_agent_on_a_network_is_scored_as_a_policy():
    network = Network.load("hopping-jammer")
    greedy = as_predictor(network, Greedy(network))
    envs = gym.make_vec("DoSPowerNetwork-v0", 30, scenario=network)
    report = ladder(lambda scenario, seed: (0, envs, greedy), [0], "hopping-jammer")
    assert report.trials[0].final == report.greedy["hopping-jammer"]


def test_a_users_agent_that_gives_up_is_infinite_as_ours_would_be():
    envs = gym.make_vec("DoSPower-v0", 30, action_mode="power")
    assert score_of(envs, lambda x: 0.6 * (np.abs(x[:, 0]) < 2)).gap == math.inf


class Smoother:
    """An agent with a memory: it follows the size of the error slowly."""

    def reset(self):
        self.size = 0

    def __call__(self, observations):
        self.size = 0.5 * self.size + 0.5 * np.abs(observations[:, 0])
        return 0.3 + 3 * self.size


def test_what_is_no_plain_policy_is_scored_from_episodes_and_says_so():
    envs = gym.make_vec("DoSPower-v0", 100, action_mode="power")
    halved = gym.wrappers.vector.TransformAction(envs, lambda actions: actions / 2)
    single = gym.wrappers.TransformAction(gym.make("DoSPower-v0", action_mode="power"), lambda x: x / 2, None)
    cases = [(envs, Smoother()), (halved, lambda x: 1.0), (single, lambda x: 0.6 + 6 * abs(x[0]))]
    for env, agent in cases:
        score = score_of(env, agent, episodes=100)
        assert "scored from episodes" in score.note
        assert score.cost == rollout_cost(env, agent, 100).value


def linear(observations):
    return 0.1 + 3 * np.abs(observations[..., 0])


def test_an_agent_with_a_counter_is_scored_from_its_start_and_left_as_it_was():
    class Counting:
        calls = 0

        def __call__(self, observations):
            self.calls += 1
            return linear(observations) * (1 if self.calls <= 20 else 3)

    envs, agent = gym.make_vec("DoSPower-v0", 100, action_mode="power"), Counting()
    assert score_of(envs, agent, episodes=100).cost == rollout_cost(envs, Counting(), 100).value
    assert agent.calls == 0


def test_an_agent_that_reads_its_environment_keeps_the_cost_of_its_episodes():
    env = gym.make("DoSPower-v0", action_mode="power")
    score = score_of(env, lambda x: linear(x) * (1 + env.unwrapped.current_state()[0].age[0]), episodes=100)
    assert "scored from episodes" in score.note and score.gap > 0.6


def test_one_rare_draw_for_all_lanes_is_noted():
    envs, rng = gym.make_vec("DoSPower-v0", 100, action_mode="power"), np.random.default_rng(23)
    score = score_of(
        envs, lambda x: np.full(len(x), 3.0) if rng.random() < 0.002 else linear(x), episodes=100
    )
    assert "scored from episodes" in score.note and "all lanes one action" in score.note
    assert not rollout_cost(envs, lambda x: np.where(rng.random(len(x)) < 1e-6, 3, linear(x)), 100).note


def test_values_for_each_level_are_a_policy():
    envs = gym.make_vec("DoSPower-v0", 100, scenario="power-levels")
    score = score_of(envs, lambda x: np.tile([0, 0, 1.0, 0], (len(x), 1)), "power-levels", episodes=100)
    assert not score.note
    assert score.cost == pytest.approx(expected_cost("power-levels", lambda e, a, step: 1.0).value, rel=0.01)


def test_an_average_cost_is_infinite_if_most_episodes_diverge():
    envs = gym.wrappers.vector.FlattenObservation(gym.make_vec("DoSPower-v0", 50, scenario="average-cost"))
    score = score_of(envs, lambda x: np.full(len(x), -1.0), "average-cost", episodes=50)
    assert score.gap == math.inf and "50 of 50 episodes diverged" in score.note


def test_a_note_on_the_score_within_the_budget_is_printed():
    scores = Score(131_072, 2, 0, 1, 0, "regret", "it diverged"), Score(10**6, 1, 0, 0, 0, "grid")
    report = LadderReport([Trial(task, "a", 0, scores, 1.0) for task in LADDER_TASKS])
    assert "* a on paper, seed 0: within 131,072 steps, it diverged." in text_of(report)
    assert "basic a * 1 final" in text_of(report)


def test_resuming_can_add_a_declaration(tmp_path):
    shutil.copy(FIXTURES / "ladder-v1.json", tmp_path / "ladder.json")
    (mine,) = (x for x in load_ladder(tmp_path).trials if x.algorithm == "mine")
    report = ladder(
        lambda s, seed: 1 / 0, [mine.seed], mine.task, observations_only=True, out=tmp_path, resume=True
    )
    assert all(trial.observations_only for trial in report.trials)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda trials: trials.append(trials[0]), "two trials with the same"),
        (lambda trials: trials[1]["curve"].reverse(), "not in the order"),
        (lambda trials: trials[1]["curve"][-1].update(gap=-1), "negative cost or error"),
        (lambda trials: trials[1]["curve"][-1].update(gap_error=-0.1), "negative cost or error"),
    ],
)
def test_a_report_that_would_give_wrong_figures_is_refused(tmp_path, damage, message):
    document = json.loads((FIXTURES / "ladder-v1.json").read_text(encoding="utf-8"))
    damage(document["trials"])
    (tmp_path / "ladder.json").write_text(json.dumps(document), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_ladder(tmp_path)


@pytest.mark.slow
def test_a_function_of_one_observation_is_scored_as_a_policy():
    env = gym.make("DoSPower-v0", action_mode="power")
    score = score_of(env, lambda observation: 0.6 * (abs(observation[0]) < 3), episodes=30)
    assert (score.cost, score.method) == (math.inf, "growth-rate")
