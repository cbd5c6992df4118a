"""The command, its files, and the score against a reference."""

import json
from dataclasses import replace

import numpy as np
import obspy
import pandas as pd
import pytest

import tremora
from tremora.cli import main
from tremora.io.catalogs.catalog import read_catalog
from tremora.io.tables import read_table
from tremora.monitor.bulletin.matching import Listed, match

T0 = obspy.UTCDateTime(2020, 1, 1)
AWKWARD = ["=SUM(A1)", "<b>VT</b> & co", "rock, fall"]


@pytest.fixture(scope="module")
def folder(model, archive, listed, tmp_path_factory):
    """A scan by the command, with awkward class names, against a list that has one wrong entry."""
    work = tmp_path_factory.mktemp("résultats [1]")
    replace(model, card=replace(model.card, classes=AWKWARD)).save(work / "model")
    rows = [(str(T0 + at), label) for at, label in [*listed[:5], (400, "LP"), (430, "noise"), (9000, "LP")]]
    pd.DataFrame(rows, columns=["start", "label"]).to_csv(work / "listed.csv", index=False)
    words = [work / "model", archive, "-o", work / "scan", "--reference", work / "listed.csv"]
    assert main(["scan", *map(str, words), "scan.formats=[quakeml,nordic,swarm]"]) == 0
    return work / "scan"


@pytest.mark.slow
def test_events_csv_has_its_columns_and_is_a_catalogue(folder, bulletin, archive, model):
    table = read_table(folder / "events.csv")
    assert list(table.columns) == [
        *("id", "start", "end", "predicted", "confidence", *(f"p_{name}" for name in AWKWARD)),
        *(
            "model",
            "stations",
            "amplitude",
            "snr",
            "peak_hz",
            "frequency_index",
            "size",
            "network_frequency_index",
        ),
        *("sustained", "note"),
    ]
    assert table["start"].tolist() == bulletin["start"].tolist()
    assert "=SUM(A1)" in set(table["predicted"]) and ",=SUM" not in (folder / "events.csv").read_text()
    assert tremora.predict(model, folder / "events.csv", waveforms=archive)["confidence"].notna().all()


def test_amplitude_and_frequency_are_those_of_the_signal(model):
    t = np.arange(10_000) / 50
    x = np.random.default_rng(0).normal(size=len(t)) + 5000 + 200 * np.sin(2 * np.pi * 0.1 * t)
    x += 300 * np.sin(2 * np.pi * 6 * t) * ((t > 100) & (t < 110)) * np.sin(np.pi * t / 10) ** 2
    (event,) = tremora.scan(model, x, 50).itertuples()
    assert event.amplitude == pytest.approx(300, rel=0.04) and event.peak_hz == pytest.approx(6, abs=0.15)
    assert float(event.start) == pytest.approx(100.5, abs=1) and float(event.end) == pytest.approx(110, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "within_s"), [("events.xml", 1e-5), ("events.nordic.txt", 0.01), ("events.swarm.csv", 0.5)]
)
def test_other_formats_read_back(folder, name, within_s):
    events, table = read_catalog(folder / name), read_table(folder / "events.csv")
    assert [event.label or "unknown" for event in events] == table["predicted"].tolist()
    expected = [obspy.UTCDateTime(time).timestamp for time in table["start"]]
    np.testing.assert_allclose([event.start for event in events], expected, rtol=0, atol=within_s + 1e-6)


@pytest.mark.slow
def test_the_quakeml_is_valid(folder):
    from obspy.io.quakeml.core import _validate

    with (folder / "events.xml").open("rb") as file:
        assert _validate(file)


@pytest.mark.slow
def test_the_reference_is_scored(folder, bulletin, listed, seconds):
    figures = json.loads((folder / "reference.json").read_text())
    assert (figures["n_listed"], figures["n_outside"], figures["n_matched"]) == (6, 1, 5)
    assert (figures["recall"], figures["precision"]) == (5 / 6, 5 / 7)
    assert figures["false_alarms_per_hour"] == pytest.approx(12)
    late = seconds(bulletin["start"])[:5] - [at for at, _ in listed[:5]]
    assert figures["onset_error_s"] == pytest.approx(np.median(late), abs=1e-5)


def test_a_detection_serves_one_listed_event_only():
    def events(*spans):
        return [Listed("", "network", start, end, None) for start, end in spans]

    listed = events((10, None), (12, None), (100, 400), (500, None), (700, 710))
    assert match(listed, events((11.5, 20), (250, 260), (490, 600), (650, 705)), 5) == {1: 0, 2: 1, 4: 3}


@pytest.mark.slow
def test_the_report_shows_every_part_and_keeps_labels_as_text(folder):
    page = (folder / "report.html").read_text()
    for part in ("RSAM", "By hour of day", "Against the reference", "2020-01-01, ", "&lt;b&gt;VT&lt;/b&gt;"):
        assert part in page
    assert "<b>VT" not in page and page.count("<img") == 2


@pytest.mark.slow
def test_a_scan_without_events_still_writes_everything(model, archive, tmp_path):
    tremora.scan(
        model,
        archive,
        output=tmp_path,
        start=T0 + 400,
        end=T0 + 450,
        overrides=["scan.formats=[quakeml,windows]"],
    )
    assert read_table(tmp_path / "events.csv").shape == (0, 18)
    assert set(read_table(tmp_path / "coverage.csv")["status"]) == {"scanned"}
    assert "<b>0</b><span>events</span>" in (tmp_path / "report.html").read_text()
