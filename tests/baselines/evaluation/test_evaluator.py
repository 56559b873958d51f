import math

import numpy as np
import pytest

from dos_power_baselines import (
    ConstantDropRate,
    ConstantPower,
    ConvergenceError,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
    ValueIteration,
    as_predictor,
    compare,
    expected_cost,
    from_predictor,
    simulate,
)
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import ATTACKS, SKEWED, assert_mean

PAPER = Scenario()


@pytest.mark.parametrize("attack", ["uniform", "markov"])
@pytest.mark.parametrize("horizon", [None, 8])
def test_the_three_methods_agree(attack, horizon):
    s = Scenario(**SKEWED, attack=ATTACKS[attack], horizon=horizon)
    exact, grid, sampled = (
        expected_cost(s, ConstantDropRate(s), method=method, episodes=5_000)
        for method in ("closed-form", "grid", "monte-carlo")
    )
    assert grid.value == pytest.approx(exact.value, abs=grid.error + exact.error)
    assert sampled.value == pytest.approx(exact.value, abs=2 * sampled.error)


@pytest.mark.slow
def test_intervals_cover_a_heavy_tailed_cost():
    policy = ConstantDropRate(PAPER)
    costs = [
        expected_cost(PAPER, policy, method="monte-carlo", seed=seed, episodes=150) for seed in range(100)
    ]
    assert 89 <= sum(abs(cost.value - 4.242135) <= cost.error for cost in costs) <= 99


def test_monte_carlo_runs_long_enough_for_the_discount():
    s = Scenario.load("scalar", gamma=0.995)
    cost = expected_cost(s, ConstantPower(s), method="monte-carlo", episodes=300)
    assert abs(cost.value - expected_cost(s, ConstantPower(s)).value) < 2 * cost.error < 0.02 * cost.value


def test_differences_are_paired():
    policies = {"seen": Greedy(PAPER), "mean": MeanAttackGreedy(PAPER)}
    comparison = compare(PAPER, policies, method="monte-carlo", episodes=3_000)
    value, error = comparison.difference("mean", "seen")
    assert value == pytest.approx(2.749350 - 2.741362, abs=2 * error)
    assert error < comparison.costs["seen"].error / 2


class Retreating:
    history = 2

    def __call__(self, e, a, step, past):
        return np.where(past[:, 0, 1] > 0.2, 0.1, 1.0) + 0.1 * past[:, 1, 0]


@pytest.mark.parametrize("attack", ["periodic", "trace", "reactive", "markov"])
def test_summing_out_the_drops_agrees_with_sampling_them(attack):
    s = Scenario(**SKEWED, attack=ATTACKS[attack])
    for policy in (Greedy(s), Retreating()):
        cost = expected_cost(s, policy, method="monte-carlo", episodes=4_000)
        assert_mean(simulate(s, policy, steps=45, episodes=8_000).scheduling_cost, cost.value, cost.error)


def test_a_cost_is_infinite_exactly_past_the_limit():
    limit = 1 / (0.9 * 1.3**2)
    assert expected_cost(PAPER, ConstantDropRate(PAPER, limit + 1e-3)).value == math.inf
    assert 100 < expected_cost(PAPER, ConstantDropRate(PAPER, limit - 1e-3)).value < math.inf
    assert expected_cost(PAPER.replace(horizon=20), ConstantPower(PAPER, 0)).value < math.inf


@pytest.mark.parametrize("method", ["auto", "grid", "monte-carlo"])
@pytest.mark.parametrize(
    "policy",
    [
        lambda e, a, step: 0.05,
        lambda e, a, step: np.where(np.abs(e[:, 0]) < 5, 3.0, 0.0),  # gives up on large errors
        lambda e, a, step: np.where(e[:, 0] > 0, 3.0, 0.0),  # minds only one sign
    ],
)
def test_any_policy_that_lets_the_error_escape_costs_infinity(policy, method):
    assert expected_cost(PAPER, policy, method=method).value == math.inf


class Remembering:
    """A constant power that the evaluator must treat as a policy with history."""

    history = 1

    def __init__(self, power):
        self.power = power

    def __call__(self, e, a, step, past):
        return self.power


def bursts(ending):
    return {"kind": "markov", "levels": [0, 100], "transition": [[0.9999, 0.0001], [ending, 1 - ending]]}


@pytest.mark.parametrize(
    ("attack", "power"), [(bursts(0.22), 1), (ATTACKS["discrete"] | {"levels": [0, 1e4]}, 0.14)]
)
def test_unlucky_runs_make_a_cost_with_history_infinite_too(attack, power):
    s = Scenario(attack=attack)
    assert (
        expected_cost(s, Remembering(power)).value
        == expected_cost(s, ConstantPower(s, power)).value
        == math.inf
    )


def test_neglect_of_a_slower_mode_is_flagged():
    s = Scenario(A=np.diag([1.5, 1.4]), B=1, W=np.diag([1e-3, 1e-9]), X0=np.diag([1e-2, 1e-9]))
    with pytest.warns(ModelWarning, match=r"mode at 1\.4, so the true cost may be infinite"):
        expected_cost(s, lambda e, a, step: 3.0 * (np.abs(e[:, 0]) > 0.3), episodes=200)
    assert not expected_cost(s, Greedy(s), episodes=2_000).note
    many_stable = Scenario(A=np.diag([1.2, 0.1, 0.11, 0.12, 0.13, 0.14, 0.15]), B=1, W=0.01, X0=0.01)
    assert not expected_cost(many_stable, ConstantPower(many_stable)).note


def test_a_level_that_was_hardly_sampled_is_flagged():
    with pytest.warns(ModelWarning, match="true cost may be higher"):
        expected_cost(Scenario(attack=bursts(0.25)), Remembering(1), episodes=300)


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (lambda e, a, step: np.where(a <= 1, 3.0, 0.2), 14.513918),
        (lambda e, a, step: np.where(a == 0, 3.0, 0.3), 8.835930),
        (lambda e, a, step: np.where(a <= 1, 3.0, 0.0), 19.332445),
    ],
)
def test_a_policy_is_asked_at_the_true_levels(policy, expected):
    """The expected values solve the Lyapunov equation at the mean drop rate."""
    assert expected_cost(Scenario(attack={"kind": "poisson", "mean": 2}), policy).value == pytest.approx(
        expected, rel=1e-4
    )


def test_a_jump_in_the_attack_is_not_mistaken_for_divergence():
    with pytest.raises(InputError, match="has jumps"):  # the true cost is 37.4
        expected_cost(PAPER, lambda e, a, step: np.where(a < 0.36, 3.0, 0.0), method="grid")


TINY = {"A": 1.2, "B": 1, "W": 1e-6, "X0": 1e-6, "lam": 1e-6, "horizon": 50}


@pytest.mark.parametrize(
    ("s", "policy", "obstacle"),
    [
        (Scenario.load("scalar"), lambda e, a, step: 1.0 * (np.abs(e[:, 0]) > 0.25), "has jumps"),
        (PAPER, lambda e, a, step: np.where(a < 0.28, 0.3, 0.6), "has jumps"),
        (Scenario(gamma=0.99), lambda e, a, step: 0.0 if 70 <= step < 80 else 0.5, "reads the step"),
        (Scenario(**TINY), lambda e, a, step: np.abs(e[:, 0]) - 2, "beyond the grid's reach"),
    ],
)
def test_policies_that_would_fool_the_grid_are_kept_off_it(s, policy, obstacle):
    with pytest.raises(InputError, match=obstacle):
        expected_cost(s, policy, method="grid")


def test_a_policy_that_reads_the_clock_is_sampled():
    cost = expected_cost(PAPER, lambda e, a, step: 3.0 if step >= 3 else 2.0, episodes=500)
    assert cost.method == "monte-carlo"
    assert cost.value == pytest.approx(30.016 - 2.71, abs=0.03)


def test_a_blind_scenario_tells_a_policy_only_the_mean():
    told = set()

    def spy(e, a, step):
        told.update(a)
        return 1.0

    s = Scenario(observe_attack=False)
    expected_cost(s, spy)
    expected_cost(s, spy, method="monte-carlo", episodes=500)
    simulate(s, spy)
    assert told == {0.5}
    assert expected_cost(s, Greedy(s)).value == pytest.approx(2.749350, rel=1e-4)


@pytest.mark.parametrize("mode", ["amplitude", "power", "q"])
def test_the_two_adapters_undo_each_other(mode):
    s = Scenario(horizon=5)
    there_and_back = from_predictor(s, as_predictor(s, Greedy(s), action_mode=mode), action_mode=mode)
    assert expected_cost(s, there_and_back).value == pytest.approx(0.0265470, rel=1e-4)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda e, a, step: np.full(len(a), np.nan), "returned NaN"),
        (lambda e, a, step: None, "returned None"),
        (lambda e, a, step: e, "one power per row"),
        (lambda e, a, step: np.linalg.norm(e), "depends on the other rows"),
        (lambda e, a, step: 1.0 if abs(e[0][0]) > 0.1 else 0.0, "depends on the other rows"),
        (lambda e, a: a, r"must take \(e, a, step\)"),
        (Greedy, "a policy must be a callable"),
        (as_predictor(PAPER, Greedy(PAPER), action_mode="power"), "action_mode"),
    ],
)
def test_bad_policies_are_refused(policy, message):
    with pytest.raises(InputError, match=message):
        expected_cost(PAPER, policy)


def test_a_random_policy_is_sampled_and_a_plain_predict_is_enough():
    rng = np.random.default_rng(0)
    cost = expected_cost(PAPER, lambda e, a, step: rng.uniform(2, 3, len(a)), episodes=300)
    assert (cost.method, cost.mean_power) == ("monte-carlo", pytest.approx(2.5, abs=0.02))

    class Loud:
        def predict(self, observations):
            return np.ones(len(observations))

    assert expected_cost(PAPER, Loud()).value == pytest.approx(30.016221, rel=1e-4)


@pytest.mark.parametrize(
    "fields",
    [
        {"W": np.full((2, 2), 1e-3)},
        {"W": [[1, 1], [1, 1]]},
        {"W": 0},
        {"X0": 0},
        {"W": np.diag([1e-3, 0]), "X0": 0},
    ],
)
def test_singular_noise_simulates_and_solves(fields):
    s = Scenario(**fields, lam=0.1)
    optimum = ValueIteration(s)
    assert optimum.cost.error < 2e-3 * optimum.cost.value
    assert_mean(simulate(s, optimum, episodes=4_000).scheduling_cost, optimum.cost.value, optimum.cost.error)


def test_no_noise_costs_nothing():
    optimum = ValueIteration(Scenario(W=0, X0=0))
    assert optimum.cost.value == pytest.approx(0, abs=1e-12)
    assert optimum.gap(optimum.cost) is None


@pytest.mark.parametrize("scales", [(1e6, 1e6), (1e-6, 1e-6), (1e6, 1e-6)])
def test_units_do_not_change_the_gaps(scales):
    def gaps(s):
        optimum = ValueIteration(s)
        return [optimum.gap(expected_cost(s, build(s))).value for build in (Greedy, ConstantPower)]

    s, T, back = Scenario(**SKEWED), np.diag(scales), np.diag(np.reciprocal(scales))
    other = s.replace(A=T @ s.A @ back, B=T @ s.B, W=T @ s.W @ T, X0=T @ s.X0 @ T, Q=back @ s.Q @ back)
    assert gaps(other) == pytest.approx(gaps(s), abs=1e-5)


def test_too_little_power_is_refused_and_barely_enough_warns():
    weak = Scenario(p_max=0.09)
    assert expected_cost(weak, MaxPower(weak)).value == math.inf
    with pytest.raises(InputError, match=r"p_max = 0\.09 is not enough"):
        ValueIteration(weak)
    with pytest.warns(ModelWarning, match="not mean-square stable"):
        ValueIteration(Scenario(p_max=0.13))


def test_a_solver_that_stops_early_says_so():
    with pytest.raises(ConvergenceError, match="did not converge in 3 steps"):
        ValueIteration(PAPER, max_iterations=3)
    with pytest.warns(ModelWarning, match="did not converge"):
        assert not ValueIteration(PAPER, method="fit", max_iterations=3).converged
