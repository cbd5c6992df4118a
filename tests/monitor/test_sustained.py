"""Tremor is measured against days, leaves events their rows and amplitudes, and is told of in the counts."""

from itertools import pairwise

import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.signal
from pandas.testing import assert_frame_equal

import tremora
from tremora.io.recordings.live import FileFeed
from tremora.monitor.detectors.background import LongBackground
from tremora.monitor.detectors.sustained import SustainedDetector
from tremora.monitor.plan import Plan
from tremora.monitor.rows import SUSTAINED, new_rows
from tremora.monitor.segment import Segment
from tremora.monitor.settings import ScanSettings, SustainedSettings

T0, RATE = obspy.UTCDateTime(2020, 1, 1), 50
PLAN, HOUR = Plan.without_model(RATE, False, ScanSettings()), 360
DETECTORS = ["sta_lta", "learned"]


def segments(db, cuts=()):
    """Return one station's levels, given in dB for each block, as segments."""
    level = np.tile(10 ** (np.asarray(db, np.float32) / 10), (1, len(PLAN.bands), 1))
    for a, b in pairwise([0, *cuts, len(db)]):
        falling, unused = np.full(b - a, 0.5, np.float32), [np.zeros(0)] * 4
        yield Segment(a, b, ["A"], new_rows(0, 0), level[..., a:b], falling, *unused)


def found_in(db, cuts=(), triggers=None, **settings):
    """Return the rows for levels in dB, in order."""

    def score(stop, stations, noise):
        row = new_rows(1, 0)
        row["start"], row["end"], row["snr"] = stop - PLAN.window, stop, 3
        return row

    detector, rows = SustainedDetector(PLAN, SustainedSettings(**settings), new_rows(0, 0)), []
    triggers = new_rows(0, 0) if triggers is None else triggers
    for segment in segments(db, cuts):
        blocks = triggers["start"] // PLAN.block
        rows += detector.feed(segment, triggers[(blocks >= segment.first) & (blocks < segment.last)], score)
    return np.sort(np.concatenate([*rows, *detector.finish()]), order=["start", "track"])


def hours(rows):
    return np.c_[rows["start"], rows["end"]] / PLAN.block / HOUR


def days_of_noise(days):
    at = np.arange(days * 24 * HOUR) / HOUR
    return at, np.random.default_rng(0).normal(0, 0.5, len(at))


def test_the_background_is_the_lower_quartile_of_the_past_hours():
    rng = np.random.default_rng(0)
    db = rng.normal(0, 1, 20 * HOUR) + rng.normal(0, 5, 20).repeat(HOUR)
    db[7 * HOUR : 9 * HOUR - 20] = np.nan
    background = LongBackground(PLAN, 0.5)
    found = np.concatenate([background.feed(s, ["A"])[0, 0] for s in segments(db, [100, 4000])])
    by_hour = pd.Series(db).groupby(np.arange(len(db)) // HOUR)
    hourly = by_hour.quantile(0.25, "lower").where(by_hour.count() >= 60)
    expected = hourly.rolling(12, 1).quantile(0.25, "lower").shift()
    np.testing.assert_allclose(10 * np.log10(found), expected.repeat(HOUR), atol=1e-4)


def test_tremor_that_takes_days_to_grow_is_listed_without_a_break():
    at, db = days_of_noise(6)
    db += 0.2 * (at - 48).clip(0)
    spans = hours(rows := found_in(db))
    assert 48 + 10 < spans[0, 0] < 48 + 24 and spans[-1, 1] == 6 * 24 and rows["unended"].all()
    np.testing.assert_allclose(spans[1:, 0], spans[:-1, 1])
    assert not len(found_in(db, background_days=0))


def test_the_noise_of_each_working_day_is_learned_and_tremor_above_it_is_listed():
    at, db = days_of_noise(6)
    db += 12 * np.clip(np.minimum(at % 24 - 5, 22 - at % 24) / 4, 0, 1)
    assert hours(found_in(db))[:, 1].max() < 24
    db += np.clip(np.minimum(at - 106, 114 - at) * 3, 0, 10)
    (start, end), *others = hours(found_in(db))[::-1]
    assert 106 < start < 108.5 and 112 < end < 114 and len(others) == 1


def test_tremor_is_found_again_after_an_outage():
    at, db = days_of_noise(2)
    db += 10 * (at > 20)
    db[(at > 25) & (at < 35)] = np.nan
    np.testing.assert_allclose(hours(found_in(db)), [(20, 25), (35, 48)], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_event_is_swallowed_however_the_levels_are_cut(seed):
    rng, n = np.random.default_rng(seed), 5 * HOUR
    db = np.interp(np.arange(n), np.sort(rng.integers(0, n, 40)), rng.choice([0, 0, 4, 10, 20], 40))
    db[(gap := rng.integers(n)) : gap + 30] = np.nan
    triggers = new_rows(150, 0)
    triggers["start"] = np.sort(rng.choice(n, 150, replace=False)) * PLAN.block + 7
    triggers["end"] = triggers["start"] + rng.integers(50, PLAN.block, 150)
    triggers["snr"] = rng.choice([3, 50], 150)
    for name, share in (("distinct", 0.3), ("sudden", 0.4), ("unended", 0.1)):
        triggers[name] = rng.random(150) < share
    whole = found_in(db, (), triggers)
    events = triggers[triggers["distinct"] | (triggers["sudden"] & (triggers["snr"] == 50))]
    listed = whole["start"][whole["track"] != SUSTAINED]
    assert (whole["track"] == SUSTAINED).any() and set(events["start"]) <= set(listed)
    assert len(set(listed)) == len(listed)
    for pieces in (7, 400):
        cut = found_in(db, np.sort(rng.choice(np.arange(1, n), pieces, replace=False)).tolist(), triggers)
        assert (
            cut[["start", "end", "track", "unended"]].tolist()
            == whole[["start", "end", "track", "unended"]].tolist()
        )


class Record:
    """One station's noise of 10 counts, to which waves are added."""

    def __init__(self, duration_s):
        self.rng, self.t = np.random.default_rng(0), np.arange(duration_s * RATE) / RATE
        self.x = self.rng.normal(0, 10, len(self.t))

    def add(self, band_hz, envelope):
        sections = scipy.signal.butter(3, band_hz, "bandpass", output="sos", fs=RATE)
        waves = scipy.signal.sosfilt(sections, self.rng.normal(size=len(self.t)))
        self.x += envelope * waves / waves.std()

    def quake(self, at, size, decay_s):
        since = (self.t - at).clip(0)
        self.add((1, 15), size * (1 - np.exp(-since / 0.2)) * np.exp(-since / decay_s))

    @property
    def stream(self):
        header = {"station": "AAA", "channel": "HHZ", "sampling_rate": RATE, "starttime": T0}
        return obspy.Stream([obspy.Trace(self.x.round().astype(np.int32), header)])


@pytest.mark.slow
@pytest.mark.parametrize("detector", DETECTORS)
def test_growing_tremor_is_one_row_and_the_counts_say_so(detector, tmp_path, seconds):
    record = Record(4 * 3600)
    record.add((1.5, 4), 4 * np.sqrt(10 ** (0.5 * (record.t / 3600 - 1).clip(0)) - 1))
    found = tremora.detect(record.stream, output=tmp_path, overrides=[f"scan={detector}"])
    assert found["sustained"].tolist() == [True] and found["note"][0] == "still going at this end"
    (start,), counts = seconds(found["start"]), pd.read_csv(tmp_path / "counts.csv")
    assert 3600 < start < 7200
    assert counts["sustained_minutes"].tolist() == pytest.approx([0, 120 - start / 60, 60, 60], abs=0.1)
    (warning,) = found.attrs["warnings"]
    assert "no sign of calm" in warning and "no sign of calm" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("quake_s", [995, 1100, 1500], ids=["starts it", "soon after", "inside"])
def test_a_large_earthquake_keeps_its_row_and_its_amplitude(detector, quake_s, seconds):
    record = Record(2600)
    record.add((2, 8), 30 * np.clip((record.t - 1000) / 20, 0, 1) * (record.t < 2300))
    record.quake(quake_s, 3000, 40)
    found = tremora.detect(record.stream, overrides=[f"scan={detector}"])
    quake, tremor = (found[found["sustained"] == sustained] for sustained in (False, True))
    assert seconds(quake["start"]) == pytest.approx([quake_s], abs=1) and quake["amplitude"].item() > 5000
    assert seconds(tremor["end"]) == pytest.approx([2300], abs=20) and 90 < tremor["amplitude"].item() < 250
    assert_frame_equal(
        tremora.detect(record.stream, overrides=[f"scan={detector}", "scan.chunk_s=190"]), found
    )


@pytest.mark.slow
@pytest.mark.parametrize("detector", DETECTORS)
def test_a_long_coda_belongs_to_its_earthquake(detector, seconds):
    record = Record(1800)
    record.quake(600, 3000, 80)
    found = tremora.detect(record.stream, overrides=[f"scan={detector}"])
    assert found["sustained"].tolist() == [False] and found["note"][0] == ""
    assert seconds(found["end"]) == pytest.approx([600 + 80 * np.log(3000 / 8)], abs=50)


@pytest.mark.slow
def test_a_live_scan_lists_tremor_and_the_events_in_it_while_it_lasts(save, tmp_path, monkeypatch, no_report):
    record, seen, poll = Record(1800), [], FileFeed.poll
    record.add((2, 8), 30 * np.clip((record.t - 600) / 200, 0, 1))
    record.quake(1200, 3000, 40)

    def looking(self):
        if (tmp_path / "out/counts.csv").exists():
            seen.extend(pd.read_csv(tmp_path / "out" / name) for name in ("events.csv", "counts.csv"))
            raise KeyboardInterrupt
        return poll(self)

    monkeypatch.setattr(FileFeed, "poll", looking)
    monkeypatch.setattr("tremora.monitor.follow._WRITE_EVERY_S", 0)
    live = {"follow": True, "on_event": len, "overrides": ["scan.live.poll_s=0.01", "scan.live.idle_s=20"]}
    tremora.detect(save(record.stream, tmp_path / "files"), output=tmp_path / "out", **live)
    assert seen[0]["sustained"].tolist() == [True, False] and seen[1]["sustained_minutes"][0] > 14


@pytest.mark.slow
def test_tremor_that_hides_a_swarm_does_not_end_its_alert():
    record = Record(5400)
    for at in range(600, 5300, 40):
        record.quake(at, 60, 3)
    record.add((1, 18), 80 * np.clip(np.minimum(record.t - 1800, 3900 - record.t) / 200, 0, 1))
    call = {"overrides": ["scan=sta_lta"], "config": {"alerts": {"rate": 60, "window_s": 600}}}
    assert len(tremora.detect(record.stream, **call).attrs["alerts"]) == 1
    call["overrides"].append("scan.sustained.enabled=false")
    assert len(tremora.detect(record.stream, **call).attrs["alerts"]) == 2
