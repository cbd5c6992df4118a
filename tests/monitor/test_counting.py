"""What is left out of the counts, and what is missing from them, is said."""

import re
from dataclasses import replace

import numpy as np
import obspy
import pandas as pd
import pytest

import tremora

pytestmark = pytest.mark.slow

T0 = obspy.UTCDateTime(2020, 1, 1)


def test_a_detection_with_no_signal_is_listed_but_not_counted(model, archive, bulletin, tmp_path):
    demanding = replace(model, faintest_db=np.where(np.array(model.classes) == "VT", 99, model.faintest_db))
    call = {"output": tmp_path, "overrides": [f"alerts.rate={len(bulletin) - 1}"]}
    found = tremora.scan(demanding, archive, **call)
    empty = found["note"].str.startswith("no signal").sum()
    assert found["id"].tolist() == bulletin["id"].tolist() and 2 <= empty < len(found)
    counts = pd.read_csv(tmp_path / "counts.csv").iloc[0]
    assert (counts["events"], counts["no_signal"]) == (len(found) - empty, empty)
    assert counts[[*model.classes, "unknown"]].sum() == counts["events"]
    shown = re.search(r"<b>(\d+)</b><span>events</span>", (tmp_path / "report.html").read_text())
    assert int(shown[1]) == counts["events"] and not found.attrs["alerts"]
    assert tremora.scan(model, archive, overrides=call["overrides"]).attrs["alerts"]


@pytest.mark.parametrize("how", ["flat", "absent", "stopped earlier"])
def test_a_station_that_is_dead_for_the_whole_scan_is_named(how, stream, save, tmp_path, no_report):
    alive, dead = stream.select(station="[!C]*"), stream.select(station="COVE").copy()
    for trace in dead:
        if how == "flat":
            trace.data[:] = 7
        trace.stats.starttime -= 86_400 * (how == "stopped earlier")
    files = save(alive, tmp_path / "files")
    if how != "absent":
        dead.write(files / "dead.mseed", "MSEED")
    overrides = ["alerts.silent_s=300", *["recordings.stations=[XX.COVE,EAST,SUMT,W*]"] * (how == "absent")]
    for _ in range(2):  # the second time, its file has expired
        found = tremora.detect(files, output=tmp_path / "out", start=T0, overrides=overrides)
        (files / "dead.mseed").unlink(missing_ok=True)
        (warning,) = found.attrs["warnings"]
        assert "from COVE in the whole scan" in warning
        own = pd.read_csv(tmp_path / "out/coverage.csv").query("station == 'COVE'").iloc[0]
        assert (own["status"], own["start"][11:16], own["end"][11:16]) == ("gap", "00:00", "00:10")
        assert [(alert["rule"], alert["subject"]) for alert in found.attrs["alerts"]] == [("silent", "COVE")]
