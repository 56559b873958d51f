"""Stating a network, in Python and in files."""

import pickle

import numpy as np
import pytest

from dos_power_baselines import Greedy
from dos_power_env import InputError, ModelWarning, Network, Scenario
from helpers import ATTACKS, SKEWED
from networks import MIXED, scalar_loop


def test_the_stored_file_keeps_its_meaning():
    network = Network.load(MIXED)
    assert (network.channels, network.observe, network.gamma) == (2, "error", 0.8)
    assert [(loop.states, loop.lam, loop.delay) for loop in network.loops] == [
        (1, 0.05, None),
        (1, 0.05, None),
        (2, 0.05, 0),
        (1, 0, None),
    ]
    assert network.loops[0] == Scenario.load("scalar", gamma=0.8, lam=0.05, attack=ATTACKS["markov"])
    assert network.fingerprint == "724e449823c10387"


@pytest.mark.parametrize("name", ["floor.toml", "floor.json"])
@pytest.mark.parametrize("changes", [{}, {"attack": None, "observe": "age"}])
def test_a_saved_network_opens_the_same(tmp_path, name, changes):
    network = Network.load(MIXED).replace(**changes)
    network.save(tmp_path / name)
    assert Network.load(tmp_path / name) == network == pickle.loads(pickle.dumps(network))
    with pytest.raises(InputError, match="exists"):
        network.save(tmp_path / name)


def test_every_form_of_a_loop_is_the_same_loop(tmp_path):
    Scenario(**SKEWED).save(file := tmp_path / "loop.toml")
    forms = [Scenario.load(file), file, str(file), {"scenario": str(file)}, Scenario.load(file).to_dict()]
    assert len(set(Network(forms, 1).loops)) == 1
    assert {loop.lam for loop in Network(forms, 1, lam=0).loops} == {0}


def test_a_file_finds_its_data_beside_it_and_skips_data_that_is_given(tmp_path):
    (tmp_path / "A.csv").write_text("1.1,0.2\n0,0.9\n")
    (tmp_path / "own.toml").write_text('A = "A.csv"\nB = 1\nW = "missing.csv"\nX0 = 1\n')
    (tmp_path / "floor.toml").write_text(
        'channels = 1\n[[loop]]\nscenario = "own.toml"\n'
        '[[loop]]\nA = "A.csv"\nB = 1\nW = "gone.csv"\nX0 = 1\n'
    )
    first, second = Network.load(tmp_path / "floor.toml", W=2).loops
    assert first == second == Scenario(A=[[1.1, 0.2], [0, 0.9]], B=1, W=2, X0=1)


def test_a_change_to_the_jammer_keeps_its_other_fields():
    network = Network(["paper"] * 2, 1, attack={"kind": "uniform", "low": 0.5}).replace(attack={"high": 2})
    assert {(loop.attack.low, loop.attack.high) for loop in network.loops} == {(0.5, 2)}
    assert network != network.replace(attack=None)
    assert Network.load(MIXED, attack=None) == Network.load(MIXED).replace(attack=None)


def test_loops_of_ones_own_take_nothing_from_the_default_preset():
    assert Network.load(loops=["paper"], channels=1) == Network(["paper"], 1)
    with pytest.raises(InputError, match="needs channels"):
        Network.load(loops=["paper"])


@pytest.mark.parametrize(
    ("loops", "arguments", "message"),
    [
        (["paper", "cart-pole"], {}, "share gamma, got 0.9 in loop 0 and 0.98 in loop 1"),
        (["paper", {"horizon": 5}], {}, "loop 1: .* no horizon"),
        ([{"observe_attack": False}], {}, "sees the attack"),
        (["reactive-jammer"], {}, "got a reactive attack"),
        (["paper"], {"attack": ATTACKS["periodic"]}, "got a periodic attack"),
        (["paper"], {"attack": ATTACKS["trace"]}, "got a trace attack"),
        ([{"power_levels": [1, 2]}], {}, "holds 0"),
        ([{"lam": -1}], {}, "lam must be"),
        ([{"lamda": 1}], {}, "Did you mean 'lam'"),
        ([{"cuont": 2}], {}, "Did you mean 'count'"),
        ([{"count": 0}], {}, "count must be"),
        ([3], {}, "loop 0: it must be a Scenario"),
        (["small-network"], {}, "is a network"),
        ("paper", {}, "loops must be a list"),
        ([], {}, "number of loops"),
        (["paper"], {"channels": 2}, "channels, with 1 loop"),
        (["paper"], {"channels": 0}, "channels, with 1 loop"),
        (["paper"], {"observe": "ages"}, "Did you mean 'age'"),
        (["paper"], {"gama": 1}, "Did you mean 'gamma'"),
    ],
)
def test_refusals_name_the_cause(loops, arguments, message):
    with pytest.raises(InputError, match=message):
        Network(loops, **{"channels": 1} | arguments)


def test_the_limits_are_checked_before_the_loops_are_built():
    never_read = {"A": "missing.csv"}
    with pytest.raises(InputError, match="number of loops"):
        Network([never_read | {"count": 5_000}, never_read], 1)
    with pytest.raises(InputError, match="states of the largest"):
        Network([scalar_loop(0.5 * np.eye(11), 0) | {"count": 4_999}, never_read], 1)
    with pytest.raises(InputError, match="different loops"):
        Network([*(scalar_loop(i / 300, 0) for i in range(201)), never_read], 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 3\nchannels = 1\n[[loop]]\n", "format version 3"),
        ("[[loop]]\nlam = 1\n", "needs channels"),
        ("[[loop]]\nchannels = 1\n", "Move it above"),
        ("channels = 1\n[loop]\nlam = 1\n", "double brackets"),
        ("channels = 1\n[[loops]]\n", "Did you mean 'loop'"),
        ('channels = 1\n[[loop]]\nattack.kind = "uniform"\n[attack]\nkind = "uniform"\n', "Remove one"),
        ('channels = 1\n[[loop]]\n[[loop]]\nA = "gone.csv"\n', "table 2: cannot read"),
    ],
)
def test_slips_in_a_file_are_named(tmp_path, text, message):
    (tmp_path / "floor.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Network.load(tmp_path / "floor.toml")


@pytest.mark.parametrize("source", [MIXED, "small-network", Network.load(MIXED)])
def test_a_network_is_not_taken_for_a_single_loop(source):
    with pytest.raises(InputError, match="is a network"):
        Scenario.load(source)


def test_a_loop_with_free_power_stays_in_its_network():
    with pytest.raises(InputError, match="outside a network"):
        Greedy(Network.load(MIXED).loops[3])


def test_loops_sampled_at_different_rates_get_a_warning():
    loops = [{"A": 1, "B": 1, "W": 1, "X0": 1, "sampling_time": time} for time in (0.05, 0.1)]
    with pytest.warns(ModelWarning, match="runs from 0.05 to 0.1"):
        Network(loops, 1)
