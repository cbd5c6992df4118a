"""Scan folders of earlier releases still open, and carry on as they began."""

import json
import shutil
from pathlib import Path

import obspy
import pandas as pd
import pytest

import tremora
from tremora.monitor.scanner import Scanner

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
