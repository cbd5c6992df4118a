"""Running for months: another model takes over, a watchdog looks on, and a record's header goes wrong."""

import io
import json
import shutil
import struct
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import tremora
from tremora import TremoraError
from tremora.io.recordings.live import FileFeed
from tremora.io.recordings.sources import Source
from tremora.io.tables import read_table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]

T0 = obspy.UTCDateTime(2020, 1, 1)
FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = ["scan.live.poll_s=0.02", "scan.live.idle_s=0.2"]
OF_THE_SIGNAL = ["id", "start", "end", "stations", "amplitude", "size", "network_frequency_index"]


@pytest.fixture(scope="module")
def first():
    return tremora.load(FIXTURES / "models/format-1/shape_forest")


@pytest.fixture(scope="module")
def second(catalog):
    """A model of another rate, with fewer classes of other names."""
    settings = [
        "cut.sampling_rate=32",
        "catalog.rename={VT:brittle,rockfall:brittle}",
        "detector.enabled=false",
    ]
    return tremora.train(catalog, "psd_tree", overrides=[*settings, "copies.per_event=0"])


@pytest.fixture(scope="module")
def fresh(second, archive):
    return tremora.scan(second, archive)


def test_a_model_of_another_rate_lists_the_same_events_and_scores_as_predict_does(
    second, archive, bulletin, fresh, tmp_path
):
    assert second.sampling_rate == 32
    assert_frame_equal(fresh[OF_THE_SIGNAL], bulletin[OF_THE_SIGNAL])
    found = tremora.scan(
        second, archive, output=tmp_path, overrides=["scan.formats=windows", "scan.chunk_s=170"]
    )
    assert_frame_equal(found, fresh)
    predicted = tremora.predict(second, tmp_path / "windows.csv", waveforms=archive).filter(regex="^p_")
    np.testing.assert_allclose(fresh.filter(regex="^p_"), predicted, atol=1e-3)


def test_a_model_takes_over_the_new_events_and_then_the_past(first, second, stream, save, fresh, tmp_path):
    files, out, now = save(stream, tmp_path / "all", [400]), tmp_path / "scan", tmp_path / "now"
    now.mkdir()
    shutil.move(files / "0.mseed", now)
    before = tremora.scan(first, now, output=out, overrides=["decision.thresholds={LP:1.0}"])
    shutil.move(files / "400.mseed", now)  # so the last chunk is read again
    with pytest.raises(TremoraError, match=r"another model\. Add scan\.takeover=new"):
        tremora.scan(second, now, output=out)
    with pytest.raises(TremoraError, match="other scan settings"):
        tremora.scan(second, now, output=out, overrides=["scan.takeover=new", "scan.learned.threshold=0.6"])
    mixed = tremora.scan(second, now, output=out, overrides=["scan.takeover=new"])
    assert_frame_equal(mixed[before.columns][:5], before)
    assert_frame_equal(mixed[fresh.columns][5:], fresh[5:])
    assert mixed["p_brittle"][:5].isna().all() and mixed["p_VT"][5:].isna().all()
    assert_frame_equal(tremora.scan(second, now, output=out), mixed)
    counts = pd.read_csv(out / "counts.csv")
    assert counts["VT"].sum() == (mixed["predicted"] == "VT").sum() > 0
    models = json.loads((out / "scan.json").read_text())["models"]
    assert [own["name"] for own in models] == mixed["model"].unique().tolist()
    assert_frame_equal(tremora.scan(second, now, output=out, overrides=["scan.takeover=all"]), fresh)


def test_a_model_takes_over_a_live_folder_that_had_none(second, stream, save, fresh, tmp_path):
    files, out, told = save(stream, tmp_path / "files"), tmp_path / "scan", []
    tremora.detect(files, output=out, end=T0 + 250)
    live = {"output": out, "follow": True, "on_event": told.append}
    with pytest.raises(TremoraError, match="without --follow"):
        tremora.scan(second, files, **live, overrides=["scan.takeover=all"])
    found = tremora.scan(second, files, **live, overrides=[*QUICK, "scan.takeover=new"])
    assert found["note"][:3].tolist() == ["not classed"] * 3 and set(found["model"][:3]) == {""}
    assert_frame_equal(found[3:], fresh[3:])
    assert sorted(event["id"] for event in told if event["model"]) == fresh["id"][3:].tolist()
    shutil.rmtree(files)
    save(stream.slice(T0 + 590), files)  # the past cannot be read again, and stays
    assert tremora.scan(second, files, output=out, overrides=["scan.takeover=all"])["id"].equals(fresh["id"])


def test_a_folder_of_an_earlier_release_is_taken_over(first, second, tmp_path):
    folder = shutil.copytree(FIXTURES / "scans/format-1", tmp_path / "scan")
    stream, before = obspy.read(FIXTURES / "scans/recording.mseed"), read_table(folder / "events.csv")
    with pytest.raises(TremoraError, match="Run the earlier call once more"):
        tremora.scan(second, stream, output=folder, overrides=["scan.takeover=new"])
    again = shutil.copytree(folder, tmp_path / "again")
    tremora.scan(first, stream, output=folder, end=T0 + 250)
    assert read_table(folder / "picks.csv")["time"].tolist() == before["start"].tolist()
    found = tremora.scan(second, stream, output=folder, overrides=["scan.takeover=new"])
    assert (
        found[["id", "predicted"]][:3].equals(before[["id", "predicted"]]) and found["model"].nunique() == 2
    )
    whole = tremora.scan(second, stream, output=again, overrides=["scan.takeover=all"])
    assert whole["id"].equals(found["id"]) and set(whole["model"]) == {found["model"].iloc[-1]}


def test_a_detector_that_depends_on_the_model_cannot_be_taken_over(model, archive, tmp_path):
    tremora.scan(model, archive, output=tmp_path, end=T0 + 20, overrides=["scan=tree"])
    other = replace(model, held_out=model.held_out[::-1])
    with pytest.raises(TremoraError, match="can take over only"):
        tremora.scan(other, archive, output=tmp_path, overrides=["scan=tree", "scan.takeover=all"])


def test_the_status_says_how_far_a_live_scan_has_come(archive, tmp_path, monkeypatch):
    seen, poll = [], FileFeed.poll

    def watch(self):
        seen.extend(json.loads(path.read_text()) for path in tmp_path.glob("status.json"))
        return poll(self)

    monkeypatch.setattr(FileFeed, "poll", watch)
    monkeypatch.setattr("tremora.monitor.status._EVERY_S", 0)
    live = {"output": tmp_path, "follow": True, "overrides": [*QUICK, "scan=sta_lta"]}
    tremora.detect(archive, on_event=len, **live)
    status = json.loads((tmp_path / "status.json").read_text())
    assert {own["state"] for own in seen} == {"following"} and seen[0]["scanned_until"] is None
    assert (status["state"], status["scanned_until"]) == ("stopped", "2020-01-01T00:10:00.000Z")
    assert status["lag_s"] == pytest.approx(time.time() - T0.timestamp - 600, abs=60)
    assert set(status["stations"]) == {"COVE", "EAST", "SUMT", "WEST"}
    monkeypatch.setattr(FileFeed, "poll", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tremora.detect(archive, **live)
    assert json.loads((tmp_path / "status.json").read_text())["state"] == "failed"


WRONG = {
    "in the future": (20, ">H", 2099),
    "in the future,": (20, ">H", 65535),
    "impossible date": (20, ">H", 1901),
    "far from the others": (40, ">i", 2**31 - 1),
    "rate of 1.07368e+09 Hz": (32, ">hh", 32767, 32767),
    "rate of 9.31323e-10 Hz": (32, ">hh", -32768, -32768),
    "rate of 0.1 Hz": (32, ">hh", -10, 1),
}
DAMAGED = {"encoding": (52, "B", 99), "length": (54, "B", 30)}


def spoil(record, change):
    struct.pack_into(change[1], record := bytearray(record), change[0], *change[2:])
    return bytes(record)


def spoiled_archive(stream, folder, change, sds=False):
    """Write the verticals with a wrong header on one record of COVE, at a time with no event."""
    for trace in stream.select(component="Z"):
        trace.write(data := io.BytesIO(), "MSEED", reclen=512)
        records = [data.getvalue()[at : at + 512] for at in range(0, data.tell(), 512)]
        if trace.stats.station == "COVE":
            records[at] = spoil(records[at := len(records) * 2 // 3], change)
        path = folder / (f"2020/XX/{trace.stats.station}/HHZ.D/{trace.id}.D.2020.001" if sds else trace.id)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"".join(records))
    return folder


@pytest.mark.parametrize("sds", [False, True])
@pytest.mark.parametrize("why", [*WRONG, *DAMAGED])
def test_one_absurd_record_is_named_and_costs_only_its_own_samples(stream, tmp_path, why, sds):
    change = (WRONG | DAMAGED)[why]
    source = Source([spoiled_archive(stream, tmp_path, change, sds)])
    assert source.span() == (T0.timestamp, T0.timestamp + 600)
    reading = source.read(T0.timestamp, T0.timestamp + 600, 50)
    lost = (~reading.real[:, 0]).sum(1)
    assert 0 < lost[0] < 800 and not lost[1:].any()
    named = [*source.set_aside.values(), *(f.kind for f in reading.findings)]
    assert any((why.rstrip(",") if why in WRONG else "damaged") in text for text in named)


@pytest.mark.parametrize("place", [-1, -10])
@pytest.mark.parametrize(
    ("encoding", "order", "count"), [("STEIM2", ">", 65535), ("STEIM1", "<", 65535), ("INT32", ">", 200)]
)
def test_a_wrong_count_of_samples_neither_lengthens_a_recording_nor_adds_to_it(
    stream, tmp_path, encoding, order, count, place
):
    trace = stream.select(component="Z")[0].copy()
    trace.write(data := io.BytesIO(), "MSEED", reclen=512, encoding=encoding, byteorder=order)
    at = data.tell() + 512 * place + 30
    (lost,) = struct.unpack_from(f"{order}H", data.getvalue(), at)
    (tmp_path / "day").write_bytes(spoil(data.getvalue(), (at, f"{order}H", count)))
    source = Source([tmp_path / "day"])
    assert source.span()[1] - T0.timestamp == pytest.approx(600 - lost / 50 * (place == -1))
    reading = source.read(T0.timestamp, T0.timestamp + 700, 50)
    assert reading.real.sum() == 30_000 - lost
    assert "damaged" in {finding.kind for finding in reading.findings}


@pytest.mark.parametrize("how", ["archive", "folder", "seedlink"])
def test_a_record_from_the_future_or_of_an_absurd_rate_makes_no_gap_elsewhere(
    stream, seedlink, tmp_path, how
):
    changes = WRONG["in the future"], WRONG["rate of 1.07368e+09 Hz"]
    if how == "seedlink":
        own = [i for i, p in enumerate(seedlink.packets) if p[2] == "COVE" and p[1] > T0 + 380]
        for i, change in zip(own, changes, strict=False):
            seedlink.packets[i] = (*seedlink.packets[i][:3], spoil(seedlink.packets[i][3], change))
    source = (
        seedlink.address if how == "seedlink" else spoiled_archive(stream, tmp_path / "files", changes[0])
    )
    live = {"follow": True, "on_event": len} if how != "archive" else {}
    settings = [
        "scan=sta_lta",
        "alerts.silent_s=100",
        "recordings.exclude_stations=[OTHER]",
        *QUICK * bool(live),
    ]
    found = tremora.detect(source, output=tmp_path / "scan", overrides=settings, **live)
    coverage = read_table(tmp_path / "scan/coverage.csv")
    assert len(found) == 7 and not found.attrs["alerts"]
    assert set(coverage.query("status == 'gap'")["station"]) <= {"COVE"}
    assert "dated in the future" in coverage.query("status == 'skipped'")["detail"].item()
