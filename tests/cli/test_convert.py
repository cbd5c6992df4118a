import subprocess
import sys

import h5py
import numpy as np
import obspy
import pandas as pd
import pytest
import soundfile
from obspy.core import event as quake

from tremora.cli import main
from tremora.io.catalogs.catalog import read_catalog
from tremora.io.reader import EventReader


def run(*words):
    return main([str(word) for word in words])


def test_any_catalogue_becomes_our_csv(tmp_path):
    (tmp_path / "tags.txt").write_text(
        "2021-03-15 08:13:25,A EHZ XX --,LP\n2021-03-15 08:14:00,A EHZ XX --,x\n"
    )
    assert run("convert", tmp_path / "tags.txt", "-o", tmp_path / "c.csv", "catalog.rename={x:VT}") == 0
    assert (tmp_path / "c.csv").read_text().splitlines() == [
        "id,start,label,channel",
        "1,2021-03-15T08:13:25.000Z,LP,XX.A..EHZ",
        "2,2021-03-15T08:14:00.000Z,VT,XX.A..EHZ",
    ]


def test_a_seisbench_data_set_holds_the_events(catalog, tmp_path):
    assert run("convert", catalog, "-o", tmp_path / "set") == 0
    before, after, reader = read_catalog(catalog), read_catalog(tmp_path / "set"), EventReader()
    assert [(e.id, e.label, e.group) for e in after] == [(e.id, e.label, e.group) for e in before]
    old, new = reader.read(before[0]), reader.read(after[0])
    assert (new.stations, new.start, new.sampling_rate) == (old.stations, old.start, old.sampling_rate)
    np.testing.assert_allclose(new.samples, old.samples, atol=1e-3)
    row = pd.read_csv(tmp_path / "set/metadata.csv").iloc[0]  # by the format's own rules
    with h5py.File(tmp_path / "set/waveforms.hdf5") as file:
        assert [file[f"data_format/{key}_order"][()] for key in ("dimension", "component")] == [b"CW", b"ZNE"]
        np.testing.assert_array_equal(file["data"][row.trace_name][0], old.samples[0, 0])


def test_sound_survives_seisbench_and_an_unreadable_event_is_named(tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).uniform(-0.5, 0.5, (900, 2)), 2000)
    (tmp_path / "c.csv").write_text("path,label,low_hz,high_hz\na.wav,x,50,400\ngone.wav,y,,")
    assert run("convert", tmp_path / "c.csv", "-o", tmp_path / "set") == 0
    assert "row 3: event 2 is left out" in capsys.readouterr().err
    old, new = (EventReader().read(read_catalog(tmp_path / name)[0]) for name in ("c.csv", "set"))
    assert (new.unit, new.stations, new.band, new.start) == ("full scale", ("audio",), (50, 400), None)
    np.testing.assert_allclose(new.samples, old.samples, atol=1e-6)


def test_predictions_go_into_a_copy_of_a_folder_whose_ids_clash(tmp_path):
    (tmp_path / "own").mkdir()
    for name in "ab":
        event = quake.Event(
            resource_id="smi:test/1", origins=[quake.Origin(time=obspy.UTCDateTime(2021, 3, 15))]
        )
        quake.Catalog([event]).write(tmp_path / f"own/{name}.xml", "QUAKEML")
    first, second = (event.id for event in read_catalog(tmp_path / "own"))
    (tmp_path / "p.csv").write_text(f"id,predicted\n{first},LP\n{second},VT\n")
    assert run("convert", tmp_path / "own", "--predictions", tmp_path / "p.csv", "-o", tmp_path / "copy") == 0
    assert [(e.id, e.label) for e in read_catalog(tmp_path / "copy")] == [(first, "LP"), (second, "VT")]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("c.csv", "is also an input"),
        ("out.xml", "ending in .csv"),
        (".", "exists already"),
        ("set", "No event"),
    ],
)
def test_nothing_is_overwritten_or_left_half_written(tmp_path, capsys, output, message):
    (tmp_path / "c.csv").write_text("path\ngone")
    assert run("convert", tmp_path / "c.csv", "-o", tmp_path / output) == 2
    assert message in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("c.csv", "path\ngone")]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_an_error_and_no_crash(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).uniform(-0.5, 0.5, 2000), 2000)
    (tmp_path / "c.csv").write_text("path\n" + "a.wav\n" * 5)
    script = """if True:
        import resource
        from tremora.cli import main
        for size in (500, 3000, 20_000, 43_000):
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
            assert main(["convert", "c.csv", "-o", "set"]) == 2
    """
    done = subprocess.run(
        [sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, check=False
    )
    assert (done.returncode, done.stderr.count(b"set: cannot be written (File too large)")) == (0, 4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.wav", "c.csv"]
