import io
import shutil
import warnings

import gymnasium as gym
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dos_power_benchmark.cli.options import scenarios
from dos_power_env import InputError, ModelWarning, Scenario, Trace
from dos_power_env.scenario.files.columns import read_columns
from dos_power_env.scenario.files.reference import Reference
from helpers import ATTACKS, FIXTURES, SKEWED, public_data

A = [[1.25, 0.001], [-0.5, 0.75]]
REST = {"B": [1, 0.5], "W": 0.01, "X0": 0.1}
DBM = {"unit": "dBm", "noise_floor_dbm": -90}


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return write


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize("kind", ATTACKS)
def test_scenarios_round_trip(tmp_path, kind, suffix):
    s, path = Scenario(**SKEWED, attack=ATTACKS[kind], horizon=7), tmp_path / f"plant{suffix}"
    s.save(path)
    assert gym.make("DoSPower-v0", scenario=path).unwrapped.scenario.to_dict() == s.to_dict()
    with pytest.raises(InputError, match="exists"):
        Scenario().save(path)
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


@pytest.mark.parametrize("name", ["scenario-v1.toml", "scenario-v1.json"])
def test_version_1_files_open(name):
    assert Scenario.load(FIXTURES / name) == Scenario(**SKEWED, attack=ATTACKS["markov"], horizon=20)


def test_data_files_are_found_beside_the_scenario(tmp_path, write):
    scipy.io.savemat(tmp_path / "m.mat", {"Ac": scipy.sparse.csc_matrix(A), "B": np.int8([[1], [2]])})
    np.savez(tmp_path / "n.npz", noise=0.01 * np.eye(2))
    write("x0.csv", "1,0\n0,2\n")
    write("jam.txt", "1\n2\n")
    fields = 'A = "m.mat:Ac"\nB = "m.mat"\nW = {file = "n.npz", variable = "noise"}\nX0 = "x0.csv"\n'
    s = Scenario.load(write("s.toml", fields + '[attack]\nkind = "trace"\nfile = "jam.txt"\n'))
    assert s == Scenario(A=A, B=[1, 2], W=0.01, X0=np.diag([1, 2]), attack=Trace(values=[1, 2]))
    s.save(tmp_path / "saved.json")
    moved = shutil.move(tmp_path, f"{tmp_path}-moved")
    assert Scenario.load(f"{moved}/saved.json") == s


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_line_ends(write, encoding):
    assert Scenario.load(write("s.toml", "# réglage\r\nlam = 0.5\r\n".encode(encoding))).lam == 0.5
    assert Scenario.load(write("s.json", '{"lam": 0.5}\r\n'.encode(encoding))).lam == 0.5
    matrix = write("A.csv", "é,b\r\n1.25,0.001\r\n-0.5,0.75\r\n".encode(encoding))
    assert Scenario.load(A=matrix, **REST).A.tolist() == A
    trace = write("t.txt", "-90\r\n-80\r\n\r\n".encode(encoding))
    assert Trace(trace, **DBM).powers.tolist() == [1, 10]


@pytest.mark.parametrize(
    "text",
    [
        "1,25;0,001\n-0,5;0,75\n",
        "1.25\t1.0D-3\n−0.5\t.75",
        "  1.25e+00   1e-3\n\n  -0.5  0.75\n\n\n",
        "State matrix\n\nx1,x2\n1.25,0.001\n-0.5,0.75\n",
        ",0,1\n0,1.25,0.001\n1,-0.5,0.75\n",
        'sep=,\n"1,25","0,001"\n"-0,5","0,75"\n,\n',
        '"x\n(m)","v\n(m/s)",note\n１．２５,0.001,"two\nlines"\n－0.5,0.75,checked\n',
        "% exported\nx1,1.25,0.001,\nx2,-0.5,0.75,\n",
    ],
)
def test_matrices_as_people_save_them(write, text):
    assert Scenario.load(A=write("A.csv", text), **REST).A.tolist() == A


def npy(values):
    content = io.BytesIO()
    np.save(content, values)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("A.csv", "1,2\n3\n", "line 2: expected 2 cells"),
        ("A.csv", "1.5,\n3,4\n", "line 1: .*empty"),
        ("A.csv", "1.5,2\n3,4x\n", "line 2: '4x'"),
        ("A.csv", "1.5,__import__('os')\n3,4\n", "line 1: .__import__"),
        ("A.csv", "#DIV/0!,0.5\n3,4\n", "line 1: '#DIV/0!'"),
        ("A.csv", "2 x\n", "line 1: 'x'"),
        ("A.csv", "", "holds no numbers"),
        ("A.mat", b"MATLAB 7.3 MAT-file" + bytes(600), r"v7\.3.*'-v7'"),
        ("A.mat", b"not a matrix file at all", "not a readable .mat file"),
        ("A.npy", npy(np.array([{}], dtype=object)), "Python objects, which are never loaded"),
        ("A.npy", npy(np.eye(2) * 1j), "complex"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_matrices_name_the_cause(write, name, content, message):
    with pytest.raises(InputError, match=message):
        Scenario.load(A=write(name, content), **REST)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("s.toml", "lam = ", "not valid TOML"),
        ("s.json", '{"lam": 1, "lam": 2}', "'lam' is given 2 times"),
        ("s.toml", "", "is empty"),
        ("s.toml", '[attack]\nkind = "uniform"\nlam = 2', "Move it above"),
        ("s.json", "[1]", "table of named fields"),
        ("s.toml", "version = 2", "format version 2"),
        ("s.toml", 'A = "gone.csv"', "cannot read .*gone.csv"),
        ("s.yaml", "lam: 1", "neither a preset nor"),
    ],
)
def test_bad_scenario_files_name_the_cause(write, name, content, message):
    with pytest.raises(InputError, match=message):
        Scenario.load(write(name, content))


def test_a_missing_variable_lists_the_others(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"A": A, "B1": [[1], [0]], "B2": [[0], [1]]})
    with pytest.raises(InputError, match=r"no variable 'B'\. It has: A, B1, B2"):
        Scenario.load(tmp_path / "p.mat")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "t.txt").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="limit of 100 MB"):
        Trace(tmp_path / "t.txt")


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("t.txt", "-90\n-80.5\n-70\n-90\n\n\n", {}),
        ("t.npy", npy([-90, -80.5, -70, -90]), {}),
        ("t.csv", "Survey\ntime;RSSI\ns;dBm\n0;-90\n1;-80,5\n2;-70\n3;-90\n", {"column": "rssi"}),
        ("t.csv", "```\nRSSI,\nt,RSSI\n0,-90\n1,-80.5\n2,-70\n3,-90\n```\n", {"column": "RSSI"}),
        ("t.csv", "0,-90\n1,-80.5\n2,-70\n3,-90\n", {"column": 1}),
        ("t.csv", "SF,0,1\n701,-90,-80.5\n702,-70,-90\n", {"rows": True, "skip_columns": ["SF"]}),
        ("t.txt", "-90,0\n-80,5\n-70,0\n-90,0\n", {"decimal": ","}),
    ],
    ids=range(7),
)
def test_trace_layouts(write, name, content, options):
    assert Trace(write(name, content), **DBM, **options).readings.tolist() == [-90, -80.5, -70, -90]


@pytest.mark.parametrize(
    ("rule", "powers"), [("skip", [1, 10, 1]), ("hold", [1, 10, 10, 1]), ("zero", [1, 10, 0, 1])]
)
def test_empty_cells_follow_the_rule(write, rule, powers):
    assert (
        Trace(write("t.csv", "a,b\n-90,-80\n,-90\n"), rows=True, empty=rule, **DBM).powers.tolist() == powers
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b\n-90,-80\n,-90\n", {"rows": True}, "1 empty cells, the first at slot 3"),
        ("a,b\n-90,-80\n-70,-90\n", {}, "Pick one with attack.column"),
        ("a,b\n-90,-80\n-70,-90\n", {"column": "c"}, "no columns named 'c'"),
        ("SF,0\n701,-80\n702,-90\n", {"rows": True}, "skip_columns"),
        ("t,b\n1,-80\n2,-90\nTotal,-170\n", {"column": "b"}, "line 4: 'Total' is a summary"),
        ("t,b\n9:00:00,\n9:00:01,-90\n9:00:02,-80\n", {"column": "b"}, "empty cells, the first at slot 1"),
        ('RSSI\n-90\n""\n-80\n', {}, "empty cells, the first at slot 2"),
        ("0 -90 moved\n1 -80\n2 -70\n", {"column": 1}, "expected 3 cells"),
        ("-90\n#VALUE!\n-80\n", {}, "line 2"),
        ("-90,0\n-80,5\n", {}, "could be two columns or one number"),
        ("#DIV/0!\n-90\n-80\n", {}, "line 1: '#DIV/0!'"),
        ("RSSI\n#¡VALOR!\n#NAME?\n-90\n-80\n", {}, "line 2: '#¡VALOR!'"),
        ("about -94\n-90\n-80\n", {}, "line 1: 'about -94'"),
        ("RSSI\n~-94\n-90\n-80\n", {}, "line 2: '~-94'"),
        ("-94 or so\n-90\n-80\n", {}, "line 1: '-94 or so'"),
        ("RSSI\ntimeout\n-90\n-80\n", {}, "line 2: 'timeout'"),
        ("t,b\n0,lost\n1,-90\n2,-80\n", {"column": "b"}, "line 2: 'lost'"),
        ("t,b\n9:00:00,lost\n9:00:01,-90\n9:00:02,-80\n", {"column": "b"}, "line 2: 'lost'"),
        ("# name: a\n# type: scalar\n-90\n# name: b\n# type: scalar\n-80\n", {}, "Octave.*'-v7'"),
    ],
)
def test_unclear_traces_are_refused(write, content, options, message):
    with pytest.raises(InputError, match=message):
        Trace(write("t.csv", content), **DBM, **options)


@pytest.mark.parametrize("title", ["RSSI", "Channel 11", "node-3", "Noise (dBm)", "Lab, 2.4 GHz", "# at -94"])
def test_a_name_above_the_readings_is_no_reading(write, title):
    assert Trace(write("t.txt", f"{title}\n-90\n-80\n"), **DBM).readings.tolist() == [-90, -80]


def test_marks_for_no_reading_are_noticed_and_can_be_listed(write):
    with pytest.warns(ModelWarning, match=r"holds 0 in 1 of its slots.*empty_values = \[0\]"):
        assert Trace(values=[-95, 0, -94], **DBM).peak == 1e9
    path = write("t.txt", "-90\n0\n-80\n127\n")
    with pytest.raises(InputError, match=r"not available.*empty_values = \[0, 127\]"):
        Trace(path, **DBM)
    s = Scenario(attack=Trace(path, empty_values=[0, 127], empty="hold", **DBM))
    assert s.attack.powers.tolist() == [1, 1, 10, 10]
    assert Scenario(**s.to_dict()) == s
    with warnings.catch_warnings(action="error"):
        assert Trace(values=[-95, 0], empty_values=[], **DBM).peak == 1e9
        assert Trace(values=[-95, -3, 0], **DBM).peak == 1e9


@pytest.mark.parametrize(
    "text",
    ["[1 0.1; 0 1]", "[[1,.1],[0,1.]]", "[1, 1e-1; 0, +1];", "[[1.  0.1]\n [0.  1. ]]", "[1 0; .1 1]'"],
)
def test_typed_matrices(text):
    changes = [f"A={text}", "B=[0 1]", "W=0.01", "X0=0.1"]
    expected = Scenario(A=[[1, 0.1], [0, 1]], B=[0, 1], W=0.01, X0=0.1)
    assert scenarios(None, changes) == [expected]
    assert Scenario.load(A=text, B="[0; 1]", W=0.01, X0=0.1) == expected


@pytest.mark.parametrize(
    "text", ["[1 0.1; 0]", "[1 - 2; 0 1]", "[1,5 2; 0,5 1]", "np.eye(2)", "[1/3 0; 0 1]"]
)
def test_a_mistyped_matrix_is_shown_the_syntax(cli, text):
    assert "[1 0.1; 0 1] or [[1, 0.1], [0, 1]]" in cli("check", "--set", f"Q={text}", code=2).err


def test_columns_by_name_or_index(tmp_path, write):
    curve = {"sinr": [0, 1, 2], "drop": [1, 0.5, 0]}
    rows = [[0, 1], [1, 0.5], [2, 0]]
    np.savez(tmp_path / "c.npz", **curve)
    np.save(tmp_path / "c.npy", rows)
    scipy.io.savemat(tmp_path / "c.mat", {"curve": curve, "both": rows})
    write("c.csv", "SINR;drop\n0;1\n1;0,5\n2;0\n")
    named, indexed = ("c.csv", "c.npz", "c.mat:curve"), ("c.csv", "c.npy", "c.mat:both")
    for names, keys in [(named, ["sinr", "drop"]), (indexed, [0, 1])]:
        for name in names:
            assert read_columns(Reference.parse(tmp_path / name), keys).values.tolist() == rows


def test_an_array_that_declares_a_huge_shape_is_refused(write):
    content = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        content, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    )
    with pytest.raises(InputError, match="limit of 100 MB"):
        Trace(write("t.npy", content.getvalue()))


def test_the_public_traces_load_as_they_are():
    meyer = Trace(public_data("meyer-heavy.txt"), unit="dBm", noise_floor_dbm=-98)
    assert (len(meyer.readings), round(meyer.readings.mean(), 1)) == (196_608, -87.4)
    assert round(10 * np.log10(meyer.mean) - 98, 1) == -59.1
    options = {"unit": "dBm", "noise_floor_dbm": -94, "rows": True, "skip_columns": ["SF"]}
    skipped, held = (
        Trace(public_data("insectt_periodic1_sniffer1.csv"), empty=x, **options) for x in ("skip", "hold")
    )
    assert len(held.readings) - len(skipped.readings) == 3_625
    assert round(10 * np.log10(skipped.mean) - 94, 1) == -54.5
