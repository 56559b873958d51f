import json

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from dos_power_baselines import MaxPower, simulate
from dos_power_env import InputError, Scenario, Trace
from helpers import ATTACKS, MARKOV


def record(attack, steps=1, episodes=20_000):
    s = Scenario(attack=attack)
    return simulate(s, MaxPower(s), steps=steps, episodes=episodes).attack


@pytest.mark.parametrize(
    ("attack", "law"),
    [
        ({"kind": "uniform", "low": 1, "high": 3}, stats.uniform(1, 2)),
        (ATTACKS["poisson"], stats.poisson(0.5)),
        (ATTACKS["truncated_normal"] | {"mean": 0.2}, stats.truncnorm(-0.4, 3.6, 0.2, 0.5)),
        (ATTACKS["truncated_normal"] | {"mean": -5}, stats.truncnorm(10, 14, -5, 0.5)),
        (ATTACKS["discrete"], stats.rv_discrete(values=([0, 3], [0.7, 0.3]))()),
        (stats.gamma(2, scale=0.4), stats.gamma(2, scale=0.4)),
        (stats.binom(5, 0.3, loc=1), stats.binom(5, 0.3, loc=1)),
    ],
)
def test_samples_and_quadrature_follow_the_law(attack, law):
    samples, chain = record(attack), Scenario(attack=attack).attack.chain()
    for point in law.ppf([0.2, 0.6, 0.9]):
        assert np.mean(samples <= point) == pytest.approx(law.cdf(point), abs=0.015)
    assert np.sum(chain.weights * chain.levels**2) == pytest.approx(law.moment(2), rel=1e-6)


class Ramp(stats.rv_continuous):
    def _cdf(self, x):
        return x**2


GAPPED = stats.rv_histogram(([3, 0, 4], [0, 1, 2, 4]), density=False)
NEWER = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy's newer random variables")


@pytest.mark.parametrize(
    ("make", "mean_square"),
    [
        (lambda: stats.truncnorm(0, np.inf), 1),
        (lambda: stats.truncnorm(a=-1, b=np.inf, loc=1), stats.truncnorm(-1, np.inf, loc=1).moment(2)),
        (lambda: stats.foldnorm(1), 2),
        (lambda: GAPPED, 115 / 21),
        (lambda: GAPPED(scale=2), 4 * 115 / 21),
        (lambda: stats.rv_discrete(values=([0, 2.5], [0.6, 0.4])), 2.5),
        (lambda: Ramp(a=0, b=1)(), 0.5),
        pytest.param(lambda: stats.Uniform(a=0, b=1), 1 / 3, marks=NEWER),
        pytest.param(lambda: stats.truncate(stats.Normal(), lb=0), 1, marks=NEWER),
        pytest.param(lambda: stats.Binomial(n=4, p=0.5), 5, marks=NEWER),
        pytest.param(
            lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)], weights=[0.3, 0.7]),
            0.1 + 0.7 * 19 / 3,
            marks=NEWER,
        ),
    ],
)
def test_every_form_of_scipy_law_is_right_and_can_be_saved(tmp_path, make, mean_square):
    s = Scenario(attack=make())
    s.save(tmp_path / "s.toml")
    through_json = Scenario(**json.loads(json.dumps(s.to_dict(), allow_nan=False)))
    assert Scenario.load(tmp_path / "s.toml") == through_json == s
    for attack in (s.attack, through_json.attack):
        chain = attack.chain()
        assert np.sum(chain.weights * chain.levels**2) == pytest.approx(mean_square, rel=1e-5)


def test_scipy_laws_keep_their_fingerprints():
    assert Scenario(attack=stats.truncnorm(0, np.inf)).fingerprint == "0bfa72162dbc7a73"
    assert Scenario(attack=stats.foldnorm(1)).fingerprint == "6e34d5b37a0f90d1"
    histogram = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4.0]), density=True)
    assert Scenario(attack=histogram()).fingerprint == "67bda92ddbe3e15a"


@pytest.mark.parametrize("make", [stats.foldnorm, stats.foldcauchy])
def test_a_law_with_no_quantile_formula_is_sampled_without_a_search(make, monkeypatch):
    law, u = make(1), np.linspace(0.001, 0.999, 20)
    attack, expected = Scenario(attack=law).attack, law.ppf(u)
    monkeypatch.setattr(law, "ppf", None)
    np.testing.assert_allclose(attack.start(u)[0], expected, rtol=1e-6, atol=1e-7)


def test_a_markov_attack_starts_stationary_and_follows_its_rows():
    high = record(MARKOV, steps=2) == 6
    assert high[:, 0].mean() == pytest.approx(0.2, abs=0.01)
    assert high[high[:, 0], 1].mean() == pytest.approx(0.8, abs=0.02)
    assert high[~high[:, 0], 1].mean() == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize(
    ("attack", "loop"),
    [(ATTACKS["periodic"], [4, 4, 0, 0, 0]), ({"kind": "trace", "values": [1, 2, 5]}, [1, 2, 5])],
)
def test_replays_loop_from_every_offset(attack, loop):
    runs = {tuple(run) for run in record(attack, steps=2 * len(loop), episodes=200)}
    assert runs == {tuple(np.roll(loop * 2, shift)) for shift in range(len(loop))}


def test_a_reactive_attack_strikes_after_what_it_hears_within_its_budget():
    attack = {"kind": "reactive", "threshold": 1, "low": 0.5, "high": 4.5, "budget": 1, "capacity": 6}
    env = gym.make("DoSPower-v0", attack=attack, action_mode="power")
    env.reset(seed=0)
    seen = [env.step(power)[0][2] for power in (0.5, 2, 2, 2, 2, 1, 1, 2)]
    assert seen == [0.5, 4.5, 3.5, 1.5, 1.5, 0.5, 0.5, 3.5]


def test_a_markov_fit_recovers_the_chain_from_the_fitting_part_alone():
    first = record(MARKOV, steps=100, episodes=400).ravel()
    trace = Trace(values=[*first, *[50] * len(first)], split=0.5)
    fit = trace.fit_markov()
    np.testing.assert_allclose(fit.levels, [0, 6], atol=1e-9)
    np.testing.assert_allclose(fit.transition, MARKOV["transition"], atol=0.02)
    assert trace.fit_iid().mean == pytest.approx(first.mean())
    assert set(record(trace, episodes=100).ravel()) == {50}


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        ({"kind": "poison", "mean": 1}, "Did you mean 'poisson'"),
        ({"kind": "poisson"}, "needs mean"),
        ({"kind": "uniform", "low": 2, "high": 1}, "attack.high must be .*at least 2"),
        (stats.norm(), "at least 0"),
        (stats.gamma, r"parameters, as in gamma\(a\)"),
        (stats.expon(scale=[1, 2]), "one law"),
        ({"kind": "histogram", "edges": [1, 0], "probabilities": [1]}, "ascending"),
        ({"kind": "scipy", "law": "describe"}, "not the name of a scipy.stats law"),
        (ATTACKS["discrete"] | {"probabilities": [0.5, 0.6]}, "sum to 1"),
        (MARKOV | {"transition": [[0.95, 0.2], [0.05, 0.8]]}, "each row"),
        (MARKOV | {"transition": [[1, 0], [0, 1]]}, "one stationary law"),
        (ATTACKS["periodic"] | {"duty": 0.5}, "whole number of steps"),
        ({"kind": "trace", "values": [-90, -80]}, "dBm"),
        ({"kind": "trace", "values": [-90, -80], "unit": "dBm"}, "needs attack.noise_floor_dbm"),
    ],
)
def test_refusals_name_the_cause(attack, message):
    with pytest.raises(InputError, match=message):
        Scenario(attack=attack)
