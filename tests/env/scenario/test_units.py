"""Channel tables and traces are read in the unit that the user meant, or the user is told."""

from pathlib import Path

import numpy as np
import pytest

from dos_power_env import InputError, ModelWarning, Scenario, Trace

pytestmark = pytest.mark.filterwarnings("error::dos_power_env.ModelWarning")
SINR, DROP = [3, 6, 10], [0.9, 0.5, 0.01]
ROWS = "3,0.9\n6,0.5\n10,0.01\n"
BLANKS = ROWS.replace(",", " ")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text):
    Path("data.csv").write_text(text, encoding="utf-8")
    return "data.csv"


def table(text=None, **fields):
    return Scenario(channel={"kind": "table", **fields} | ({"file": saved(text)} if text else {}))


def assert_points(s, sinr=SINR, drop=DROP, unit="dB"):
    """The channel has these points, and comes back from a saved scenario with no warning."""
    points = s.channel.to_dict()
    assert (points["sinr"], points["drop"], points["unit"]) == (sinr, pytest.approx(drop), unit)
    s.save("s.toml", overwrite=True)
    assert Scenario.load("s.toml") == s


@pytest.mark.parametrize(
    "text",
    [
        "# SNR (dB),PER\n" + ROWS,
        "# SNR (dB),PER\n" + BLANKS,
        "% SNR [dB] PER\n" + BLANKS,
        "SNR in dB PER\n" + BLANKS,
        "# Mean SNR (dB)   packet error rate\n" + BLANKS,
        "SNR,PER\ndB,-\n" + ROWS,
        "SNR,PER\n(dB),\n" + ROWS,
        "SNR PER\n# dB -\n" + BLANKS,
        "SNR dB avg,PER\n" + ROWS,
        "Link test, lab 3\nsnrDbMean,BLER\n" + ROWS,
        "EbN0dB,FER at 10% load\n" + ROWS,
        "PER,Eb/N0 (dB)\n0.9,3\n0.5,6\n0.01,10\n",
        ",snr_db,per\n0,3,0.9\n1,6,0.5\n2,10,0.01\n",
        "| SNR (dB) | FER |\n|---|---|\n| 3 | 90% |\n| 6 | 50% |\n| 10 | 1% |\n",
        "SNR (dB);PER (%)\n3;90,0 %\n6;50,0 %\n10;1,0 %\n",
        "SNR (dB),PER (%)\n3,90\n6,50\n10,1\n",
        "SNR (dB),loss per cent\n3,90\n6,50\n10,1\n",
        "PER,SNR\n%,dB\n90,3\n50,6\n1,10\n",
        "SNR (dB),PER（％）,remark\n3,90,checked\n6,50,\n10,1,\n",
        "SNR (dB),PRR\n3,0.1\n6,0.5\n10,0.99\n",
        "pdr_pct,SNR (dB)\n10,3\n50,6\n99,10\n",
        "SNR (dB),successRate\n3,0.1\n6,0.5\n10,0.99\n",
        "SNR (dB),delivery failure\n" + ROWS,
        "SNR (dB),rate (1-PRR)\n" + ROWS,
    ],
)
def test_a_tables_names_and_units_are_found(text):
    with pytest.raises(InputError, match=r'seems to be in decibels\. Set channel\.unit = "dB"'):
        table(text)
    assert_points(table(text, unit="dB"))


@pytest.mark.parametrize("header", ["", "SNR,PER\n", "# measured at 10 dB gain\n", "feedback,loss\n"])
def test_a_table_with_no_unit_asks_for_one(header):
    with pytest.warns(ModelWarning, match="does not give the unit"):
        s = table(header + ROWS)
    assert_points(s, unit="linear")
    assert table(header + ROWS, unit="linear") == table("SNR (linear),PER\n" + ROWS) == s


def test_a_title_does_not_swap_the_columns():
    assert_points(table("# MCS 5, SNR in dB\n" + ROWS, unit="dB"))


def test_received_powers_need_a_noise_floor():
    rows = "-93,0.9\n-90,0.5\n-86,0.01\n"
    for fields in ({}, {"unit": "dB"}, {"unit": "dBm"}):
        with pytest.raises(InputError, match=r"channel\.noise_floor_dbm"):
            table("RSSI (dBm),PER\n" + rows, **fields)
    assert_points(table("RSSI (dBm),PER\n" + rows, unit="dBm", noise_floor_dbm=-96))
    with pytest.warns(ModelWarning, match="look like powers in dBm"):
        table(rows, unit="dB")
    with pytest.warns(ModelWarning, match="must be in dBW too"):
        table("power (dBW),PER\n" + rows, unit="dBm", noise_floor_dbm=-96)


@pytest.mark.parametrize(
    ("header", "message"),
    [("SNR (linear),PER", "seems to be in linear"), ("SNR,BER", "errors in bits"), ("SNR,PDR", "drop rate")],
)
def test_a_doubtful_table_is_read_with_a_warning(header, message):
    with pytest.warns(ModelWarning, match=message):
        s = table(f"{header}\n{ROWS}", unit="dB")
    assert_points(s)


def test_small_percentages_are_percentages():
    text = "SNR (dB),PER (%)\n" + ROWS
    with pytest.warns(ModelWarning, match="read as percentages"):
        s = table(text, unit="dB")
    assert_points(s, drop=[0.009, 0.005, 0.0001])
    assert table(text, unit="dB", percent=True) == s
    assert_points(table(text, unit="dB", percent=False))


def test_double_bars_part_columns_and_commented_names_pick_them():
    text = "# Eb/N0 || BER | FER\n# (dB) ||  | \n5.3 || 0.004 | 0.81\n6.3 || 0.001 | 0.2\n"
    for columns in ([0, 2], ["Eb/N0", "FER"]):
        assert_points(table(text, unit="dB", columns=columns), [5.3, 6.3], [0.81, 0.2])


@pytest.mark.parametrize("text", ["a|b|c\n1||3\n2||4\n", "1||3\n2|7|4\n"])
def test_double_bars_may_hold_an_empty_cell(text):
    assert Trace(saved(text), column=2).powers.tolist() == [3, 4]


def test_noise_in_a_table_is_fitted():
    with pytest.warns(ModelWarning, match=r"largest change is 0\.0001"):
        s = table(sinr=[1, 2, 3, 4, 5], drop=[1, 0.9998, 1, 0.5, 0.0001])
    assert_points(s, [1, 2, 3, 4, 5], [1, 0.9999, 0.9999, 0.5, 0.0001], "linear")


@pytest.mark.parametrize("text", ["1,0.01\n2,0.02\n3,0.03\n", "1,1\n2,0.1\n3,0.8\n4,0\n", "SNR,PRR\n" + ROWS])
def test_a_law_that_clearly_rises_is_refused(text):
    with pytest.raises(InputError, match="must not rise"):
        table(text, unit="dB")


@pytest.mark.parametrize("header", ["interference (dB)", "# INR [dB]", "interference\ndB", "inr_db_avg"])
def test_a_trace_in_decibels(header):
    file = saved(f"{header}\n3\n10\n20\n4\n")
    with pytest.raises(InputError, match=r'Set attack\.unit = "dB"'):
        Trace(file)
    s = Scenario(attack=Trace(file, unit="dB"))
    assert s.attack.mean == pytest.approx(28.63, abs=0.005)
    s.save("s.json")
    assert Scenario.load("s.json") == s


def test_a_traces_unit_is_that_of_its_own_column():
    file = saved("# gain (dB) power (mW) level (dBm)\n1 2 3\n4 5 6\n")
    assert Trace(file, column="power (mW)").powers.tolist() == [2, 5]
    np.savez("t.npz", noise_dbm=[3, 6])
    for name, column in [(file, 2), ("t.npz", None)]:
        with pytest.raises(InputError, match="needs a noise floor"):
            Trace(name, column=column)


@pytest.mark.parametrize("header", ["# converted from dBm", "# all of the values below are in dB"])
def test_a_hint_of_decibels_in_a_trace_is_a_warning(header):
    with pytest.warns(ModelWarning, match="suggests decibels"):
        assert Trace(saved(f"{header}\n3\n10\n")).powers.tolist() == [3, 10]
    assert Trace(saved(f"{header}\npower (linear)\n3\n10\n")).powers.tolist() == [3, 10]


def test_percent_signs_are_applied_once():
    assert_points(table("3,90%\n6,50%\n10,1%\n", unit="dB", percent=True))


def test_a_loss_rate_may_mention_reception():
    assert_points(table("SNR (dB),PER after successful sync\n" + ROWS, unit="dB"))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("# PER in %\nSNR,PER", "suggests percent"),
        ("# Column 1: SNR (dB)\n# Column 2: PER (%)", "suggests percent"),
        ("# SNR in dB, PER in percent, 1000 packets for each point", "suggests percent"),
        ("SNR,PER (‰)", "per thousand"),
        ("# bit error rate of QPSK", "errors in bits"),
        ("SNR,Pb", "errors in bits"),
    ],
)
def test_text_that_puts_the_rates_in_doubt_is_a_warning(header, message):
    with pytest.warns(ModelWarning, match=message):
        s = table(f"{header}\n{ROWS}", unit="dB")
    assert_points(s)


def test_columns_in_the_wrong_order_and_a_floor_under_a_ratio_are_warnings():
    with pytest.warns(ModelWarning, match="'FER' is read as the SINR"):
        table("SNR,FER\n0.1,0.9\n0.6,0.5\n", unit="dB", columns=["FER", "SNR"])
    with pytest.warns(ModelWarning, match="is a ratio"):
        table("SNR (dB),PER\n" + ROWS, unit="dBm", noise_floor_dbm=-96)


@pytest.mark.parametrize("text", ["3 dB\n10 dB\n", "value,unit\n3,dB\n10,dB\n", "power (dBc)\n3\n10\n"])
def test_other_ways_to_write_decibels(text):
    with pytest.raises(InputError, match="seems to be in decibels"):
        Trace(saved(text), column=0)
    assert Trace(saved(text), column=0, unit="dB").powers[1] == 10


def test_a_density_needs_a_floor_in_its_own_unit():
    with pytest.warns(ModelWarning, match="must be in dBm/Hz too"):
        Trace(saved("PSD (dBm/Hz)\n-170\n-160\n"), unit="dBm", noise_floor_dbm=-96)
