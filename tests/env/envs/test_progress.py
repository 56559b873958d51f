"""Long jobs show their progress in a log too, and short ones are silent."""

import threading
import time

import gymnasium as gym
import pytest

from dos_power_baselines import expected_cost, rollout_cost, worst_case
from dos_power_env._lib.progress import progress_bar, progress_lines


def wait_for(text, capsys):
    """What was printed until this text came. The bound only keeps a failure from hanging."""
    printed = ""
    for _ in range(6_000):
        if text in (printed := printed + capsys.readouterr().err):
            break
        time.sleep(0.01)
    return printed


def test_a_short_job_is_silent(capsys):
    with progress_lines(lambda: "working", patience=600), progress_bar("job", 2, True, 600) as update:
        update(advance=2)
    assert capsys.readouterr().err == ""


def test_a_log_gets_plain_lines_and_the_hint_once(capsys):
    with progress_bar("job", 4, True, patience=0.01) as update:
        update(advance=1, description="solving")
        assert "solving: 25% after" in wait_for("25%", capsys)
    lines = iter(range(100))
    with progress_lines(lambda: f"line {next(lines)}", "a hint", patience=0.001):
        assert wait_for("line 3", capsys).count("a hint") == 1


@pytest.mark.slow
def test_a_slow_score_shows_progress_and_suggests_lanes(capsys):
    printed = []

    def slow_at_first(observation):
        printed.append("" if printed else wait_for("make_vec", capsys))
        return 0.5

    rollout_cost(gym.make("DoSPower-v0", scenario="scalar"), slow_at_first, 30)
    assert "scoring: 0% after" in printed[0] and "Many lanes are far faster" in printed[0]


@pytest.mark.slow
@pytest.mark.parametrize("score", [expected_cost, worst_case])
def test_a_slow_exact_score_shows_progress(score, capsys):
    printed, threads = [], threading.active_count()

    def slow_once(e, a, step):
        if not printed and threading.active_count() > threads:  # the checks of the policy are over
            printed.append(wait_for("still", capsys))
        return 1.0

    score("scalar", slow_once, accuracy="quick")
    assert "still" in printed[0]


def test_a_job_within_another_is_silent(capsys):
    with (
        progress_lines(lambda: "outer", patience=0.05),
        progress_lines(lambda: "inner", patience=0.001),
    ):
        assert "inner" not in wait_for("outer", capsys)
