"""Tables and XML as other programs export them, and tags as Swarm reads them."""

import math
from pathlib import Path

import h5py
import numpy as np
import obspy
import pandas as pd
import pytest

from tremora import convert
from tremora.io.catalogs import bulletins
from tremora.io.catalogs.catalog import CatalogSettings, read_catalog, read_inputs, write_catalog
from tremora.io.catalogs.formats.seisbench import read_member
from tremora.io.reader import EventReader
from tremora.io.recordings.channels import Channel

NEW_YEAR = 1_609_459_200


def gist(events):
    return [(event.start, event.end, event.label) for event in events]


def test_webobs_export(save):
    lines = [
        "#WEBOBS-OVS: Main courante été",
        "#YYYYmmdd HHMMSS.ss;Nb(#);Duration;Amplitude;Magnitude;E(J);Longitude;Latitude;Depth;Type;File;"
        "LocMode;LocType;Projection;Operator;Timestamp;ID",
    ]
    for n, kind in ((1, "VOLCTECT"), (-2, "ROCKFALL"), (3, "COMMENT"), (4, "AUTO")):
        lines.append(
            f"20210101 000{abs(n)}06.50;1;16;;;;;;;{kind};2021/e{n};;;WGS84;X;20210101T010000;2021-01#{n}"
        )
    events = read_catalog(save("dump.csv", "\n".join(lines), "iso-8859-15"))
    assert [(e.id, e.start - NEW_YEAR, e.end - e.start, e.label, e.paths) for e in events] == [
        ("2021-01#1", 66.5, 16, "VOLCTECT", ()),
        ("2021-01#4", 246.5, 16, None, ()),
    ]


def test_kaleidoscope(save, tmp_path):
    sound = save("night 1/a.wav", b"")
    rows = [
        "INDIR,FOLDER,IN FILE,OFFSET,DURATION,DATE,TIME,HOUR,AUTO ID*,Dur,Fmax,Fmin,MANUAL ID",
        r"D:\bats,night 1,a.wav,3,2,2024-07-01,21:30:03,21,PIPPIP,5.1,60,45,",
        r"D:\bats,night 1,a.wav,9,2,2024-07-01,21:30:09,21,PIPPIP,5.1,60,45,PIPPYG",
        r"D:\bats,night 1,a.wav,12,2,2024-07-01,21:30:12,21,NoID,5.1,60,45,",
    ]
    events = read_catalog(path := save("id.csv", "\n".join(rows)))
    assert gist(events) == [(3, 5, "PIPPIP"), (9, 11, "PIPPYG"), (12, 14, None)]
    assert {(event.paths, event.band) for event in events} == {((sound,), None)}
    by_hand = read_catalog(path, CatalogSettings(label_column="MANUAL ID", path_column="IN FILE"))
    assert gist(by_hand) == [(3, 5, None), (9, 11, "PIPPYG"), (12, 14, None)]
    assert [event.paths for event in read_inputs(tmp_path)] == [(sound,)]  # the folder is still its sound


@pytest.mark.parametrize("file", ["", "C:\\field\\dawn.flac"])
def test_birdnet(save, file):
    sound = save("dawn.flac", b"")
    header = "Start (s),End (s),Scientific name,Common name,Confidence" + ",File" * bool(file)
    events = read_catalog(
        save("dawn.BirdNET.results.csv", f"{header}\n30000.0,30003.0,Avis,Whistler,0.9,{file}")
    )
    assert (gist(events), events[0].paths) == ([(30_000, 30_003, "Whistler")], (sound,))


@pytest.mark.parametrize("name", ["iris_events.sc3ml", "qml-example-1.2-RC3.sc3ml"])
def test_seiscomp_agrees_with_obspy(name):
    path = Path(obspy.__file__).parent / "io/seiscomp/tests/data" / name
    if not path.exists():
        pytest.skip("this ObsPy ships no such file")
    meant = [(e.preferred_origin().time.timestamp, None, e.event_type) for e in obspy.read_events(path)]
    assert gist(read_catalog(path)) == meant


def test_seiscomp_keeps_its_own_types_and_names_an_event_without_origin(save, caplog):
    text = """<seiscomp xmlns="http://geofon.gfz-potsdam.de/ns/seiscomp3-schema/0.12"><EventParameters>
    <event publicID="a"><preferredOriginID>2</preferredOriginID><originReference>1</originReference>
    <type>tremor pulse</type></event>
    <event publicID="b"/>
    <origin publicID="1"><time><value>2021-01-01T00:00:01Z</value></time></origin>
    <origin publicID="2"><time><value>2021-01-01T00:00:02Z</value></time></origin>
    </EventParameters></seiscomp>"""
    assert gist(read_catalog(save("e.xml", text))) == [(NEW_YEAR + 2, None, "tremor pulse")]
    assert "no origin time and no pick): line 4" in caplog.text


@pytest.mark.parametrize("end_file", [True, False])
def test_a_raven_selection_runs_on_into_later_files(save, tmp_path, caplog, end_file):
    a, b, c = (save(f"{name}.wav", b"") for name in "abc")
    rows = [
        "Selection\tBegin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\tEnd File",
        "1\t5.8\t12.9\ta.wav\t5.8\tc.wav",
        "2\t7\t12\tb.wav\t1\tb.wav",
        "3\t13\t14\tc.wav\t1\tc.wav",
    ]
    events = read_catalog(
        save("t.txt", "\n".join(row if end_file else row.rpartition("\t")[0] for row in rows))
    )
    write_catalog(tmp_path / "out/c.csv", events)
    for own in (events, read_catalog(tmp_path / "out/c.csv")):
        parts = [(p.path, p.start, p.end, p.following) for event in own for p in event.file_parts()]
        assert parts == [(a, 5.8, 12.9, (b, c)), (b, 1, 6, ()), (c, 1, 2, ())]
    assert not caplog.text


def test_nordic_files_joined_without_their_blank_line(save):
    lines = [
        (" 2021  1 1 00{}0  0.0 LE", "1"),
        (" STAT SP IPHASW", "7"),
        (" AAA  SZ IP        0 0  1.10", " "),
    ]
    text = "".join(f"{line.format(n):79}{kind}\n" for n in (1, 2) for line, kind in lines)
    assert [event.start - NEW_YEAR for event in read_catalog(save("all.out", text))] == [600, 1200]


def test_swarm_tags_name_their_channel_as_swarm_does_and_hold_any_label(tmp_path):
    labels = ["VT, distal", "=1+1", '"=1"', "a;@b", "'=x", "-1"]
    events = pd.DataFrame({"start": NEW_YEAR, "stations": list("ABAAAA"), "predicted": labels})
    channels = {"A": Channel("XX", "A", "", "EHZ"), "B": Channel("XX", "B", "00", "EHZ")}
    bulletins.write_swarm(path := tmp_path / "tags.csv", events, channels)
    _, names, fields = zip(*(line.split(",") for line in path.read_text("utf-8").splitlines()), strict=True)
    assert names[:2] == ("A EHZ XX", "B EHZ XX 00")
    assert fields[1:4] == ("'=1+1", '\'"=1"', "a;'@b")
    assert [event.label for event in read_catalog(path)] == labels


def test_a_raven_table_guards_its_labels(tmp_path):
    row = {
        "start": 1,
        "end": 2,
        "offset_s": 1,
        "low_hz": 1,
        "high_hz": 2,
        "confidence": math.nan,
        "path": "a",
    }
    bulletins.write_raven(path := tmp_path / "t.txt", pd.DataFrame([{**row, "predicted": "=1+1"}]))
    assert ("\t'=1+1" in path.read_text(), read_catalog(path)[0].label) == (True, "=1+1")


@pytest.mark.parametrize(
    ("stated", "sensor", "unit", "scale"),
    [
        ("Counts", "HH", "counts", 1),
        ("cmps", "HH", "m/s", 0.01),
        ("nm/s", "HH", "m/s", 1e-9),
        ("mps2", "HN", "m/s²", 1),
        ("mm", "HH", "m", 1e-3),
        ("hPa", "BD", "Pa", 100),
        ("mps/cmps2", "HN", "m/s²", 0.01),
        ("mps/cmps2", "HH", "m/s", 1),
        ("strain", "HS", "strain", 1),
    ],
)
def test_seisbench_units(save, tmp_path, stated, sensor, unit, scale):
    with h5py.File(tmp_path / "waveforms.hdf5", "w") as file:
        file["data/a"] = np.arange(5)
        for key, value in {"component_order": "Z", "sampling_rate": 50, "unit": stated}.items():
            file[f"data_format/{key}"] = value
    (part,) = read_catalog(save("metadata.csv", f"trace_name,trace_channel\na,{sensor}"))[0].parts
    (piece,), found = read_member(part.path, part.member)
    assert (found, list(piece.data)) == (unit, pytest.approx(np.arange(5) * scale))


def test_a_unit_survives_reading_and_writing(save, tmp_path):
    with h5py.File(tmp_path / "waveforms.hdf5", "w") as file:
        file["data/a"] = np.tile([1, -1], 50)
        for key, value in {"component_order": "Z", "sampling_rate": 50, "unit": "cmps2"}.items():
            file[f"data_format/{key}"] = value
    convert(save("metadata.csv", "trace_name\na"), tmp_path / "copy")
    reading = EventReader().read(read_catalog(tmp_path / "copy")[0])
    assert (reading.unit, reading.samples.max()) == ("m/s²", pytest.approx(0.01))
