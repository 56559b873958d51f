"""How often sampled intervals hold exact costs: the survey of `intervals.py`, and a slice of it."""

import pytest
from scipy.stats import binom

from intervals import CASES, FAMILIES, counts


@pytest.mark.slow
def test_no_interval_misses_grossly_in_a_slice():
    for way, found in counts(range(len(FAMILIES))).items():
        assert found.without_a_note - found.held <= binom.ppf(0.99, found.without_a_note, 0.05), way
        assert found.worst_miss <= 3, way


@pytest.mark.survey
def test_the_intervals_hold_in_all_cases():
    for way, found in counts(range(CASES)).items():
        print(way, found)
        assert found.held >= 0.92 * found.without_a_note, way
        assert found.worst_miss <= 3, way
        assert found.light_with_a_note <= found.light / 20, way
