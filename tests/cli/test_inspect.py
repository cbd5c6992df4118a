import numpy as np
import obspy
import pytest

from tremora.api.inspection import inspect
from tremora.cli import main

DAY = obspy.UTCDateTime("2021-03-01")


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Each event but the first has the one fault that its id names."""
    folder = tmp_path_factory.mktemp("troubled")
    names = [
        "sound",
        "dead",
        "clipped",
        "gap",
        "year",
        "rates",
        "unused",
        "duplicate",
        "conflict",
        "unreadable",
    ]
    for day, name in enumerate(names[:-1]):
        data = np.random.default_rng(0 if day > 6 else day).normal(0, 900, (2, 1000)).astype(np.int32)
        header = {"network": "XX", "channel": "HHZ", "delta": 0.01, "starttime": DAY + 86_400 * day}
        if name == "year":
            header["starttime"] = obspy.UTCDateTime("1901-03-01")
        a, b = (obspy.Trace(data[i], {**header, "station": "AB"[i]}) for i in range(2))
        if name == "dead":
            b.data[:] = 3
        elif name == "clipped":
            b.data = b.data.clip(-1000, 1000)
        elif name == "gap":
            b.data[300:500] = 0
        elif name == "rates":
            b.stats.sampling_rate, b.data = 20, b.data[:200]
        elif name == "unused":
            b.stats.channel = "BDF"
        obspy.Stream([a, b]).write(folder / name, "MSEED")
    rows = [f"{name},{name},{'VT' if name in ('conflict', 'dead') else '<b>LP'}\n" for name in names]
    (folder / "c.csv").write_text("id,path,label\n" + "".join(rows))
    return folder / "c.csv"


def test_each_fault_is_found_in_its_own_event_and_has_a_fix(troubled):
    survey = inspect(troubled)
    faults = ["dead", "clipped", "gap", "year", "unused", "duplicate", "conflict", "unreadable"]
    assert {p.kind: list(p.events) for p in survey.problems} == {
        **{fault: [fault] for fault in faults},
        "low rate": ["rates"],
        "rates": [],
        "small class": [],
    }
    assert all(problem.fix for problem in survey.problems)
    assert {name: own.count for name, own in survey.classes.items()} == {"<b>LP": 8, "VT": 2}
    assert [row[:6] for row in survey.station_table()[1:]] == [
        ["A", "9", "HHZ", "100", "2021-03-01", "2021-03-09"],
        ["B", "7", "HHZ", "20 100", "2021-03-01", "2021-03-09"],
    ]


def test_missing_responses_and_the_codes_that_would_mend_them(troubled, tmp_path):
    (tmp_path / "SAC_PZs_XX_A_BHZ_").write_text("ZEROS 1\nPOLES 0\nCONSTANT 2e8\n")
    problems = {p.kind: p for p in inspect(troubled, inventory=tmp_path).problems}
    assert "'recordings.codes={HH:BH}'" in problems["codes"].fix
    mended = inspect(troubled, inventory=tmp_path, overrides=["recordings.codes={HH:BH}"])
    assert (mended.n_readable, list(mended.units), list(mended.stations)) == (9, ["m/s"], ["A"])
    assert next(p for p in mended.problems if p.kind == "no response").cases == [
        "XX.B..HHZ (the station is not in the inventory): 7 events"
    ]


def test_a_catalogue_is_checked_without_its_recordings(tmp_path):
    rows = ["1901-01-01 10:00,tremor,a,train", *["2021-01-01 10:00,Tremors,a,test"] * 2]
    (tmp_path / "c.csv").write_text("\n".join(["start,label,group,split", *rows]))
    survey = inspect(tmp_path / "c.csv", limit=0)
    assert {p.kind: list(p.events) for p in survey.problems} == {
        "small class": [],
        "one group": [],
        "spelling": [],
        "duplicate": ["3"],
        "implausible time": ["1"],
        "split": ["2", "3"],
    }


def test_the_command_prints_and_plots(troubled, tmp_path, capsys):
    assert main(["inspect", str(troubled), "-o", str(tmp_path / "page.html")]) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "page.html").read_text()
    assert "10 events from 2021-03-01 to 2021-03-09; 9 can be read, in counts, at 100 Hz (9)." in printed
    assert "1 event has clipped traces\n    XX.B..HHZ\n    Fix: " in printed
    assert (page.count("<figure>"), "&lt;b&gt;LP" in page, "<b>LP" in page) == (6 + 2, True, False)


def test_an_event_with_several_labels_counts_in_each_class(tmp_path):
    (tmp_path / "c.csv").write_text("path,label\na,owl;wren\nb,owl\nc,")
    survey = inspect(tmp_path / "c.csv", limit=0, overrides=["catalog.label_separator=';'"])
    assert {name: own.count for name, own in survey.classes.items()} == {"owl": 2, "wren": 1, None: 1}
