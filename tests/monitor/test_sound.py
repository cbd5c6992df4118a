"""Sliding windows in time and frequency, on simulated calls."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import soundfile
from pandas.testing import assert_frame_equal

import tremora
from tremora.io.catalogs.catalog import read_catalog
from tremora.monitor.plan import background_class
from tremora.monitor.settings import ScanSettings

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]

CALLS = [(2.0, "drum"), (5.9, "chirp"), (9.0, "drum"), (9.0, "chirp")]


@pytest.fixture(scope="module")
def recording(sound, tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "dive, 1.wav"
    soundfile.write(path, sound(CALLS, 12, seed=1), 2000)
    return path


@pytest.fixture(scope="module")
def calls(sound_model, recording):
    return tremora.scan(sound_model, recording)


def check(found):
    middle = (found["start"].astype(float) + found["end"].astype(float)) / 2
    found = sorted(zip(found["predicted"], middle, strict=True))
    expected = sorted((name, at + 0.25) for at, name in CALLS)
    assert [name for name, _ in found] == [name for name, _ in expected]
    np.testing.assert_allclose([t for _, t in found], [t for _, t in expected], atol=0.3)


def test_calls_in_two_bands_are_found_at_once(calls):
    check(calls)
    assert calls.groupby("predicted")["low_hz"].first().to_dict() == {"chirp": 450, "drum": 50}
    assert calls["peak_hz"].between(calls["low_hz"], calls["high_hz"]).all()


def test_hysteresis_finds_them_too(sound_model, recording):
    check(tremora.scan(sound_model, recording, overrides=["scan.smoothing.method=hysteresis"]))


def test_smoothing_does_not_depend_on_chunk_size(sound_model, recording, calls):
    assert_frame_equal(tremora.scan(sound_model, recording, overrides=["scan.chunk_s=1"]), calls)


def test_every_table_reads_back_as_the_same_stretches(sound_model, recording, calls, tmp_path):
    reference = tmp_path / "listed.csv"
    rows = [(recording, at, at + 0.5, name) for at, name in CALLS[:2]]
    pd.DataFrame(rows, columns=["path", "start", "end", "label"]).to_csv(reference, index=False)
    formats = ["scan.formats=[raven,audacity,windows]"]
    found = tremora.scan(
        sound_model, recording, output=tmp_path / "scan", reference=reference, overrides=formats
    )
    assert (found.attrs["reference"]["recall"], found.attrs["reference"]["precision"]) == (1, 0.5)
    for name in ("events.csv", "raven/dive, 1.Table.1.selections.txt", "audacity/dive, 1.labels.txt"):
        events = read_catalog(tmp_path / "scan" / name)
        np.testing.assert_allclose([(e.start, e.end) for e in events], calls[["start", "end"]].astype(float))
        assert [e.band for e in events] == list(zip(calls["low_hz"], calls["high_hz"], strict=True))
        assert name == "events.csv" or [e.label for e in events] == calls["predicted"].tolist()
    windows = tmp_path / "scan" / "windows.csv"
    predicted = tremora.predict(sound_model, windows).filter(regex="^p_")
    np.testing.assert_allclose(pd.read_csv(windows).filter(regex="^p_"), predicted, atol=1e-4)


def test_each_recorder_is_a_site_with_the_clock_of_its_file_names(sound_model, sound, tmp_path, seconds):
    x = sound(CALLS[:2], 8, seed=1)
    for name, samples in (
        ("A/20200101_000100", x[:12000]),
        ("A/20200101_000106", x[12000:]),
        ("B/20200101_000100", x),
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        soundfile.write(tmp_path / f"{name}.WAV", samples, 2000)
    found = tremora.scan(sound_model, tmp_path)
    assert found["stations"].tolist() == ["A", "A", "B", "B"]
    columns = ["start", "end", "predicted", "confidence", "offset_s"]
    assert_frame_equal(found[columns][:2], found[columns][2:].reset_index(drop=True))
    np.testing.assert_allclose(seconds(found["start"]), 60 + found["offset_s"])
    np.testing.assert_allclose(found["offset_s"][:2], [2, 5.9], atol=0.5)


def test_a_record_shorter_than_the_window_is_scored_and_marked(sound_model, sound):
    found = tremora.scan(sound_model, sound([(0.15, "drum")], 0.8), 2000)
    assert found[["predicted", "note"]].to_numpy().tolist() == [["drum", "short window"]]


def test_sta_lta_scales_to_sound(sound_model, recording):
    found = tremora.scan(sound_model, recording, overrides=["scan=sta_lta"])
    np.testing.assert_allclose(found["start"].astype(float), [2.0, 5.9, 9.0], atol=0.15)
    assert 120 < found["low_hz"][0] < found["peak_hz"][0] < found["high_hz"][0] < 220


def test_memory_does_not_grow_with_the_length_of_fast_sound(sound_model, tmp_path):
    peaks, second = [], np.random.default_rng(0).integers(-300, 300, 96_000, np.int16)
    for duration_s in (40, 40, 160):  # the first run also fills caches
        with soundfile.SoundFile(tmp_path / "long.wav", "w", 96_000, 1) as file:
            for _ in range(duration_s):
                file.write(second)
        tracemalloc.start()
        tremora.scan(sound_model, tmp_path / "long.wav", overrides=["scan=sta_lta", "scan.chunk_s=10"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        (["NoWhale", "RightWhale"], "NoWhale"),
        (["call", "non-call"], "non-call"),
        (["noctule", "serotine"], None),
    ],
)
def test_a_class_that_denies_another_is_the_background(sound_model, classes, expected):
    model = replace(sound_model, card=replace(sound_model.card, classes=classes, background=None))
    assert background_class(model, ScanSettings()) == expected
