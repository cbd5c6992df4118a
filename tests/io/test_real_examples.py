"""The expected values are read off the files themselves."""

from collections import Counter

import numpy as np
import obspy
import pytest

from tremora.io.catalogs.catalog import Event, read_catalog, write_catalog
from tremora.io.reader import EventReader
from tremora.io.times import format_time

pytestmark = pytest.mark.slow


def stated(event):
    return (*(format_time(t) if event.utc and t else t for t in (event.start, event.end)), event.label)


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("aaa/catalogue.txt", 36, ("2018-10-08T08:15:05.000Z", "2018-10-08T08:15:05.500Z", "background")),
        ("audacity/spinetail.txt", 18, (0.101385, 0.36752, "SP")),
        ("audacity/100*", 77, (0.0, 0.35, "SIL")),
        ("nordic", 17, ("1996-11-01T01:13:00.000Z", None, "r")),
        ("nordic/01-0427*", 1, ("1996-11-01T04:27:20.255Z", None, "h")),
        ("nordic/01-0617*", 1, ("1996-11-01T06:17:48.700Z", None, "regional earthquake")),
        ("quakeml/ipe*", 3, ("2024-09-01T11:18:16.350Z", None, "induced or triggered event")),
        ("raven", 50, (154.387792767, 154.911598217, "EATO")),
        ("seisbench/dummydataset", 100, ("2007-01-01T01:42:45.080Z", None, "ID")),
        ("seisbench/microPNW_metadata.csv", 50, ("2022-11-29T18:31:10.320Z", None, "earthquake")),
        ("seisbench/miniPNW_metadata.csv", 1583, ("2020-09-07T03:43:24.690Z", None, "earthquake")),
        ("webobs_mc3/*.csv", 717, ("2021-03-15T00:12:54.080Z", "2021-03-15T00:13:07.240Z", "ROCKFALL")),
    ],
)
def test_times_and_classes_also_after_conversion(real_data, tmp_path, name, count, first):
    events = read_catalog(real_data / "formats" / name)
    assert (len(events), stated(events[0])) == (count, first)
    write_catalog(tmp_path / "c.csv", events)
    assert [(e.id, stated(e), e.band) for e in read_catalog(tmp_path / "c.csv")] == [
        (e.id, stated(e), e.band) for e in events
    ]


def test_quakeml_agrees_with_obspy(real_data):
    path = real_data / "formats/quakeml/catalog_hood_msas.xml"
    meant = [
        (e.resource_id.id, pytest.approx(e.preferred_origin().time.timestamp, abs=1e-6), e.event_type)
        for e in obspy.read_events(path)
    ]
    assert [(event.id, event.start, event.label) for event in read_catalog(path)] == meant


def test_montserrat_in_metres_per_second(real_data):
    folder = real_data / "montserrat"
    events = read_catalog(folder / "catalog.csv")
    assert Counter(event.label for event in events)["long-period"] == 81
    reader = EventReader(inventory=[folder / "stations.xml"])
    for event in events[::19]:
        reading = reader.read(event)
        assert 1e-8 < reading.samples[reading.real].std() < 1e-3
        assert format_time(reading.start)[:10] == event.group
        assert not {channel.code for channel, _ in reading.channels.values()} & {"AN", "PRS", "AP"}


def test_seisan_files_are_found_by_time(real_data):
    events = [e for e in read_catalog(real_data / "montserrat/catalog.csv") if e.group == "2001-03-06"]
    whole = EventReader().read(events[0])
    reader = EventReader(waveforms=[event.paths[0] for event in events])
    found = reader.read(Event("1", start=whole.start, utc=True), None, (0, whole.samples.shape[-1] / 75.19))
    np.testing.assert_array_equal(found.samples, whole.samples)
