"""Scan and search folders of earlier releases still open, and carry on as they began."""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import obspy
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.io.links import Link
from tremora.io.recordings import sources
from tremora.monitor.scanner import Scanner
from tremora.monitor.settings import AlertSettings
from tremora.monitor.similar.features import Describer
from tremora.monitor.similar.matching import Matcher
from tremora.monitor.watch.alerts import Alerts

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = FIXTURES / "models/format-1/shape_forest"
MAKER = SimpleNamespace(**runpy.run_path(FIXTURES / "make_scan.py"))


def restored(name, tmp_path):
    """Return a fixture's folder, and an archive with the file that it was made of."""
    archive = tmp_path / "archive"
    MAKER.deliver("early", archive)
    return archive, MAKER.copy_renaming(FIXTURES / name, tmp_path / "out", Path("/archive"), archive)


def holds(path, expected, **tolerance):
    """Check that a file has the rows of a table, in all of the table's columns."""
    pd.testing.assert_frame_equal(pd.read_csv(path)[expected.columns], expected, **tolerance)


def test_a_scan_of_format_1_opens_and_is_extended(tmp_path, monkeypatch):
    kept = FIXTURES / "scans/format-1"
    folder, stream = shutil.copytree(kept, tmp_path / "scan"), obspy.read(FIXTURES / "scans/recording.mseed")
    with monkeypatch.context() as patch:
        patch.delattr(Scanner, "segment")  # nothing needs scanning again
        tremora.scan(MODEL, stream, output=folder, end="2020-01-01T00:04:10Z")
    assert (folder / "events.csv").read_text() == (kept / "events.csv").read_text()
    assert pd.read_csv(folder / "counts.csv")["events"].tolist() == [3]
    tremora.scan(MODEL, stream, output=folder, overrides=["alerts.rate=1000"])
    pd.testing.assert_frame_equal(pd.read_csv(folder / "events.csv"), pd.read_csv(kept / "expected.csv"))
    assert json.loads((folder / "scan.json").read_text())["identity"]["plan"]["rules"] == 1


@pytest.mark.parametrize(("name", "run"), [("format-2", "scan"), ("format-2-followed", "follow")])
def test_a_scan_of_format_2_opens_whole_and_is_extended(name, run, tmp_path, monkeypatch, caplog):
    (archive, folder), run = restored(f"scans/{name}", tmp_path), getattr(MAKER, run)
    tables = {path.name: pd.read_csv(path) for path in folder.glob("*.csv")}
    link, alerts = Link.read(folder / "recordings.json"), Alerts(folder, AlertSettings()).raised
    assert link.waveforms == (str(archive),) and len(alerts) == (name == "format-2")
    with monkeypatch.context() as patch:
        patch.delattr(Scanner, "segment")  # nothing needs scanning again
        assert run(archive, folder).attrs["alerts"] == alerts
    for file in ("events.csv", "counts.csv", "coverage.csv"):
        holds(folder / file, tables[file])
    assert Link.read(folder / "recordings.json") == link
    MAKER.deliver("late", archive)
    assert run(archive, folder).attrs["alerts"] == alerts and "Alert" not in caplog.text
    holds(folder / "events.csv", tables["expected.csv"])


@pytest.mark.parametrize("method", ["features", "waveform"])
def test_a_search_of_format_1_opens_whole_and_is_extended(method, tmp_path, monkeypatch):
    archive, folder = restored(f"searches/format-1-{method}", tmp_path)
    hits, expected = (pd.read_csv(folder / name) for name in ("hits.csv", "expected.csv"))
    with monkeypatch.context() as patch:
        patch.delattr(Describer if method == "features" else Matcher, "arrays")
        MAKER.search(archive, folder, method)
    holds(folder / "hits.csv", hits, atol=2e-4)
    MAKER.deliver("late", archive)
    MAKER.search(archive, folder, method)
    holds(folder / "hits.csv", expected, atol=2e-4)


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
