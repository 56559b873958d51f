"""The relations of `properties`, on a few scenarios, on a slice of them, and on all in `make survey`."""

import numpy as np
import pytest
from scipy.stats import binom

from properties import (
    GAME_SEEDS,
    SEEDS,
    UNSEEN_SEEDS,
    examine,
    examine_game,
    examine_views,
    print_counts,
    survey,
)

GROSS = 3  # errors. A miss this large is no chance


@pytest.mark.parametrize(
    ("check", "seed"),
    [(examine, seed) for seed in (11, 12, 13, 14, 15, 19, 20, 26, 27, 28)]
    + [(examine_views, 14), (examine_views, 20), (examine_game, 320), (examine_game, 330)],
)
def test_one_scenario_of_each_family(check, seed):
    checks = check(seed, "quick").checks
    assert [check for check in checks if check.miss > GROSS and not check.flagged] == []


def slice_and_whole(seeds, count):
    return [
        pytest.param(seeds[:count], marks=pytest.mark.slow, id="slice"),
        pytest.param(seeds, marks=pytest.mark.survey, id="whole"),
    ]


@pytest.mark.parametrize("seeds", slice_and_whole(SEEDS, 30))
def test_the_intervals_hold_on_all_scenarios(seeds):
    outcomes = survey(seeds, "standard")
    assert_few_misses(outcomes)
    assert np.mean([outcome.relative_error <= 0.005 for outcome in outcomes if outcome.states <= 2]) >= 0.95


@pytest.mark.parametrize("seeds", slice_and_whole(UNSEEN_SEEDS, 3))
def test_the_views_of_an_attack_are_ordered(seeds):
    assert_few_misses(survey(seeds, "standard", examine_views))


@pytest.mark.parametrize("seeds", slice_and_whole(GAME_SEEDS, 12))
def test_the_game_agrees_with_its_limits(seeds):
    outcomes = survey(seeds, "standard", examine_game)
    assert_few_misses(outcomes)
    assert np.mean([bool(outcome.checks) for outcome in outcomes]) >= 0.9


def assert_few_misses(outcomes):
    print_counts(outcomes)
    quiet = [(outcome.seed, check) for outcome in outcomes for check in outcome.checks if not check.flagged]
    assert [(seed, check) for seed, check in quiet if check.miss > GROSS] == []
    for relation in {check.relation for _, check in quiet}:
        misses = [check.miss > 1 for _, check in quiet if check.relation == relation]
        assert sum(misses) <= binom.ppf(0.99, len(misses), 0.05), relation
    assert len(quiet) > 0.9 * sum(len(outcome.checks) for outcome in outcomes)
