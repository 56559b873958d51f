"""The game with a few powers or channels: its value, its mixes, and the worst case of a given strategy."""

import math
from functools import cache

import numpy as np
import pytest
from scipy.optimize import brentq, linprog
from scipy.special import erfc

from dos_power_baselines import BestAge, Minimax, expected_cost, worst_case
from dos_power_baselines.games.matrix import equilibria
from dos_power_benchmark import benchmark
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import SKEWED

LOOP = Scenario(objective="estimation", A=1.2, W=1, X0=1, power_levels=[0, 1, 4])
BY_AGE = {"jammer_levels": [0, 4], "observe": "age", "price": 0.5}
BY_ERROR = {"jammer_levels": [0, 4], "price": 0.5, "accuracy": "quick"}
POWERS, ATTACKS = np.array([0.0, 1, 4]), np.array([0.0, 4])
DROPS = erfc(np.sqrt(1.5 * POWERS[:, None] / (1 + ATTACKS)))


@cache
def equilibrium():
    return Minimax(LOOP, **BY_AGE)


def value_of(payoffs):
    rows, columns = payoffs.shape
    bounds = [(0, None)] * rows + [(None, None)]
    below = np.hstack([payoffs.T, -np.ones((columns, 1))])
    return linprog([0] * rows + [1], below, np.zeros(columns), [[1] * rows + [0]], [1], bounds).fun


@pytest.mark.parametrize(("observe", "tolerance"), [("age", 1e-6), ("error", 1e-3)])
@pytest.mark.parametrize(
    ("noises", "price", "gamma", "expected"),
    [
        ([1], 0.5, 0.9, {"age": 10.95522, "error": 7.2725}),
        ([1], 0.5, 1, {"age": 1.098024, "error": 0.7444}),
        ([1, 1], 0.2, 0.9, {"age": 10.95262, "error": 7.190}),
        ([1, 1.5, 3], 0.1, 0.9, {"age": 11.46293, "error": 8.424}),
    ],
)
def test_the_reference_values(noises, price, gamma, expected, observe, tolerance):
    channels = [{"noise_power": noise} for noise in noises]
    game = Minimax(
        LOOP.replace(gamma=gamma), jammer_levels=[0, 4], observe=observe, channels=channels, price=price
    )
    assert game.cost.value == pytest.approx(expected[observe], rel=tolerance)
    assert game.cost.error < tolerance * game.cost.value and not game.cost.note


def test_the_reference_mixes_and_the_preset():
    assert equilibrium().strategy()[3] == pytest.approx([0, 0.334, 0.666], abs=1e-3)
    assert equilibrium().jammer_strategy([3, 0, 1]) == pytest.approx([0.079, 0.921], abs=1e-3)
    game = Minimax("remote-estimation", jammer_levels=[0, 1, 3], observe="age", price=2)
    assert game.cost.value == pytest.approx(4.05359, rel=1e-5)


def test_the_matrix_games_agree_with_scipy_also_where_moves_tie():
    rng = np.random.default_rng(0)
    payoffs = np.concatenate([rng.normal(size=(20, 6, 9)), rng.integers(3, size=(40, 6, 9)).astype(float)])
    rows, columns = equilibria(payoffs)
    values = [value_of(game) for game in payoffs]
    assert np.einsum("gi,gij->gj", rows, payoffs).max(axis=1) == pytest.approx(values, abs=1e-9)
    assert np.einsum("gj,gij->gi", columns, payoffs).min(axis=1) == pytest.approx(values, abs=1e-9)


def test_a_horizon_agrees_with_shapleys_recursion():
    s = Scenario(**SKEWED, horizon=5, power_levels=POWERS)
    model = s.error_model

    @cache
    def value(step, age, first):
        if step == s.horizon:
            return 0.0
        covariance = model.X0 if first else model.W
        for _ in range(age):
            covariance = model.A @ covariance @ model.A.T + model.W
        lost = np.trace(model.loss[step] @ covariance @ model.loss[step].T)
        lost += s.gamma * value(step + 1, age + 1, first)
        later = DROPS * lost + (1 - DROPS) * s.gamma * value(step + 1, 0, False)
        return value_of(s.lam * POWERS[:, None] - 0.01 * ATTACKS + later)

    game = Minimax(s, **BY_AGE | {"price": 0.01})
    assert game.cost.value == pytest.approx(value(0, 0, True), abs=game.cost.error)
    assert game.cost.error < 1e-5 * game.cost.value


@pytest.mark.parametrize("A", [0.8, 1.2, 1.65])
def test_the_worst_case_of_a_table_agrees_with_a_plain_recursion(A):
    """With A = 1.65 each age adds 0.92 times as much as the one before, so old ages count."""
    table = np.array([[0.7, 0.3, 0], [0.2, 0.3, 0.5], [0, 0.2, 0.8]])

    def start_of_streak(average):
        value = 0.0
        for age in reversed(range(600)):
            mix, loss = table[min(age, 2)], (A ** (2 * age + 2) - 1) / (A**2 - 1)
            value = np.max(mix @ POWERS - 0.5 * ATTACKS + mix @ DROPS * (loss + value)) - average
        return value

    cost = worst_case(LOOP.replace(A=A, gamma=1), table, **BY_AGE)
    assert cost.value == pytest.approx(brentq(start_of_streak, 0, 1e4), abs=cost.error)


@pytest.mark.parametrize(("power", "rate"), [(4, 0.9), (4, 0.97), (60, 0.9)])
def test_the_error_covers_the_ages_at_which_a_covariance_would_overflow(power, rate):
    q = erfc(math.sqrt(1.5 * power / 5))
    s = LOOP.replace(A=math.sqrt(rate / q), gamma=1, power_levels=[0, power])
    exact = power + q / (1 - rate)
    cost = worst_case(s, [0, 1], jammer_levels=[4], observe="age", price=0)
    assert abs(cost.value - exact) <= cost.error < 0.01 * exact


def test_other_units_change_nothing():
    s = LOOP.replace(W=1e-12, X0=1e-12, lam=1e-3, noise_power=1e-9, power_levels=1e-9 * POWERS)
    game = Minimax(s, jammer_levels=1e-9 * ATTACKS, observe="age", price=0.5e-3)
    assert game.cost.value == pytest.approx(1e-12 * equilibrium().cost.value, rel=1e-6, abs=0)
    assert game.jammer_strategy()[:8] == pytest.approx(equilibrium().jammer_strategy()[:8], abs=1e-5)


@pytest.mark.parametrize(("gamma", "mean"), [(0.9, 1.0), (1, 0.3)])
def test_a_limited_jammer_spends_its_mean_and_can_gain_no_more(gamma, mean):
    s, terms = LOOP.replace(gamma=gamma), {"jammer_levels": [0, 4], "observe": "age"}
    game = Minimax(s, mean=mean, **terms)
    sensor, jammer = game.strategy(), game.jammer_strategy()
    alive = np.append(1, np.cumprod(gamma * np.sum(sensor @ DROPS * jammer, axis=1))[:-1])
    assert np.average(jammer @ ATTACKS, weights=alive) == pytest.approx(mean, rel=1e-4)
    worst = worst_case(s, sensor, mean=mean, **terms)
    assert worst.value == pytest.approx(game.cost.value, abs=worst.error + game.cost.error)
    for price in game.jammer_price * np.array([0.8, 1.25]):
        assert Minimax(s, price=price, **terms).cost.value + price * mean * s.model.duration > game.cost.value


def test_a_mean_by_errors_is_the_worst_case_of_its_strategy():
    terms = {"jammer_levels": [0, 4], "mean": 1, "accuracy": "quick"}
    game = Minimax(LOOP, **terms)
    worst = worst_case(LOOP, game, **terms)
    assert worst.value == pytest.approx(game.cost.value, abs=worst.error + game.cost.error)


def test_ever_more_levels_tend_to_the_continuous_game():
    s = Scenario.load("scalar", observe_attack=False)
    continuous = Minimax(s, peak=2, price=0.02).cost.value
    distances = []
    for count in (3, 9, 33):
        levels = s.replace(power_levels=3 * np.linspace(0, 1, count) ** 2)
        value = Minimax(levels, jammer_levels=np.linspace(0, 2, count), price=0.02).cost.value
        distances.append(abs(value / continuous - 1))
    assert distances[2] < distances[1] / 4 < distances[0] / 16 and distances[2] < 2e-3


def test_a_sensor_with_levels_mixes_against_a_jammer_with_any_power():
    s = LOOP.replace(observe_attack=False)
    game = Minimax(s, peak=4, price=0.5, accuracy="quick")
    assert game.cost.value > Minimax(s, **BY_ERROR).cost.value + game.cost.error
    worst = worst_case(s, game, peak=4, price=0.5, accuracy="quick")
    assert worst.value == pytest.approx(game.cost.value, abs=worst.error + game.cost.error)


def test_the_table_gives_a_mixed_minimax_its_worst_case():
    s = Scenario.load("scalar", power_levels=[0, 0.3, 3], observe_attack=False, gamma=0.6)
    report = benchmark(s, worst_case={"peak": 2}, accuracy="quick", episodes=100)
    expected = Minimax(s, peak=2, accuracy="quick").cost
    row = report["minimax"]
    assert row.worst_case == pytest.approx(expected.value, abs=row.worst_case_error + expected.error)
    assert row.method != "grid"


def test_a_call_draws_from_the_strategy():
    powers = Minimax(LOOP, **BY_AGE)(None, 0.0, 9, np.full(4_000, 3))
    assert np.mean(powers == 4) == pytest.approx(0.666, abs=0.03) and set(powers) == {1, 4}
    s = LOOP.replace(attack={"kind": "constant", "value": 0})
    unjammed = worst_case(s, equilibrium().strategy(), **BY_AGE | {"jammer_levels": [0]})
    played = expected_cost(s, Minimax(LOOP, **BY_AGE), accuracy="quick")
    assert played.value == pytest.approx(unjammed.value, abs=2 * played.error)


def test_every_form_of_one_strategy_has_one_worst_case():
    table = np.eye(3)[[0, 1, 1, 2]]
    forms = [
        table.tolist(),
        lambda x: table[np.minimum(x[:, 0], 3).astype(int)],
        lambda x: (x[:, 0] >= 1).astype(int) + (x[:, 0] >= 3),
        lambda e, a, step, age: np.select([age >= 3, age >= 1], [4, 1]),
    ]
    expected = worst_case(LOOP, table, **BY_AGE).value
    assert [worst_case(LOOP, form, **BY_AGE).value for form in forms] == pytest.approx([expected] * 4)


def test_the_best_rule_of_the_age_has_its_own_cost_against_no_jammer():
    s = Scenario.load("batch-reactor", power_levels=[0, 1, 4], attack={"kind": "constant", "value": 0})
    rule = BestAge(s)
    cost = worst_case(s, rule, **BY_AGE | {"jammer_levels": [0]})
    assert cost.value == pytest.approx(rule.cost.value, rel=1e-6)


def test_a_strategy_that_gives_up_at_old_ages_is_not_missed():
    with pytest.warns(ModelWarning, match="holds the drop rate there at 1"):
        assert worst_case(LOOP, lambda x: 2 * (x[:, 0] < 500), **BY_AGE).value == math.inf
    pauses = worst_case(LOOP, lambda x: 2 * ((x[:, 0] < 100) | (x[:, 0] > 1_000)), **BY_AGE)
    assert pauses.value > 1e10
    with pytest.warns(ModelWarning, match="holds the drop rate"):
        assert worst_case(LOOP, lambda x: 2 * (np.abs(x[:, 0]) < 30), **BY_ERROR).value == math.inf


def test_with_no_noise_only_the_first_streak_needs_packets():
    s = LOOP.replace(W=0)
    game = Minimax(s, **BY_AGE)
    assert game.strategy()[:, 0].all()
    assert worst_case(s, game, **BY_AGE).value == pytest.approx(game.cost.value, rel=1e-5)


def random_actions(x):
    return np.random.default_rng().integers(1, 3, len(x))


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ([0.5, 0.6, -0.1], "not negative"),
        ([0.3, 0.3, 0.3], "sum to one"),
        (lambda x: np.tile([0.5, 0.6, -0.1], (len(x), 1)), "not negative"),
        (lambda x: np.ones((len(x), 3)), "sum to one"),
        (lambda x: np.full((len(x), 3), np.nan), "not negative, got \\[nan"),
        ([[0.5, 0.5]], "a column for each of the 3 actions"),
        (lambda x: np.full((len(x), 2), 0.5), "probabilities of shape"),
        (lambda x: np.full(len(x), 4), "the index of a move, from 0 to 2, got 4"),
        (random_actions, "must return the probability of each action"),
        (lambda x: np.eye(3)[1 + int(x[0, 0] > 0)], "mixes up the rows"),
        (lambda x: 2 if x[0] > 2 else 1, "a row for each state"),
        (lambda x: np.eye(3)[x[:, 0].astype(int)], "ages of any size"),
        (lambda e, a, step: 1 + 3 * (e[:, 0] ** 2 > 2), "reads what the players do not see"),
        (lambda e, a, step: 1 + 3 * (step % 2) + 0 * a, "step only if there is a horizon"),
    ],
)
def test_a_wrong_strategy_is_refused(strategy, message):
    with pytest.raises(InputError, match=message):
        worst_case(LOOP, strategy, **BY_AGE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Minimax(LOOP, **BY_AGE | {"jammer_levels": [0, 400]}), "value is infinite"),
        (lambda: Minimax(LOOP, **BY_ERROR | {"jammer_levels": [0, 400]}), "value is infinite"),
        (lambda: Minimax(LOOP.replace(W=0, gamma=1), **BY_AGE), "depends on the first error"),
        (
            lambda: Minimax(LOOP.replace(A=0.9999 / DROPS[2, 1] ** 0.5, gamma=1), **BY_AGE),
            "cannot be followed",
        ),
        (lambda: Minimax(Scenario(), **BY_AGE), "give the scenario power_levels"),
        (lambda: Minimax(LOOP, observe="age"), "needs jammer_levels"),
        (lambda: Minimax(LOOP, **BY_AGE | {"observe": "ages"}), "Did you mean 'age'"),
        (lambda: Minimax(LOOP, **BY_AGE | {"jammer_levels": [4, 0]}), "ascending"),
        (lambda: Minimax(LOOP, **BY_AGE, peak=3), "peak is the largest level"),
        (lambda: Minimax(LOOP, jammer_levels=[1, 4], mean=0.5), "above the least of jammer_levels"),
        (lambda: Minimax(LOOP, **BY_AGE, channels=[{"noise": 2}]), "Did you mean 'noise_power'"),
        (lambda: Minimax(LOOP, **BY_AGE, channels=[1, 3]), "a count, or a list"),
        (lambda: Minimax(LOOP, **BY_AGE, channels=40), "channels × its powers"),
        (lambda: Minimax(LOOP, **BY_AGE, channels=2)(None, 0, 0, 0), "use strategy"),
        (lambda: Minimax("scalar", accuracy="quick").strategy([0.1]), "nobody mixes"),
        (lambda: Minimax(LOOP, **BY_ERROR).strategy(), "pass observations"),
        (lambda: equilibrium().strategy([3]), "has 3 entries"),
        (lambda: equilibrium().strategy([0, 1, 2]), "an age, and then"),
        (lambda: worst_case(LOOP, equilibrium(), **BY_ERROR), "other moves or other observations"),
        (lambda: worst_case(LOOP, np.eye(3), **BY_ERROR), 'one row, unless observe="age"'),
        (lambda: worst_case(LOOP, BestAge(LOOP), **BY_AGE, channels=2), "on one channel"),
        (lambda: worst_case(LOOP, BestAge(LOOP), **BY_ERROR), "This policy reads more"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_table_that_changes_beyond_the_ages_that_are_followed_is_refused():
    with pytest.raises(InputError, match="must not change after"):
        worst_case(LOOP, [[0, 0, 1]] * 3_000 + [[1, 0, 0]], **BY_AGE)


def test_a_rule_that_reads_the_hidden_attack_has_a_note():
    with pytest.warns(ModelWarning, match="which this game hides"):
        worst_case(LOOP, lambda e, a, step: np.where(a > 3, 1.0, 4.0), **BY_AGE)


@pytest.mark.slow
def test_a_sensor_that_gives_up_on_a_stable_plant():
    """It sends 4 below the age 6. The recursion ends in the closed form of silence."""
    table = [[0, 0, 1]] * 6 + [[1, 0, 0]]
    terms = BY_AGE | {"price": 0.01, "accuracy": "quick"}
    gamma = 0.999
    silence = (1 / (1 - gamma) - 0.81**7 / (1 - 0.81 * gamma)) / 0.19

    def mismatch(fresh):
        value = silence
        for age in reversed(range(6)):
            after_loss = (1 - 0.81 ** (age + 1)) / 0.19 + gamma * value
            value = np.max(4 - 0.01 * ATTACKS + DROPS[2] * after_loss + (1 - DROPS[2]) * gamma * fresh)
        return value - fresh

    cost = worst_case(LOOP.replace(A=0.9, gamma=gamma), table, **terms)
    assert cost.value == pytest.approx(brentq(mismatch, 0, 1e9), abs=cost.error)
    with pytest.raises(InputError, match=r"silences it for good, at an average cost of 5\.263"):
        worst_case(LOOP.replace(A=0.9, gamma=1), table, **terms)
    silent = worst_case(LOOP.replace(A=0.9, gamma=1), [[1, 0, 0]], **terms)
    assert silent.value == pytest.approx(1 / 0.19, abs=min(silent.error, 0.01))
