import math

import h5py
import numpy as np
import obspy
import pytest
import soundfile
from obspy.core.event import Catalog, Event, Origin, Pick, WaveformStreamID
from obspy.io.quakeml.core import _validate

from tremora.errors import TremoraError
from tremora.io.catalogs.annotation import annotate
from tremora.io.catalogs.catalog import CatalogSettings, read_catalog, write_catalog
from tremora.io.reader import EventReader, RecordingSettings

START = 1_615_797_005.25  # 2021-03-15T08:30:05.25Z


def gist(events):
    return [(event.start, event.end, event.label) for event in events]


def nordic(*lines):
    return "".join(f"{text:79}{kind}\r\n" for text, kind in [*lines, ("", " ")])


VOLCANIC = nordic(
    (" 2021  315 0830  5.2 LV 16.717 -62.182  0.4  TST", "1"),
    (" 2021  315 0830  5.250  16.71698  -62.18163    0.379  0.170", "H"),
    (" ACTION:NEW 21-03-15 09:00 OP:me   STATUS:               ID:20210315082950", "I"),
    (" 2021-03-15-0829-50S.TST___001", "6"),
    (" VOLC MAIN h", "3"),
    (" Soufrière", "3"),
    (" STAT SP IPHASW D HRMM SECON CODA AMPLIT PERI AZIMU VELO AIN AR TRES W  DIS CAZ", "7"),
    (" AAA  SZ IP        830  6.10", " "),
)
BLAST = nordic(
    (" 2021  316 1200  0.0 LE", "1"),
    (" ARC AAA   SHZ XX    2021 0316 1200 00   120", "6"),
    (" STAT SP IPHASW D HRMM SECON CODA AMPLIT PERI AZIMU VELO AIN AR TRES W  DIS CAZ", "7"),
    (" AAA  SZ IP       1200  1.10", " "),
)


@pytest.mark.parametrize("header", ["", "class,year,month,day,hour,minute,second,length,path,f0,f1\n"])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_aaa(save, header, separator):
    text = (
        header
        + "LP,2021.0,3.0,15.0,8.0,30.0,5.25,20.0,a.sac,0.8,None\nVT,2021,3,15,8,31,5.25,4,None,None,None"
    )
    events = read_catalog(save("c.txt", text.replace(",", separator)))
    assert gist(events) == [(START, START + 20, "LP"), (START + 60, START + 64, "VT")]
    assert [(event.path_text, event.band) for event in events] == [("a.sac", (0.8, math.inf)), ("", None)]


def test_swarm_tags_and_their_station(save, trace, tmp_path):
    path = save("tags.csv", "2021-03-15 08:13:25,B EHZ XX --,VT - distal\n2021-03-15 08:13:26,A EHZ XX,LP\n")
    events = read_catalog(path)
    assert gist(events) == [(1_615_796_005, None, "VT - distal"), (1_615_796_006, None, "LP")]
    save("w/all.mseed", [trace("XX.A..EHZ"), trace("XX.B.00.EHZ"), trace("XX.B.00.EHN")])
    reading = EventReader(RecordingSettings(listed_station=True), [tmp_path / "w"]).read(events[0])
    assert (reading.stations, reading.samples.shape[1]) == (("B",), 2)


def test_mc3(save):
    lines = [
        "1|2021-03-15|08:30:05.25|VOLCTECT|500|12.5|s|0|1|NA|XX.A.00.HHZ|0|||a.png|AB|coût 5 €",
        "-2|2021-03-15|08:31:05.25|ROCKFALL|500|1|s|0|1|NA|XX.A.00.HHZ|0|||a.png|AB|",
        "3|2021-03-15|08:32:05.25|AUTO|500|2|mn|0|1|NA|XX.A.00.HHZ|0|||a.png|AB|",
        "4|2021-03-15|08:33:05.25|COMMENT||1|s||||||||||",
        "5|2021-03-15|08:34:05.25|VOLCTREMOR||1.5|h||||||||||",
        "6|2021-03-15|08:35:05.25|UNKNOWN||1|d||||||||||",
    ]
    events = read_catalog(save("MC3202103.txt", "\n".join(lines), "iso-8859-15"))
    assert [(e.id, e.start - START, e.end - e.start, e.label) for e in events] == [
        ("1", 0, 12.5, "VOLCTECT"),
        ("3", 120, 120, None),
        ("5", 240, 5400, "VOLCTREMOR"),
        ("6", 300, 86_400, None),
    ]
    assert events[0].extra["comment"] == "coût 5 €"


def test_audacity(save, tmp_path):
    soundfile.write(tmp_path / "dawn.flac", np.arange(1000, dtype=np.int16), 100)
    path = save("dawn.txt", "1.5\t2.5\twren\n\\\t200\t4000\n3,25\t3,25\t\n4\t5\tx y\n\\\t-1\t900\n")
    events = read_catalog(path)
    assert gist(events) == [(1.5, 2.5, "wren"), (3.25, None, None), (4, 5, "x y")]
    assert [event.band for event in events] == [(200, 4000), None, (0, 900)]
    assert events[0].paths == (tmp_path / "dawn.flac",)
    elsewhere = read_catalog(save("notes/Label Track.txt", "1.5\t2.5\twren"))[0]
    assert EventReader(waveforms=[tmp_path / "dawn.flac"]).read(elsewhere).samples.shape == (1, 1, 100)


RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)"


def test_raven_counts_a_selection_once(save, tmp_path):
    rows = ["1\tWaveform 1\t1\t1.5\t2\t0\t22050\tA", "1\tSpectrogram 1\t1\t1.5\t2\t300\t900\tA"]
    (event,) = read_catalog(save("dawn.Table.1.selections.txt", "\n".join([RAVEN + "\tSong", *rows])))
    assert (*gist([event]), event.band, event.paths) == ((1.5, 2, "A"), (300, 900), (tmp_path / "dawn.wav",))


def test_raven_over_several_files(save):
    sound = save("b.wav", b"")
    rows = [
        RAVEN + "\tBegin Path\tAnnotation\tFile Offset (s)",
        "1\tSpectrogram 1\t1\t10\t11\t300\t900\tC:\\field\\a.wav\tA\t10",
        "2\tSpectrogram 1\t1\t3605.5\t3607\t300\t900\tC:\\field\\b.wav\tB\t5.5",
    ]
    events = read_catalog(save("t.txt", "\n".join(rows)))
    assert (gist(events), events[1].paths) == ([(10, 11, "A"), (5.5, 7, "B")], (sound,))
    with pytest.raises(TremoraError, match="add the measurement File Offset"):
        read_catalog(save("t.txt", "\n".join(row.rpartition("\t")[0] for row in rows)))


def test_nordic_in_a_seisan_tree(save, trace, tmp_path):
    save("REA/TST__/2021/03/15-0829-50L.S202103", VOLCANIC, "latin-1")
    save("REA/TST__/2021/03/16-1200-00L.S202103", BLAST)
    save("WAV/TST__/2021/03/2021-03-15-0829-50S.TST___001", [trace(start=START - 15.25)])
    events = read_catalog(tmp_path / "REA")
    assert gist(events) == [(START, None, "h"), (1_615_896_000, None, "explosion")]
    assert (events[0].id, events[1].paths) == ("20210315082950", ())
    write_catalog(tmp_path / "c.csv", events)
    for event in (events[0], read_catalog(tmp_path / "c.csv")[0]):  # the file is the event
        assert (event.start, EventReader().read(event, None, (1, 1)).samples.shape[-1]) == (START, 2000)
    by_type = read_catalog(tmp_path / "REA", CatalogSettings(label_column="nordic_type"))
    assert [event.label for event in by_type] == ["LV", "LE"]


def test_predictions_in_a_copy_of_nordic(save, tmp_path):
    source = save("select.out", VOLCANIC + BLAST, "latin-1")
    predictions = save(
        "p.csv", "id,predicted,confidence\n20210315082950,LP,0.9\n20210316120000,earthquake,0.6"
    )
    copy = tmp_path / "copy.out"
    assert annotate(source, predictions, copy, CatalogSettings()) == 2
    assert [(e.id, e.label) for e in read_catalog(copy)] == [
        ("20210315082950", "LP"),
        ("20210316120000", "earthquake"),
    ]
    before, after = (path.read_bytes().split(b"\r\n") for path in (source, copy))
    assert {len(line) for line in after[:-1]} == {80}
    assert [line[:23].strip() for line in before if line not in after] == [
        b"VOLC MAIN h",
        b"2021  316 1200  0.0 LE",
    ]
    first, second = obspy.read_events(copy, "NORDIC")
    assert first.picks[0].time == obspy.UTCDateTime("2021-03-15T08:30:06.1")
    assert "TREMORA predicted LP, confidence 0.900; was h" in [
        c.text.rstrip("3").strip() for c in first.comments
    ]
    assert second.event_type == "earthquake"


@pytest.fixture
def quakeml(tmp_path):
    origins = [Origin(time=START + late, latitude=1, longitude=2) for late in (9, 0)]
    pick = Pick(time=START + 60, waveform_id=WaveformStreamID("XX", "A"))
    events = [
        Event(
            resource_id="smi:test/1",
            origins=origins,
            preferred_origin_id=origins[1].resource_id,
            event_type="quarry blast",
        ),
        Event(resource_id="smi:test/2", picks=[pick], event_type="not reported"),
    ]
    Catalog(events).write(tmp_path / "events.xml", "QUAKEML")
    return tmp_path / "events.xml"


def test_quakeml_keeps_a_type_that_is_not_on_the_list(quakeml):
    assert gist(read_catalog(quakeml)) == [(START, None, "quarry blast"), (START + 60, None, None)]
    quakeml.write_text(quakeml.read_text().replace("quarry blast", "volcano-tectonic"))
    assert read_catalog(quakeml)[0].label == "volcano-tectonic"


def test_quakeml_entities_do_not_reach_other_files(quakeml, save):
    private = save("private.txt", "hidden")
    declared = f'<!DOCTYPE q [<!ENTITY x SYSTEM "{private.as_uri()}">]><q:quakeml'
    quakeml.write_text(quakeml.read_text().replace("<q:quakeml", declared).replace("quarry blast", "&x;"))
    assert read_catalog(quakeml)[0].label is None


def test_predictions_in_a_copy_of_quakeml(quakeml, save, tmp_path):
    predictions = save("p.csv", "id,predicted,confidence\nsmi:test/1,rockfall,0.9\nsmi:test/2,<b> & LP,0.5")
    annotate(quakeml, predictions, copy := tmp_path / "copy.xml", CatalogSettings())
    assert _validate(str(copy))
    assert [event.label for event in read_catalog(copy)] == ["rockfall", "<b> & LP"]
    before, after = obspy.read_events(quakeml), obspy.read_events(copy)
    assert [event.event_type for event in after] == ["rockslide", "earthquake"]
    assert "Tremora predicted rockfall, confidence 0.900; was quarry blast" in [
        c.text for c in after[0].comments
    ]
    for old, new in zip(before, after, strict=True):
        new.comments, new.event_type, new.event_type_certainty = [], old.event_type, None
        assert new == old
    with pytest.raises(TremoraError, match="No id in"):
        annotate(quakeml, save("q.csv", "id,predicted\n1,x"), copy, CatalogSettings())


def test_seisbench_in_chunks_with_buckets_and_its_own_orders(save, tmp_path):
    data = np.random.default_rng(0).normal(size=(2, 300, 3))
    header = "trace_name,source_id,source_type,station_code,station_location_code,split\n"
    for chunk, row in (("a", '"bucket0$1,:200,:3",e1,lp,A,00,dev'), ("b", '"bucket0$0",e1,lp,B,,dev')):
        save(f"set/metadata{chunk}.csv", header + row)
        with h5py.File(tmp_path / f"set/waveforms{chunk}.hdf5", "w") as file:
            file["data/bucket0"] = data
            stated = {
                "dimension_order": "WC",
                "component_order": list("ENZ"),
                "sampling_rate": 50,
                "unit": "mps",
            }
            for key, value in stated.items():
                file[f"data_format/{key}"] = value
    (event,) = read_catalog(tmp_path / "set")
    assert (event.id, event.label, event.split, event.start) == ("e1", "lp", "dev", None)
    write_catalog(tmp_path / "c.csv", [event])
    for reading in (EventReader().read(e) for e in (event, *read_catalog(tmp_path / "c.csv"))):
        assert (reading.stations, reading.sampling_rate, reading.start, reading.unit) == (
            ("A", "B"),
            50,
            None,
            "m/s",
        )
        meant = data[1, :200, ::-1].T
        np.testing.assert_allclose(
            reading.samples[0, :, :200], meant - meant.mean(1, keepdims=True), atol=1e-6
        )
        assert reading.real.sum(-1).tolist() == [[200] * 3, [300] * 3]
    save("set/chunks", "a\nb\nc\n")
    with pytest.raises(TremoraError, match=r"metadatac\.csv, which is missing"):
        read_catalog(tmp_path / "set")
