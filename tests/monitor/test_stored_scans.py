"""Scan folders of earlier releases still open, and carry on as they began."""

import json
import shutil
from pathlib import Path

import obspy
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.io.recordings import sources
from tremora.monitor.scanner import Scanner

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = FIXTURES / "models/format-1/shape_forest"


@pytest.mark.parametrize("kept", sorted(FIXTURES.glob("scans/format-*")), ids=lambda path: path.name)
def test_a_stored_scan_opens_and_is_extended(kept, tmp_path, monkeypatch):
    folder, stream = shutil.copytree(kept, tmp_path / "scan"), obspy.read(FIXTURES / "scans/recording.mseed")
    with monkeypatch.context() as patch:
        patch.delattr(Scanner, "segment")  # nothing needs scanning again
        tremora.scan(MODEL, stream, output=folder, end="2020-01-01T00:04:10Z")
    assert (folder / "events.csv").read_text() == (kept / "events.csv").read_text()
    assert pd.read_csv(folder / "counts.csv")["events"].tolist() == [3]
    tremora.scan(MODEL, stream, output=folder, overrides=["alerts.rate=1000"])
    pd.testing.assert_frame_equal(pd.read_csv(folder / "events.csv"), pd.read_csv(kept / "expected.csv"))
    assert json.loads((folder / "scan.json").read_text())["identity"]["plan"]["rules"] == 1


@pytest.mark.parametrize("change", ["name", "time", "followed"])
def test_sound_that_now_goes_by_another_name_or_time_is_listed_once(
    sound, tmp_path, monkeypatch, change, no_report
):
    """An earlier release may have read less from the same file's name."""
    soundfile.write(tmp_path / "A_20230412_060000.wav", sound([(12, "drum"), (20, "chirp")], 30), 2000)
    expected, read_headers = tremora.detect(tmp_path), sources.index_files

    def as_earlier(*args):
        entries, corrupt = read_headers(*args)
        for i, (path, header) in enumerate(entries):
            moved = {"start_ns": header.start_ns - 10**13, "end_ns": header.end_ns - 10**13}
            named = {"channel": header.channel._replace(station="earlier")}
            entries[i] = path, header._replace(**moved if change == "time" else named)
        return entries, corrupt

    live = {"follow": True, "on_event": len, "overrides": ["scan.live.poll_s=0.01", "scan.live.idle_s=0.1"]}
    with monkeypatch.context() as patch:
        patch.setattr(sources, "index_files", as_earlier)
        earlier = tremora.detect(tmp_path, output=tmp_path / "out", **live if change == "followed" else {})
    assert not set(earlier["id"]) & set(expected["id"])
    assert tremora.detect(tmp_path, output=tmp_path / "out")["id"].tolist() == expected["id"].tolist()
    assert len(pd.read_csv(tmp_path / "out/counts.csv")) == 1
