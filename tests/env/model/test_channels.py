import numpy as np
import pytest
from scipy.stats import norm

from dos_power_baselines import Greedy, ValueIteration, expected_cost
from dos_power_env import Channel, InputError, Scenario


class Law(Channel):
    """A user's channel, with nothing but a drop law."""

    def __init__(self, law):
        self._law = law

    def drop(self, sinr):
        return self._law(sinr)


LAWS = {
    "the paper's": lambda sinr: 2 * norm.sf(np.sqrt(3 * sinr)),
    "convex": lambda sinr: 1 / (1 + 5 * sinr),
    "s-shaped": lambda sinr: 1 - np.exp(-0.2 / sinr),
    "a step": lambda sinr: np.where(sinr < 0.4, 1.0, 0.05),
    "two humps": lambda sinr: np.interp(sinr, [0, 0.1, 0.2, 0.9, 1.1, 2], [1, 0.98, 0.6, 0.58, 0.1, 0.02]),
}


def assert_best_power_is_the_least(s, rng):
    channel, price, attack = s.channel, 10 ** rng.uniform(-3, 3, 40), rng.exponential(2, 40)
    price[0] = 0
    powers = s.p_max * np.linspace(0, 1, 20_001)[:, None] ** 2

    def cost(power):
        return power + price * channel.drop_probability(power, attack)

    chosen = channel.best_power(price, attack)
    assert ((chosen >= 0) & (chosen <= s.p_max)).all()
    assert (cost(chosen) <= cost(powers).min(axis=0) * (1 + 1e-6)).all()

    levels, weights = np.array([0.0, 1.0, 5.0]), np.array([0.5, 0.3, 0.2])

    def blind_cost(power):
        return power + price * (channel.drop_probability(power[..., None], levels) @ weights)

    blind = channel.best_blind_power(levels, weights)(price)
    assert (blind_cost(blind) <= blind_cost(powers).min(axis=0) * (1 + 1e-6)).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("law", LAWS)
def test_the_best_power_agrees_with_brute_force(law, seed):
    rng = np.random.default_rng(seed)
    noise_power, p_max = 10 ** rng.uniform(-1, 1, 2)
    assert_best_power_is_the_least(
        Scenario(channel=Law(LAWS[law]), noise_power=noise_power, p_max=p_max), rng
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["qam", "rayleigh", "table"])
def test_each_named_channel_finds_the_best_power(kind, seed):
    rng = np.random.default_rng(seed)
    fields = {
        "qam": {"symbols": rng.integers(2, 2_000)},
        "rayleigh": {"threshold": 10 ** rng.uniform(-2, 0.5)},
        "table": {"sinr": np.sort(rng.uniform(0, 3, 6)), "drop": np.sort(rng.random(6))[::-1]},
    }
    assert_best_power_is_the_least(Scenario(channel={"kind": kind, **fields[kind]}), rng)


@pytest.mark.parametrize("seed", range(4))
def test_the_best_level_is_the_least_of_all_levels(seed):
    rng = np.random.default_rng(seed)
    levels, price, attack = np.sort(rng.uniform(0, 4, 5)), 10 ** rng.uniform(-2, 2, 50), rng.random(50)
    costs = levels[:, None] + price * 2 * norm.sf(np.sqrt(3 * levels[:, None] / (attack + 1)))
    chosen = Scenario(power_levels=levels).channel.best_power(price, attack)
    np.testing.assert_array_equal(chosen, levels[costs.argmin(axis=0)])


@pytest.mark.parametrize(
    ("channel", "drop"),
    [
        ({"kind": "qam", "symbols": 8}, 1 - (1 - 2 * norm.sf(np.sqrt(1.5))) ** 8),
        ({"kind": "rayleigh", "threshold": 0.2}, 1 - np.exp(-0.4)),
        ({"kind": "table", "sinr": [0, 2], "drop": [1, 0]}, 0.75),
        ({"kind": "table", "sinr": [-10, 0], "drop": [0.9, 0], "unit": "dB"}, 0.5),
    ],
)
def test_the_named_laws_and_their_files(channel, drop, tmp_path):
    s = Scenario(channel=channel)
    assert s.channel.drop_probability(np.array([0, 1]), 1) == pytest.approx([1, drop])
    s.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == s


def test_a_table_is_read_from_a_file_beside_the_scenario(tmp_path):
    (tmp_path / "link.csv").write_text("run;PER;SINR (dB)\n1;0;0\n2;0,9;-10\n", encoding="utf-8")
    text = '[channel]\nkind = "table"\nfile = "link.csv"\nunit = "dB"\ncolumns = ["SINR (dB)", "PER"]\n'
    (tmp_path / "s.toml").write_text(text, encoding="utf-8")
    assert Scenario.load(tmp_path / "s.toml").channel.drop_probability(1, 1) == pytest.approx(0.5)


def test_a_tables_header_is_heeded(tmp_path):
    def channel(text):
        (tmp_path / "link.csv").write_text(text, encoding="utf-8")
        return Scenario(channel={"kind": "table", "file": tmp_path / "link.csv"}).channel

    assert channel("loss,SNR\n0.9,0.2\n0.1,0.7\n") == channel("0.2,0.9\n0.7,0.1\n")
    with pytest.raises(InputError, match="seems to be in decibels"):
        channel("SINR (dB),loss\n2,0.9\n7,0.1\n")
    with pytest.raises(InputError, match="has 3"):
        channel("1,0.9,2\n2,0.1,7\n")


@pytest.mark.parametrize("law", ["the paper's", "convex", "s-shaped", "two humps"])
def test_the_inverse_gives_the_drop_rate_asked_for(law):
    channel, q = Scenario(channel=Law(LAWS[law])).channel, np.linspace(0.2, 1, 9)
    np.testing.assert_allclose(channel.drop_probability(channel.power_for(q, 0.5), 0.5), q, atol=1e-6)
    assert channel.power_for(0.0, 0.5) == 3


@pytest.mark.parametrize(("seen", "optimum"), [(True, 2.195026), (False, 2.19769)])
def test_the_papers_law_with_no_closed_forms_gives_the_papers_optimum(seen, optimum):
    s = Scenario(channel=Law(LAWS["the paper's"]), observe_attack=seen)
    assert ValueIteration(s).cost.value == pytest.approx(optimum, rel=1e-4)
    assert expected_cost(s, Greedy(s), method="grid").value == pytest.approx(2.745, abs=0.005)


def test_two_laws_of_one_class_are_two_scenarios(tmp_path):
    convex, shaped = (Scenario(channel=Law(LAWS[name])) for name in ("convex", "s-shaped"))
    assert convex != shaped
    assert convex.replace(p_max=1).channel.best_power(1e9, 0) == 1 < convex.channel.best_power(1e9, 0)
    with pytest.raises(InputError, match="needs law"):
        convex.save(tmp_path / "s.json")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"channel": Law(lambda sinr: 1 - np.exp(-sinr))}, "be 1 at zero power"),
        ({"channel": Law(lambda sinr: 1 - sinr)}, "between 0 and 1"),
        ({"channel": Law(lambda sinr: np.cos(3 * sinr) ** 2)}, "not rise"),
        ({"channel": Law(lambda sinr: 1.0 if sinr < 1 else 0.0)}, "whole array"),
        ({"channel": Law(LAWS["convex"]), "alpha": 2}, "alpha belongs to the qam channel"),
        ({"channel": {"kind": "table", "sinr": [1, 2], "drop": [0.2, 0.9]}}, "not the delivery rate"),
        ({"channel": {"kind": "table", "sinr": [-3, 2], "drop": [0.9, 0.2]}}, "decibels"),
        ({"channel": {"kind": "table", "sinr": [1, 2], "drop": [90, 20]}}, "percentages"),
        ({"power_levels": [0, 2, 1]}, "ascending"),
        ({"channel": {"kind": "qan"}}, "Did you mean 'qam'"),
    ],
)
def test_bad_channels_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Scenario(**fields)
