"""A Markov attack that is seen late, or never."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from dos_power_baselines import (
    BestAge,
    ConstantDropRate,
    ConstantPower,
    Greedy,
    Minimax,
    ValueIteration,
    approximate,
    as_predictor,
    expected_cost,
    rollout_cost,
    simulate,
)
from dos_power_baselines.wrappers import VectorRecordRegret
from dos_power_benchmark import benchmark
from dos_power_env import InputError, Scenario
from helpers import MARKOV, assert_mean, discounted_returns, solved

pytestmark = pytest.mark.filterwarnings("ignore::dos_power_env.ModelWarning")

STRONG = {"kind": "markov", "levels": [0, 20], "transition": [[0.9, 0.1], [0.2, 0.8]]}
THREE = {
    "kind": "markov",
    "levels": [0, 2, 20],
    "transition": [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.3, 0.7]],
}
UNKNOWN = STRONG | {"transition": [[1, 0], [0, 1]], "start": [0.7, 0.3]}


def scalar(view, attack=STRONG, **fields):
    return Scenario.load(
        "scalar", **{"gamma": 0.8, "lam": 0.02, "p_max": 40} | fields, attack=attack, observe_attack=view
    )


@cache
def quick(s):
    return ValueIteration(s, accuracy="quick")


@pytest.mark.parametrize(
    ("preset", "figures"),
    [
        ("bursts", (2.35092, 2.3645, 2.3763, 2.3978)),
        pytest.param("hidden-jammer", (1.28407, 1.3195, 1.3606, 1.7798), marks=pytest.mark.slow),
    ],
)
def test_the_reference_figures(preset, figures):
    seen, late, hidden = (Scenario.load(preset, observe_attack=view) for view in (True, "late", False))
    costs = [solved(s).cost for s in (seen, late, hidden)] + [
        expected_cost(hidden, solved(approximate(hidden)))
    ]
    assert [cost.value for cost in costs] == pytest.approx(figures, abs=1.5e-3)
    low, high = solved(hidden).bracket
    assert low < figures[2] < high < 1.005 * low


@pytest.mark.parametrize(
    ("rows", "published", "by_another_grid"),
    [
        ((0.3, 0.1), 6.5286, 6.5231),
        ((0.5, 0.8), 7.2771, 7.2756),
        ((0.7, 0.4), 7.3072, 7.3053),
        ((0.9, 0.9), 8.1336, 8.1301),
    ],
)
def test_the_published_gilbert_elliott_figures(rows, published, by_another_grid):
    """From C_summary.tsv in Jhelum-Ch/remote-estimation-with-Gilbert-Elliott-channel."""
    attack = {"kind": "markov", "levels": [3, 0], "transition": [[q, 1 - q] for q in rows], "start": [1, 0]}
    channel = {"kind": "table", "sinr": [0, 0.25, 1], "drop": [1, 0.7, 0.2]}
    s = Scenario.load("random-walk", X0=1, attack=attack, channel=channel, observe_attack="late")
    per_step = ValueIteration(s).solution.checked.value * (1 - s.gamma)
    assert per_step == pytest.approx(published, rel=2e-3)
    assert per_step == pytest.approx(by_another_grid, rel=3e-4)


@pytest.mark.parametrize(
    ("view", "attack", "fields"),
    [
        ("late", STRONG | {"start": [0, 1]}, {}),
        ("late", THREE, {"horizon": 6}),
        ("late", STRONG, {"gamma": 1, "power_levels": [0, 1, 40]}),
        (False, STRONG | {"start": [0, 1]}, {}),
        (False, STRONG, {"horizon": 6, "channel": {"kind": "rayleigh", "threshold": 0.1}}),
        (False, STRONG, {"gamma": 1}),
        (False, UNKNOWN, {}),
        (False, THREE, {}),
        (True, STRONG | {"start": [0, 1]}, {}),
    ],
)
def test_played_in_the_environment_each_optimum_gives_its_cost(view, attack, fields):
    s = scalar(view, attack, **fields)
    optimum, show, average = quick(s), [] if view else ["belief"], s.error_model.average
    steps = s.horizon or (300 if average else 35)
    envs = gym.make_vec(
        "DoSPower-v0", 200 if average else 3_000, scenario=s, show=show, max_episode_steps=steps
    )
    returns = discounted_returns(envs, as_predictor(s, optimum, show=show), steps) / (steps if average else 1)
    assert_mean(-returns, optimum.cost.value, optimum.cost.error + 0.03 * average * optimum.cost.value)


@pytest.mark.parametrize("fields", [{}, {"horizon": 5}, {"gamma": 1}])
def test_the_fit_brackets_the_late_optimum_of_the_grid(fields):
    s = scalar("late", **fields)
    fitted = ValueIteration(s, method="fit", accuracy="quick")
    low, high = fitted.bracket
    assert low - fitted.lower_bound.error < quick(s).cost.value < high + fitted.cost.error < 1.05 * low


@pytest.mark.parametrize("fields", [{}, {"horizon": 4}])
@pytest.mark.parametrize("view", [True, "late", False])
@pytest.mark.parametrize(
    "build", [lambda s: ConstantPower(s, 20), lambda s: ConstantDropRate(s, 0.2), Greedy]
)
def test_every_method_follows_the_start_law(build, view, fields):
    s = scalar(view, STRONG | {"start": [0, 1]}, A=0.9, **fields)
    cost = expected_cost(s, build(s), accuracy="quick", optimum=quick(s))
    assert_mean(
        simulate(s, build(s), episodes=4_000, steps=s.horizon or 70).scheduling_cost, cost.value, cost.error
    )


@pytest.mark.parametrize(
    "channel", [{"kind": "qam"}, {"kind": "table", "sinr": [0, 0.99, 1, 1e4], "drop": [1, 1, 0.02, 0.02]}]
)
def test_a_level_that_never_changes_is_as_good_as_seen_when_it_is_late(channel):
    attack = {"kind": "markov", "levels": [0, 300, 1, 2, 3, 5], "transition": np.eye(6), "start": [1 / 6] * 6}
    late, seen = (
        quick(scalar(view, attack, channel=channel, lam=1e-3, p_max=1_000)).solution.checked
        for view in ("late", True)
    )
    assert late.value == pytest.approx(seen.value, abs=late.error + seen.error)


def test_rows_that_see_a_late_attack_meet_its_first_level_and_not_the_one_before():
    forgetful = STRONG | {"transition": [[0.7, 0.3], [0.7, 0.3]]}
    report = benchmark(scalar("late", forgetful | {"start": [0, 1]}), accuracy="quick")
    seen = quick(scalar(True, forgetful)).cost
    assert report["value-iteration-informed"].cost == pytest.approx(seen.value, abs=2 * seen.error)


@pytest.mark.slow
def test_a_sampled_average_says_so_if_a_sticky_attack_has_not_left_its_start():
    sticky = STRONG | {"transition": [[1 - 1e-7, 1e-7], [1e-7, 1 - 1e-7]], "start": [1, 0]}
    s = scalar(True, sticky, gamma=1)
    cost = expected_cost(s, ConstantPower(s, 10), method="monte-carlo", episodes=100, accuracy="quick")
    assert "still changing" in cost.note


def test_a_gap_allows_for_the_powers_that_are_not_on_the_list():
    s = scalar("late", STRONG | {"transition": [[0.7, 0.3], [0.7, 0.3]]})
    gap = expected_cost(s, quick(approximate(s)), optimum=quick(s), accuracy="quick").gap
    assert abs(gap.value) <= gap.error < 0.01


def test_a_level_that_episodes_seldom_reach_from_the_start_law_is_met_on_purpose():
    s = scalar(False, STRONG | {"transition": [[1 - 1e-6, 1e-6], [0, 1]], "start": [1, 0]}, A=0.9)
    cost = expected_cost(s, ConstantPower(s, 1), method="monte-carlo", episodes=500, accuracy="quick")
    exact = expected_cost(s, ConstantPower(s, 1))
    assert cost.drop_rate == pytest.approx(exact.drop_rate, abs=cost.drop_rate_error)
    assert cost.drop_rate - 3 * cost.drop_rate_error > s.channel.drop_probability(1, s.attack.levels[0])


@pytest.mark.parametrize("view", ["late", False])
def test_an_optimum_that_costs_nothing_gives_no_gaps(view):
    report = benchmark(scalar(view, horizon=1), accuracy="quick")
    assert report.rows[0].cost == 0 and all(row.gap is None for row in report.rows)


@pytest.mark.parametrize("view", ["late", False])
def test_with_too_many_levels_the_seen_optimum_is_only_a_bound(view):
    attack = {"kind": "markov", "levels": np.arange(17), "transition": 0.9 * np.eye(17) + 0.1 / 17}
    report = benchmark(scalar(view, attack), accuracy="quick")
    assert report["value-iteration"].gap_at_most and report.bracket[1] > report[report.best].cost
    assert any("at most 16 levels" in note for note in report.notes)


@pytest.mark.parametrize("arguments", [{}, {"history": 2}, {"show": ["age", "belief"]}])
def test_an_agent_that_saw_the_belief_is_not_taken_for_one_with_a_history(arguments):
    s = scalar(False)
    agent = as_predictor(s, quick(s), show=["belief"])
    with pytest.raises(InputError, match=r"history=0, show=\['belief'\]"):
        rollout_cost(gym.make_vec("DoSPower-v0", 30, scenario=s, **arguments), agent, accuracy="quick")


def test_the_age_rule_follows_the_start_law():
    s = scalar(True, STRONG | {"start": [0, 1]})
    assert_mean(simulate(s, BestAge(s), episodes=4_000, steps=35).scheduling_cost, BestAge(s).cost.value)


@pytest.mark.parametrize("view", ["late", False])
def test_regrets_sum_to_the_gap(view):
    s = scalar(view)
    envs = VectorRecordRegret(gym.make_vec("DoSPower-v0", 2_000, scenario=s, action_mode="power"))
    envs.reset(seed=0)
    regrets = sum(s.gamma**k * envs.step(np.full(2_000, 10.0))[4]["regret"] for k in range(30))
    exact, optimum = expected_cost(s, ConstantPower(s, 10)).value, solved(s).cost
    assert_mean(regrets, exact - optimum.value, optimum.error)
    cost = rollout_cost(envs.env, lambda x: np.full(len(x), 10.0), episodes=2_000)
    assert (cost.method, cost.reference) == ("regret", "optimum")
    assert cost.value == pytest.approx(exact, abs=2 * cost.error)


def test_a_policy_that_is_told_the_level_is_not_graded_by_the_belief():
    s = scalar(False)

    def told(e, a, step, attack_state):
        return Greedy(s)(e, a)

    cost = expected_cost(s, told, optimum=solved(s), episodes=2_000)
    assert cost.value == pytest.approx(expected_cost(scalar(True), Greedy(s)).value, abs=2 * cost.error)


@pytest.mark.slow
def test_a_policy_keeps_the_belief_of_its_own_plan():
    plan, real = scalar(False), scalar(False, STRONG | {"transition": [[0.1, 0.9], [0.9, 0.1]]})
    wrong = expected_cost(real, quick(plan), optimum=quick(real), episodes=40_000)
    assert_mean(
        simulate(real, quick(plan), episodes=4_000, steps=35).scheduling_cost, wrong.value, wrong.error
    )
    assert wrong.gap.value > 3 * wrong.gap.error


@pytest.mark.parametrize("view", [True, "late", False])
def test_the_belief_is_calibrated(view):
    beliefs = []

    def policy(e, a, step, belief):
        beliefs.append(belief)
        return 1 + 20 * belief[:, 2] + e[:, 0] ** 2

    run = simulate(scalar(view, THREE | {"start": [0.2, 0.2, 0.6]}), policy, episodes=2_000, steps=20)
    believed, jammed = np.array(beliefs[-20:])[..., 2].ravel(), run.attack.T.ravel() == 20
    for some in np.array_split(np.argsort(believed, kind="stable"), 10):
        assert jammed[some].mean() == pytest.approx(believed[some].mean(), abs=0.035)
    assert np.ptp(believed) > 0.5


@pytest.mark.parametrize(
    "make", [gym.make, lambda name, **k: gym.make_vec(name, 3, **k)], ids=["single", "vector"]
)
def test_an_observation_shows_acknowledgements_the_age_and_the_belief_on_request(make):
    plain, shown = (
        make("DoSPower-v0", scenario="hidden-jammer", history=2, show=show)
        for show in ([], ["belief", "age", "acks"])
    )
    plain.reset(seed=0), shown.reset(seed=0)
    delivered = 0
    for _ in range(20):
        action = np.full(plain.action_space.shape, -0.85)
        (before, *_), (after, *_, info), earlier = plain.step(action), shown.step(action), delivered
        delivered = info["delivered"]
        assert after in shown.observation_space and np.array_equal(after[..., :4], before)
        assert (after[..., 4] == delivered).all() and (after[..., 5] == earlier).all()
        assert (after[..., 6] == info["age"]).all() and np.allclose(after[..., 7:].sum(axis=-1), 1)


def test_a_late_observation_holds_the_attack_of_the_step_before():
    env = gym.make("DoSPower-v0", scenario=scalar("late", STRONG | {"start": [0, 1]}), action_mode="power")
    assert env.reset(seed=0)[0][1] == 20
    for _ in range(50):
        observation, *_, info = env.step(5.0)
        assert info["drop_probability"] == env.unwrapped.scenario.channel.drop_probability(
            5.0, float(observation[1])
        )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["DoSPower-v0", "DoSPowerScaled-v0"])
@pytest.mark.parametrize("view", ["late", False])
def test_the_new_observations_pass_both_checkers(name, view):
    env = gym.make(
        name, scenario="hidden-jammer", observe_attack=view, history=3, show=["acks", "age", "belief"]
    )
    check_env(env.unwrapped, skip_render_check=True)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)
    assert (
        gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).observation_space
        == env.observation_space
    )


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_start_law_and_a_late_view_are_saved(suffix, tmp_path):
    s = scalar("late", STRONG | {"start": [1, 0]})
    s.save(tmp_path / f"late.{suffix}")
    assert Scenario.load(tmp_path / f"late.{suffix}") == s != scalar("late")


def test_the_benchmark_measures_gaps_from_the_belief_optimum():
    report = benchmark(scalar(False), accuracy="quick")
    assert report["value-iteration-belief"].gap == 0 > report["value-iteration-informed"].gap
    assert report["value-iteration"].planned_on == "iid" and report["value-iteration"].gap > 0.02
    assert not any(row.gap_at_most for row in report.rows)


def test_with_more_levels_gaps_are_from_the_late_optimum():
    report = benchmark(scalar(False, THREE), accuracy="quick")
    # The bound is the tighter of the two, since it is not told the level before the first step.
    assert quick(scalar("late", THREE)).cost.value < report.lower_bound["value"] < report[report.best].cost
    assert report["value-iteration-belief"].gap_at_most and "one step late" in str(report).replace("\n", " ")
    assert report["value-iteration-belief"].cost < report["value-iteration"].cost


@pytest.mark.slow
def test_on_a_hidden_trace_the_belief_is_planned_on_a_fitted_chain():
    record = np.repeat(np.tile([0, 20], 30), np.random.default_rng(0).geometric([0.05, 0.15] * 30))
    report = benchmark(scalar(False, {"kind": "trace", "values": record.tolist()}), accuracy="quick")
    row, unaware = report["value-iteration-belief"], report["value-iteration"]
    assert (row.planned_on, report.best) == ("markov", "value-iteration-belief")
    assert unaware.difference > 2 * unaware.difference_error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scenario(observe_attack="Late"), "observe_attack must be"),
        (lambda: Scenario(observe_attack=1), "observe_attack must be"),
        (lambda: Scenario.load("reactive-jammer", observe_attack="late"), "does not react"),
        (
            lambda: Scenario(attack=MARKOV | {"start": 0}),
            "attack.start must be a probability for each of the 2",
        ),
        (lambda: Scenario(attack=MARKOV | {"start": [0.5, 0.6]}), "attack.start must sum to 1"),
        (lambda: Scenario(attack=MARKOV | {"transition": [[1, 0], [0, 1]]}), "give attack.start"),
        (lambda: ValueIteration(scalar(False, UNKNOWN, gamma=1)), "never reach each other"),
        (lambda: Minimax(scalar("late")), "sees the attack late"),
        (
            lambda: expected_cost(scalar("late"), Greedy(scalar("late")), method="grid"),
            "sees the attack late",
        ),
        (lambda: quick(scalar(False))([[0.1]], 0.0, 0), "belief must be the probabilities"),
        (lambda: as_predictor(scalar(False), quick(scalar(False))), r'show=\["belief"\]'),
        (lambda: expected_cost(Scenario(), lambda e, a, step, belief: 1.0), "needs a Markov attack"),
        (lambda: gym.make("DoSPower-v0", show=["belief"]), "needs a Markov attack"),
        (lambda: gym.make("DoSPower-v0", show=["acks"]), "pass history too"),
        (lambda: gym.make("DoSPower-v0", show=["ack"]), "Did you mean 'acks'"),
        (
            lambda: gym.make("DoSPower-v0", observe_attack="late", action_mode="q"),
            "needs observe_attack=True",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
