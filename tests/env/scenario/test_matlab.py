import struct
import sys
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dos_power_env import InputError, ModelWarning, Scenario, Trace
from helpers import public_data

A, B = [[1.2, 0.1], [0.0, 0.9]], [[0.0], [1.0]]
NOISE = {"W": 0.01, "X0": 0.1}
PLAIN = Scenario(A=A, B=B, **NOISE)
pytestmark = pytest.mark.filterwarnings("error::dos_power_env.ModelWarning")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def matlab_object(class_name, **properties):
    return pytest.importorskip("matio.utils.matclass").MatlabOpaque(properties, class_name)


def ss(Ts, E=(), delay=0.0):
    """An object with the properties that MATLAB saves for a state-space model."""
    matrices = {"a": A, "b": B, "c": [[1.0, 0.0]], "d": [[0.0]], "e": E, "Ts": Ts}
    delays = np.array([[(np.array([[delay]]),)]], dtype=[("Input", object)])
    data = {name: np.atleast_2d(value).astype(float) for name, value in matrices.items()}
    return matlab_object("ss", Data_=matlab_object("ltipack.ssdata", Delay=delays, **data))


def save(version="v7", **variables):
    pytest.importorskip("matio").save_to_mat("p.mat", variables, version=version)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_continuous_object_is_sampled(version):
    save(version, sys=ss(Ts=0))
    expected = Scenario.load(A=A, B=B, sampling_time=0.1, **NOISE)
    assert Scenario.load("p.mat", sampling_time=0.1, **NOISE) == expected
    assert Scenario.load(A="p.mat:sys.a", B="p.mat", sampling_time=0.1, **NOISE) == expected
    for source, fields in [("p.mat", {}), (None, {"A": "p.mat:sys.A", "B": B}), (PLAIN, {"A": "p.mat"})]:
        with pytest.raises(InputError, match=r"sys in p\.mat is in continuous time"):
            Scenario.load(source, **fields, **NOISE)


def test_a_discrete_object_is_never_sampled_again():
    save(fast=ss(Ts=0.1), untimed=ss(Ts=-1))
    assert Scenario.load("p.mat:fast", sampling_time=0.1, **NOISE) == PLAIN
    assert Scenario.load("p.mat:fast", **NOISE) == Scenario.load("p.mat:untimed", **NOISE) == PLAIN
    with pytest.raises(InputError, match=r"already sampled at 0\.1"):
        Scenario.load("p.mat:fast", sampling_time=0.2, **NOISE)
    with pytest.raises(InputError, match="several plants: fast, untimed"):
        Scenario.load("p.mat", **NOISE)


def test_an_object_is_more_than_its_a_and_b():
    save(
        scaled=ss(Ts=1, E=2 * np.eye(2)),
        singular=ss(Ts=1, E=np.ones((2, 2))),
        late=ss(Ts=1, delay=2.0),
        ratio=matlab_object("tf", Variable=np.ones((1, 1))),
    )
    assert Scenario.load("p.mat:scaled", **NOISE) == Scenario(A=np.divide(A, 2), B=[0, 0.5], **NOISE)
    for name, message in [("singular", "singular E"), ("late", "has delays"), ("ratio", r"with ss\(\)")]:
        with pytest.raises(InputError, match=message):
            Scenario.load(f"p.mat:{name}", **NOISE)


def test_an_object_inside_a_struct():
    save(design=np.array([[(ss(Ts=1),)]], dtype=[("sys", object)]))
    assert Scenario.load("p.mat:design.sys", **NOISE) == PLAIN


def test_only_objects_and_hdf5_need_the_extra(monkeypatch, tmp_path):
    save("v7.3", A=np.array(A), B=np.array(B))
    (tmp_path / "p.mat").rename("hdf5.mat")
    assert Scenario.load("hdf5.mat", **NOISE) == PLAIN
    save(sys=ss(Ts=0), A=np.array(A), B=np.array(B))
    monkeypatch.setitem(sys.modules, "matio", None)
    assert Scenario.load("p.mat", **NOISE) == PLAIN
    for source in ("p.mat:sys", "hdf5.mat"):
        with pytest.raises(InputError, match=r'pip install "\.\[matlab\]"'):
            Scenario.load(source, **NOISE)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_plant_in_a_struct_with_b_as_a_row(compressed):
    plant = {"A": A, "B": np.array([0.0, 1.0]), "C": [[1, 0]]}
    scipy.io.savemat("p.mat", {"sys": plant, "W": 0.01, "notes": {"by": "me"}}, do_compression=compressed)
    assert Scenario.load("p.mat", X0=0.1) == Scenario.load("p.mat:sys", X0=0.1) == PLAIN
    assert Scenario.load(A="p.mat:sys.A", B="p.mat:sys", **NOISE) == PLAIN
    with pytest.raises(InputError, match=r"no variable 'sys\.Q'\. It has: sys\.A, sys\.B, sys\.C"):
        Scenario.load("p.mat", X0=0.1, Q="p.mat:sys.Q")


@pytest.mark.parametrize("holder", ["", "sys."])
def test_a_file_in_kalman_notation(holder):
    kalman = {"A": A, "Q": 0.1}
    scipy.io.savemat("p.mat", {"sys": kalman} if holder else kalman)
    fields = {"objective": "estimation", "X0": 1}
    for W in (f"p.mat:{holder}Q", 0.1):
        with pytest.warns(ModelWarning, match=r"Q in p\.mat .* for W.* scenario's Q"):
            Scenario.load("p.mat", W=W, **fields)
        assert Scenario.load("p.mat", W=W, Q=1, **fields) == Scenario(A=A, W=0.1, **fields)


def test_one_variable_in_two_fields_is_noticed():
    scipy.io.savemat("p.mat", {"A": A, "B": B, "R": 2, **NOISE})
    with pytest.warns(ModelWarning, match=r"R in p\.mat .* for V.* scenario's R"):
        Scenario.load("p.mat", V="./p.mat:R")
    assert Scenario.load("p.mat", V="p.mat:R", R="p.mat") == PLAIN.replace(V=2, R=2)


def test_estimation_samples_a_plant_with_no_b():
    scipy.io.savemat("p.mat", {"A": 2.0, **NOISE})
    s = Scenario.load("p.mat", objective="estimation", sampling_time=0.1)
    assert s == Scenario(A=np.exp(0.2), objective="estimation", **NOISE)


def test_version_4_files():
    scipy.io.savemat("p.mat", {"A": A, "B": B}, format="4")
    assert Scenario.load("p.mat", **NOISE) == PLAIN


@pytest.mark.parametrize("name", ["p.mat", "p.npz"])
def test_numbers_in_a_plant_file_are_read_on_request(name, cli):
    held = {"A": A, "B": B, "C": [[1, 0]], "gamma": 0.95, "lam": 0.5, "Ts": 0.1, "alpha": [1, 2], **NOISE}
    scipy.io.savemat("p.mat", held)
    np.savez("p.npz", **held)
    with pytest.warns(ModelWarning, match="holds gamma = 0.95, lam = 0.5, Ts = 0.1, which") as caught:
        assert Scenario.load(name) == PLAIN
    advice = [word.rstrip(",") for word in str(caught[0].message).split() if f"={name}" in word]
    asked = Scenario.load(name, **dict(word.split("=") for word in advice))
    assert asked == Scenario.load(A=A, B=B, gamma=0.95, lam=0.5, sampling_time=0.1, **NOISE)
    assert not cli("check", name, f"--set=gamma={name}", "--set=lam=1", "--set=sampling_time=none").err


def test_traces_in_variables(tmp_path):
    readings = [1.0, 2.0, 5.0]
    scipy.io.savemat("one.mat", {"rssi": readings, "rate": 1000, "site": "lab"})
    scipy.io.savemat("two.mat", {"log": {"rssi": readings}, "both": np.c_[[7, 8, 9], readings], "t": [1, 2]})
    np.savez("one.npz", readings)
    for file, column in [("one.mat", None), ("one.mat", 0), ("one.npz", None), ("two.mat:both", 1)]:
        assert Trace(file, column=column).powers.tolist() == readings
    with pytest.raises(InputError, match=r"It has: log \(struct\), both, t"):
        Trace("two.mat")
    Scenario(attack=Trace("two.mat:log.rssi")).save("s.json")
    assert '"two.mat:log.rssi"' in (tmp_path / "s.json").read_text(encoding="utf-8")
    assert Scenario.load("s.json").attack.powers.tolist() == readings


def test_octaves_own_format_gets_the_hint(tmp_path):
    (tmp_path / "p.mat").write_bytes(b"# Created by Octave 8.4.0\n# name: A\n# type: scalar\n1.2\n")
    with pytest.raises(InputError, match=r"Octave.*save\('-v7', 'p\.mat'\)"):
        Scenario.load("p.mat")


def test_what_unpacks_to_too_much_is_refused(tmp_path):
    scipy.io.savemat("sparse.mat", {"A": scipy.sparse.csc_matrix((10**7, 10**3))})
    scipy.io.savemat("cell.mat", {"A": {"x": np.full((3, 5), 1.0, dtype=object)}})
    declared = (
        (tmp_path / "cell.mat").read_bytes().replace(struct.pack("2i", 3, 5), struct.pack("2i", 10**5, 10**5))
    )
    (tmp_path / "cell.mat").write_bytes(declared)
    for name in ("sparse.mat:A", "cell.mat:A.x"):
        with pytest.raises(InputError, match="limit of 100 MB"):
            Scenario.load(Q=name)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_compressed_content_is_measured_before_it_is_loaded(version, monkeypatch):
    system = ss(Ts=1)
    system.properties["UserData"] = np.zeros((3600, 3600))
    save(version, sys=system, big=np.array([[(np.zeros((3600, 3600)),)]], dtype=[("Q", object)]))
    monkeypatch.setattr("matio.load_from_mat", None)
    monkeypatch.setattr("scipy.io.loadmat", None)
    for name in ("p.mat:sys.A", "p.mat:big.Q"):
        with pytest.raises(InputError, match="limit of 100 MB"):
            Scenario.load(Q=name)


def test_a_v73_file_cannot_lead_to_another_file(tmp_path):
    save("v7.3", B=np.array(B))
    (tmp_path / "other.bin").write_bytes(bytes(8))
    with pytest.importorskip("h5py").File("p.mat", "a") as file:
        dataset = file.create_dataset("Q", (1, 1), float, external=[("other.bin", 0, 8)])
        dataset.attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(InputError, match="other files"):
        Scenario.load(Q="p.mat")


def test_the_public_workspace():
    assert Scenario.load(public_data("workspace.mat"), **NOISE) == PLAIN


def test_the_public_object():
    pytest.importorskip("matio")
    with warnings.catch_warnings(action="ignore"):  # this plant drifts at the default gamma
        s = Scenario.load(public_data("ss-object.mat"), sampling_time=0.1, **NOISE)
        assert s == Scenario.load(A=[[0, 1], [0, -0.025]], B=[0, 0.1], sampling_time=0.1, **NOISE)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_an_index_picks_an_object_from_a_cell(version):
    cell = np.empty((1, 2), dtype=object)
    cell[0, 0] = ss(Ts=0)
    cell[0, 1] = ss(Ts=1)
    save(version, models=cell, pages=np.dstack([np.eye(2), A]))
    assert Scenario.load("p.mat:models{2}", **NOISE) == PLAIN
    assert Scenario.load(A="p.mat:pages(:,:,2)", B=B, **NOISE) == PLAIN
