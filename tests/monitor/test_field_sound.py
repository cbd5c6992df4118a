"""Sound as field recorders give it: several channels and rates, drop-outs, and trains of pulses."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
from pandas.testing import assert_frame_equal

import tremora
from tremora.data.events import common_sampling
from tremora.io.catalogs.catalog import read_catalog
from tremora.io.reader import EventReader
from tremora.io.recordings import sources
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.channels import RecordingSettings
from tremora.signal.faults import drop_outs

pytestmark = pytest.mark.usefixtures("no_report")


def whistles(seconds, calls=(), rate=2000, noise=0.002, seed=0):
    """Noise with a whistle for each (start, length, hertz)."""
    x = np.random.default_rng(seed).normal(0, noise, round(seconds * rate))
    for start, length, hz in calls:
        t = np.arange(round(length * rate)) / rate
        x[round(start * rate) :][: len(t)] += 0.1 * np.hanning(len(t)) * np.sin(2 * np.pi * hz * t)
    return x


def save(path, x, rate=2000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, x, rate)
    return path


@pytest.fixture(scope="module")
def mono_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    for i in range(16):
        name, hz = (("low", 200), ("high", 700))[i % 2]
        save(folder / name / f"{i}.wav", whistles(1, [(0.3, 0.4, hz + i)], seed=i))
    return tremora.train(folder, "shape_forest", overrides=["preprocess.components=one"])


@pytest.mark.slow
def test_a_call_is_heard_on_any_channel_of_a_file_or_an_array(mono_model, tmp_path):
    call, quiet = whistles(1, [(0.3, 0.4, 705)], seed=20), whistles(1, seed=21)
    layouts = [(call, quiet), (quiet, call), (0 * quiet, call), (10 * quiet, quiet[::-1], call)]
    files = [save(tmp_path / f"{i}.wav", np.transpose(own)) for i, own in enumerate(layouts)]
    from_files = tremora.predict(mono_model, files)
    assert from_files["predicted"].tolist() == ["high"] * 4
    from_array = mono_model.predict(soundfile.read(files[1])[0].T[None], 2000)
    assert from_array["p_high"][0] == pytest.approx(from_files["p_high"][1], abs=0.02)


@pytest.mark.slow
def test_joined_channels_are_named_as_a_risk(mono_model, tmp_path, caplog):
    file = save(tmp_path / "right.wav", np.c_[whistles(1), whistles(1, [(0.3, 0.4, 705)], seed=1)])
    found = tremora.predict(mono_model, file, overrides=["recordings.split_channels=false"])
    assert found["note"][0].startswith("no signal") and "recordings.split_channels=true" in caplog.text


def test_a_loud_channel_hides_no_call_and_raven_gets_the_channel_of_each(tmp_path):
    windy, right = whistles(12, [(4, 0.3, 300)], noise=0.02), whistles(12, [(8, 0.3, 700)], seed=1) / 50
    soundfile.write(tmp_path / "a.wav", np.c_[windy, right], 2000, "FLOAT")
    found = tremora.detect(tmp_path / "a.wav", output=tmp_path / "out", overrides=["scan.formats=[raven]"])
    np.testing.assert_allclose(found["peak_hz"], [300, 700], rtol=0.05)
    table = pd.read_csv(tmp_path / "out/raven/a.Table.1.selections.txt", sep="\t")
    assert table["Channel"].tolist() == found["channel"].tolist() == [1, 2]
    alone = tremora.detect(tmp_path / "a.wav", overrides=["recordings.channels=[2]"])
    assert alone["channel"].tolist() == [2]


@pytest.mark.parametrize("split", [True, False])
def test_channels_keep_their_places_when_a_file_is_read_in_parts(split, tmp_path, monkeypatch):
    x = np.c_[0 * whistles(8), whistles(8, seed=1), whistles(8, seed=2)]
    x[:6000, 1] = 0
    source = sources.Source([save(tmp_path / "a.wav", x)], Assembler(RecordingSettings(split_channels=split)))
    whole = source.read(0, 8, 2000)
    monkeypatch.setattr(sources, "_SOUND_AT_ONCE", 9000)
    parts = source.read(0, 8, 2000)
    assert parts.stations == whole.stations == (("audio_ch2", "audio_ch3") if split else ("audio",))
    assert parts.channels == whole.channels and np.array_equal(parts.samples, whole.samples)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    save(folder / "whale.wav", whistles(9, [(7, 0.5, 100)]))
    save(folder / "bat.wav", whistles(1.5, [(1, 0.02, 40_000)], 96_000), 96_000)
    return folder


def test_each_recorder_is_detected_as_if_it_were_alone(night, tmp_path):
    together = tremora.detect(night, output=tmp_path)
    alone = pd.concat([tremora.detect(file) for file in sorted(night.iterdir())], ignore_index=True)
    assert_frame_equal(together.drop(columns="recordings"), alone.drop(columns="recordings"))
    np.testing.assert_allclose(together["peak_hz"], [40_000, 100], rtol=0.05)
    assert_frame_equal(tremora.detect(night, output=tmp_path), together)


def test_a_rate_that_loses_a_band_is_told_and_listed(night, tmp_path, caplog):
    found = tremora.detect(night, output=tmp_path, overrides=["cut.sampling_rate=2000"])
    assert found["stations"].tolist() == ["whale.wav"]
    assert caplog.text.count("sound recorded at 96000 Hz (all above 1000 Hz") == 1
    details = pd.read_csv(tmp_path / "coverage.csv").groupby("site")["detail"].first()
    assert "above 1000 Hz" in details["bat.wav"] and pd.isna(details["whale.wav"])


def test_a_folder_of_earlier_rules_keeps_one_rate(night, tmp_path, caplog):
    shutil.copytree(night, tmp_path / "night", ignore=shutil.ignore_patterns("bat*"))
    before = tremora.detect(tmp_path / "night", output=tmp_path / "out")
    card = json.loads((tmp_path / "out/scan.json").read_text())
    card["identity"]["plan"]["rules"] = 2
    del card["rates"], card["identity"]["plan"]["min_interval"]
    (tmp_path / "out/scan.json").write_text(json.dumps(card))
    shutil.copy(night / "bat.wav", tmp_path / "night")
    assert tremora.detect(tmp_path / "night", output=tmp_path / "out")["id"].tolist() == [*before["id"]]
    assert "all above 1000 Hz" in caplog.text


@pytest.mark.parametrize(
    ("call", "rate"), [((0.03, 0.04, 30_000), 96_000), ((0, 0.1, 9000), 96_000), ((0.03, 0.04, 5000), 16_000)]
)
def test_training_takes_a_higher_rate_only_for_calls_that_need_it(call, rate, tmp_path):
    for i in range(60):
        save(tmp_path / f"frog/{i}.wav", whistles(0.1, [(0.03, 0.04, 1000)], 16_000, seed=i), 16_000)
    for i in range(2):
        save(tmp_path / f"bat/{i}.wav", whistles(0.1, [call], 96_000, seed=i), 96_000)
    assert common_sampling(read_catalog(tmp_path), EventReader())[0] == rate


def test_drop_outs_are_found_to_the_sample():
    x = whistles(10).astype(np.float32) + 0.01
    x[:300], x[4000:5000], x[8000:8020], x[-900:] = 0, 0, 0, 0
    x[12_000:12_400] = np.median(x[11_900:12_000])
    found = [fault[1:] for fault in drop_outs(x, 2000)]
    assert found == [(0, 300), (4000, 5000), (8000, 8020), (12_000, 12_400), (19_100, 20_000)]


@pytest.mark.parametrize(
    "x",
    [
        np.sin(np.arange(8000) / 30).clip(-0.5, 0.5) + np.zeros(8000),
        whistles(4, noise=0.25).round(),
        (whistles(4, [(0.5, 1, 3000), (2, 1, 3000)], 16_000, noise=0) * 2**15).round(),
        np.tile(np.r_[whistles(0.1), np.zeros(1000)], 4),
    ],
    ids=["clipping", "a quiet channel", "fades", "calls joined by silence"],
)
def test_other_still_stretches_are_no_drop_outs(x):
    assert drop_outs(x, 16_000) == []


def test_drop_outs_are_gaps_in_a_scan_of_any_chunks(tmp_path):
    x = whistles(30, [(25, 0.3, 300)])
    lost = [(5, 5.9), (6.5, 7.2), (9.98, 10.03), (14, 14.2)]
    for start, end in lost:
        x[round(start * 2000) : round(end * 2000)] = 0
    file = save(tmp_path / "a.wav", x)
    for chunk_s in (1, 100):
        found = tremora.detect(file, output=tmp_path / str(chunk_s), overrides=[f"scan.chunk_s={chunk_s}"])
        gaps = pd.read_csv(tmp_path / str(chunk_s) / "coverage.csv").query("status == 'gap'")
        np.testing.assert_allclose(gaps[["start", "end"]], lost, atol=1e-3)
        np.testing.assert_allclose(found["start"].astype(float), [25], atol=0.1)


def pulses(n, interval_s, seconds=4):
    starts = 1.6 + np.cumsum(interval_s * np.random.default_rng(0).uniform(0.92, 1.08, n))
    return starts, whistles(seconds, [(at, 0.005, 6000) for at in starts], 16_000, 2e-4)


@pytest.mark.parametrize("interval_s", [0.045, 0.06, 0.09, 0.11, 0.15])
def test_a_train_is_counted_pulse_by_pulse_or_as_one(interval_s):
    starts, x = pulses(10, interval_s)
    found = tremora.detect(x, 16_000)
    if np.diff(starts).min() < 0.06:
        assert found["note"].tolist() == ["a train of 10 pulses"] and float(found["end"][0]) > starts[-1]
    else:
        np.testing.assert_allclose(found["start"].astype(float), starts, atol=0.006)


@pytest.mark.slow
def test_no_pulse_of_a_long_train_is_lost_whatever_the_chunks():
    _, x = pulses(100, 0.09, 12)
    words = ["scan.trigger.separation_s=0.1", "scan.sustained.enabled=false"]
    found = tremora.detect(x, 16_000, overrides=words)
    counts = found["note"].str.extract(r"train of (\d+)")[0].fillna(1).astype(int)
    assert counts.sum() == 100 and len(found) < 12
    assert_frame_equal(tremora.detect(x, 16_000, overrides=[*words, "scan.chunk_s=2"]), found)
