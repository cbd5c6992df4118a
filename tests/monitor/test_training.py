from dataclasses import replace

import numpy as np
import obspy
import pytest

from tremora import TremoraError
from tremora.data.sampling import BackgroundSettings, training_events
from tremora.io.catalogs.catalog import Event
from tremora.io.reader import EventReader
from tremora.tasks.events.tree_detector import TreeDetector

T0 = obspy.UTCDateTime(2020, 1, 1).timestamp


@pytest.fixture(scope="module")
def reader(archive):
    return EventReader(waveforms=[str(archive)])


def timed(start, length, label):
    return Event(f"{label} {start}", start=T0 + start, end=T0 + start + length, utc=True, label=label)


def test_background_lies_in_the_declared_spans_and_touches_no_event(reader):
    events = [timed(40, 20, "VT"), timed(118, 12, "LP"), timed(200, 60, None), timed(480, 20, "LP")]
    settings = BackgroundSettings(spans=(("2020-01-01T00:01", "2020-01-01T05:00"),), count=1000)
    drawn = training_events(events, reader, settings, 0)[len(events) :]
    assert len(drawn) > 10 and {e.label for e in drawn} == {"noise"}
    assert {round(e.end - e.start) for e in drawn} == {12, 20}
    assert all(e.start >= T0 + 60 and e.end <= T0 + 600 for e in drawn)
    spans = np.array(sorted((e.start, e.end) for e in [*events, *drawn]))
    assert (np.diff(spans.ravel()) >= -1e-6).all()
    assert drawn == training_events(events, reader, settings, 0)[len(events) :]


def test_nothing_is_added_unless_asked(reader):
    events = [timed(40, 20, "VT"), timed(118, 90, "LP")]
    assert training_events(events, reader, BackgroundSettings(), 0) == events


def test_a_long_event_is_cut_into_windows(reader):
    events = [timed(10, 20, "VT"), timed(40, 20, "VT"), replace(timed(100, 480, "tremor"), group="a")]
    windows = training_events(events, reader, BackgroundSettings(), 0)[2:]
    assert [(e.start - T0, e.end - T0) for e in windows] == [(t, t + 60) for t in range(100, 580, 60)]
    assert {(e.label, e.group) for e in windows} == {("tremor", "a")}
    assert len(training_events(events, reader, BackgroundSettings(window_s=30, max_windows=5), 0)) == 7


def test_windows_of_long_background_take_the_bands_of_the_events(reader):
    events = [replace(timed(10 * k, 5, "VT"), band=(k, 9)) for k in (1, 2)] + [timed(100, 480, "noise")]
    assert {e.band for e in training_events(events, reader, BackgroundSettings(), 0)[2:]} == {(1, 9), (2, 9)}


def test_background_that_cannot_be_drawn_is_explained(reader, archive):
    settings = BackgroundSettings(complete=True)
    with pytest.raises(TremoraError, match="whole files"):
        training_events([Event("1", (archive / "0.mseed",), label="VT")], reader, settings, 0)
    with pytest.raises(TremoraError, match="no background to draw"):
        training_events([timed(40, 20, "VT"), timed(70, 20, "LP")], reader, settings, 0)


@pytest.mark.slow
def test_a_model_learns_its_classes_durations_and_bands(model, sound_model):
    durations = dict(zip(model.classes, model.attachments["scan"]["durations_s"], strict=True))
    assert 3 < durations["VT"] < durations["rockfall"] < 40
    assert np.array_equal(sound_model.attachments["scan"]["bands_hz"], [(50, 400), (450, 900)])
    assert sound_model.card.background == "noise"


def test_the_tree_tells_events_from_noise_at_any_gain(model, stream):
    detector = TreeDetector.restore(model.attachments["detector"])
    x = stream.select(station="SUMT", channel="HHZ")[0].data.astype(np.float32)
    votes = detector.votes(x, np.ones(len(x), bool))
    np.testing.assert_array_equal(detector.votes(x * 1e-9, np.ones(len(x), bool)), votes)
    window_s = detector.window / 50
    assert votes[[int(t / window_s) for t in (43, 123, 208, 485)]].all()
    assert not votes[int(360 / window_s) + 1 : int(470 / window_s)].any()
    with pytest.raises(TremoraError, match="damaged"):
        TreeDetector.restore({**model.attachments["detector"], "high_hz": 3.0})
