"""One bulletin, however the recordings are cut, scanned, interrupted or extended."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import obspy
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import tremora
from tremora import TremoraError
from tremora.io.locks import exclusive
from tremora.io.tables import read_table
from tremora.monitor.scanner import Scanner
from tremora.monitor.store import Store

pytestmark = pytest.mark.usefixtures("no_report")

T0 = obspy.UTCDateTime(2020, 1, 1)
CHUNKS = ["scan.chunk_s=150"]


def same(found, expected):
    assert_frame_equal(found.reset_index(drop=True), expected.reset_index(drop=True), check_exact=True)


@pytest.fixture
def scanned(monkeypatch):
    """The seconds after T0 at which each chunk that is scanned begins."""
    starts, segment = [], Scanner.segment

    def spy(self, site, first, last):
        starts.append(self.plan.time(first) - T0.timestamp)
        return segment(self, site, first, last)

    monkeypatch.setattr(Scanner, "segment", spy)
    return starts


def test_every_event_is_found_at_its_onset_and_classed(bulletin, listed, seconds):
    origins, labels = zip(*listed, strict=True)
    assert len(bulletin) == len(listed)
    late = seconds(bulletin["start"]) - origins
    assert ((late > 0) & (late < 3.5)).all()
    assert (seconds(bulletin["end"]) > seconds(bulletin["start"]) + 2).all()
    assert (bulletin[["p_LP", "p_VT", "p_rockfall"]].idxmax(axis=1).str[2:] == list(labels)).sum() >= 6
    np.testing.assert_allclose(bulletin.filter(regex="^p_").sum(axis=1), 1, atol=1e-9)
    index = bulletin.groupby(list(labels))["frequency_index"].mean()
    assert index["LP"] < -0.5 < index["VT"]
    assert bulletin["note"].str.contains("short window").tolist() == [False] * 6 + [True]


@pytest.mark.slow
@pytest.mark.parametrize("chunk_s", [30, 170])
def test_scan_does_not_depend_on_chunk_size(model, archive, bulletin, chunk_s):
    same(tremora.scan(model, archive, overrides=[f"scan.chunk_s={chunk_s}"]), bulletin)


def test_scan_does_not_depend_on_how_files_are_split(model, stream, save, bulletin, tmp_path):
    same(tremora.scan(model, save(stream, tmp_path, [41.5, 120.02, 300, 307])), bulletin)


@pytest.mark.slow
def test_an_sds_archive_and_a_stream_give_the_same(model, stream, bulletin, tmp_path):
    for trace in stream:
        path = (
            tmp_path / "2020/XX" / trace.stats.station / f"{trace.stats.channel}.D" / f"{trace.id}.D.2020.001"
        )
        path.parent.mkdir(parents=True)
        trace.write(str(path), format="MSEED")
    same(tremora.scan(model, tmp_path), bulletin)
    same(tremora.scan(model, stream), bulletin)


@pytest.mark.slow
def test_a_later_start_gives_the_same_events(model, archive, bulletin):
    found = tremora.scan(model, archive, start="2020-01-01T00:05:03", end=T0 + 500)
    learned = ["size", "network_frequency_index"]  # the stations' terms come from the events before
    same(found.drop(columns=learned), bulletin[4:6].drop(columns=learned))
    np.testing.assert_allclose(found[learned], bulletin[learned][4:6], atol=0.1)


@pytest.mark.slow
def test_an_array_is_timed_in_seconds(model, stream, seconds):
    station = stream.select(station="EAST")
    from_array, from_stream = tremora.scan(model, station[0].data, 50.0), tremora.scan(model, station)
    np.testing.assert_allclose(from_array["start"].astype(float), seconds(from_stream["start"]))
    same(from_array[["confidence", "amplitude"]], from_stream[["confidence", "amplitude"]])


def test_scores_equal_those_of_predict_on_the_same_windows(model, archive, bulletin, tmp_path):
    tremora.scan(model, archive, output=tmp_path, overrides=["scan.formats=windows"])
    predicted = tremora.predict(model, tmp_path / "windows.csv", waveforms=archive).filter(regex="^p_")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "windows.csv").filter(regex="^p_"), predicted, atol=1e-5
    )
    np.testing.assert_allclose(bulletin.filter(regex="^p_"), predicted, atol=1.1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("writes", [1, 3, 5, 6])
def test_a_killed_run_carries_on(model, archive, bulletin, tmp_path, monkeypatch, scanned, writes):
    replace_file, left = os.replace, [writes]

    def die_before_a_write(*args):
        if str(tmp_path) in str(args[1]):
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt
        replace_file(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", die_before_a_write)
        tremora.scan(model, archive, output=tmp_path, overrides=CHUNKS)
    kept = len(list(tmp_path.glob("scores/*/*.npz")))
    scanned.clear()
    same(tremora.scan(model, archive, output=tmp_path, overrides=CHUNKS), bulletin)
    assert len(scanned) == 4 - kept


@pytest.mark.slow
def test_a_later_end_and_new_files_extend_a_scan(model, stream, save, bulletin, tmp_path, scanned):
    files, out = save(stream, tmp_path / "all", [540]), tmp_path / "scan"
    (tmp_path / "now").mkdir()
    shutil.move(files / "0.mseed", tmp_path / "now")
    same(tremora.scan(model, tmp_path / "now", output=out, end=T0 + 303, overrides=CHUNKS), bulletin[:4])
    tremora.scan(model, tmp_path / "now", output=out, overrides=CHUNKS)
    scanned.clear()
    shutil.move(files / "540.mseed", tmp_path / "now")
    same(tremora.scan(model, tmp_path / "now", output=out, overrides=CHUNKS), bulletin)
    assert min(scanned) >= 300  # the chunks that the new file cannot affect are kept
    (tmp_path / "now" / "0.mseed").unlink()
    same(tremora.scan(model, tmp_path / "now", output=out, overrides=CHUNKS), bulletin)


@pytest.mark.slow
def test_other_thresholds_apply_to_the_kept_scores(model, archive, tmp_path, scanned):
    tremora.scan(model, archive, output=tmp_path)
    scanned.clear()
    strict = ["decision.thresholds={VT:1.0}", "decision.priors={LP:1,VT:2,rockfall:5}"]
    again = tremora.scan(model, archive, output=tmp_path, overrides=strict)
    assert not scanned
    assert "VT" not in set(again["predicted"]) and (again["predicted"] == "unknown").any()
    same(again, tremora.scan(model, archive, overrides=strict))


@pytest.mark.slow
def test_a_folder_refuses_what_would_mix_results(model, archive, tmp_path):
    tremora.scan(model, archive, output=tmp_path, end=T0 + 60)
    before = (tmp_path / "events.csv").read_bytes()
    with pytest.raises(TremoraError, match="another model"):
        tremora.scan(replace(model, held_out=model.held_out[::-1]), archive, output=tmp_path)
    with pytest.raises(TremoraError, match=r"other scan settings \(threshold\)"):
        tremora.scan(model, archive, output=tmp_path, overrides=["scan.learned.threshold=0.6"])
    with pytest.raises(TremoraError, match=r"other scan settings \(detector, on, "):
        tremora.scan(model, archive, output=tmp_path, overrides=["scan.trigger.on=9"])
    with exclusive(tmp_path), pytest.raises(TremoraError, match="Another scan"):
        tremora.scan(model, archive, output=tmp_path)
    card = json.loads((tmp_path / "scan.json").read_text())
    for text, message in ((json.dumps(card | {"format_version": 99}), "Upgrade"), ("{", "damaged")):
        (tmp_path / "scan.json").write_text(text)
        with pytest.raises(TremoraError, match=message):
            Store(tmp_path, {})
    (tmp_path / "scan.json").unlink()
    with pytest.raises(TremoraError, match="but no scan"):
        Store(tmp_path, {})
    assert (tmp_path / "events.csv").read_bytes() == before


@pytest.mark.slow
def test_damaged_scores_are_scanned_again(model, archive, bulletin, tmp_path, scanned):
    tremora.scan(model, archive, output=tmp_path, overrides=CHUNKS)
    second = sorted(tmp_path.glob("scores/*/*.npz"))[1]
    second.write_bytes(second.read_bytes()[:500])
    same(tremora.scan(model, archive, output=tmp_path, overrides=CHUNKS), bulletin)
    assert scanned[4:] == [150]


@pytest.mark.slow
def test_gaps_and_corrupt_files_are_listed_and_make_no_events(
    model, stream, save, bulletin, tmp_path, seconds, caplog
):
    damaged = stream.copy()
    for trace in damaged:
        trace.data += 50_000
        trace.data[380 * 50 : 420 * 50] = 0 if trace.stats.station == "EAST" else -(2**31)
    damaged.select(station="COVE")[0].data[: 90 * 50] = 7
    for trace in damaged:
        trace.stats.mseed = {"encoding": "INT32"}
    files = save(damaged, tmp_path / "files")
    (files / "broken.mseed").write_bytes(b"no miniSEED" * 100)
    found = tremora.scan(model, files, output=tmp_path / "scan", overrides=CHUNKS)
    np.testing.assert_allclose(seconds(found["start"]), seconds(bulletin["start"]), atol=0.5)
    coverage = read_table(tmp_path / "scan" / "coverage.csv")
    gaps = coverage[coverage["status"] == "gap"]
    assert set(zip(gaps["station"], seconds(gaps["start"]), seconds(gaps["end"]), strict=True)) == {
        ("COVE", 0, 90),
        *((station, 380, 420) for station in ("COVE", "EAST", "SUMT", "WEST")),
    }
    assert "broken.mseed" in coverage.loc[coverage["status"] == "skipped", "detail"].item()
    assert "broken.mseed" in caplog.text


@pytest.mark.slow
def test_the_tree_detector_finds_events_in_any_chunks(model, archive, seconds):
    found = tremora.scan(model, archive, overrides=["scan=tree"])
    onsets = seconds(found["start"])
    assert len(found) <= 7
    assert all(((onsets > origin - 1) & (onsets < origin + 4)).any() for origin in (40, 118, 200, 297, 480))
    same(tremora.scan(model, archive, overrides=["scan=tree", "scan.chunk_s=110"]), found)


@pytest.mark.slow
def test_a_lost_worker_loses_nothing(model, archive, bulletin, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", **options
    ) as cluster:
        put = Store.put

        def lose_a_worker(self, name, segment):
            if 0 in cluster.workers:
                cluster.sync(cluster.workers.pop(0).close)
                del cluster.worker_spec[0]
            put(self, name, segment)

        monkeypatch.setattr(Store, "put", lose_a_worker)
        found = tremora.scan(
            model, archive, scheduler=cluster.scheduler_address, overrides=["scan.chunk_s=60"]
        )
        assert len(cluster.workers) == 1
    same(found, bulletin)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"start": "2020-01-02", "end": "2020-01-01"}, "is not after"),
        ({"start": "2021-01-01"}, "recordings run from 2020-01-01"),
        ({"start": "soon"}, "--start"),
        ({"start": 30}, "UTC times"),
        ({"follow": True, "scheduler": "local"}, "one process"),
        ({"overrides": ["scan=windows"]}, "background class"),
        ({"overrides": ["scan.background=wind"]}, 'no class "wind"'),
        ({"overrides": ["scan.bands_hz=[[10,30]]"]}, "Nyquist"),
        ({"overrides": ["scan.trigger.off=9"]}, "off cannot be above on"),
        ({"overrides": ["scan.formats=raven"]}, "for sound files"),
        ({"overrides": ["recordings.stations=NONE"]}, "no usable recordings"),
    ],
)
def test_a_mistake_in_the_call_is_explained(model, archive, call, message):
    with pytest.raises(TremoraError, match=message):
        tremora.scan(model, archive, **call)


@pytest.mark.parametrize(
    ("x", "rate", "message"), [(np.ones(9), None, "sampling_rate"), (np.ones((900, 3)), 50, "shaped")]
)
def test_an_array_needs_its_rate_and_time_last(model, x, rate, message):
    with pytest.raises(TremoraError, match=message):
        tremora.scan(model, x, rate)
