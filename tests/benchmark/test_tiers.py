"""The ladder's tiers, its one score across each, and the steps that an algorithm needs."""

import itertools
import math

import numpy as np
import pytest

from dos_power_benchmark import LADDER_TASKS, LadderReport, Score, Trial, load_ladder
from dos_power_benchmark.ladders.tasks import chosen_tasks
from dos_power_env import InputError
from helpers import FIXTURES, ROOT

HARD = ["hidden-jammer", "small-network", "large-network"]


def trial(task, seed, gaps, algorithm="a", error=0.0, recipe=None):
    curve = tuple(Score(10 ** (4 + i), 1 + gap, error, gap, error, "grid") for i, gap in enumerate(gaps))
    return Trial(task, algorithm, seed, curve, 1.0, recipe)


def trials_of(gaps, **options):
    """`gaps` is [seeds, hard tasks]. The trials come in reverse, which must not matter."""
    return [trial(HARD[task], seed, [gap], **options) for (seed, task), gap in np.ndenumerate(gaps)][::-1]


def middle_mean(values):
    ordered, quarter = sorted(np.ravel(values)), np.size(values) // 4
    return np.mean(ordered[quarter : len(ordered) - quarter])


def test_a_tier_stands_for_its_tasks():
    assert chosen_tasks("hard") == HARD
    assert chosen_tasks(None) == chosen_tasks(["basic"]) == list(LADDER_TASKS)
    assert chosen_tasks(["hard", "small-network", "paper"]) == ["paper", *HARD]


def test_the_score_and_its_interval_agree_with_every_resample_listed():
    gaps = np.array([[0.01, 0.5, math.inf], [0.2, 0.1, 0.3], [0.05, 1.0, 0.0]])
    report = LadderReport(trials_of(gaps))
    scores = 1 / (1 + gaps)
    np.testing.assert_allclose(report.scores("hard")["a"], scores)
    columns = [list(itertools.product(column, repeat=3)) for column in scores.T]
    every = [middle_mean(resample) for resample in itertools.product(*columns)]
    (row,) = report.tier_summary()
    assert (row["tier"], row["seeds"], row["iqm"]) == ("hard", 3, pytest.approx(middle_mean(scores)))
    assert row["interval"] == pytest.approx(np.percentile(every, [2.5, 97.5]), abs=0.01)
    assert f"{row['iqm']:.4f}" in str(report)


def test_tasks_are_never_resampled_and_the_error_of_scoring_stands_apart():
    (row,) = LadderReport(trials_of(np.tile([0.0, 1.0, 3.0], (4, 1)), error=0.01)).tier_summary()
    assert row["interval"] == pytest.approx((row["iqm"], row["iqm"]))
    assert row["error"] == pytest.approx(middle_mean(np.tile([1 / 0.99, 1 / 1.99, 1 / 3.99], 4)) - row["iqm"])
    assert LadderReport(trials_of(np.zeros((2, 3)))).tier_summary()[0]["interval"] is None


@pytest.mark.parametrize(
    ("trials", "reason"),
    [
        (trials_of(np.zeros((3, 2))), "it lacks large-network"),
        (trials_of(np.zeros((3, 3)))[1:], "more seeds on some tasks"),
        (
            [*trials_of(np.zeros((3, 3)))[1:], trial(HARD[2], 2, [0], recipe={"steps": 1})],
            "more than one recipe",
        ),
    ],
)
def test_an_unfair_score_is_withheld_with_its_reason(trials, reason):
    report = LadderReport(trials)
    assert not report.tier_summary() and reason in " ".join(str(report).split())
    with pytest.raises(InputError, match=reason):
        report.scores("hard")
    assert list(LadderReport(trials + trials_of(np.zeros((1, 3)), algorithm="b")).scores("hard")) == ["b"]


def test_a_gap_is_reached_once_most_seeds_stay_within_it():
    curves = [[0.04, 0.2, 0.04, 0.005], [math.inf, 0.05, 0.02, 0.02], [0.3, 0.2, 0.1, 0.06]]
    trials = [trial("paper", seed, gaps) for seed, gaps in enumerate(curves)]
    (row,) = LadderReport(trials).summary()
    assert (row["steps_to_5"], row["steps_to_1"]) == (10**6, None)
    assert LadderReport(trials[1:]).summary()[0]["steps_to_5"] is None  # half of the seeds is not most


def test_a_stored_report_of_the_hard_tier_says_what_its_gaps_are_from():
    report = load_ladder(FIXTURES / "ladder-v1-hard.json")
    assert "On large-network gaps are from the index policy, which is within 1.4" in str(report)
    assert report.scores("hard")["ppo"].shape == (1, 3)


def test_the_published_curves_overlap_and_the_hard_tier_is_hard():
    report = load_ladder(ROOT / "docs" / "ladder.json")
    for published in report.trials:
        latest_start = 32_768 if published.task == "hidden-jammer" else 8_192  # there, one batch is as long
        assert published.curve[0].steps <= latest_start and published.final.steps > 60_000
    assert all(report.greedy[task].gap > 0.1 for task in HARD)
    assert max(x.final.bracket_width for x in report.trials) < 0.03
