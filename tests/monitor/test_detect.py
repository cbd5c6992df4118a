"""Scans with no model, and the ways in which a detector can mislead."""

import json

import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.signal
import soundfile
from pandas.testing import assert_frame_equal

import tremora
from tremora import TremoraError
from tremora.cli import main
from tremora.data import simulate

T0, RATE = obspy.UTCDateTime(2020, 1, 1), 50
MEASURED = [
    "id",
    "start",
    "end",
    "stations",
    "amplitude",
    "snr",
    "peak_hz",
    "frequency_index",
    "size",
    "network_frequency_index",
]


@pytest.fixture(scope="module")
def folder(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("detections")
    assert main(["detect", str(archive), "-o", str(folder), "scan.formats=quakeml"]) == 0
    return folder


@pytest.mark.slow
def test_it_finds_what_a_scan_does_under_the_same_ids(folder, bulletin, archive):
    events = pd.read_csv(folder / "events.csv")
    assert list(events.columns) == [*MEASURED, "sustained", "note", "recordings"]
    assert_frame_equal(events[MEASURED], bulletin[MEASURED])
    assert set(events["recordings"]) == {str(archive)}
    assert len(obspy.read_events(folder / "events.xml")) == len(events)
    assert f"#event={events['id'][0]}" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_its_events_are_read_and_classed_without_being_told_where(folder, model, bulletin):
    assert tremora.predict(model, folder / "events.csv")["confidence"].notna().all()
    assert tremora.map_events(folder / "events.csv")["id"].tolist() == bulletin["id"].tolist()


@pytest.mark.slow
def test_its_folder_is_not_mixed_with_a_models(folder, model, archive):
    with pytest.raises(TremoraError, match="scanned with no model"):
        tremora.scan(model, archive, output=folder)


@pytest.mark.slow
def test_chunks_arrays_and_a_live_feed_give_the_same(stream, seedlink, bulletin, capsys):
    assert_frame_equal(tremora.detect(stream, overrides=["scan.chunk_s=70"])[MEASURED], bulletin[MEASURED])
    assert len(tremora.detect(stream[0].data, 50)) == len(bulletin)
    quick = ["scan.live.poll_s=0.05", "scan.live.idle_s=1"]
    live = tremora.detect(seedlink.address, follow=True, overrides=quick)
    assert_frame_equal(live[MEASURED], bulletin[MEASURED])
    printed = [json.loads(line)["id"] for line in capsys.readouterr().out.splitlines()]
    assert sorted(printed) == bulletin["id"].tolist()


@pytest.mark.slow
def test_sound_gets_its_files_and_tables(sound, tmp_path, no_report):
    calls = [(12, "drum"), (20, "chirp"), (31, "drum")]
    soundfile.write(tmp_path / "reef.wav", sound(calls, 40), 2000)
    found = tremora.detect(tmp_path / "reef.wav", output=tmp_path / "out", overrides=["scan.formats=raven"])
    np.testing.assert_allclose(found["offset_s"], [at for at, _ in calls], atol=0.15)
    assert len(tremora.read_events(tmp_path / "out/events.csv")[0]) == 3
    assert len(tremora.read_events(tmp_path / "out/raven")[0]) == 3


@pytest.mark.parametrize(
    ("overrides", "message"), [(["scan=tree"], "need a model"), (["alerts.rate={VT:3}"], "With no model")]
)
def test_what_needs_a_model_is_refused(archive, overrides, message):
    with pytest.raises(TremoraError, match=message):
        tremora.detect(archive, overrides=overrides)


@pytest.mark.slow
def test_a_setting_that_plays_no_part_is_named(stream, caplog):
    tremora.detect(stream, overrides=["scan.smoothing.quiet_s=9", "scan.live.late_s=9", "map.tsne=false"])
    assert "scan.smoothing.quiet_s has no effect: the detector is learned" in caplog.text
    assert "late_s has no effect: there is no --follow" in caplog.text and "map.tsne has no" in caplog.text


def test_an_empty_archive_gets_one_message(tmp_path, capsys):
    assert main(["detect", str(tmp_path), "-o", str(tmp_path / "out")]) == 2
    assert capsys.readouterr().err.count("\n") == 1 and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_slow_channels_neither_vote_nor_reach_the_model(
    model, stream, bulletin, save, tmp_path, caplog, no_report
):
    rng, slow = np.random.default_rng(0), obspy.Stream()
    for k, (code, rate) in enumerate([("LHZ", 1.0), ("VHZ", 0.1), ("UHZ", 0.01)] * 3):
        header = {"network": "XX", "station": f"FAR{k}", "channel": code, "sampling_rate": rate}
        slow += obspy.Trace(rng.integers(-999, 999, round(600 * rate), np.int32), header | {"starttime": T0})
    files = save(stream + slow, tmp_path / "files")
    assert_frame_equal(tremora.scan(model, files, output=tmp_path / "scan"), bulletin)
    assert "XX.FAR0..LHZ (1 Hz)" in caplog.text and "scan.bands_hz" in caplog.text
    assert_frame_equal(tremora.detect(files)[MEASURED], bulletin[MEASURED])
    assert len(tremora.read_events(tmp_path / "scan/events.csv")[0][0].stations[0]) == 4


@pytest.mark.parametrize("seed", range(4))
def test_a_distant_earthquake_is_one_row(seed):
    rng, t = np.random.default_rng(seed), np.arange(700 * RATE) / RATE
    motion = simulate.noise(rng, 900 * RATE, RATE)
    sections = scipy.signal.butter(4, (0.5, 1.5), "bandpass", output="sos", fs=RATE)
    body = scipy.signal.sosfilt(sections, rng.normal(size=len(t)))
    surface = 3000 * np.sin(2 * np.pi * t / 20) * np.exp(-(((t - 400) / 90) ** 2))
    motion[..., 200 * RATE :] += 40 * body / body.std() * np.exp(-t / 25) + surface
    assert tremora.detect(simulate.as_stream(motion, T0, RATE))["start"].str[14:18].tolist() == ["03:2"]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [50, 100])
def test_a_clipped_event_is_classed_and_noted(model, rate):
    stream = simulate.simulate_recording([(80, "VT"), (180, "VT")], 280, sampling_rate=rate, seed=2)
    for trace in stream:
        trace.data[80 * rate : 130 * rate] *= 40
        trace.data = trace.data.clip(-6000, 6000)
    found = tremora.scan(model, stream)
    assert found["note"].str.contains("clipped").tolist() == [True, False]
    assert found["predicted"][0] != "unknown"


def test_a_lost_station_is_told_of(stream, tmp_path, caplog, no_report):
    pair = stream.select(station="EAST") + stream.select(station="COVE").slice(T0, T0 + 250)
    found = tremora.detect(pair, output=tmp_path)
    assert found["note"].tolist() == [""] * 3 + ["only one station live"] * (len(found) - 3) != [""] * 3
    assert "no data from COVE" in caplog.text and "COVE" in found.attrs["warnings"][0]
    counts = pd.read_csv(tmp_path / "counts.csv").iloc[0]
    assert (counts["live_stations"], counts["stations"]) == (round(850 / 600, 2), "EAST")


@pytest.mark.slow
def test_either_of_redoubts_stations_alone_counts_about_what_both_do(real_data):
    both, *alone = (
        len(
            tremora.detect(
                real_data / "redoubt_2009_continuous",
                overrides=["scan=sta_lta", f"recordings.stations={names}"],
            )
        )
        for names in ("[REF,RSO]", "REF", "RSO")
    )
    assert alone == pytest.approx([both] * 2, rel=0.1)
