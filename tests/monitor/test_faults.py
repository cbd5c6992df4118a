"""Faults of instruments and links, from the files to what scans, families and searches say."""

import json

import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.signal
from obspy.core.inventory import Channel, Inventory, Network, Response, Station

import tremora
from tremora.compat.recordings import CORRECTIONS
from tremora.data import simulate_recording
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.sources import Source

pytestmark = pytest.mark.usefixtures("no_report")

T0 = obspy.UTCDateTime(2020, 1, 1)
STA_LTA = ["scan.trigger.on=6"]
REPEATS = [100, 180, 260, 340]


def verticals(events, seconds, seed=1):
    return simulate_recording(events, seconds, seed=seed).select(component="Z")


def save(stream, path):
    for trace in stream:
        trace.data = np.round(trace.data).astype("i4")
    stream.write(str(path), format="MSEED")
    return path


def with_faults(stream):
    """Each fault reaches every station at once, as one of the power supply or of a shared link does."""
    for trace in stream:
        t = trace.times()
        trace.data = trace.data + 4000.0 * (t >= 380) + 9000 * ((t >= 440) & (t < 442))
        trace.data += 8000 * np.exp(-4.4 * (t - 500).clip(0)) * np.sin(4.4 * (t - 500).clip(0))
        trace.data[[206 * 50, 300 * 50]] += 500_000
    return stream


def with_drop_outs(stream, seed):
    rng, pieces = np.random.default_rng(seed), obspy.Stream()
    for trace in stream:
        at = 0.0
        while at < len(trace) / 50:
            length = rng.integers(200, 500) / 50
            pieces += trace.slice(T0 + at, T0 + at + length).copy()
            at += length + rng.integers(2, 27) / 50
    return pieces


def seconds(times):
    return np.array([obspy.UTCDateTime(time) - T0 for time in times])


def test_faults_give_no_event_change_no_amplitude_and_are_listed(tmp_path, caplog):
    clean = tremora.detect(save(verticals([(200, "VT")], 600), tmp_path / "clean.mseed"), overrides=STA_LTA)
    file = save(with_faults(verticals([(200, "VT")], 600)), tmp_path / "faults.mseed")
    assert len(tremora.detect(file, overrides=[*STA_LTA, "recordings.mend_faults=false"])) > 3
    found = tremora.detect(file, output=tmp_path / "out", overrides=STA_LTA)
    assert found["start"].tolist() == clean["start"].tolist() and len(found) == 1
    assert found["amplitude"][0] == pytest.approx(clean["amplitude"][0], rel=0.05)
    listed = pd.read_csv(tmp_path / "out/coverage.csv").query("status == 'fault' and station == 'SUMT'")
    assert listed["detail"].tolist() == [
        f"{k} on HHZ, removed" for k in ("spike", "spike", "step", "burst", "pulse")
    ]
    np.testing.assert_allclose(seconds(listed["start"]), [206, 300, 380, 440, 500], atol=0.2)
    assert "Mended: " in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_drop_outs_hide_no_event_and_stay_listed_as_gaps(seed, tmp_path):
    stream = verticals([(80 + 60 * i, ["VT", "LP"][i % 2]) for i in range(6)], 440, seed)
    whole = tremora.detect(save(stream, tmp_path / "whole.mseed"), overrides=STA_LTA)
    pieces = with_drop_outs(stream, seed)
    found = tremora.detect(save(pieces, tmp_path / "cut.mseed"), output=tmp_path / "out", overrides=STA_LTA)
    assert len(found) == len(whole) >= 5
    np.testing.assert_allclose(seconds(found["start"]), seconds(whole["start"]), atol=1.5)
    coverage = pd.read_csv(tmp_path / "out/coverage.csv").query("station == 'SUMT'")
    count = len(pieces.select(station="SUMT"))
    assert (coverage["status"] == "scanned").sum() == count
    assert coverage.query("status == 'fault'")["detail"].str.endswith("drop-outs on HHZ, bridged").all()


@pytest.mark.parametrize("seed", range(3))
def test_mended_samples_do_not_depend_on_how_they_are_asked_for(seed, tmp_path):
    stream = with_faults(verticals([(200, "VT")], 600, seed)[:2])
    stream = stream[:1] + with_drop_outs(stream[1:], seed)
    source = Source([str(save(stream, tmp_path / "a.mseed"))], Assembler(RecordingSettings(**CORRECTIONS)))
    whole, rng = source.read(T0.timestamp, T0.timestamp + 600, 50), np.random.default_rng(seed)
    for first in 50 * np.repeat([206, 380, 395, 440, 500], 3) + rng.integers(-150, 150, 15):
        last = first + rng.integers(60, 300)
        part = source.read(T0.timestamp + first / 50, T0.timestamp + last / 50, 50)
        rows = [whole.stations.index(name) for name in part.stations]
        assert np.array_equal(part.samples, whole.samples[rows, :, first:last])
        assert np.array_equal(part.real, whole.real[rows, :, first:last])


@pytest.mark.slow
def test_the_list_of_faults_does_not_depend_on_the_chunk(tmp_path):
    stream = with_faults(verticals([(200, "VT")], 600))
    file = save(stream[:3] + with_drop_outs(stream[3:], 0), tmp_path / "a.mseed")
    for chunk_s in (20, 900):
        tremora.detect(file, output=tmp_path / str(chunk_s), overrides=[*STA_LTA, f"scan.chunk_s={chunk_s}"])
    assert (tmp_path / "20/coverage.csv").read_text() == (tmp_path / "900/coverage.csv").read_text()


def test_clipping_is_listed_and_left(tmp_path):
    stream = verticals([(200, "VT")], 400)[:1]
    stream[0].data = (stream[0].data * 50).clip(-8000, 8000)
    tremora.detect(save(stream, tmp_path / "a.mseed"), output=tmp_path / "out", overrides=STA_LTA)
    listed = pd.read_csv(tmp_path / "out/coverage.csv").query("status == 'fault'")
    assert listed["detail"].tolist() == ["clipping on HHZ, left as it is"]
    assert 200 < seconds(listed["start"])[0] < 210


def test_an_event_that_is_read_by_itself_is_mended_and_says_so(model, tmp_path):
    stream = verticals([(15, "VT")], 60)
    clean = tremora.predict(model, save(stream, tmp_path / "clean.mseed"))
    stream[0].data[1200] += 500_000
    spiked = tremora.predict(model, save(stream, tmp_path / "spike.mseed"))
    np.testing.assert_allclose(spiked.filter(regex="^p_"), clean.filter(regex="^p_"), atol=0.02)
    assert f"fault removed: {stream[0].id} (spike)" in spiked["note"][0]


def test_a_model_from_before_reads_as_it_did(request, tmp_path):
    old, stream = request.config.rootpath / "tests/fixtures/runs/54808a6/default", verticals([(15, "VT")], 60)
    stream[0].data[1200] += 500_000
    file = save(stream, tmp_path / "spike.mseed")
    assert "fault" not in tremora.predict(old, file)["note"][0] + tremora.load(old).predict(file)["note"][0]
    assert "fault" in tremora.predict(old, file, overrides=["recordings.mend_faults=true"])["note"][0]


@pytest.mark.slow
def test_a_folder_from_before_is_carried_on_as_it_began(tmp_path):
    file, out = save(with_faults(verticals([(200, "VT")], 600)), tmp_path / "a.mseed"), tmp_path / "out"
    as_before = [*STA_LTA, "recordings.mend_faults=false", "recordings.polarity=false"]
    tremora.detect(file, output=out, end=str(T0 + 350), overrides=as_before)
    card = json.loads((out / "scan.json").read_text())
    for key in CORRECTIONS:
        del card["identity"]["recordings"][key]
    (out / "scan.json").write_text(json.dumps(card))
    carried = tremora.detect(file, output=out, overrides=STA_LTA)
    assert carried["start"].tolist() == tremora.detect(file, overrides=as_before)["start"].tolist()
    with pytest.raises(tremora.TremoraError, match="mend_faults"):
        tremora.detect(file, output=out, overrides=[*STA_LTA, "recordings.mend_faults=true"])


def repeating(code="HHZ"):
    rng, t, stream = np.random.default_rng(0), np.arange(750) / 50, obspy.Stream()
    band = scipy.signal.butter(4, [2, 8], "band", fs=50, output="sos")
    for station in ("AAA", "BBB"):
        wave = scipy.signal.sosfilt(band, rng.normal(size=750)) * (1 - np.exp(-t / 0.2)) * np.exp(-t / 3)
        x = rng.normal(0, 20, 400 * 50)
        for start in REPEATS:
            x[start * 50 :][:750] += 900 * wave / abs(wave).max()
        header = {"network": "XX", "station": station, "channel": code, "sampling_rate": 50, "starttime": T0}
        stream += obspy.Trace(x, header)
    return stream


def listing(path, times):
    path.write_text("start\n" + "".join(f"{T0 + time}\n" for time in times))
    return path


@pytest.mark.parametrize(
    ("code", "usual", "turned"), [("HHZ", (0, -90), (0, 90)), ("HHE", (90, 0), (270, 0))]
)
def test_correlation_honours_the_inventorys_polarity(code, usual, turned, tmp_path):
    def epoch(angles, start, end):
        poles = [-0.037 + 0.037j, -0.037 - 0.037j]
        response = Response.from_paz([0j, 0j], poles, 1e9, input_units="M/S", output_units="COUNTS")
        return Channel(code, "", 0, 0, 0, 0, *angles, start_date=start, end_date=end, response=response)

    stream = repeating(code)
    stream[1].data[220 * 50 :] *= -1
    epochs = {
        "AAA": [epoch(usual, T0 - 9, None)],
        "BBB": [epoch(usual, T0 - 9, T0 + 220), epoch(turned, T0 + 220, None)],
    }
    stations = [Station(name, 0, 0, 0, channels=own) for name, own in epochs.items()]
    Inventory([Network("XX", stations)]).write(str(tmp_path / "i.xml"), format="STATIONXML")
    data = {"waveforms": save(stream, tmp_path / "a.mseed"), "inventory": tmp_path / "i.xml"}
    events = listing(tmp_path / "events.csv", REPEATS)
    assert tremora.families(events, **data)["family"].tolist() == [1] * 4
    assert tremora.families(events, overrides=["recordings.polarity=false"], **data)["family"].nunique() == 2
    assert (tremora.search(listing(tmp_path / "q.csv", REPEATS[:1]), **data)["score"] > 0.95).sum() == 4


def test_a_query_under_another_network_code_finds_its_repeats(tmp_path, caplog):
    archive = save(stream := repeating(), tmp_path / "a.mseed")
    query = stream.slice(T0 + 90, T0 + 130).copy()
    for trace in query:
        trace.stats.network = "YY"
    assert (tremora.search(save(query, tmp_path / "q.mseed"), waveforms=archive)["score"] > 0.95).sum() == 4
    assert "YY.AAA (XX.AAA)" in caplog.text


def test_a_search_sees_through_spikes_and_drop_outs(tmp_path):
    stream = repeating()
    stream[0].data[182 * 50] += 1e6
    archive = save(with_drop_outs(stream, 0), tmp_path / "a.mseed")
    hits = tremora.search(listing(tmp_path / "q.csv", REPEATS[:1]), waveforms=archive)
    np.testing.assert_allclose(sorted(seconds(hits.query("score > 0.75")["start"])), REPEATS, atol=1)
