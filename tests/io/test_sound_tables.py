"""The tables and folders of bioacoustic programs."""

import numpy as np
import pytest
import soundfile

from tremora.errors import TremoraError
from tremora.io.catalogs.catalog import CatalogSettings, format_of, read_catalog

RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\t{}\n"


@pytest.fixture
def sound(tmp_path):
    def write(name):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.random.default_rng(0).normal(0, 0.1, 10_000), 4000)

    return write


def gist(events):
    return [(event.paths[0].name, event.start, event.end, event.labels) for event in events]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("file,start_time,end_time,wren,robin / a.wav,1,2,1,0 / b.wav,1,2,0.0,1.0", "class_columns"),
        (
            "Audiofilename,Starttime,Endtime,wren,robin / a.wav,1,2,POS,UNK / b.wav,1,2,NEG,POS",
            "class_columns",
        ),
        (
            '"","sound.files","selec","start","end","species" / "1",a.wav,1,1,2,wren / "2",b.wav,1,1,2,robin',
            "warbler",
        ),
        (
            "label,onset_s,offset_s,onset_sample,offset_sample,notated_path,annot_path,sequence,annotation / "
            "wren,1,2,4000,8000,C:\\birds\\a.wav,a.xml,0,0 / robin,1,2,4000,8000,/gone/b.wav,b.xml,0,1",
            "crowsetta",
        ),
        (
            "label,onset_s,offset_s,notated_path,annot_path,sequence,annotation / "
            "wren,1,2,None,/gone/a.wav.not.mat,0,0 / robin,1,2,None,b.txt,0,1",
            "crowsetta",
        ),
    ],
)
def test_two_calls_in_each_programs_table(save, sound, text, name):
    sound("a.wav"), sound("b.wav")
    path = save("c.csv", text.replace(" / ", "\n"))
    assert format_of(path) == name
    assert gist(events := read_catalog(path)) == [("a.wav", 1, 2, ("wren",)), ("b.wav", 1, 2, ("robin",))]
    assert all(event.paths[0].exists() for event in events)


def test_a_row_has_all_the_classes_that_are_marked(save):
    path = save("c.csv", "file,wren,robin,owl\na,1,1,0\nb,0,0,0\nc,0,,0\nd,1,0,1\n")
    events = read_catalog(path, CatalogSettings(drop=("owl",), rename={"robin": "Erithacus"}))
    assert [event.labels for event in events] == [("Erithacus", "wren"), ("noise",), (), ("wren",)]
    assert [e.label for e in read_catalog(path, CatalogSettings(label_column="wren"))] == list("1001")


@pytest.mark.parametrize(
    "text", ["path,checked\na,1\nb,0", "path,label,x,y\na,VT,1,0", "path,x,y\na,1,0\nb,2,0", "path,x,y\na,,"]
)
def test_other_ones_and_zeros_are_no_classes(save, text):
    assert format_of(save("c.csv", text)) == "table"


def test_a_late_cell_that_is_no_mark_is_refused(save):
    with pytest.raises(TremoraError, match=r'row 302: robin is "0\.4"'):
        read_catalog(save("c.csv", "file,wren,robin\n" + "a,1,0\n" * 300 + "b,0,0.4"))


def test_warblers_band_is_in_kilohertz(save):
    path = save("c.csv", "sound.files,selec,start,end,bottom.freq,top.freq\na.wav,1,1,2,2.5,8")
    assert read_catalog(path)[0].band == (2500, 8000)


def test_an_unknown_file_column_is_named(save, caplog):
    read_catalog(save("c.csv", "clip,start,end,label\na.wav,1,2,wren"))
    assert 'the column "clip" is not used. If it gives the file, name it with catalog.path' in caplog.text


def test_birdnets_confidence_is_no_part_of_the_class(save):
    path = save("a.BirdNET.results.txt", "0.0\t3.0\tParus major, Great Tit\t0.8123\n3.0\t6.0\t1\n")
    first, second = read_catalog(path)
    assert (first.label, first.extra, second.label) == (
        "Parus major, Great Tit",
        {"confidence": "0.8123"},
        "1",
    )


def test_birdnets_nocall_is_no_event(save):
    header = RAVEN.format("Common Name\tSpecies Code\tBegin Path\tFile Offset (s)")
    empty = "1\tSpectrogram 1\t1\t0\t3\tnocall\tnocall\ta.wav\t0\n"
    save("found/a.txt", header + empty)
    path = save("found/all.txt", header + empty + "2\tSpectrogram 1\t1\t63\t66\tWren\twinwre\tb.wav\t3\n")
    assert gist(read_catalog(path.parent)) == [("b.wav", 3, 6, ("Wren",))]


def test_an_empty_raven_table_makes_its_sound_background(save, sound, caplog):
    sound("site/calls.wav"), sound("site/none.wav")
    save("site/calls.Table.1.selections.txt", RAVEN.format("Species") + "1\tSpectrogram 1\t1\t1\t2\twren\n")
    save("site/lost.Table.1.selections.txt", RAVEN.format("Species"))
    path = save("site/none.Table.1.selections.txt", RAVEN.format("Species"))
    events = read_catalog(path.parent)
    assert gist(events) == [("calls.wav", 1, 2, ("wren",)), ("none.wav", 0, 2.5, ("noise",))]
    assert "none.wav is taken as checked" in caplog.text and "lost.wav: no such file" in caplog.text


def test_a_folder_with_a_minus_is_background(sound, tmp_path, caplog):
    for name in ("-1", "-wren", "wren"):
        sound(f"{name}/a.wav")
    assert [event.label for event in read_catalog(tmp_path)] == ["-1", "noise", "wren"]
    assert 'is taken as "not wren"' in caplog.text
    assert read_catalog(tmp_path, CatalogSettings(rename={"-wren": "other"}))[1].label == "other"
