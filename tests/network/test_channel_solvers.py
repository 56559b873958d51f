"""Figures for channels that differ, against values from an independent prototype, and their relations."""

import numpy as np
import pytest

from dos_power_baselines import Greedy, IndexPolicy, RandomAssignment, ValueIteration, expected_cost
from dos_power_baselines.core.accuracy import QUICK as QUICK_WORK
from dos_power_baselines.network.relaxation import Relaxation, constant_charges, following_charges
from dos_power_env import Network
from networks import CHAINS, HOPPING, bursty_network, chain, fading, linked_network, losses

pytestmark = pytest.mark.filterwarnings("ignore:the bracket is wide")
QUICK = {"accuracy": "quick"}
slow = pytest.mark.slow
FIXED = [
    [{"kind": "constant", "value": a} for a in losses(*row)] for row in ((0.1, 0.5), (0.4, 0.2), (0.3, 0.6))
]
MILD = fading(0.2, 0.15, 0.1, 0.05, 0.01)
DEEP = fading(0.9, 0.5, 0.1)


def bound(network, charges):
    return Relaxation(network.model, QUICK_WORK, 0, charges).relaxed_bound.value


def test_a_charge_that_follows_a_shared_jammer():
    network = bursty_network()
    charges = [constant_charges(network.model), *(following_charges(network.model, n) for n in (2, 8))]
    assert [bound(network, x) for x in charges] == pytest.approx([21.41, 22.37, 23.59], abs=0.006)
    assert 23.5 < IndexPolicy(network, **QUICK).lower_bound.value < 25.7


@pytest.mark.parametrize(
    ("loops", "channels", "constant", "by_levels"),
    [(3, "XY", 1.639, 2.410), (4, "XY", 2.729, 4.064), (8, "XYZ", 8.834, 14.416)],
)
def test_the_bounds_with_a_jammer_on_each_channel(loops, channels, constant, by_levels):
    network = linked_network(loops, channels)
    assert bound(network, constant_charges(network.model)) == pytest.approx(constant, rel=1e-3)
    assert IndexPolicy(network, **QUICK).relaxed_bound.value == pytest.approx(by_levels, rel=1e-3)


def test_the_bound_with_a_fixed_loss_on_each_link():
    policy = IndexPolicy(linked_network(3, [{}, {}], FIXED), **QUICK)
    assert policy.relaxed_bound.value == pytest.approx(2.1358, rel=1e-3)


@pytest.mark.parametrize(
    ("channels", "fields", "optimum"),
    [
        ([{}, {}], {"attacks": FIXED}, 2.23713),
        ("XY", {}, 2.61875),
        ("XY", {"observe_attack": "late"}, 2.76326),
        (2, {"attack": HOPPING}, 3.21281),
        (2, {"attack": HOPPING, "observe_attack": "late"}, 3.50603),
    ],
)
def test_the_exact_optimum_of_three_loops(channels, fields, optimum):
    cost = ValueIteration(linked_network(3, channels, **fields), **QUICK).cost
    assert cost.value == pytest.approx(optimum, abs=cost.error)
    assert cost.error < 1e-3 * optimum


@pytest.mark.survey
def test_the_exact_optimum_of_four_loops():
    assert ValueIteration(linked_network(4, "XY")).cost.value == pytest.approx(4.5675, rel=1e-3)


@pytest.mark.survey
def test_the_matching_of_eight_loops():
    assert IndexPolicy(linked_network(8, "XYZ")).cost.value == pytest.approx(15.88, rel=0.01)


@slow
@pytest.mark.parametrize(
    ("loops", "channels", "law", "figures"),
    [
        ([0, 1, 2] * 2, 3, MILD, (3.4175, 3.591, 3.591)),
        (20, 10, MILD, (9.099, 9.238, 9.246)),
        (20, 5, DEEP, (37.51, 39.04, 39.55)),
        (40, 10, DEEP, (72.84, 73.44, 73.7)),
    ],
)
def test_fading_on_each_link(loops, channels, law, figures):
    network = linked_network(loops, [{}] * channels, [law] * (loops if isinstance(loops, int) else 6))
    policy = IndexPolicy(network, **QUICK)
    greedy = expected_cost(network, Greedy(network), optimum=policy, **QUICK)
    assert policy.relaxed_bound.value == pytest.approx(figures[0], rel=1e-3)
    assert [policy.cost.value, greedy.value] == pytest.approx(figures[1:], rel=0.01)


def test_a_random_assignment_costs_what_independent_losses_do():
    """Each of three loops gets each channel a third of the time, so its packets arrive independently."""
    network = linked_network([0] * 3, [{}, {}], [FIXED[0]] * 3)
    lost = (1 + 0.1 + 0.5) / 3
    cost = expected_cost(network, RandomAssignment(network), **QUICK)
    assert cost.value == pytest.approx(3 * lost / (1 - lost), abs=1.5 * cost.error)


@slow
@pytest.mark.parametrize(
    ("name", "solver"), [("hopping-jammer", ValueIteration), ("fading-network", IndexPolicy)]
)
def test_greedy_leaves_a_tenth_on_the_presets(name, solver):
    best = solver(name, **QUICK)
    gap = expected_cost(name, Greedy(name), optimum=best, **QUICK).gap
    assert gap.value - gap.error > 0.1
    assert best.bracket[1] < 1.03 * best.bracket[0]


def random_problem(seed):
    """The loops, the channels and the other arguments of a small network."""
    rng = np.random.default_rng(seed)
    sees_errors = seed % 3 == 2
    loops = [
        {"objective": "estimation", "A": rng.uniform(0.5, 1.15), "W": 1, "Q": 10 ** rng.uniform(-1, 1)}
        | {
            "X0": rng.choice([0, 1, 5]),
            "attack": fading(*rng.uniform(0, 0.6, 2)) if seed % 2 else CHAINS["Y"],
        }
        for _ in range(2 if sees_errors else 3)
    ]
    stay = rng.uniform(0.2, 0.95)
    jammer = chain([[stay, 1 - stay], [0.3, 0.7]], *sorted(rng.uniform(0, 0.9, 2)))
    channels = [{"attack": jammer}, {"noise_power": rng.uniform(0.5, 2)}]
    if not sees_errors:
        channels[1]["attack"] = loops[0]["attack"]
    fields = {"gamma": rng.choice([0.5, 0.9, 1]), "lam": rng.choice([0, 0.3]), "power_levels": [0, 1, 3]}
    return loops, channels, fields | {"observe": "error" if sees_errors else "age"}


def is_below(one, other):
    return one.value <= other.value + 1.5 * (one.error + other.error)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=slow if seed < 3 else pytest.mark.survey) for seed in range(18)],
)
def test_the_relations_between_networks(seed):
    loops, channels, fields = random_problem(seed)
    network = Network(loops, channels, **fields)
    better = [channels[0], channels[1] | {"noise_power": 0.4}]
    seen, reordered, improved, late = (
        ValueIteration(other, **QUICK).cost
        for other in (
            network,
            network.replace(channels=channels[::-1]),
            network.replace(channels=better),
            network.replace(observe_attack="late"),
        )
    )
    assert is_below(seen, reordered) and is_below(reordered, seen)
    assert is_below(improved, seen) and is_below(seen, late)
    for problem, optimum in ((network, seen), (network.replace(observe_attack="late"), late)):
        index = IndexPolicy(problem, **QUICK)
        assert is_below(index.lower_bound, optimum) and is_below(optimum, index.cost)


@pytest.mark.parametrize("observe", ["age", pytest.param("error", marks=slow)])
def test_equal_channels_cost_what_a_count_of_them_does(observe):
    fields = {"attack": CHAINS["X"], "observe": observe, "gamma": 0.8, "lam": 0.5}
    loops = 3 if observe == "age" else 2
    counted, listed = (
        ValueIteration(linked_network(loops, x, **fields), **QUICK).cost for x in (2, [{}, {}])
    )
    assert listed.value == pytest.approx(counted.value, abs=counted.error + listed.error)


@pytest.mark.parametrize(
    ("chances", "gamma"), [((0.23, 0.375), 0.6), ((0, 0.17, 0.5, 0.8), 0.6), ((0.05, 0.8), 0.9)]
)
def test_an_iid_attack_costs_what_a_chain_with_equal_rows_does(chances, gamma):
    rows = [[1 / len(chances)] * len(chances)] * len(chances)
    iid, markov = (
        ValueIteration(linked_network([1, 0], 1, attack=attack, gamma=gamma), **QUICK).cost
        for attack in (fading(*chances), chain(rows, *chances))
    )
    assert iid.value == pytest.approx(markov.value, abs=iid.error + markov.error)
    assert iid.error < 1e-3 * iid.value


def test_the_error_covers_the_nodes_of_a_continuous_attack():
    network = linked_network(2, 1, attack={"kind": "uniform", "high": 10}, gamma=0.6, A=0)
    cost = ValueIteration(network, **QUICK).cost
    assert cost.value == pytest.approx(2.5 * (2 - np.log(11) / 10), abs=cost.error)
