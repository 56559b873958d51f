"""A file is read as its author meant, or the user is told. Either way, the user can see what was read."""

import json
import pickle
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from dos_power_benchmark import benchmark, load_results
from dos_power_env import Channel, InputError, ModelWarning, Network, Scenario, Trace
from dos_power_env.network import load_problem, sources_of
from helpers import FIXTURES, public_data

pytestmark = pytest.mark.filterwarnings("ignore:A − BL", "error:(?!A − BL):dos_power_env.ModelWarning")
NOISE = {"W": 1, "X0": 1}
RATES = [0.9, 0.5, 0.1, 0.01]
SECOND_A = np.array([[0.99, 0.18], [0, 0.72]])


@pytest.fixture(autouse=True)
def among_the_files(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "files", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def saved(text, name="data.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def table(file, **options):
    return Scenario(channel={"kind": "table", "file": file, "unit": "dB"} | options)


def drops(scenario):
    return pytest.approx(scenario.channel.to_dict()["drop"])


def with_format(code):
    """A workbook whose rates are stored as 0.9, 0.5, 0.1 and 0.01, and shown in this format."""
    with zipfile.ZipFile("literal_percent.xlsx") as old, zipfile.ZipFile("b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).decode().replace('0.00"%"', code))
    return "b.xlsx"


def warnings_of(load):
    with pytest.warns(ModelWarning) as caught:
        load()
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("percent", [None, True, False])
@pytest.mark.parametrize("file", ["percent_cells.csv", "percent_cells.xlsx", "turkish_percent.xlsx"])
def test_cells_that_show_percentages_are_divided_once(file, percent):
    assert drops(table(file, percent=percent)) == RATES
    assert drops(Scenario.load("percent_cells.toml")) == RATES


def test_percent_applies_once_to_each_cell_and_to_a_table_that_is_changed():
    mixed = saved("SNR,PER\n0,90%\n3,50%\n6,0.5\n")
    s = table(mixed, percent=True)
    assert drops(s) == [0.9, 0.5, 0.005]
    assert s.replace(channel={"percent": True}) == s
    assert drops(s.replace(channel={"percent": False})) == [0.9, 0.5, 0.5]
    with pytest.warns(ModelWarning, match="no % sign"):
        table(mixed)
    typed = Scenario(channel={"kind": "table", "sinr": [1, 2], "drop": [90, 10], "percent": True})
    assert typed.replace(channel={"percent": True}) == typed


@pytest.mark.parametrize("code", ['0.00"%"', '0.0"％"', "0.00\\%", '0.0" %";-0.0" %"', "0.0\\ [$%-409]"])
def test_a_percent_sign_that_is_only_text_is_read_as_shown(code):
    with pytest.warns(ModelWarning, match="read as percentages"):
        assert drops(table(with_format(code))) == [0.009, 0.005, 0.001, 0.0001]
    assert drops(table("b.xlsx", percent=False)) == RATES


@pytest.mark.parametrize("code", ["0.0_%", "[Red]0.00", '0.0" "%', "#.#\\ %", '[=0]"-";0%'])
def test_other_formats_keep_the_stored_fraction(code):
    assert drops(table(with_format(code))) == RATES


def test_decibels_in_a_format_are_noticed():
    with pytest.warns(ModelWarning, match='seems to be in dB, but is read as "linear"'):
        Trace("trace_db_format.xlsx")
    assert Trace("trace_db_format.xlsx", unit="dB").peak == 10


def test_a_unit_that_the_user_gave_wins_over_the_header():
    with pytest.warns(ModelWarning, match="seems to be in dB"):
        assert Trace(saved("power (dB)\n3\n10\n"), unit="linear").powers.tolist() == [3, 10]
    with pytest.warns(ModelWarning, match="seems to be in dB"):
        assert table(saved("SNR (dB),PER\n2,0.5\n4,0.1\n"), unit="linear").channel.drop(2) == 0.5


def test_titles_in_the_stored_files_name_no_columns():
    assert drops(table("title_percent.csv", columns=[0, 2])) == RATES[:3]
    assert drops(table("title_words.csv")) == RATES[:3]


@pytest.mark.parametrize(
    "title", ["# Link reliability", "Link reliability", "% Load 5percent", "# Lab, success"]
)
@pytest.mark.parametrize("separator", [";", "\t", " "])
def test_a_title_with_a_word_for_each_column_changes_nothing(title, separator):
    text = "SNR(dB),MCS0\n0,0.9\n3,0.5\n6,0.1\n".replace(",", separator)
    assert drops(table(saved(f"{title}\n{text}"))) == RATES[:3]


def test_a_title_that_stands_alone_and_a_remark_below_the_names():
    with pytest.warns(ModelWarning, match="read as the packet drop rate"):
        assert drops(table(saved("# Link reliability\n0,0.9\n3,0.5\n"))) == RATES[:2]
    assert drops(table(saved("# SNR PRR\n# measured yesterday\n0 0.1\n3 0.5\n"))) == RATES[:2]


def test_a_title_decides_only_where_the_rates_allow_nothing_else():
    with pytest.warns(ModelWarning, match="read as fractions"):
        assert drops(table(saved("# Duty percent\nSNR,PER\n0,0.9\n3,0.5\n"))) == RATES[:2]
    with pytest.warns(ModelWarning, match="only a title says so"):
        assert drops(table(saved("# mean rate(%)\n# SNR PER\n0 90\n3 50\n"))) == RATES[:2]
    with pytest.warns(ModelWarning, match="delivery rates that a title mentions"):
        assert drops(table(saved("# Link reliability\nSNR,MCS0\n0,0.1\n3,0.5\n"))) == RATES[:2]


def test_a_constant_column_is_a_warning():
    with pytest.warns(ModelWarning, match="'rate' is constant.*code rate"):
        table("flat.csv", columns=["SNR", "rate"])


@pytest.mark.parametrize("name", ["JSR (dB)", "J/S", "mean_jsr_db", "Jammer power", "distance (m)"])
def test_a_quantity_that_runs_against_the_sinr_is_a_warning(name):
    file = saved(Path("jsr.csv").read_text(encoding="utf-8").replace("JSR (dB)", name))
    assert any("jammer-to-signal" in message for message in warnings_of(lambda: table(file)))


@pytest.mark.parametrize("name", ["SJR (dB)", "Signal to jammer ratio", "SINR with a jammer"])
def test_a_ratio_of_signal_to_jammer_is_the_sinr(name):
    assert drops(table(saved(f"{name},PER\n0,0.9\n3,0.5\n"))) == RATES[:2]


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("gap.csv", {}, r"gap\.csv, line 3: column 'SNR \(dB\)' is empty.*remove that row"),
        ("repeats.csv", {"unit": "dBm", "noise_floor_dbm": -96}, r"repeats\.csv, line 3 and line 4.*average"),
        ("long_format.csv", {"columns": [0, 2]}, r"long_format\.csv, line 2 and line 3.*several curves"),
        ("counts.csv", {"columns": [0, 1]}, r"counts\.csv, line 2.*450\. Divide .* number sent$"),
        ("three_columns.xlsx", {}, r"has 3 \(SNR, PER, N\)"),
    ],
)
def test_a_refusal_gives_the_file_the_line_and_what_to_do(file, options, message):
    with pytest.raises(InputError, match=message):
        table(file, **options)


def test_an_empty_cell_in_a_trace_has_a_line():
    with pytest.raises(InputError, match=r"data\.csv, line 4: .* slot 3"):
        Trace(saved("# log\na,b\n1,2\n,4\n"), rows=True)


def test_a_discrete_plant_that_is_sampled_again_is_a_warning():
    Scenario.load("scalar").save("saved.json")
    for source in ("scalar", "saved.json"):
        with pytest.warns(ModelWarning, match=f"{source} has no sampling_time.*sampled again"):
            assert Scenario.load(source, sampling_time=0.1).A.item() == pytest.approx(np.exp(0.12))
    (message,) = (x for x in warnings_of(lambda: Network.load("resampled.toml")) if "sampled" in x)
    assert message.startswith("scalar")
    assert Network([{"scenario": "scalar", "sampling_time": "none"}], 1).loops[0].A == 1.2
    Scenario.load("batch-reactor", sampling_time=0.05)
    with pytest.warns(ModelWarning, match="taken as discrete"):
        Scenario.load("fast.toml", sampling_time=None)


def test_a_loop_gets_the_warnings_of_a_scenario():
    fields = {"W": "kalman.mat:Q", "C": "kalman.mat", "V": "kalman.mat:R", "X0": 1}
    alone = warnings_of(lambda: Scenario.load("kalman.mat", **fields))
    assert len(alone) == 2
    assert warnings_of(lambda: Network.load("q_twice.toml")) == alone
    assert warnings_of(lambda: Network.load(loops=["kalman.mat"], channels=1, **fields)) == alone


def test_unlike_steps_are_a_warning_wherever_they_are_stated():
    with pytest.warns(ModelWarning, match=r"runs from 0\.01 to 0\.1"):
        Network.load("unlike_steps.toml")
    with pytest.warns(ModelWarning, match=r"runs from 0\.01 to 0\.1"):
        Network([Scenario.load("fast.toml").replace(lam=2), "batch-reactor"], 1)
    Network.load("unlike_steps.toml", sampling_time=0.1)


def test_a_default_that_replaces_a_files_field_is_a_warning():
    with pytest.warns(ModelWarning, match=r"table 1: the lam above .* own_lam\.toml"):
        assert [loop.lam for loop in Network.load("default_over_file.toml").loops] == [0.1, 5]
    assert Network.load("default_over_file.toml", lam=2).loops[0].lam == 2
    with pytest.warns(ModelWarning, match=r"the Q above .* kalman\.mat"):
        Network.load({"channels": 1, "Q": 2, **NOISE, "loop": [{"scenario": "kalman.mat"}]})
    Network.load({"channels": 1, "lam": 5, "gamma": 0.8, "loop": [{"scenario": "own_lam.toml"}]})


def test_a_plant_that_looks_continuous_gets_a_hint(cli):
    result = cli("check", "continuous.mat", "--set=W=1", "--set=X0=1", code=1)
    assert "give a sampling_time" in result.err
    for answer in (0.1, "none"):
        Scenario.load("continuous.mat", sampling_time=answer, **NOISE)


def test_the_public_continuous_plant_gets_the_hint():
    path = public_data("he1.mat")
    with pytest.warns(ModelWarning, match="give a sampling_time"):
        Scenario.load(path, B=f"{path}:B2", **NOISE)


@pytest.mark.parametrize(
    ("variable", "index"),
    [("cells.mat:A", "{2}"), ("stack.mat:A", "(:,:,2)"), ("structs.mat:sys", "(2)"), ("stack.npz:A", "[1]")],
)
def test_an_index_picks_one_of_several_plants(variable, index):
    np.savez("stack.npz", A=[np.eye(2), SECOND_A])
    assert pytest.approx(SECOND_A) == Scenario.load(A=variable + index, B=[0, 1], **NOISE).A
    for wrong in ("", re.sub(r"\d", "7", index)):
        with pytest.raises(InputError, match=re.escape(f'to "{variable}{index}"')):
            Scenario.load(A=variable + wrong, B=[0, 1], **NOISE)


def test_an_array_of_structs_as_a_whole_scenario():
    assert pytest.approx(SECOND_A) == Scenario.load("structs.mat:sys(2)", **NOISE).A
    with pytest.raises(InputError, match=r"several plants: sys\(1\), sys\(2\)"):
        Scenario.load("structs.mat", **NOISE)
    scipy.io.savemat("p.mat", {"tried": scipy.io.loadmat("structs.mat")["sys"], "sys": {"A": 1.2, "B": 1}})
    assert Scenario.load("p.mat", **NOISE).A == 1.2


def test_the_advice_for_a_discrete_plant_works_in_a_file():
    with pytest.warns(ModelWarning, match='set sampling_time="none"'):
        assert Network.load("ts_warning.toml") == Network.load("ts_none.toml")
    assert Network.load("ts_none.toml").loops[0].A[0, 0] == 1.1


def test_a_field_that_slipped_into_a_table_is_named():
    with pytest.raises(InputError, match=r"channels is not a field of the attack\. Move it above"):
        Network.load("channels_under_attack.toml")
    with pytest.raises(InputError, match="table 1: count is not a field of the channel"):
        Network.load(saved('channels = 1\n[[loop]]\n[loop.channel]\nkind = "qam"\ncount = 2', "n.toml"))


def test_a_users_channel_may_have_a_field_named_like_a_scenarios():
    class Fading(Channel):
        def __init__(self, gamma):
            self.gamma = gamma

        def drop(self, sinr):
            return np.exp(-self.gamma * sinr)

    Scenario(channel=Fading(2)).save("s.toml")
    assert Scenario.load("s.toml").channel.gamma == 2


def test_a_p_max_that_the_levels_replace_is_a_warning():
    with pytest.warns(ModelWarning, match="p_max = 3 is replaced by 10"):
        assert Scenario(p_max=3.0, power_levels=[0, 10]) == Scenario(power_levels=[0, 10])
    assert Scenario().replace(power_levels=[0, 10]).replace(lam=2).p_max == 10


def test_a_loop_with_free_power_can_be_changed():
    loop = Network(["scalar"], 1, lam=0).loops[0].replace(gamma=0.8)
    assert Network([loop], 1) == Network(["scalar"], 1, lam=0, gamma=0.8)
    with pytest.raises(InputError, match="outside a network"):
        Scenario.load(loop, gamma=0.7)


def test_the_heading_tells_one_jammer_from_many(cli):
    shared = Network.load("small-network")
    assert shared.replace(loops=shared.loops[:2]).attack == shared.attack
    Network(shared.loops, 1).save("n.toml")
    assert "an independent attack on each" in " ".join(cli("check", "n.toml").out.split())


@pytest.mark.parametrize(
    "name", ["x" * 300 + ".toml", "x" * 300 + ".mat", "a\0.toml", "~no-such-user/a.toml"]
)
def test_a_name_that_no_file_can_have_is_refused(name):
    for load in (Scenario.load, load_problem, Trace):
        with pytest.raises(InputError):
            load(name)


def test_check_says_what_it_took_from_each_file(cli):
    saved("t,RSSI\n0,-94\n1,\n2,-91\n")
    text = (
        'A = "continuous.mat"\nB = "continuous.mat"\nW = 1\nX0 = 1\nsampling_time = "discrete.mat:Ts"\n'
        'channel = {kind = "table", file = "percent_cells.csv", unit = "dB"}\n'
        '[attack]\nkind = "trace"\nfile = "data.csv"\ncolumn = 1\nempty = "skip"\n'
        'unit = "dBm"\nnoise_floor_dbm = -94\n'
    )
    printed = " ".join(cli("check", saved(text, "s.toml")).out.split())
    for expected in (
        "read A from continuous.mat:A: 2×2, first 0, last -3",
        "read sampling_time from discrete.mat:Ts: 0.1",
        "read the plant as continuous, and sampled it at sampling_time = 0.1",
        "percent_cells.csv, with the SINR in column 'SNR (dB)' (dB, as channel.unit says)",
        "column 'PER' (percentages, as its cells show): 4 points, first q(0) = 0.9, last q(9) = 0.01",
        "data.csv, column 'RSSI' (dBm over a floor of -94, as attack.unit says)",
        "2 readings, first -94, last -91, after the rule 'skip' for 1 empty cells",
    ):
        assert expected in printed
    assert "did not sample it" in cli("check", "own_lam.toml").out


def test_the_table_and_its_json_say_it_too():
    report = benchmark("percent_cells.toml", accuracy="quick", episodes=100)
    (source,) = report.sources
    assert source.startswith("the channel from percent_cells.xlsx:Sheet1")
    assert f"table channel Read {source}. policy" in " ".join(str(report).split())
    assert load_results(saved(json.dumps(report.to_dict()), "r.json"))[0].sources == [source]
    (old,) = load_results(FIXTURES / "results-v1.json")
    assert "sources" not in old.to_dict()


def test_the_origin_follows_the_values_and_is_no_part_of_the_problem():
    s = Scenario.load("discrete.mat", sampling_time="none", **NOISE)
    typed = Scenario(A=s.A, B=s.B, **NOISE)
    assert (s, s.fingerprint, s.to_dict()) == (typed, typed.fingerprint, typed.to_dict())
    assert sources_of(typed) == []
    assert sources_of(pickle.loads(pickle.dumps(s.replace(lam=2)))) == sources_of(s)
    assert sources_of(s.replace(A=np.diag([0.5, 0.9]))) == ["B from discrete.mat:B: 2×1, first 0, last 1"]
    network = Network([s, s, typed, s], 1).replace(channels=2)
    assert sources_of(network)[0] == "for loops 0–1, 3, A from discrete.mat:A: 2×2, first 1.1, last 0.8"
    assert len(network.model.groups) == 1


def test_a_networks_discrete_loops_that_are_sampled_again_are_a_warning():
    assert "sampled again" in warnings_of(lambda: Network.load("small-network", sampling_time=0.1))[0]


def test_percent_on_the_fractions_of_a_saved_scenario_is_a_warning():
    table(saved("SNR,PER\n0,90\n5,50\n10,10"), percent=True).save("saved.toml")
    with pytest.warns(ModelWarning, match="holds fractions already"):
        Scenario.load("saved.toml", channel={"percent": True})


def test_a_name_may_start_with_one_minus():
    assert drops(table(saved("SNR,1-PRR\n0,0.9\n5,0.5\n10,0.1\n15,0.01"))) == RATES


@pytest.mark.parametrize("name", ["bit_err_rate", "symErr", "P_b"])
def test_short_names_of_bit_errors_are_a_warning(name):
    with pytest.warns(ModelWarning, match="bits or symbols"):
        table(saved(f"SNR,{name}\n0,0.09\n5,0.05\n10,0.01"))
