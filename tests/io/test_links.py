"""A catalogue that Tremora wrote finds its recordings."""

import json
import shutil

import obspy
import pandas as pd
import pytest

import tremora
from tremora import TremoraError
from tremora.api.invocation import Invocation
from tremora.data.simulate import simulate_recording
from tremora.io.links import Link
from tremora.io.recordings.channels import RecordingSettings

T0 = obspy.UTCDateTime(2020, 1, 1)


@pytest.fixture
def found(tmp_path):
    """A folder as a scan leaves it, with one event from 40 s to 60 s, read without the station EAST."""
    (tmp_path / "project/archive").mkdir(parents=True)
    simulate_recording([(40, "VT")], 100).write(str(tmp_path / "project/archive/day.mseed"), format="MSEED")
    folder = tmp_path / "project/found"
    link = Link.of([str(tmp_path / "project/archive")], [], RecordingSettings(exclude_stations=("EAST",)))
    row = {"start": T0 + 40, "end": T0 + 60, "snr": 9, "peak_hz": 5, "frequency_index": 0}
    pd.DataFrame([row | {"recordings": link.save(folder)}]).to_csv(folder / "events.csv", index=False)
    return folder


def read(catalog, **options):
    events, _ = tremora.read_events(catalog, **options)
    return events[0].stations[0], events[0].start[0] - T0.timestamp, events[0].samples.shape[-1] / 50


def test_an_event_is_read_as_it_was_found_with_noise_before_it(found):
    assert read(found / "events.csv") == (("COVE", "SUMT", "WEST"), 35, 25)
    assert read(found / "events.csv", overrides=["recordings.exclude_stations=COVE"])[0][0] == "EAST"


def test_a_copy_elsewhere_and_a_moved_project_find_the_recordings(found, tmp_path):
    expected = read(found / "events.csv")
    assert read(shutil.copy(found / "events.csv", tmp_path / "labels.csv")) == expected
    assert read((tmp_path / "project").rename(tmp_path / "moved") / "found/events.csv") == expected


def test_a_model_finds_them_too(found, model):
    assert model.predict(found / "events.csv").equals(tremora.predict(model, found / "events.csv"))


def test_recordings_that_have_gone_are_named_and_can_be_given(found, tmp_path):
    expected, elsewhere = read(found / "events.csv"), (found.parent / "archive").rename(tmp_path / "disk")
    with pytest.raises(TremoraError, match=r"archive, which is no longer there.*-w"):
        read(found / "events.csv")
    assert read(found / "events.csv", waveforms=elsewhere) == expected


def test_a_users_own_column_of_that_name_is_left_alone(found, tmp_path):
    (tmp_path / "own.csv").write_text(f"start,recordings\n{T0},{found.parent / 'archive'}\n")
    call = Invocation()
    call.read_inputs(tmp_path / "own.csv")
    assert call.reader.source is None


@pytest.mark.parametrize(
    ("text", "message"), [("{", "damaged"), (json.dumps({"format_version": 9}), "newer")]
)
def test_a_link_that_cannot_be_read_is_explained(found, text, message):
    (found / "recordings.json").write_text(text)
    with pytest.raises(TremoraError, match=message):
        read(found / "events.csv")


def test_a_long_recording_taken_as_one_event_points_to_scan(model, tmp_path, caplog):
    simulate_recording([(40, "VT")], 400).write(str(tmp_path / "long.mseed"), format="MSEED")
    tremora.predict(model, tmp_path / "long.mseed")
    assert "long.mseed lasts 400 s and is taken as one event" in caplog.text and "detect" in caplog.text
