import json

import numpy as np
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.monitor.scanner import Scanner

pytestmark = pytest.mark.slow

CHORUS = [
    (2.0, 2.5, "drum"),
    (5.0, 5.6, "drum"),
    (5.2, 5.7, "chirp"),
    (8.0, 8.4, "chirp"),
    (8.6, 9.0, "chirp"),
    (12.0, 24.0, "drum"),
    (15.0, 15.5, "chirp"),
    (20.0, 20.5, "chirp"),
    (29.5, 30.0, "drum"),
]


@pytest.fixture(scope="module")
def chorus(annotate, tmp_path_factory):
    return annotate(tmp_path_factory.mktemp("chorus"), CHORUS, 30, seed=5)


@pytest.fixture(scope="module")
def folder(frames, chorus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    tremora.scan(frames, chorus.with_suffix(".wav"), output=folder, reference=chorus)
    return folder


@pytest.fixture(scope="module")
def rows(frames, chorus):
    return tremora.scan(frames, chorus.with_suffix(".wav"))


def assert_alike(ours, theirs):
    exact = ["id", "start", "end", "predicted", "note"]
    pd.testing.assert_frame_equal(ours[exact], theirs[exact])
    np.testing.assert_allclose(ours.filter(regex="^p_"), theirs.filter(regex="^p_"), atol=2e-4)
    np.testing.assert_allclose(ours[["amplitude", "snr"]], theirs[["amplitude", "snr"]], rtol=0.02)


def test_lone_examples_teach_overlaps_and_a_long_event_is_one_row(rows):
    assert rows["predicted"].tolist() == [name for *_, name in CHORUS]
    np.testing.assert_allclose(rows[["start", "end"]].astype(float), [row[:2] for row in CHORUS], atol=0.13)
    assert rows.filter(regex="^p_").iloc[6].min() > 0.5  # the chirp lies inside a drum
    assert "still going" in rows["note"].iloc[-1]


@pytest.mark.parametrize("chunk_s", [3, 7.5])
def test_the_cut_changes_nothing(frames, chorus, rows, chunk_s):
    assert_alike(
        tremora.scan(frames, chorus.with_suffix(".wav"), overrides=[f"scan.chunk_s={chunk_s}"]), rows
    )


def test_workers_change_nothing(frames, chorus, rows):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, processes=False, protocol="tcp", dashboard_address=None
    ) as cluster:
        options = {"scheduler": cluster.scheduler_address, "overrides": ["scan.chunk_s=10"]}
        assert_alike(tremora.scan(frames, chorus.with_suffix(".wav"), **options), rows)


def test_a_scan_that_stopped_inside_an_event_is_carried_on(frames, chorus, rows, tmp_path, monkeypatch):
    monkeypatch.setattr("tremora.pages.scan.write_report", lambda *_: None)
    sound = chorus.with_suffix(".wav")
    assert len(tremora.scan(frames, sound, output=tmp_path, end=17)) == 7
    assert_alike(tremora.scan(frames, sound, output=tmp_path), rows)


def test_a_feed_announces_each_event_once(frames, chorus, rows):
    heard, settings = [], ["scan.live.idle_s=0.2", "scan.live.poll_s=0.05", "scan.chunk_s=6"]
    tremora.scan(frames, chorus.with_suffix(".wav"), follow=True, on_event=heard.append, overrides=settings)
    assert_alike(
        pd.DataFrame(heard).sort_values("start", key=lambda s: s.astype(float), ignore_index=True), rows
    )


def test_the_reference_leads_with_the_right_class_and_the_report_shows_boxes(folder):
    figures = json.loads((folder / "reference.json").read_text())
    assert list(figures)[1] == "right_class" and figures["right_class"]["f1"] == 1
    assert figures["by_class"]["chirp"]["average_precision"] == pytest.approx(1)
    page = (folder / "report.html").read_text()
    assert "A spectrogram with a box around each event" in page and "Precision against recall" in page


def test_thresholds_change_without_scanning_again(frames, chorus, folder, monkeypatch):
    monkeypatch.setattr(Scanner, "segment", None)
    monkeypatch.setattr("tremora.pages.scan.write_report", lambda *_: None)
    strict = ["decision.thresholds={chirp:1}"]
    found = tremora.scan(frames, chorus.with_suffix(".wav"), output=folder, overrides=strict)
    assert found["predicted"].tolist() == ["drum"] * 4


def test_noise_and_digital_silence_give_no_event(frames, calls, tmp_path):
    x = calls([], 20, seed=9)
    x[10_000:20_000] = 0
    soundfile.write(tmp_path / "quiet.wav", x, 2000)
    assert tremora.scan(frames, tmp_path / "quiet.wav").empty


def test_another_detector_is_refused(frames, chorus):
    with pytest.raises(tremora.TremoraError, match="finds events by itself"):
        tremora.scan(frames, chorus.with_suffix(".wav"), overrides=["scan=sta_lta"])


def test_a_hum_is_not_taken_for_a_brief_call_at_its_pitch(frames, calls, tmp_path):
    soundfile.write(tmp_path / "hum.wav", calls([(2, 7, "drum"), (10, 40, "drum")], 42), 2000)
    found = tremora.scan(frames, tmp_path / "hum.wav")
    assert found["predicted"].tolist() == ["drum", "unknown"]
    assert found["note"].str.startswith("far longer").all()
    hum = calls([(1, 31, "drum")], 32)
    assert tremora.load(frames).predict(hum[None], 2000)["predicted"].tolist() == ["unknown"]


def test_a_call_beside_a_noisy_channel_is_found_and_a_drop_out_is_no_call(frames, calls, tmp_path):
    x = np.c_[40 * calls([], 12), calls([(8, 8.5, "chirp")], 12, seed=1)]
    x[4000:5000] = x[10_000:10_300] = 0
    soundfile.write(tmp_path / "a.wav", x, 2000)
    found = tremora.scan(frames, tmp_path / "a.wav")
    assert found[["predicted", "channel"]].to_numpy().tolist() == [["chirp", 2]]
